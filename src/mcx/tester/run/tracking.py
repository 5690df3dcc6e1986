"""The path judge: follows one case through the tables, and says how the node differs from every allowed way.

A difference is an error only while the history is firm. Once the case has passed a place that the text leaves open, a
sound node may be in a state that the tables do not know, so whatever follows is at most as grave as that place.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from msgspec.structs import replace

from mcx.catalog.clauses import SEVERITY
from mcx.judge.alternatives import alternatives
from mcx.judge.differences import Difference, softened
from mcx.judge.requirements import refusal_ground
from mcx.judge.states import narrow
from mcx.messages.finding import GRAVITY, Finding, Severity
from mcx.model.events import Received, Send
from mcx.stimuli.steps import Ask, Exchange
from mcx.stimuli.system import Sent, State
from mcx.stimuli.variations import HARMLESS
from mcx.tester.generate.oracle import Match, Observation, Option, Oracle, upsets
from mcx.tester.run.pace import Awaited

#: The gravest that a difference can now be, why, and the decision or clause behind that.
_Leeway = tuple[Severity, str, str]


class Judged(NamedTuple):
    observation: Observation
    #: The allowed way that comes nearest, and how the node differs from it.
    match: Match
    differences: tuple[Difference, ...]
    reference: Option


class Tracker:
    def __init__(self, oracle: Oracle, start: State, registers_directly: bool = False) -> None:
        self.oracle, self.start, self._registers_directly = oracle, start, registers_directly
        self.steps: list[Judged] = []
        #: Why the node's state is unknown, so that a further difference would prove nothing.
        self.upset = ""
        #: Every state that explains what has been seen, with the alternatives that lead there.
        self._states: dict[State, frozenset[str]] = {start: frozenset()}
        self._asks: list[Ask] = []
        self._leeway: _Leeway = ("error", "", "")
        self._variation = ""

    @property
    def alternatives(self) -> tuple[str, ...]:
        """The ids of those that the implementation has taken."""
        fewest: frozenset[str] = min(self._states.values(), key=len)
        return tuple(sorted(fewest))

    def expecting(self, exchange: Exchange) -> Observation:
        """What there is to see of an exchange before anything has come."""
        asks = [*self._asks, *_asks_in(exchange)]
        return Observation(exchange, (), (), self.oracle.circumstances(asks))

    def options(self, observation: Observation) -> list[Option]:
        """The reference's comes first."""
        return [
            one
            for state in self._states
            for one in self.oracle.options(state, observation.exchange, observation.given)[0]
        ]

    def awaited(self, observation: Observation, options: Sequence[Option]) -> Awaited | None:
        """What the nearest allowed way has yet to send, or else what some other might."""
        shape, shapes = _shape(observation.seen), [_shape(option.move.sent) for option in options]
        if shape in shapes:
            fuller = [option for option, own in zip(options, shapes, strict=True) if _is_within(shape, own)]
            kind = _labels(observation.seen), frozenset(_labels(option.move.sent) for option in fuller)
            return Awaited(kind, "expected" if fuller[0] is options[0] else "possible") if fuller else None
        nearest = narrow(one for state in self._states for one in self.oracle.readings(state, observation))
        lacks = [self._mild(one) for one in nearest.differences if one.finding.rule == "missing-message"]
        is_required = not self.upset and any(one.severity == "error" for one in lacks)
        return (
            Awaited(frozenset(one.cause for one in lacks), "required" if is_required else "expected")
            if lacks
            else None
        )

    def observe(self, observation: Observation) -> Judged:
        oracle, stimulus = self.oracle, observation.exchange.stimulus
        self._asks += _asks_in(observation.exchange)
        if isinstance(stimulus, Ask):
            self._variation = stimulus.variation if stimulus.variation in HARMLESS else self._variation
            self._limit(("note", why, "") for why in oracle.setup.gather("doubts", self._asks))
        readings = {state: oracle.readings(state, observation) for state in self._states}
        narrowed = narrow(reading for some in readings.values() for reading in some)
        states: dict[State, frozenset[str]] = {}
        for state, some in readings.items():
            for reading in (one for one in some if one.state in narrowed.states):
                is_nearest = any(reading is one for one in narrowed.readings)
                for after, alternative in (
                    oracle.outcomes(state, observation, reading.note)
                    if is_nearest or narrowed.differences
                    else ()
                ):
                    taken = self._states[state] | {alternative} - {""}
                    states[after] = min(states.get(after, taken), taken, key=len)
        self._states = states
        match = narrowed.readings[0].note
        judged = Judged(
            observation,
            match,
            (*map(self._mild, narrowed.differences), *_departure(match.option)),
            next(iter(readings.values()))[0].note.option,
        )
        self.steps.append(judged)
        self._limit(self._leeway_after(match.option))
        for found in narrowed.differences:
            if upsets(stimulus, found) or found.finding.rule in ("missing-message", "unexpected-message"):
                self.upset = self.upset or "an earlier step went another way than the model's"
        return judged

    def _mild(self, found: Difference) -> Difference:
        found = softened(found, *self._leeway)
        is_direct = self._registers_directly and self._asks and self._asks[-1].wrapped
        if is_direct and found.cause == "multiple-devices/missing":
            found = softened(found, "note", "a client's own REGISTER may be answered by a SIP core")
        # A request that is written otherwise may be the cause of all that follows it.
        return (
            replace(found, cause=f"variation/{self._variation}", within=found.cause)
            if self._variation
            else found
        )

    def _limit(self, leeways: Iterable[_Leeway]) -> None:
        self._leeway = min(self._leeway, *leeways, self._leeway, key=lambda leeway: GRAVITY[leeway[0]])

    def _leeway_after(self, option: Option) -> Iterator[_Leeway]:
        model, service = self.oracle.judge.model, self.oracle.system.place.service
        for turn in option.move.turns:
            for firing in turn.step.firings[:1]:
                row, sends = firing.row, any(isinstance(output, Send) for _, output in firing.effects)
                # A reported procedure that has sent its request has shown that the node follows it.
                is_shown = sends and not row.decision
                is_firm = refusal_ground(model, firing.machine, row, firing.event, service)
                may_matter = isinstance(turn.event, Received) or turn.step.record != turn.record
                if may_matter and not (is_shown or is_firm):
                    step = f"an earlier step (transition {firing.machine}/{row.id})"
                    why = f"no text that we have prescribes {step}"
                    yield SEVERITY[row.basis_in(service)], why, row.decision or row.clause or ""
        if option.due and all(due.ground.decision == "sip-core" for due in option.due):
            yield "note", "a REGISTER has come with no SIP core between", "sip-core"


