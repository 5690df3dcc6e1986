"""What the standard requires of each role, and on what ground each part of a transition stands.

A requirement is a step of a clause ("7.3.3/6"), a clause that has no steps ("7.3.4"), or a rule that
spec/requirements.toml adds ("publication/expires").
"""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

from msgspec import Struct

from mcx.catalog.clauses import SEVERITY, Basis, clauses
from mcx.catalog.contents import contents
from mcx.catalog.services import Edition, ServiceName
from mcx.files import data_path, load_toml
from mcx.judge.alternatives import matches
from mcx.messages.finding import GRAVITY, Severity
from mcx.model.context import Rule
from mcx.model.stepping import Model
from mcx.model.tables import Row


class Listed(Struct, frozen=True, forbid_unknown_fields=True):
    """A requirement in spec/requirements.toml, which explains the fields."""

    id: str
    clause: str
    says: str
    actions: tuple[str, ...]
    step: str = ""
    events: tuple[str, ...] = ()
    rule: str | None = None
    status: int | None = None
    refuses: bool = False
    untested: str = ""

    def is_carried_by(self, action: str, event: str) -> bool:
        return matches(action, self.actions) and event in (self.events or (event,))


class _Firm(Struct, frozen=True, forbid_unknown_fields=True):
    transitions: tuple[str, ...]
    requirement: str
    action: str | None = None
    bodiless: bool = False


class Shown(Struct, frozen=True, forbid_unknown_fields=True):
    """A setting in a NOTIFY, which shows whether a firmer clause than the subscription's was obeyed."""

    setting: str
    requirement: str
    may_be_absent: bool = False


class _Unseen(Struct, frozen=True, forbid_unknown_fields=True):
    requirements: tuple[str, ...]
    because: str


class _File(Struct, frozen=True, forbid_unknown_fields=True):
    requirement: tuple[Listed, ...]
    firm: tuple[_Firm, ...]
    shown: tuple[Shown, ...]
    unseen: tuple[_Unseen, ...]


@cache
def _file() -> _File:
    return load_toml(data_path("spec", "requirements.toml"), _File)


@cache
def listed() -> dict[str, Listed]:
    return {one.id: one for one in _file().requirement}


def shown() -> tuple[Shown, ...]:
    return _file().shown


def why_unseen(name: str) -> str:
    """Why a tester may have seen nothing of a requirement, or ""."""
    own = listed().get(name)
    reasons = (one.because for one in _file().unseen if name in one.requirements)
    return next(reasons, own.untested if own else "")


class Requirement(Struct, frozen=True):
    id: str
    #: The id in spec/clauses.toml.
    clause: str
    step: str
    says: str
    basis: Basis
    #: In the numbering of the service, such as "TS 24.379 7.3.3, step 6".
    citation: str
    #: Those that carry it out, as "machine/id".
    transitions: tuple[str, ...] = ()

    @property
    def severity(self) -> Severity:
        return SEVERITY[self.basis]


def requirement(name: str, service: ServiceName, transitions: tuple[str, ...] = ()) -> Requirement:
    if own := listed().get(name):
        clause, number, says, basis = clauses()[own.clause], own.step, own.says, None
    else:
        try:
            # The id of a proposal's clause has a slash of its own.
            clause, number = clauses()[name], ""
        except KeyError:
            clause_id, _, number = name.rpartition("/")
            clause = clauses()[clause_id]
        step = next((step for step in clause.steps if step.id == number), None)
        says, basis = (step.says, step.basis) if step else (clause.summary, None)
    citation = clause.cite(service, f"step {number}" if number else "")
    return Requirement(
        name, clause.id, number, says, basis or clause.basis_in(service), citation, transitions
    )


class Ground(NamedTuple):
    """Why one part of a transition must be so, and how grave it is to do otherwise."""

    basis: Basis
    clause: str | None = None
    decision: str | None = None
    requirements: tuple[str, ...] = ()

    @property
    def severity(self) -> Severity:
        return SEVERITY[self.basis]

    def label(self, service: ServiceName) -> str:
        return clauses()[self.clause].label(service) if self.clause else ""

    def source(self, service: ServiceName) -> str:
        """The citation, or the name of the decision."""
        if self.basis == "decision" or not self.clause:
            return f"our decision {self.decision}, not the standard" if self.decision else "our decision"
        own = (requirement(name, service) for name in self.requirements)
        steps = dict.fromkeys(
            one.step for one in sorted(own, key=order) if one.clause == self.clause and one.step
        )
        return clauses()[self.clause].cite(service, f"step {', '.join(steps)}" if steps else "")


