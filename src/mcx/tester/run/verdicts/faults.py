"""The findings of a run, gathered into one fault for each cause."""

from dataclasses import dataclass, field

from msgspec import Struct
from msgspec.structs import replace

from mcx.judge.differences import Difference
from mcx.messages.finding import GRAVITY, Severity
from mcx.messages.trace import Trace
from mcx.render.findings import masked
from mcx.stimuli.setup import Setup
from mcx.tester.run.verdicts.findings import Findings, Found, Trigger, as_difference, slug


class Fault(Struct, frozen=True, kw_only=True):
    #: The same in every run. It names no user and no case.
    id: str
    rule: str
    clause: str
    severity: Severity
    message: str
    #: Those that show it, with the shortest first.
    cases: tuple[str, ...]
    #: Those that it breaks.
    requirements: tuple[str, ...]
    #: The shortest exchange that shows it. Its tokens are masked.
    trace: Trace | None = None
    #: The decision, the clause or the guarantee that its severity comes from.
    source: str = ""
    #: The `cause` of each difference that is part of it.
    causes: tuple[str, ...] = ()
    #: The lab's reason why it is not to fail the run.
    waiver: str = ""


@dataclass(eq=False)
class _Known:
    found: Found
    #: The stimulus on which it came about.
    occasion: str = ""
    trace: Trace | None = None
    requirements: dict[str, None] = field(default_factory=dict)
    #: Each with its rank.
    cases: dict[str, tuple[int, int]] = field(default_factory=dict)


class Faults:
    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._known: dict[str, _Known] = {}
        #: For a difference from the tables that is only other words for a breach, the cause of that breach.
        self._covered: dict[str, str] = {}
        self.triggers: set[Trigger] = set()

    def is_known(self, found: Found) -> bool:
        """Whether it needs no confirming. A further way to break a guarantee does not."""
        if found.breach and any(
            one.found.breach and one.found.breach.id == found.breach.id for one in self._known.values()
        ):
            return True
        known = self._known.get(self._cause_of(found.difference))
        return bool(known and _rank(known.found)[0] <= _rank(found)[0])

    def add(self, found: Found, case: str, findings: Findings) -> None:
        difference = found.difference
        cause = self._cause_of(difference)
        known = self._known.setdefault(cause, _Known(found))
        if cause == difference.cause and (not known.trace or _rank(found) < _rank(known.found)):
            known.found, known.occasion = found, findings.occasion(found)
            known.trace = findings.trace([found], found.step + 1)
        known.requirements |= dict.fromkeys(difference.requirements)
        known.cases[case] = min(_rank(found), known.cases.get(case, _rank(found)))
        self._covered |= {other: cause for other in found.covers if other not in self._covered}
        self.triggers.update(filter(None, [found.trigger]))

    def add_remark(self, difference: Difference) -> None:
        """One that no case has shown."""
        self._known.setdefault(difference.cause, _Known(Found(difference, 0)))

    def gathered(self) -> list[Fault]:
        """The gravest come first."""
        groups: dict[str, list[_Known]] = {}
        for cause, known in self._known.items():
            groups.setdefault(self._root(cause), []).append(known)
        faults = [self._fault(root, parts) for root, parts in groups.items()]
        return sorted(faults, key=lambda fault: -GRAVITY[fault.severity])

    def _cause_of(self, difference: Difference) -> str:
        """A variation is not to blame for what happens without it too."""
        is_usual = (
            difference.cause.startswith("variation/")
            and difference.within in self._known.keys() | self._covered
        )
        cause = difference.within if is_usual else difference.cause
        return self._covered.get(cause, cause)

    def _root(self, cause: str) -> str:
        found = self._known[self._covered.get(cause, cause)].found
        if found.breach:
            return found.breach.id
        wider = found.difference.within
        return wider if wider in self._known and not cause.startswith("variation/") else cause

    def _fault(self, root: str, parts: list[_Known]) -> Fault:
        first = min(
            parts,
            key=lambda one: (not one.found.breach, _rank(one.found)[0], one.found.difference.cause != root),
        )
        difference, name = first.found.difference, root
        if breach := first.found.breach:
            ways = sorted({one.found.breach.way for one in parts if one.found.breach})
            listed = " or ".join(filter(None, [", ".join(ways[:-1]), ways[-1]]))
            difference = as_difference(self._setup, replace(breach, way=listed))
            name = "/".join(filter(None, [root, "+".join(map(slug, ways))]))
        finding = masked(difference.finding)
        message = f"When {first.occasion}: {finding.message}" if first.occasion else finding.message
        cases = {case: rank for part in reversed(parts) for case, rank in part.cases.items()}
        causes = [part.found.difference.cause for part in parts]
        return Fault(
            id=name,
            rule=finding.rule,
            clause=finding.clause,
            severity=finding.severity,
            message=message[:1].upper() + message[1:],
            cases=tuple(sorted(cases, key=lambda case: (case not in first.cases, cases[case]))),
            requirements=tuple(dict.fromkeys(one for part in parts for one in part.requirements)),
            trace=first.trace,
            source=difference.source,
            causes=(
                *causes,
                *(cause for cause, breach_cause in self._covered.items() if breach_cause in causes),
            ),
        )


def _rank(found: Found) -> tuple[int, int]:
    """The gravest, and of those the one that takes the fewest steps."""
    return -GRAVITY[found.difference.severity], found.step
