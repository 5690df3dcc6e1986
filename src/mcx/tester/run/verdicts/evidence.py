"""What shows that a requirement is met.

A step that sends something is met when that was seen. A step that checks or stores something needs a contrast: a node
that left it out would have sent something else, and this node has been seen to send just that where it was right.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from operator import itemgetter
from typing import NamedTuple

from mcx.judge.differences import Expectation
from mcx.judge.requirements import Requirement, ground_of, listed, refusal_ground
from mcx.messages.base import Answer, Invalid, Message
from mcx.model.context import Rule
from mcx.model.stepping import Firing, Model
from mcx.stimuli.steps import Ask, Exchange
from mcx.stimuli.system import Sent, State, System
from mcx.tester.generate.oracle import Oracle
from mcx.tester.run.execution import Execution
from mcx.tester.run.tracking import Judged
from mcx.tester.run.verdicts.findings import Findings

#: How many cases through one transition are searched for a contrast, and how far beyond it.
_MOST_CASES, _MOST_STEPS = 60, 5

#: What a node has sent in one exchange, in no order.
Reaction = frozenset[tuple[str, Message]]


class _Run(NamedTuple):
    """A case, as far as the node took allowed ways."""

    case: str
    start: State
    steps: list[Judged]


class Evidence:
    def __init__(self, oracle: Oracle) -> None:
        self._oracle, self._service = oracle, oracle.system.place.service
        #: For each requirement, the first case in which a message of the right form was seen.
        self._checked: dict[str, str] = {}
        #: For each transition, the runs in which it fired as it should, and at which step.
        self._fired: dict[str, list[tuple[_Run, int]]] = {}
        #: For each kind of stimulus, each way in which the node has rightly reacted, with the cases that show it.
        self._reactions: dict[str, dict[Reaction, list[tuple[bool, str]]]] = {}
        self._success = ""
        #: The first case in which a request was answered.
        self.answered: tuple[str, ...] = ()
        self._without = cache(self._system_without)

    def add(self, case: str, findings: Findings) -> None:
        execution = findings.execution
        run = _Run(case, execution.tracker.start, [])
        for step in execution.steps[: findings.followed]:
            if not step.judged:
                continue
            self._checked = (
                dict.fromkeys((name for one in step.log.heard for name in one.checked), case) | self._checked
            )
            if any(one.upsets or one.finding.rule == "missing-message" for one in step.judged.differences):
                break
            for firing in step.judged.match.option.firings:
                self._fired.setdefault(f"{firing.machine}/{firing.row.id}", []).append((run, len(run.steps)))
            seen = step.judged.observation.seen
            reactions = self._reactions.setdefault(_kind(step.judged.observation.exchange), {})
            # A reader learns most from the case that is named after this very step.
            is_named = any(case.endswith(f"/{one.row.id}") for one in step.judged.match.option.firings[:1])
            reactions.setdefault(_reaction(seen), []).append((not is_named, case))
            self._success = self._success or case * any(one.message.verdict or False for one in seen)
            run.steps.append(step.judged)
            # SIP itself refuses such a request, so no guard stands for it. The contrast is the case's sound one.
            taken_as = getattr(step.planned.step, "taken_as", None)
            if (
                isinstance(taken_as, Invalid)
                and run.steps[1:]
                and not any(one.differences for one in run.steps)
            ):
                self._checked.setdefault(taken_as.reason, case)

    def note_answers(self, case: str, execution: Execution) -> None:
        if not self.answered and any(
            one.entry.is_answer for step in execution.steps for one in step.log.heard
        ):
            self.answered = (case,)

    def has_passed(self, transition: str) -> bool:
        return transition in self._fired

    def of_form(self, one: Requirement) -> tuple[str, ...]:
        """For a requirement on what any message holds."""
        return (self._checked[one.id],) if one.id in self._checked else ()

    def of_behaviour(self, one: Requirement) -> tuple[str, ...]:
        """The cases that show it, or none."""
        for transition in one.transitions:
            own = transition.replace("/", "/transition/")
            runs = sorted(
                self._fired.get(transition, ()),
                key=lambda pair: (pair[0].case != own, pair[1], -len(pair[0].steps)),
            )
            for run, at in runs[:_MOST_CASES]:
                if not run.steps[at].differences and (cases := self._shown(one, transition, run, at)):
                    return tuple(dict.fromkeys(cases))
        return ()

    def _shown(self, one: Requirement, transition: str, run: _Run, at: int) -> tuple[str, ...]:
        option = run.steps[at].match.option
        firing = next(
            firing for firing in option.firings if f"{firing.machine}/{firing.row.id}" == transition
        )
        own = [due for due in option.due if due.firing.row.id == firing.row.id]
        sending = [due for due in own if _is_sent_for(one, due)]
        # Where SIP itself refuses a request, the tables have no guard for it.
        rules = (
            []
            if any(due.guard == one.id for due in sending)
            else list(self._unseen_rules(one, firing, bool(sending)))
        )
        if not rules:
            is_refusal = any(due.message.verdict is False for due in sending)
            return (
                ()
                if not sending or (is_refusal and not self._success)
                else (run.case, *[self._success] * is_refusal)
            )
        contrasts = (self._contrast(run, at, self._without(rule.name, wanted)) for rule, wanted in rules)
        return next(((run.case, other) for other in contrasts if other), ())

    def _unseen_rules(
        self, one: Requirement, firing: Firing, is_sent: bool
    ) -> Iterator[tuple[Rule, bool | None]]:
        """The guard and the silent actions that carry out a requirement. A guard comes with the value that it had."""
        model, where = self._oracle.judge.model, (firing.machine, firing.row, firing.event)
        refusal = refusal_ground(model, *where, self._service)
        is_refusal = bool(refusal and one.id in refusal.requirements)
        # A rule of an RFC that names the action which answers is about what the whole transition does.
        is_whole = is_sent and one.id in listed() and not listed()[one.id].rule
        rules = [(model.guards[name], wanted) for name, wanted in firing.row.conditions]
        silent = [(model.actions[name], None) for name in firing.row.do if not model.actions[name].emits]
        for rule, wanted in (*rules[::-1], *silent):
            is_own = one.id in ground_of(*where, rule, self._service).requirements
            if is_own or is_whole or (is_refusal and wanted is not None and rule is rules[-1][0]):
                yield rule, wanted

    def _system_without(self, name: str, wanted: bool | None) -> System:
        """A node whose guard gives the other answer, or that leaves the action out."""
        system, model = self._oracle.system, self._oracle.system.model
        guards, actions = dict(model.guards), dict(model.actions)
        rules = actions if wanted is None else guards
        if name in rules:
            rules[name] = replace(rules[name], run=lambda _: wanted is False)
        rival = Model(model.tables, guards, actions)
        rival.proposal = model.proposal
        return System(rival, system.lab, system.place)

    def _contrast(self, run: _Run, at: int, rival: System) -> str:
        """The case in which the node did what the rival would have done in this run, and the node did not."""
        move, exchanges = self._oracle.system.move, [step.observation.exchange for step in run.steps]
        own = run.start
        for exchange in exchanges[:at]:
            own = move(own, exchange).target
        other = own
        for number, exchange in enumerate(exchanges[at : at + _MOST_STEPS], at):
            right, wrong = move(own, exchange), (rival.move if number == at else move)(other, exchange)
            seen = _reaction(run.steps[number].observation.seen)
            if _reaction(wrong.sent) != _reaction(right.sent) and _labels(seen) == _labels(
                _reaction(right.sent)
            ):
                like = _labels(_reaction(wrong.sent))
                others = self._reactions[_kind(exchange)].items()
                if cases := [
                    case for one, some in others if one != seen and _labels(one) == like for case in some
                ]:
                    return min(cases, key=itemgetter(0))[1]
            if (own := right.target) == (other := wrong.target):
                break
        return ""


def _is_sent_for(one: Requirement, due: Expectation) -> bool:
    if one.id in due.ground.requirements or (
        due.refusal and due.message.verdict is False and one.id in due.refusal.requirements
    ):
        return True
    rule = listed().get(one.id)
    has_warning = isinstance(due.message, Answer) and bool(due.message.warning) and not due.any_refusal
    is_checked = rule and (rule.rule == "missing-message" or (rule.rule == "wrong-warning" and has_warning))
    return bool(rule and is_checked and rule.is_carried_by(due.action, due.firing.event))


def _kind(exchange: Exchange) -> str:
    stimulus = exchange.stimulus
    return (
        stimulus.message.event
        if isinstance(stimulus, Ask)
        else getattr(stimulus, "command", type(stimulus).__name__)
    )


def _reaction(sent: tuple[Sent, ...]) -> Reaction:
    return frozenset((one.to, one.message) for one in sent)


def _labels(reaction: Reaction) -> frozenset[str]:
    """The status and the warning of a refusal are not what a contrast is about."""
    return frozenset(
        "refused" if isinstance(one, Answer) and not one.accepted else one.label for _, one in reaction
    )
