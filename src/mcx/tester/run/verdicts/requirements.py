"""What a run has shown of each requirement: met, broken, untested or not applicable."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Literal, NamedTuple

from mcx.catalog.clauses import SEVERITY
from mcx.judge.differences import Difference
from mcx.judge.requirements import Requirement, listed, order, requirement, requirements, shown, why_unseen
from mcx.messages.protocol import Answer, SettingsNotification
from mcx.tester.generate.oracle import Match, Oracle
from mcx.tester.run.execution import Execution
from mcx.tester.run.verdicts.faults import Fault
from mcx.tester.suite.format import Case, Suite, reason_to_skip

Standing = Literal["met", "broken", "untested", "not-applicable"]

#: How many runs of one transition are searched for later answers that show a hidden action of it.
_MOST_LOOKS, _FEW_LOOKS = 64, 3


class Outcome(NamedTuple):
    requirement: Requirement
    verdict: Standing
    #: Why it is untested, or does not apply.
    reason: str = ""


class Evidence:
    """The runs that were judged, each as far as its first upset."""

    def __init__(self, oracle: Oracle) -> None:
        self._oracle = oracle
        self._shown: set[str] = set()
        self._settings: dict[str, set[object]] = {}
        self._counted: set[int] = set()
        #: For each transition, the runs in which it fired with every message that was due, and at which step.
        self._right: dict[str, list[tuple[Execution, int]]] = {}

    def add(self, execution: Execution) -> None:
        self._shown |= execution.checked
        for number, step in enumerate(execution.steps[: execution.judged]):
            if step.upsets:
                break
            match = execution.history.steps[number].readings[0].note
            for firing in () if match.lacking else match.option.firings:
                self._right.setdefault(f"{firing.machine}/{firing.row.id}", []).append((execution, number))
            # The oracle keeps each match, so its address stays its own.
            if not step.symptom and id(match) not in self._counted:
                self._counted.add(id(match))
                self._shown.update(self._on_the_wire(match))

    def _on_the_wire(self, match: Match) -> Iterator[str]:
        option, service = match.option, self._oracle.system.place.service
        for due in option.due:
            yield from due.ground.requirements
            if due.refusal and due.message.verdict is False:
                yield from due.refusal.requirements
            has_warning = isinstance(due.message, Answer) and due.message.warning and not due.any_refusal
            for one in listed().values():
                is_checked = one.rule == "missing-message" or (one.rule == "wrong-warning" and has_warning)
                if is_checked and one.is_carried_by(due.action, due.firing.event):
                    yield one.id
            if isinstance(due.message, SettingsNotification):
                yield from self._in_settings(due.message)
        if not option.alternative:
            for due in option.due:
                if due.indication and isinstance(due.message, Answer) and due.message.multiple_devices:
                    yield from due.indication.requirements
            for firing in option.firings if option.due else ():
                yield from self._oracle.judge.decided_by(firing, service)

    def _in_settings(self, notification: SettingsNotification) -> Iterator[str]:
        """One value could be the server's default, so it takes two."""
        for rule in shown():
            values = self._settings.setdefault(rule.setting, set())
            values.update(filter(None, (getattr(one.settings, rule.setting) for one in notification.clients)))
            if len(values) > 1:
                yield from (rule.requirement, *rule.also)

    def has_passed(self, transition: str) -> bool:
        return transition in self._right

    def is_met(self, one: Requirement) -> bool:
        if one.id not in self._shown:
            for transition in one.transitions:
                if any(one.id in found.requirements for found in self._ruled_out(transition, one.id)):
                    return True
        return one.id in self._shown

    def rules_out(self, omission: Difference) -> bool:
        names = (name for name in self._right if f"transition {name})" in omission.finding.message)
        return any(
            found == omission for name in names for found in self._ruled_out(name, *omission.requirements[:1])
        )

    def _ruled_out(self, transition: str, wanted: str = "") -> Iterator[Difference]:
        """The departures from a transition that later answers show the implementation not to make."""
        tried: set[object] = set()
        is_offered = False
        for execution, number in self._right.get(transition, ()):
            history = execution.history
            later = tuple(history.observations[number : execution.judged][:4])
            if len(later) < 2 or (key := tuple(one.stimulus for one in later[1:])) in tried:
                continue
            tried.add(key)
            offered = execution.oracle.departures(history.before(number)[0], later[0])
            for _, state, found in offered:
                if found and wanted in ("", *found.requirements):
                    is_offered = True
                    if history.rules_out(number, state, execution.judged):
                        yield found
            if len(tried) >= (_MOST_LOOKS if is_offered and not why_unseen(wanted) else _FEW_LOOKS):
                return


def outcomes(
    suite: Suite, oracle: Oracle, evidence: Evidence, faults: Sequence[Fault], unplayed: Mapping[str, str]
) -> list[Outcome]:
    """`unplayed` has the reason for each of the suite's cases that was not played."""
    own = requirements(oracle.system.model, suite.machine, suite.service, suite.edition)
    broken = {name for fault in faults for name in fault.requirements}
    others = [requirement(name, suite.service) for name in broken - {one.id for one in own}]
    found = []
    for one in sorted((*own, *others), key=order):
        if one.id in broken:
            found.append(Outcome(one, "broken"))
        elif evidence.is_met(one):
            found.append(Outcome(one, "met"))
        else:
            found.append(Outcome(one, *_why_not(one, suite, oracle, evidence, unplayed)))
    return found


def _why_not(
    one: Requirement, suite: Suite, oracle: Oracle, evidence: Evidence, unplayed: Mapping[str, str]
) -> tuple[Standing, str]:
    lab = oracle.setup.lab
    cases = [case for case in suite.cases if _fires(case, one)]
    struck = [reason_to_skip(suite, case, lab.supports) for case in cases]
    if cases and all(struck):
        return "not-applicable", min(filter(None, struck), key=len)
    if unseen := why_unseen(one.id):
        return "untested", unseen
    if not cases:
        rows = [suite.transitions[name] for name in one.transitions if name in suite.transitions]
        if all("undecryptable" in row.events for row in rows) and not lab.protected:
            return "not-applicable", "the lab protects no hop"
        if all(("user-may-be-served", False) in row.conditions for row in rows):
            return "not-applicable", "it concerns a visitor, and is tested with the partner-server machine"
        reasons = (suite.coverage.unreached.get(row.id) for row in rows)
        return "untested", next(filter(None, reasons), "no case leads there")
    if all(case.id in unplayed for case in cases):
        return "untested", next(
            unplayed[case.id] for case, lack in zip(cases, struck, strict=True) if not lack
        )
    if not any(map(evidence.has_passed, one.transitions)):
        return "untested", "another difference kept the cases from getting there"
    return "untested", "nothing that the implementation sent in this run shows whether it does so"


def _fires(case: Case, one: Requirement) -> bool:
    return any(name in one.transitions for step in case.steps for name in step.transitions)


def untested_main_path(suite: Suite, played: Sequence[Case], evidence: Evidence) -> str:
    """The first change of state that the text requires, that some case set out for, and that none got through."""
    planned = {name for case in played for step in case.steps for name in step.transitions}
    ways: dict[object, list[str]] = {}
    for name, row in suite.transitions.items():
        is_main = row.weight == "main" and SEVERITY[row.basis_in(suite.service)] == "error"
        if is_main and name in planned and name.startswith(f"{suite.machine}/"):
            ways.setdefault((row.source, row.to), []).append(name)
    return next((names[0] for names in ways.values() if not any(map(evidence.has_passed, names))), "")
