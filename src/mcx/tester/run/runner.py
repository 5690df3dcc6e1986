"""Runs cases one after another, and gives each its verdict, and the run its faults and requirements."""

import time
from collections import Counter
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, Literal

import click
from msgspec import Struct

from mcx.judge.differences import Difference, softened
from mcx.lab.deployment import CLIENT
from mcx.messages.base import Authorising
from mcx.messages.finding import Finding
from mcx.messages.trace import Trace
from mcx.outcomes.guarantee import Breach
from mcx.render.findings import masked
from mcx.render.text_chart import text_chart
from mcx.stimuli.alphabets import start_of
from mcx.stimuli.scripts import Look, Script, Step, Story
from mcx.stimuli.steps import AnyStimulus, Ask
from mcx.tester.generate.guarantees import scripts_of
from mcx.tester.generate.oracle import Oracle
from mcx.tester.run.execution import Execution
from mcx.tester.run.link import Link
from mcx.tester.run.pace import Patience
from mcx.tester.run.plans import Planned, demands, method_in, planned
from mcx.tester.run.rewriting import NO_REWRITE, Rewrite
from mcx.tester.run.session import Session
from mcx.tester.run.survey import Survey
from mcx.tester.run.verdicts.evidence import Evidence
from mcx.tester.run.verdicts.faults import Fault, Faults
from mcx.tester.run.verdicts.findings import Findings, Found, as_difference, findings_of, outcomes_of
from mcx.tester.run.verdicts.requirements import Assessment, Outcome
from mcx.tester.suite.format import Case, Need, Suite, reason_to_skip

Verdict = Literal["pass", "fail", "inconclusive", "skipped"]
#: How long an implementation may take over a message that no timer holds back, in seconds.
TIMEOUT = 2.0

