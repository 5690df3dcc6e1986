"""What a lab changes about the verdicts: `require` makes a difference an error, and `[waivers]` excuses a fault."""

from collections.abc import Iterable, Sequence

from msgspec.structs import replace

from mcx.catalog.clauses import clauses
from mcx.judge.differences import Difference
from mcx.stimuli.setup import Setup
from mcx.tester.run.verdicts.faults import Fault


def as_required(found: Difference, setup: Setup) -> Difference:
    """One that was made milder, because the run leaves it in doubt, stays so."""
    finding, service = found.finding, setup.place.service
    for name in () if found.is_softened else setup.lab.require:
        if clause := clauses().get(name):
            is_cited = name == found.source or finding.clause == clause.label(service)
            is_required = is_cited and found.severity == "warning"
        else:
            is_required = name == found.source and found.severity == "note"
        if is_required:
            message = f"{finding.message}. This is an error because the lab requires {name}"
            return replace(found, finding=replace(finding, severity="error", message=message), source=name)
    return found


def ways(fault_id: str) -> set[str]:
    """An id such as `credentials/served/expired-token+unsigned-token` names each way in which the fault was seen."""
    head, _, last = fault_id.rpartition("/")
    return {f"{head}/{way}".strip("/") for way in last.split("+")}


def waiving(waivers: Iterable[str], machine: str, fault: Fault) -> list[str]:
    """The waivers that name any way of a fault. One that starts with a machine's name is for that machine alone."""
    return [name for name in waivers if ways(name.removeprefix(f"{machine}/")) & ways(fault.id)]


def with_waiver(fault: Fault, setup: Setup) -> Fault:
    """A fault is waived only if every way in which it was seen is."""
    names = waiving(setup.lab.waivers, setup.machine, fault)
    covered = {way for name in names for way in ways(name.removeprefix(f"{setup.machine}/"))}
    reasons = dict.fromkeys(setup.lab.waivers[name] for name in names)
    return replace(fault, waiver="; ".join(reasons)) if ways(fault.id) <= covered else fault


def fault_of(found: Difference, faults: Sequence[Fault]) -> Fault:
    """Each difference of a run is part of one of its faults. A variation's may be part of the usual request's."""
    return next(fault for cause in (found.cause, found.within) for fault in faults if cause in fault.causes)
