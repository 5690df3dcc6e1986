"""All that the suite of one machine has shown, and its JSON form."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, Literal, NamedTuple, get_args

from mcx.judge.alternatives import alternatives
from mcx.judge.differences import Difference
from mcx.platforms import join_command
from mcx.report.baseline import Baseline, EarlierFault
from mcx.stimuli.setup import Setup
from mcx.tester.run.runner import CaseResult, Runner, Verdict
from mcx.tester.run.verdicts.acceptance import fault_of
from mcx.tester.run.verdicts.faults import Fault
from mcx.tester.run.verdicts.requirements import Outcome, Standing
from mcx.tester.suite.format import Suite

_COUNTED: dict[Verdict, str] = {
    "pass": "passed", "fail": "failed", "inconclusive": "inconclusive", "skipped": "skipped"
}  # fmt: skip


class Results(NamedTuple):
    suite: Suite
    setup: Setup
    cases: Sequence[CaseResult]
    faults: Sequence[Fault]
    requirements: Sequence[Outcome]
    #: Why the run says too little for a lack of errors to mean anything, or "".
    why_untested: str
    #: The words of the command that runs the suite again.
    command: Sequence[str]
    is_strict: bool = False
    baseline: Baseline | None = None

    @property
    def title(self) -> str:
        suite = self.suite
        proposal = f", with {suite.proposal}" if suite.proposal else ""
        return f"{suite.machine} as {suite.node}, {suite.service}, {suite.edition} edition{proposal}"

    @property
    def has_failed(self) -> bool:
        return bool(self.failing)

    @property
    def failing(self) -> list[Fault]:
        """The faults that fail the run."""
        return [fault for fault in self.grave if not self.is_excused(fault)]

    @property
    def grave(self) -> list[Fault]:
        """The faults that would fail the run if there were no waiver and no baseline."""
        of_cases = {fault.id for case in self.cases for _, fault in self.failures_of(case)}
        return [fault for fault in self.faults if fault.severity == "error" or fault.id in of_cases]

    def failures_of(self, case: CaseResult) -> list[tuple[Difference, Fault]]:
        found = (one for one in case.differences if self.is_strict or one.severity == "error")
        return [(one, fault_of(one, self.faults)) for one in found]

    def is_excused(self, fault: Fault) -> bool:
        return bool(fault.waiver) or self.age_of(fault) == "known"

    def age_of(self, fault: Fault) -> Literal["new", "known"] | None:
        if self.baseline is None:
            return None
        return "known" if self.baseline.has(fault) else "new"

    @property
    def mended(self) -> list[EarlierFault]:
        return [fault for fault in self._gone if fault.is_retested(self.cases)]

    @property
    def not_retested(self) -> list[EarlierFault]:
        """The baseline's faults that this run could not have shown."""
        return [fault for fault in self._gone if not fault.is_retested(self.cases)]

    @property
    def _gone(self) -> list[EarlierFault]:
        earlier = self.baseline.faults if self.baseline else ()
        return [fault for fault in earlier if not fault.is_found_again(self.faults)]

    @property
    def case_counts(self) -> dict[str, int]:
        found = Counter(case.verdict for case in self.cases)
        return {name: found[verdict] for verdict, name in _COUNTED.items()}

    @property
    def case_totals(self) -> str:
        return ", ".join(f"{count} {name}" for name, count in self.case_counts.items())

    @property
    def alternatives(self) -> dict[str, str]:
        """Those that the implementation took, each with what it says."""
        taken = {name for case in self.cases if case.verdict == "pass" for name in case.alternatives}
        return {name: one.says for name, one in alternatives().items() if name in taken}

    def repeat(self, fault: Fault) -> str:
        """The command that shows this fault again."""
        played = (case.id for case in self.cases if case.verdict != "skipped")
        return join_command([*self.command, "--case", fault.cases[0] if fault.cases else next(played, "*")])

    def as_json(self) -> dict[str, Any]:
        of_case = ("id", "verdict", "purpose", "clauses", "findings", "reason", "seconds", "waiver")
        of_fault = ("id", "rule", "clause", "severity", "message", "cases", "requirements", "waiver")
        return {
            **self.case_counts,
            "faults": [
                {
                    **{name: getattr(fault, name) for name in of_fault},
                    "baseline": self.age_of(fault),
                    "command": self.repeat(fault),
                }
                for fault in self.faults
            ],
            "requirements": [
                {
                    "id": one.id,
                    "clause": one.citation,
                    "basis": one.basis,
                    "verdict": one.verdict,
                    "severity": one.severity,
                    "says": one.says,
                    "reason": one.reason,
                    "evidence": one.evidence,
                }
                for one in self.requirements
            ],
            "alternatives": list(self.alternatives),
            "cases": [{name: getattr(case, name) for name in of_case} for case in self.cases],
            "mended": [fault.id for fault in self.mended],
            "not_retested": [fault.id for fault in self.not_retested],
            "why_untested": self.why_untested,
        }


def results_of(
    runner: Runner, cases: Sequence[CaseResult], command: Sequence[str], baseline: Baseline | None = None
) -> Results:
    faults = runner.faults()
    return Results(
        runner.suite,
        runner.oracle.setup,
        [runner.waived(case, faults) for case in cases],
        faults,
        runner.requirements(faults),
        runner.why_untested(),
        command,
        runner.oracle.strict,
        baseline,
    )


def totals(outcomes: Iterable[Outcome]) -> str:
    found = Counter(outcome.verdict for outcome in outcomes)
    return ", ".join(f"{found[verdict]} {verdict.replace('-', ' ')}" for verdict in get_args(Standing))


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"
