"""Runs cases one after another, and gives each its verdict, and the run its faults and requirements."""

import time
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Literal

import click
from msgspec import Struct
from msgspec.structs import replace

from mcx.judge.differences import Difference
from mcx.messages.finding import Finding
from mcx.messages.trace import Trace
from mcx.render.findings import masked
from mcx.render.text_chart import text_chart
from mcx.stimuli.scripts import Script, scripts_of
from mcx.stimuli.steps import Ask
from mcx.tester.generate.oracle import Oracle
from mcx.tester.run.link import Link
from mcx.tester.run.plans import planned
from mcx.tester.run.playing import Player, as_plan
from mcx.tester.run.rewriting import NO_REWRITE, Rewrite
from mcx.tester.run.session import Session
from mcx.tester.run.skipping import why_impossible, why_unfit
from mcx.tester.run.survey import Survey
from mcx.tester.run.verdicts.acceptance import as_required, fault_of, with_waiver
from mcx.tester.run.verdicts.evidence import Evidence
from mcx.tester.run.verdicts.faults import Fault, Faults
from mcx.tester.run.verdicts.findings import Findings, Played
from mcx.tester.run.verdicts.requirements import Assessment, Outcome
from mcx.tester.suite.format import Case, Need, Suite

Verdict = Literal["pass", "fail", "inconclusive", "skipped"]
#: How long an implementation may take over a message that no timer holds back, in seconds.
TIMEOUT = 2.0

_LACKING = (
    "the feature {0} fails in its plainest use; if the implementation lacks it, turn it off in [supports]"
)
_NO_PROBE = (
    "no probe tells a served client from one that is not: not a PUBLISH with settings only, a SUBSCRIBE, "
    "a second client's authorisation nor a refresh. So the run cannot show whom the implementation serves"
)


class CaseResult(Struct, frozen=True, kw_only=True):
    id: str
    verdict: Verdict
    purpose: str
    clauses: tuple[str, ...]
    findings: tuple[Finding, ...] = ()
    #: Why the case was not played, or has not shown what it is about.
    reason: str = ""
    seconds: float = 0
    #: Kept if anything was found. Its tokens are masked.
    trace: Trace | None = None
    #: The findings, each with its cause and its requirements.
    differences: tuple[Difference, ...] = ()
    #: The ids of the allowed alternatives that the implementation took.
    alternatives: tuple[str, ...] = ()
    #: Each stimulus, and what the implementation sent.
    steps: tuple[Played, ...] = ()
    #: The lab's reason, if the case would have failed but for its waivers. It is then inconclusive.
    waiver: str = ""

    @property
    def summary(self) -> str:
        """One line on why it did not pass."""
        gravest = [finding for finding in self.findings if finding.severity == "error"] or self.findings
        line = gravest[0].message if gravest else self.reason
        return f"waived ({self.waiver}): {line}" if self.waiver else line

    @property
    def report(self) -> str:
        """The purpose, and the chart with what was expected, what came and the clause."""
        return f"{self.purpose}\n{click.unstyle(text_chart(self.trace)) if self.trace else self.reason}"