def ground_in(name: str, service: ServiceName) -> Ground:
    """That of one requirement."""
    found = requirement(name, service)
    return Ground(found.basis, found.clause, None, (name,))


def ground_of(
    machine: str, row: Row, event: str, rule: Rule | None, service: ServiceName, bodiless: bool = False
) -> Ground:
    """That of one guard or action of a transition. With no `rule`, that of the state which it leads to."""
    if rule and (firm := _firm(machine, row, rule.name, bodiless)):
        cited = _cited(row, event, rule, requirement(firm, service).clause)
        return ground_in(firm, service)._replace(requirements=tuple(dict.fromkeys((*cited, firm))))
    decision = row.decision or (rule.decision if rule else None)
    if decision or not row.clause:
        return Ground("decision", row.clause, decision)
    basis = row.basis_in(service)
    names = list(_cited(row, event, rule, row.clause)) if rule else []
    if rule:
        plain = (
            one for one in listed().values() if not (one.rule or one.status or one.refuses or one.untested)
        )
        names += [one.id for one in plain if one.is_carried_by(rule.name, event)]
    # A transition that we know by report cannot break a firmer clause that one of its actions cites.
    names = [
        name for name in names if GRAVITY[requirement(name, service).severity] <= GRAVITY[SEVERITY[basis]]
    ]
    return Ground(basis, row.clause, None, tuple(names) or _own(row, row.clause))


def refusal_ground(model: Model, machine: str, row: Row, event: str, service: ServiceName) -> Ground | None:
    """What rules out success, where the form of the refusal is our decision."""
    firm = _firm(machine, row, None, False)
    clause = requirement(firm, service).clause if firm else row.clause
    if not clause or not (firm or row.forbids_success):
        return None
    guards = model.rules_of(row)[: len(row.when)]
    cited = (name for guard in guards[-1:] for name in _cited(row, event, guard, clause))
    names = (firm,) if firm else _own(row, clause) or tuple(cited)
    return Ground(clauses()[clause].basis_in(service), clause, None, names)


def requirements(model: Model, machine: str, service: ServiceName, edition: Edition) -> list[Requirement]:
    """Those that one machine's transitions carry out, in the order of the clauses."""
    carriers: dict[str, dict[str, None]] = {}
    for row in model.tables[machine].rows_in(edition):
        for name in _carried(model, machine, row, service):
            carriers.setdefault(name, {})[f"{machine}/{row.id}"] = None
    found = [requirement(name, service, tuple(rows)) for name, rows in carriers.items()]
    return sorted((one for one in found if one.basis != "decision"), key=order)


def order(one: Requirement) -> tuple[int, int]:
    steps = [f"{one.clause}/{step.id}" for step in clauses()[one.clause].steps] + list(listed())
    # A proposal's clauses come last.
    return [*clauses(), one.clause].index(one.clause), steps.index(one.id) if one.id in steps else -1


def _carried(model: Model, machine: str, row: Row, service: ServiceName) -> Iterator[str]:
    """Of the guards only the last counts, since that is the one which sets the transition apart."""
    if not row.do and not row.to:
        return
    for event in row.events:
        for rule in (None, *model.rules_of(row)[max(len(row.when) - 1, 0) :]):
            for bodiless in (False, True):
                yield from ground_of(machine, row, event, rule, service, bodiless).requirements
        for one in listed().values():
            if any(one.is_carried_by(action, event) for action in row.do):
                yield one.id
        if ground := refusal_ground(model, machine, row, event, service):
            yield from ground.requirements


def _firm(machine: str, row: Row, action: str | None, bodiless: bool) -> str | None:
    for firm in _file().firm:
        applies = firm.action == action and (bodiless or not firm.bodiless)
        if applies and matches(f"{machine}/{row.id}", firm.transitions):
            return firm.requirement
    return None


def _own(row: Row, clause: str) -> tuple[str, ...]:
    """What a transition carries out by itself. A clause that is split into parts is no requirement as a whole."""
    is_split = clauses()[clause].steps or any(one.id.startswith(f"{clause}/") for one in listed().values())
    return tuple(f"{clause}/{step}" for step in row.steps) if is_split else (clause,)


def _cited(row: Row, event: str, rule: Rule, clause: str) -> Iterator[str]:
    """An action may serve several procedures, and cite each. Those for other requests are left out."""
    own = {clause, *(message.clause for message in contents().values() if message.event == event)}
    others = {message.clause for message in contents().values()} - own
    return (f"{cited}/{step}" for cited, step in rule.cites if cited not in others and cited in clauses())