_LACKING = (
    "the feature {0} fails in its plainest use; if the implementation lacks it, turn it off in [supports]"
)
_KEYLESS = "the hop is protected, and the client has not yet uploaded a key to that server"
_UNSTEADY = "one user's steps go another way each time, even with no other user"
_FITFUL = "it comes and goes when the same steps are played again"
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

    @property
    def summary(self) -> str:
        """One line on why it did not pass."""
        gravest = [finding for finding in self.findings if finding.severity == "error"] or self.findings
        return gravest[0].message if gravest else self.reason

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
        self._session = Session(oracle, link, timeout, rewrite)
        self._given_survey = survey
        self._faults, self._evidence = Faults(oracle.setup), Evidence(oracle)
        self._played: list[Case] = []
        #: Why each case that has not shown what it is about has not.
        self._shortfalls = {case.id: "none of the chosen cases tests it" for case in suite.cases}
        #: Why the cases that need a feature are not run. The feature "" is needed by all.
        self._blocked: dict[Need, str] = {}
        self._trials: dict[Need, Sequence[Ask]] = {} if oracle.strict else dict(self._setup.gather("trials"))
        self._alone: dict[Story, Counter[str]] = {}
        self._fitful: Counter[str] = Counter()
        self._obstacles: list[str] = []
        self._cut_short = ""
        self.is_interrupted = False

    @cached_property
    def survey(self) -> Survey:
        survey = Survey(self._session)
        survey.copy(self._given_survey) if self._given_survey else survey.run()
        self._blocked |= survey.obstacles
        self._obstacles += survey.obstacles.values()
        for warning in survey.warnings:
            self._faults.add_remark(warning)
        return survey

    def run_all(
        self, cases: Sequence[Case], budget: float, show: Callable[[int], object]
    ) -> list[CaseResult]:
        """Past the `budget` of seconds, or after Ctrl-C, the rest are skipped. The long cases come last."""
        results, deadline = dict[str, CaseResult](), time.monotonic() + budget
        try:
            for case in sorted(cases, key=lambda case: case.criterion in ("pair", "walk")):
                if time.monotonic() > deadline:
                    self._cut_short = f"the run has used up its --budget of {budget:g} s"
                    break
                results[case.id] = self.run(case)
                show(len(results))
        except KeyboardInterrupt:
            self._cut_short, self.is_interrupted = "the run was interrupted", True
        return [results.get(case.id) or self._skip(case, self._cut_short) for case in cases]

    def run(self, case: Case) -> CaseResult:
        script = self._scripts.get(case.id) if case.criterion == "guarantee" else None
        if reason := self._why_not(case, script) or self._why_not_here(case, script):
            return self._skip(case, reason)
        started = time.perf_counter()
        trial = self._failed_trial(case)
        findings = trial or self._confirmed(self._player(case, script))
        self._played.append(case)
        self._record(case, script, findings, bool(trial))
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
        )

    def faults(self) -> list[Fault]:
        return self._faults.gathered()

    def requirements(self, faults: Sequence[Fault] | None = None) -> list[Outcome]:
        assessment = Assessment(self.suite, self._setup, self._evidence, self._shortfalls, self._doubt)
        return list(assessment.outcomes(self.faults() if faults is None else faults))

    def why_untested(self) -> str:
        """Why the run says too little for its lack of errors to mean anything, or ""."""
        obstacles = (self._cut_short, self._blocked.get(""), *self._obstacles, self._doubt)
        nothing = "every case was skipped, so nothing was tested" * (not self._played)
        return next(filter(None, obstacles), "") or nothing or self._why_stuck()

    @property
    def _doubt(self) -> str:
        return (
            _NO_PROBE
            if self._played and self._setup.place.role == "server" and not self._session.probes
            else ""
        )

    def _why_stuck(self) -> str:
        own = (
            name
            for case in self._played
            if case.criterion != "guarantee"
            for step in case.steps
            for name in step.transitions
        )
        moves = [
            name
            for name in own
            if name.startswith(f"{self.suite.machine}/") and self.suite.transitions[name].to
        ]
        if not moves or any(map(self._evidence.has_passed, moves)):
            return ""
        causes = [fault.message for fault in self.faults()[:1]]
        return ". ".join([f"no case got through {moves[0]}, nor any other change of state", *causes])

    @cached_property
    def _scripts(self) -> dict[str, Script]:
        return scripts_of(self._setup)

    def _skip(self, case: Case, reason: str) -> CaseResult:
        self._shortfalls[case.id] = reason
        return _result(case, "skipped", reason=reason)

    def _why_not(self, case: Case, script: Script | None) -> str | None:
        """What is known before anything has been sent."""
        if case.criterion == "guarantee" and (not script or script.lacking):
            return (
                f"the lab cannot tell this apart; {script.lacking}" if script else "this lab has no such case"
            )
        stimuli = [step.stimulus for step in case.steps]
        words = (getattr(one.message, "token", "") for one in stimuli if isinstance(one, Ask))
        reasons = (
            reason_to_skip(self.suite, case, self._setup.lab.supports),
            *map(self.link.why_not, demands(script.steps if script else stimuli, bool(script))),
            *map(self._session.neighbours.tokens.why_not, words),
            _KEYLESS if self._lacks_key(stimuli) else None,
        )
        return next(filter(None, reasons), None)

    def _why_not_here(self, case: Case, script: Script | None) -> str | None:
        """What the survey and the earlier cases have shown."""
        probes = self.survey.probes
        if self._session.obstacle:
            self._blocked[""] = self._session.obstacle
        if self._session.pace.missed_options > 2:
            last = f"the case {self._played[-1].id}" if self._played else "the opening survey"
            self._blocked.setdefault(
                "",
                f"the implementation has stopped answering, in {last}",
            )
        for look in (step for step in script.steps if isinstance(step, Look)) if script else ():
            if (
                (probe := probes.get(look.method))
                and not probe.tells_apart
                and script
                and _has_several_clients(script)
            ):
                return f"the only probe is {probe.name}, which does not tell one client from another"
        return next(filter(None, map(self._blocked.get, ("", *case.needs))), None)

    def _lacks_key(self, stimuli: Sequence[AnyStimulus]) -> bool:
        """Whether a server is to send on a protected hop before the client under test has given it a key."""
        lab, told = self._setup.lab, set[str]()
        if self.suite.node != CLIENT or not lab.protected:
            return False
        for edge in self.oracle.edges.follow(start_of(self._setup, method_in(stimuli)), stimuli):
            ask = edge.stimulus
            if (
                isinstance(ask, Ask)
                and ask.sender not in told
                and lab.requires_protection(ask.sender, CLIENT)
            ):
                return True
            told.update(sent.to for sent in edge.move.sent if sent.answers is None)
        return False

    def _player(self, case: Case, script: Script | None) -> Callable[[Patience], Findings]:
        if script:
            return partial(self._play_script, script)
        stimuli = [step.stimulus for step in case.steps]
        body = (step.phase in ("body", "check") for step in case.steps)
        return partial(self._play_path, planned(self.oracle, stimuli, body))

    def _play_path(self, plan: Sequence[Planned], patience: Patience) -> Findings:
        return self._findings(self._execute(plan, patience), False)

    def _execute(self, plan: Sequence[Planned], patience: Patience) -> Execution:
        execution = self._session.begin(method_in(one.step for one in plan), patience)
        execution.play(plan)
        self._session.end(execution)
        return execution

    def _findings(self, execution: Execution, is_script: bool) -> Findings:
        return findings_of(execution, is_script, self._faults.triggers, self._session.is_dirty)

    def _play_script(self, script: Script, patience: Patience) -> Findings:
        for story in script.stories:
            if story not in self._alone or patience == "replay":
                self._alone[story] = self._play_alone(story, patience)
        findings = self._findings(self._execute(_as_plan(script.steps), patience), True)
        for story in script.stories:
            alone, together = self._alone[story], outcomes_of(findings.execution, story[0])
            if alone == together:
                continue
            if self._play_alone(story, patience) != alone:
                del self._alone[story]
                return findings._replace(shortfall=_UNSTEADY)
            # Whatever else has gone wrong here goes right with one user.
            breach = _interference(story[0], alone, together)
            found = Found(as_difference(self._setup, breach), findings.execution.own - 1, breach=breach)
            return findings._replace(found=[found], shortfall="")
        return findings._replace(shortfall="") if script.stories else findings

    def _play_alone(self, story: Story, patience: Patience) -> Counter[str]:
        return outcomes_of(self._execute(_as_plan(story[1]), patience), story[0])

    def _failed_trial(self, case: Case) -> Findings | None:
        """A server that lacks a feature gets one warning, and is not held to the RFCs for what it does not offer."""
        for need in case.needs:
            if stimuli := self._trials.pop(need, None):
                plan = _as_plan(stimuli)
                findings = self._confirmed(partial(self._play_path, plan))
                own = [one for one in findings.found if one.step >= len(plan) - 1]
                if any(
                    one.difference.cause.startswith(("refused/", "unanswered/", "missing/")) for one in own
                ):
                    self._blocked[need] = _LACKING.format(need)
                    return findings._replace(shortfall=self._blocked[need])
        return None

    def _confirmed(self, play: Callable[[Patience], Findings]) -> Findings:
        """A new error or warning counts only if it comes again, with patience and with nothing left over."""
        first = play("usual")
        new = [found for found in first.found if not self._faults.is_known(found)]
        was_dirty = bool(new or first.execution.shortfall) and self._session.make_sure()
        if not (was_dirty or any(found.difference.severity != "note" for found in new)):
            return first
        second = play("replay")
        again = {found.difference.cause for found in second.found}
        if not (
            gone := [
                one for one in new if one.difference.cause not in again and one.difference.severity != "note"
            ]
        ):
            return second
        if any(found.is_certain for found in gone):
            return first._replace(
                found=[found for found in first.found if found.is_certain or found not in gone]
            )
        if was_dirty:
            return second
        self._session.pace.note_slip()
        self._fitful.update({found.difference.cause for found in gone})
        fitful = [
            Found(softened(one.difference, "warning", _FITFUL), one.step)
            for one in gone
            if self._fitful[one.difference.cause] > 2
        ]
        return first._replace(found=fitful) if fitful and not second.found else second

    def _record(self, case: Case, script: Script | None, findings: Findings, is_trial: bool) -> None:
        for found in findings.found:
            self._faults.add(found, case.id, findings)
        self._shortfalls[case.id] = findings.shortfall
        if not script and not is_trial:
            self._evidence.add(case.id, findings)
        self._evidence.note_answers(case.id, findings.execution)
        breaches = [found.breach.id for found in findings.found if found.breach]
        if (
            script
            and script.tries
            and any(one.startswith((script.guarantee, "one-final-response/none")) for one in breaches)
        ):
            self._blocked[script.tries] = _LACKING.format(script.tries)

    def _verdict(self, findings: Findings) -> Verdict:
        """A case is judged on its purpose: a note, or a warning about something else, decides nothing."""
        if any(self.oracle.strict or found.difference.severity == "error" for found in findings.found):
            return "fail"
        steps = findings.execution.steps
        warnings = (found for found in findings.found if found.difference.severity == "warning")
        is_doubtful = any(
            steps[one.step].planned.is_body
            and (judged := steps[one.step].judged)
            and one.difference in judged.differences
            for one in warnings
        )
        return "inconclusive" if is_doubtful or findings.shortfall else "pass"


def _as_plan(steps: Sequence[Step]) -> list[Planned]:
    return list(map(Planned, steps))


def _length(findings: Findings) -> int:
    """The steps that clean up are shown only if something was found there."""
    return max(findings.execution.own, findings.found[-1].step + 1)


def _has_several_clients(script: Script) -> bool:
    requests = (step.message for step in script.steps if isinstance(step, Ask))
    clients = {request.client_id for request in requests if isinstance(request, Authorising)}
    clients.update(step.device.client_id for step in script.steps if isinstance(step, Look))
    return len(clients) > max(len(script.stories), 1)


def _interference(user: str, alone: Counter[str], together: Counter[str]) -> Breach:
    lost, gained = (
        next(iter(difference), "that does not happen") for difference in (alone - together, together - alone)
    )
    detail = f"With {user} alone, {lost}; beside the other user, {gained}"
    return Breach(
        "users-independent/outcome", "treats a user otherwise when another user is concerned", detail=detail
    )


def _result(case: Case, verdict: Verdict, **details: Any) -> CaseResult:
    return CaseResult(id=case.id, verdict=verdict, purpose=case.purpose, clauses=case.clauses, **details)