class Runner:
    def __init__(
        self,
        suite: Suite,
        oracle: Oracle,
        link: Link,
        timeout: float = TIMEOUT,
        rewrite: Rewrite = NO_REWRITE,
        survey: Survey | None = None,
    ) -> None:
        """With the `survey` of an implementation that is known to take the same forms, it makes none of its own."""
        self.suite, self.oracle, self.link, self._setup = suite, oracle, link, oracle.setup
        self._session, self._given_survey = Session(oracle, link, timeout, rewrite), survey
        self._faults, self._evidence = Faults(oracle.setup), Evidence(oracle)
        self._player = Player(self._session, self._faults)
        self._played: list[Case] = []
        #: Why each case that has not shown what it is about has not.
        self._shortfalls = {case.id: "none of the chosen cases tests it" for case in suite.cases}
        #: Why the cases that need a feature are not run. The feature "" is needed by all.
        self._blocked: dict[Need, str] = {}
        #: The plainest use of each feature that has not been tried yet.
        self._trials: dict[Need, Sequence[Ask]] = {} if oracle.strict else dict(self._setup.gather("trials"))
        #: What has kept the run from testing the main path.
        self._obstacles: list[str] = []
        self.is_interrupted = False

    @cached_property
    def survey(self) -> Survey:
        survey = Survey(self._session)
        if self._given_survey:
            survey.copy(self._given_survey)
        else:
            survey.run()
        for feature, reason in survey.obstacles.items():
            self._block(feature, reason)
        for warning in survey.warnings:
            self._faults.add_remark(as_required(warning, self._setup))
        return survey

    def run_all(
        self, cases: Sequence[Case], budget: float, show: Callable[[int], object]
    ) -> list[CaseResult]:
        """Past the `budget` of seconds, or after Ctrl-C, the rest are skipped. The long cases come last."""
        results, deadline = dict[str, CaseResult](), time.monotonic() + budget
        try:
            for case in sorted(cases, key=lambda case: case.criterion in ("pair", "walk")):
                if time.monotonic() > deadline:
                    self._block("", f"the run has used up its --budget of {budget:g} s")
                    break
                results[case.id] = self.run(case)
                show(len(results))
        except KeyboardInterrupt:
            self._block("", "the run was interrupted")
            self.is_interrupted = True
        return [results.get(case.id) or self._skip(case, self._blocked[""]) for case in cases]

    def run(self, case: Case) -> CaseResult:
        script = self._scripts.get(case.id) if case.criterion == "guarantee" else None
        if reason := why_impossible(self.suite, self._session, case, script) or self._why_blocked(
            case, script
        ):
            return self._skip(case, reason)
        started = time.perf_counter()
        findings = self._failed_trial(case) or (
            self._play_script(script) if script else self._play_path(case)
        )
        self._played.append(case)
        self._shortfalls[case.id] = findings.shortfall
        self._evidence.note_answers(case.id, findings.execution)
        for found in findings.found:
            self._faults.add(found, case.id, findings)
        differences = tuple(dict.fromkeys(found.difference for found in findings.found))
        return _result(
            case,
            self._verdict(findings),
            findings=tuple(dict.fromkeys(masked(found.finding) for found in differences)),
            reason=findings.shortfall,
            trace=findings.trace(findings.found, _length(findings)) if differences else None,
            seconds=round(time.perf_counter() - started, 4),
            differences=differences,
            alternatives=() if script else findings.execution.tracker.alternatives,
            steps=tuple(findings.played(_length(findings))),
        )

    def faults(self) -> list[Fault]:
        return [with_waiver(fault, self._setup) for fault in self._faults.gathered()]

    def waived(self, result: CaseResult, faults: Sequence[Fault]) -> CaseResult:
        """The same result, unless it has failed on waived faults alone."""
        failing = (one for one in result.differences if self.oracle.strict or one.severity == "error")
        reasons = dict.fromkeys(fault_of(one, faults).waiver for one in failing)
        if not reasons or "" in reasons:
            return result
        return replace(result, verdict="inconclusive", waiver="; ".join(reasons))

    def requirements(self, faults: Sequence[Fault] | None = None) -> list[Outcome]:
        assessment = Assessment(self.suite, self._setup, self._evidence, self._shortfalls, self._doubt)
        return list(assessment.outcomes(self.faults() if faults is None else faults))

    def why_untested(self) -> str:
        """Why the run says too little for its lack of errors to mean anything, or ""."""
        nothing = "every case was skipped, so nothing was tested" * (not self._played)
        return next(iter(self._obstacles), "") or self._doubt or nothing or self._why_stuck()

    @property
    def _doubt(self) -> str:
        is_blind = self._setup.place.role == "server" and not self._session.probes
        return _NO_PROBE if self._played and is_blind else ""

    def _why_stuck(self) -> str:
        paths = (case for case in self._played if case.criterion != "guarantee")
        fired = (name for case in paths for step in case.steps for name in step.transitions)
        own = (name for name in fired if name.startswith(f"{self.suite.machine}/"))
        moves = [name for name in own if self.suite.transitions[name].to]
        if not moves or any(map(self._evidence.has_passed, moves)):
            return ""
        causes = [fault.message for fault in self.faults()[:1]]
        return ". ".join([f"no case got through {moves[0]}, nor any other change of state", *causes])

    @cached_property
    def _scripts(self) -> dict[str, Script]:
        return scripts_of(self._setup)

    def _block(self, feature: Need, reason: str) -> None:
        self._blocked.setdefault(feature, reason)
        self._obstacles.append(reason)

    def _skip(self, case: Case, reason: str) -> CaseResult:
        self._shortfalls[case.id] = reason
        return _result(case, "skipped", reason=reason)

    def _why_blocked(self, case: Case, script: Script | None) -> str:
        """What the survey and the earlier cases have shown."""
        survey = self.survey
        if self._session.obstacle:
            self._block("", self._session.obstacle)
        if self._session.pace.has_stopped:
            last = f"the case {self._played[-1].id}" if self._played else "the opening survey"
            self._block("", f"the implementation has stopped answering, in {last}")
        reasons = filter(None, map(self._blocked.get, ("", *case.needs)))
        return next(reasons, why_unfit(script, self._setup, survey) if script else "")

    def _play_path(self, case: Case) -> Findings:
        stimuli = [step.stimulus for step in case.steps]
        is_body = (step.phase in ("body", "check") for step in case.steps)
        findings = self._player.path(planned(self.oracle, stimuli, is_body))
        self._evidence.add(case.id, findings)
        return findings

    def _play_script(self, script: Script) -> Findings:
        findings = self._player.script(script)
        breaches = [(found.breach.id, found.covers) for found in findings.found if found.breach]
        # A request that only cleans up covers no difference, and says nothing of the feature.
        is_unanswered = any(name == "one-final-response/none" and covers for name, covers in breaches)
        if script.tries and (is_unanswered or any(name.startswith(script.guarantee) for name, _ in breaches)):
            self._blocked[script.tries] = _LACKING.format(script.tries)
        return findings

    def _failed_trial(self, case: Case) -> Findings | None:
        """A server that lacks a feature gets one warning, and is not held to the RFCs for what it does not offer."""
        for need in case.needs:
            if stimuli := self._trials.pop(need, None):
                findings = self._player.path(as_plan(stimuli))
                causes = (one.difference.cause for one in findings.found if one.step >= len(stimuli) - 1)
                if any(cause.startswith(("refused/", "unanswered/", "missing/")) for cause in causes):
                    self._blocked[need] = _LACKING.format(need)
                    return findings._replace(shortfall=self._blocked[need])
        return None

    def _verdict(self, findings: Findings) -> Verdict:
        """A case is judged on its purpose: a note, or a warning about something else, decides nothing."""
        if any(self.oracle.strict or found.difference.severity == "error" for found in findings.found):
            return "fail"
        steps = (step for step in findings.execution.steps if step.planned.is_body)
        own = {one for step in steps if step.judged for one in step.judged.differences}
        is_doubtful = any(
            one.difference.severity == "warning" and one.difference in own for one in findings.found
        )
        return "inconclusive" if is_doubtful or findings.shortfall else "pass"


def _length(findings: Findings) -> int:
    """The steps that clean up are shown only if something was found there."""
    return max([findings.execution.own, *(found.step + 1 for found in findings.found)])


def _result(case: Case, verdict: Verdict, **details: Any) -> CaseResult:
    return CaseResult(id=case.id, verdict=verdict, purpose=case.purpose, clauses=case.clauses, **details)