def is_foreseen(observation: Observation, options: Sequence[Option]) -> bool:
    """Whether something has come, and some allowed way sends just that."""
    seen = _labels(observation.seen)
    return bool(seen) and any(seen == _labels(option.move.sent) for option in options)


def _departure(option: Option) -> Iterator[Difference]:
    if (taken := alternatives().get(option.alternative)) and taken.departs:
        text = f"{taken.says} {taken.departs}. The outcome is the same."
        yield Difference(Finding("warning", "wrong-answer", "", text), f"alternative/{taken.id}")


def _asks_in(exchange: Exchange) -> list[Ask]:
    return [exchange.stimulus] if isinstance(exchange.stimulus, Ask) else []


def _shape(sent: Iterable[Sent]) -> list[tuple[int, str]]:
    return sorted((-1, one.message.event) if one.answers is None else (one.answers, "") for one in sent)


def _is_within(part: list[tuple[int, str]], whole: list[tuple[int, str]]) -> bool:
    return len(part) < len(whole) and all(part.count(one) <= whole.count(one) for one in part)


def _labels(sent: Iterable[Sent]) -> tuple[str, ...]:
    return tuple(sorted(one.message.label for one in sent))


def is_left_over(found: Difference) -> bool:
    """Whether a binding that the judge does not know of would bring this about."""
    cause = found.within if found.cause.startswith("variation/") else found.cause
    return cause == "multiple-devices/wrong" or cause.endswith("/486")
