"""Writes into a case what the reference sends at each step and what else may come, for a tester that has no judge."""

from collections.abc import Container, Iterator

from msgspec.structs import replace

from mcx.catalog.clauses import SEVERITY
from mcx.catalog.services import ServiceName
from mcx.judge.behaviours import Circumstances
from mcx.judge.differences import Expectation
from mcx.messages.base import Answer, Request
from mcx.messages.finding import GRAVITY, Severity
from mcx.model.events import Send
from mcx.stimuli.steps import AnyStimulus, Ask
from mcx.stimuli.system import Move, State
from mcx.tester.generate.oracle import Option, Oracle
from mcx.tester.generate.space import Edge, Path
from mcx.tester.suite.format import Allowed, Case, Expected

#: The gravest that a difference can be, and why.
Leeway = tuple[Severity, str]


def with_expectations(case: Case, path: Path, oracle: Oracle) -> Case:
    leeway: Leeway = ("error", "")
    asked_at: dict[str, int] = {}
    # Those of a node that has so far sent just what the reference does, each with the alternative that led there.
    states = {path[0].source: ""}
    stimuli, steps = [edge.stimulus for edge in path], []
    for number, (step, edge) in enumerate(zip(case.steps, path, strict=True)):
        if isinstance(edge.stimulus, Ask):
            asked_at[edge.move.serving[-1][0]] = number
        given = oracle.circumstances([one for one in stimuli[: number + 1] if isinstance(one, Ask)])
        options = list(_options(oracle, states, edge.stimulus, given))
        states = {edge.target: ""}
        for option in options:
            if option.move.sent == edge.move.sent:
                states.setdefault(option.move.target, option.alternative)
        expect = _messages(options[0], asked_at, leeway)
        allowed = _allowed(options, states, asked_at, leeway)
        steps.append(replace(step, expect=expect, allowed=allowed))
        leeway = _least(leeway, *_bequeathed(edge, oracle.system.place.service))
    return replace(case, steps=tuple(steps))


def _options(
    oracle: Oracle, states: dict[State, str], stimulus: AnyStimulus, given: Circumstances
) -> Iterator[Option]:
    """The reference's comes first."""
    for state, earlier in states.items():
        shown, hidden = oracle.options(state, stimulus, given)
        for option in (*shown, *(option for _, option in hidden)):
            yield option._replace(alternative=option.alternative or earlier)


def _allowed(
    options: list[Option], following: Container[State], asked_at: dict[str, int], leeway: Leeway
) -> tuple[Allowed, ...]:
    unlike: dict[object, Option] = {}
    for option in options:
        unlike.setdefault((option.move.sent, *map(_is_any_refusal, option.due)), option)
    reference, *others = unlike.values()
    return tuple(
        Allowed(
            alternative=one.alternative,
            expect=_messages(one, asked_at, leeway),
            goes_on=one.move.target in following and _entity_tags(one.move) == _entity_tags(reference.move),
        )
        for one in others
    )


def _is_any_refusal(due: Expectation) -> bool:
    return due.any_refusal and isinstance(due.message, Answer) and not due.message.accepted


def _entity_tags(move: Move) -> list[str]:
    """Later steps quote them."""
    return [tag for sent in move.sent if (tag := getattr(sent.message, "entity_tag", None))]


def _messages(option: Option, asked_at: dict[str, int], leeway: Leeway) -> tuple[Expected, ...]:
    pairs = zip(option.due, option.move.sent, strict=True)
    return tuple(_expected(due, sent.to, asked_at, leeway) for due, sent in pairs)


def _expected(due: Expectation, to: str, asked_at: dict[str, int], leeway: Leeway) -> Expected:
    """`asked_at` has the step that sent each open request."""
    output, own = due.output, due.ground.severity
    severity, why = _least((own, ""), leeway)
    message: Request | Answer = output.message if isinstance(output, Send) else output.answer
    forbidden = due.refusal.severity if due.refusal and due.refusal.severity != own else None
    return Expected(
        to=to,
        message=message,
        answers=None if isinstance(output, Send) else asked_at[output.transaction],
        uri=output.uri if isinstance(output, Send) else "",
        transition=f"{due.firing.machine}/{due.firing.row.id}",
        action=due.action,
        severity=severity,
        leeway=why,
        success_severity=_least((forbidden, ""), leeway)[0] if forbidden else None,
        any_refusal=_is_any_refusal(due),
    )


def _bequeathed(edge: Edge, service: ServiceName) -> Iterator[Leeway]:
    """After a doubtful transition has changed the record, a right implementation may be in another state unseen."""
    for turn in edge.move.turns:
        for firing in turn.step.firings if turn.step.record != turn.record else ():
            # A reported procedure that has sent its request has shown that the implementation follows it.
            is_shown = not firing.row.decision and any(isinstance(sent, Send) for _, sent in firing.effects)
            if not is_shown:
                yield (
                    SEVERITY[firing.row.basis_in(service)],
                    f"the state rests on {firing.machine}/{firing.row.id}",
                )


def _least(*leeways: Leeway) -> Leeway:
    return min(leeways, key=lambda leeway: GRAVITY[leeway[0]])
