"""What a run has shown of each requirement: met, broken, untested or not applicable."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Literal

from msgspec import Struct

from mcx.catalog.guarantees import Statement, statements
from mcx.judge.requirements import Requirement, order, requirement, requirements, why_unseen
from mcx.messages.finding import Severity
from mcx.stimuli.alphabets import BRIEF
from mcx.stimuli.setup import Setup
from mcx.tester.run.verdicts.evidence import Evidence
from mcx.tester.run.verdicts.faults import Fault
from mcx.tester.suite.format import Case, Suite, reason_to_skip

Standing = Literal["met", "broken", "untested", "not-applicable"]
_Verdict = tuple[Standing, str, tuple[str, ...]]

_GUARANTEE = "guarantee/"
#: Every answer puts these to the test.
_OF_ANY_ANSWER = ("one-final-response", "headers-echoed")


class Outcome(Struct, frozen=True):
    id: str
    #: In the numbering of the service, such as "TS 24.379 7.3.3, step 6".
    citation: str
    says: str
    #: A basis of spec/clauses.toml, or "guarantee" for a rule of ours on outcomes.
    basis: str
    #: How grave it is to break it.
    severity: Severity
    verdict: Standing
    #: Why it is untested, or does not apply.
    reason: str = ""
    #: The ids of the cases that show it to be met.
    evidence: tuple[str, ...] = ()


class Assessment:
    def __init__(
        self, suite: Suite, setup: Setup, evidence: Evidence, shortfalls: Mapping[str, str], doubt: str
    ) -> None:
        """`shortfalls` says why each case that has not shown what it is about has not.

        With a `doubt` about the whole run, only the form of its messages counts.
        """
        self._suite, self._setup, self._evidence = suite, setup, evidence
        self._shortfalls, self._doubt = shortfalls, doubt

    def outcomes(self, faults: Sequence[Fault]) -> Iterator[Outcome]:
        suite = self._suite
        broken = {name for fault in faults for name in fault.requirements}
        for statement in statements().values():
            name = _GUARANTEE + statement.id
            if verdict := ("broken", "", ()) if name in broken else self._of_guarantee(statement):
                citation, basis = (
                    (statement.source, "rfc") if statement.source else (statement.title, "guarantee")
                )
                yield Outcome(name, citation, statement.says, basis, "error", *verdict)
        own = requirements(self._setup.model, suite.machine, suite.service, suite.edition)
        others = {name for name in broken if not name.startswith(_GUARANTEE)} - {one.id for one in own}
        for one in sorted((*own, *(requirement(name, suite.service) for name in sorted(others))), key=order):
            verdict = ("broken", "", ()) if one.id in broken else self._of_requirement(one)
            severity = "error" if one.clause in self._setup.lab.require else one.severity
            yield Outcome(one.id, one.citation, one.says, one.basis, severity, *verdict)

    def _of_guarantee(self, statement: Statement) -> _Verdict | None:
        """None if this suite has no case for it. It is met if every case has shown it that applies, and is not slow."""
        if statement.id in _OF_ANY_ANSWER:
            cases = self._evidence.answered
            return ("met", "", cases) if cases else ("untested", "no request was answered", ())
        prefix = f"{self._suite.machine}/{_GUARANTEE}{statement.id}."
        if not (own := [case for case in self._suite.cases if case.id.startswith(prefix)]):
            return None
        if not (applying := [case.id for case in own if not self._is_ruled_out(case)]):
            return "not-applicable", self._is_ruled_out(own[0]), ()
        needed = [case.id for case in own if case.id in applying and case.waits <= BRIEF] or applying
        reason = next(filter(None, (self._doubt, *map(self._shortfalls.get, needed))), "")
        shown = tuple(name for name in applying if not self._shortfalls.get(name))
        return ("untested", reason, ()) if reason else ("met", "", shown)

    def _of_requirement(self, one: Requirement) -> _Verdict:
        evidence = self._evidence
        if cases := evidence.of_form(one) or (() if self._doubt else evidence.of_behaviour(one)):
            return "met", "", cases
        return *self._why_not(one), ()

    def _why_not(self, one: Requirement) -> tuple[Standing, str]:
        suite = self._suite
        cases = [case for case in suite.cases if case.criterion != "guarantee" and _fires(case, one)]
        applying = [case.id for case in cases if not self._is_ruled_out(case)]
        if cases and not applying:
            return "not-applicable", min(map(self._is_ruled_out, cases), key=len)
        if unseen := why_unseen(one.id):
            return "untested", unseen
        if not cases:
            return self._why_no_case(one)
        if self._doubt or not any(map(self._evidence.has_passed, one.transitions)):
            reasons = (self._doubt, *(self._shortfalls.get(name, "") for name in applying))
            return "untested", next(filter(None, reasons), "the implementation never came to this step")
        return "untested", "it needs two exchanges that differ in this condition alone, and the run had none"

    def _why_no_case(self, one: Requirement) -> tuple[Standing, str]:
        suite = self._suite
        rows = [suite.transitions[name] for name in one.transitions if name in suite.transitions]
        if all("undecryptable" in row.events for row in rows) and not self._setup.lab.protected:
            return "not-applicable", "no hop is encrypted and signed in this lab"
        if reason := next(self._setup.gather("tested_elsewhere", rows), ""):
            return "not-applicable", reason
        reasons = (suite.coverage.unreached.get(row.id) for row in rows)
        return "untested", next(filter(None, reasons), "no test case reaches this step")

    def _is_ruled_out(self, case: Case) -> str:
        return reason_to_skip(self._suite, case, self._setup.lab.supports) or ""


def _fires(case: Case, one: Requirement) -> bool:
    return any(name in one.transitions for step in case.steps for name in step.transitions)
