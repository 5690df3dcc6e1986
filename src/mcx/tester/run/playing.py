"""Plays a case as often as it takes to be sure of what it finds."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from functools import partial

from mcx.judge.differences import softened
from mcx.outcomes.guarantee import Breach
from mcx.stimuli.scripts import Script, Step, Story, method_in
from mcx.tester.run.execution import Execution
from mcx.tester.run.pace import Patience
from mcx.tester.run.plans import Planned
from mcx.tester.run.session import Session
from mcx.tester.run.verdicts.acceptance import as_required
from mcx.tester.run.verdicts.faults import Faults
from mcx.tester.run.verdicts.findings import Findings, Found, as_difference, findings_of, outcomes_of

_UNSTEADY = "one user's steps go another way each time, even with no other user"
_FITFUL = "it comes and goes when the same steps are played again"
#: A difference that has failed to come again in this many cases is no accident of timing.
_FITFUL_CASES = 3


class Player:
    def __init__(self, session: Session, faults: Faults) -> None:
        """What is among the `faults` already needs no confirming."""
        self._session, self._faults = session, faults
        #: What each story's user gets with no other user about.
        self._alone: dict[Story, Counter[str]] = {}
        self._fitful: Counter[str] = Counter()

    def path(self, plan: Sequence[Planned]) -> Findings:
        """Judged by the guarantees and by the tables."""
        return self._confirmed(lambda patience: self._findings(self._execute(plan, patience), False))

    def script(self, script: Script) -> Findings:
        """Judged by the guarantees alone."""
        return self._confirmed(partial(self._play_script, script))

    def _confirmed(self, play: Callable[[Patience], Findings]) -> Findings:
        """A new error or warning counts only if it comes again, with patience and with nothing left over."""
        first = play("usual")
        new = [found for found in first.found if not self._faults.is_known(found)]
        was_dirty = bool(new or first.execution.shortfall) and self._session.make_sure()
        grave = [found for found in new if found.difference.severity != "note"]
        if not (was_dirty or grave):
            return first
        self._session.await_quiet()
        second = play("replay")
        again = {found.difference.cause for found in second.found}
        gone = [found for found in grave if found.difference.cause not in again]
        if any(found.is_certain for found in gone):
            return first._replace(found=[one for one in first.found if one.is_certain or one not in gone])
        if was_dirty or not gone:
            return second
        self._session.pace.note_slip()
        self._fitful.update({found.difference.cause for found in gone})
        fitful = [
            Found(softened(one.difference, "warning", _FITFUL), one.step)
            for one in gone
            if self._fitful[one.difference.cause] >= _FITFUL_CASES
        ]
        return first._replace(found=fitful) if fitful and not second.found else second

    def _play_script(self, script: Script, patience: Patience) -> Findings:
        for story in script.stories:
            if story not in self._alone or patience == "replay":
                self._alone[story] = self._play_alone(story, patience)
        findings = self._findings(self._execute(as_plan(script.steps), patience), True)
        for story in script.stories:
            alone, together = self._alone[story], outcomes_of(findings.execution, story[0])
            if alone == together:
                continue
            if self._play_alone(story, patience) != alone:
                del self._alone[story]
                return findings._replace(shortfall=_UNSTEADY)
            # Whatever else has gone wrong here goes right with one user.
            breach = _interference(story[0], alone, together)
            found = Found(
                as_difference(self._session.setup, breach), findings.execution.own - 1, breach=breach
            )
            return findings._replace(found=[found], shortfall="")
        return findings._replace(shortfall="") if script.stories else findings

    def _play_alone(self, story: Story, patience: Patience) -> Counter[str]:
        return outcomes_of(self._execute(as_plan(story[1]), patience), story[0])

    def _execute(self, plan: Sequence[Planned], patience: Patience) -> Execution:
        execution = self._session.begin(method_in(one.step for one in plan), patience)
        execution.play(plan)
        self._session.end(execution)
        return execution

    def _findings(self, execution: Execution, is_script: bool) -> Findings:
        setup = self._session.setup
        findings = findings_of(execution, is_script, self._faults.triggers, self._session.is_dirty)
        found = [one._replace(difference=as_required(one.difference, setup)) for one in findings.found]
        return findings._replace(found=found)


def as_plan(steps: Iterable[Step]) -> list[Planned]:
    return list(map(Planned, steps))


def _interference(user: str, alone: Counter[str], together: Counter[str]) -> Breach:
    lost = next(iter(alone - together), "that does not happen")
    # The same request with another answer says most.
    others = sorted(
        together - alone, key=lambda one: one.partition(" gets ")[0] != lost.partition(" gets ")[0]
    )
    gained = next(iter(others), "that does not happen")
    says = "treats a user otherwise when another user is concerned"
    detail = f"With {user} alone, {lost}; beside the other user, {gained}"
    return Breach("users-independent/outcome", says, detail=detail)
