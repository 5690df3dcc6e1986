"""All that one run has shown, and its JSON form."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple, get_args

from mcx.judge.alternatives import alternatives
from mcx.platforms import join_command
from mcx.tester.run.runner import CaseResult, Runner, Verdict
from mcx.tester.run.verdicts.faults import Fault
from mcx.tester.run.verdicts.requirements import Outcome, Standing
from mcx.tester.suite.format import Suite

_COUNTED: dict[Verdict, str] = {
    "pass": "passed", "fail": "failed", "inconclusive": "inconclusive", "skipped": "skipped"
}  # fmt: skip


class Results(NamedTuple):
    suite: Suite
    cases: Sequence[CaseResult]
    faults: Sequence[Fault]
    requirements: Sequence[Outcome]
    #: Why the run says too little for a lack of errors to mean anything, or "".
    why_untested: str
    #: The words of the command that runs the suite again.
    command: Sequence[str]

    @property
    def title(self) -> str:
        suite = self.suite
        proposal = f", with {suite.proposal}" if suite.proposal else ""
        return f"{suite.machine} as {suite.node}, {suite.service}, {suite.edition} edition{proposal}"

    @property
    def has_failed(self) -> bool:
        is_broken = any(fault.severity == "error" for fault in self.faults)
        return is_broken or any(case.verdict == "fail" for case in self.cases)

    @property
    def case_counts(self) -> dict[str, int]:
        found = Counter(case.verdict for case in self.cases)
        return {name: found[verdict] for verdict, name in _COUNTED.items()}

    @property
    def case_totals(self) -> str:
        return ", ".join(f"{count} {name}" for name, count in self.case_counts.items())

    @property
    def requirement_totals(self) -> str:
        found = Counter(outcome.verdict for outcome in self.requirements)
        return ", ".join(f"{found[verdict]} {verdict.replace('-', ' ')}" for verdict in get_args(Standing))

    @property
    def alternatives(self) -> dict[str, str]:
        """Those that the implementation took, each with what it says."""
        taken = {name for case in self.cases if case.verdict == "pass" for name in case.alternatives}
        return {name: one.says for name, one in alternatives().items() if name in taken}

    def repeat(self, fault: Fault) -> str:
        """The command that shows this fault again."""
        case = (
            fault.cases[0]
            if fault.cases
            else next((one.id for one in self.cases if one.verdict != "skipped"), "*")
        )
        return join_command([*self.command, "--case", case])

    def as_json(self) -> dict[str, Any]:
        of_case = ("id", "verdict", "purpose", "clauses", "findings", "reason", "seconds")
        of_fault = ("id", "rule", "clause", "severity", "message", "cases", "requirements")
        return {
            **self.case_counts,
            "faults": [
                {**{name: getattr(fault, name) for name in of_fault}, "command": self.repeat(fault)}
                for fault in self.faults
            ],
            "requirements": [
                {
                    "id": one.id,
                    "clause": one.citation,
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
        }


def results_of(runner: Runner, cases: Sequence[CaseResult], command: Sequence[str]) -> Results:
    faults = runner.faults()
    return Results(runner.suite, cases, faults, runner.requirements(faults), runner.why_untested(), command)


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"
