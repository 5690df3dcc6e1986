"""One node among neighbours that may do anything: every move that it can make, and what they see of each."""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple, get_args

from msgspec.structs import replace

from mcx.identity import Identity
from mcx.judge.alternatives import Circumstance
from mcx.judge.behaviours import Judge
from mcx.lab.deployment import CLIENT
from mcx.messages.base import Value
from mcx.model.events import Event, Reply, Send
from mcx.model.mutants import Mutant
from mcx.model.records import Record
from mcx.model.stepping import Model
from mcx.outcomes.seen import Commanded, Got, Replied, Seen, Sent, Waited, outcome_of
from mcx.stimuli.setup import Setup
from mcx.stimuli.steps import AnyStimulus, Ask, Exchange, Instruct, Respond, Wait, acceptance
from mcx.stimuli.system import Move, State, System, Turn, handles_in
from mcx.stimuli.watching import Watches, got_of

_EVERY_CIRCUMSTANCE = frozenset(get_args(Circumstance))


class Situation(Value, frozen=True):
    state: State
    #: The requests in `state.serving`, as the guarantees were shown them.
    asked: tuple[Got, ...] = ()


class View(Value, frozen=True):
    """What the neighbours see of one move."""

    #: Each with the users that it is about.
    events: tuple[tuple[Seen, tuple[Identity, ...]], ...]
    #: They have answered everything, so whatever the node still owes will never come.
    is_final: bool = False


class Edge(NamedTuple):
    #: None for a probe.
    stimulus: AnyStimulus | None
    view: View
    target: Situation
    turns: tuple[Turn, ...] = ()
    #: The ids of those that the node takes.
    alternatives: tuple[str, ...] = ()


class OpenNode:
    def __init__(self, setup: Setup, model: Model, may_choose: bool) -> None:
        """If it `may_choose`, it takes each step in every way that the tester's judge allows."""
        self._setup, self._watches = setup, Watches(setup)
        self._system = System(model, setup.lab, setup.place)
        self._judge = Judge(model) if may_choose else None
        self._ways, self._got, self._sent = (
            cache(self._ways_to_take),
            cache(self._as_got),
            cache(self._as_sent),
        )
        self._known: dict[tuple[Situation, AnyStimulus | Exchange], list[Edge]] = {}

    def edges(self, source: Situation, step: AnyStimulus | Exchange) -> list[Edge]:
        if (known := self._known.get((source, step))) is None:
            known = self._known[source, step] = self._edges(source, step)
        return known

    def _edges(self, source: Situation, step: AnyStimulus | Exchange) -> list[Edge]:
        stimulus = step.stimulus if isinstance(step, Exchange) else step
        cause = list(self._cause(source.state, stimulus))
        asked = (*source.asked, *(seen for seen, _ in cause if isinstance(seen, Got)))
        current = cause[0][1][0] if isinstance(stimulus, Ask) else self._watches.subject
        edges = []
        for move, alternatives in self._moves(source.state, step):
            view = View(
                (*cause, *self._effects(move, asked, current, step is not stimulus)), not move.target.sends
            )
            still_open = (
                got for got, held in zip(asked, move.serving, strict=True) if held in move.target.serving
            )
            target = Situation(move.target, tuple(still_open))
            edges.append(Edge(stimulus, view, target, move.turns, alternatives))
        return edges

    def _moves(self, state: State, step: AnyStimulus | Exchange) -> Iterator[tuple[Move, tuple[str, ...]]]:
        """A move may have several turns, and is made again for each other choice at each of them."""
        trials: list[list[tuple[Turn, str]]] = [[]]
        taken: list[tuple[Turn, str]] = []

        def take(record: Record, event: Event) -> Turn | None:
            ways = trial[len(taken) : len(taken) + 1] or self._ways(record, event)
            trials.extend([*taken, way] for way in ways[1:])
            taken.extend(ways[:1])
            return ways[0][0] if ways else None

        for trial in trials:  # noqa: B007
            taken.clear()
            move = self._system.move(state, step, take)
            yield move, tuple(name for _, name in taken if name)

    def _ways_to_take(self, record: Record, event: Event) -> list[tuple[Turn, str]]:
        """Each with the id of its alternative, or ""."""
        system = self._system
        if not self._judge:
            return [(turn, "") for turn in [system.turn(record, event)] if turn]
        allowed = self._judge.behaviours(
            system.place, record, event, system.env_for(event), _EVERY_CIRCUMSTANCE
        )
        return [
            (Turn(record, event, one.step), one.alternative.id if one.alternative else "") for one in allowed
        ]

    def _cause(self, state: State, stimulus: AnyStimulus) -> Iterator[tuple[Seen, tuple[Identity, ...]]]:
        subject = self._watches.subject
        match stimulus:
            case Ask():
                yield self._got(stimulus)
            case Instruct():
                yield Commanded(stimulus.command, stimulus.system), (subject,)
            case Wait():
                yield Waited(stimulus.seconds), ()
            case Respond(number, answer) if send := state.sends[number][1]:
                yield outcome_of(send.message, send.to, answer), self._sent(send, subject)[1]

    def _effects(
        self, move: Move, asked: tuple[Got, ...], current: Identity, is_accepted: bool
    ) -> Iterator[tuple[Seen, tuple[Identity, ...]]]:
        for sent, output in zip(move.sent, move.outputs, strict=True):
            if isinstance(output, Send):
                seen, users = self._sent(output, current)
                yield seen, users
                if is_accepted:
                    yield outcome_of(output.message, output.to, acceptance(output.to, output.message)), users
            elif isinstance(output, Reply) and sent.answers is not None:
                got = asked[sent.answers]
                yield Replied(got, output.answer), (self._watches.user_of(got),)

    def _as_got(self, ask: Ask) -> tuple[Got, tuple[Identity, ...]]:
        got = got_of(ask)
        return got, (self._watches.user_of(got),)

    def _as_sent(self, send: Send, current: Identity) -> tuple[Sent, tuple[Identity, ...]]:
        device = self._setup.device_at(send.uri) if send.to == CLIENT else None
        sent = Sent(send.message, send.to, device.user_id if device else None)
        return sent, tuple(self._watches.concerned(sent, current))


class MutantNode(OpenNode):
    """Most of a mutant's moves are those of the model, which are known already."""

    def __init__(self, original: OpenNode, mutant: Mutant) -> None:
        super().__init__(original._setup, mutant.model, may_choose=False)
        self._original, self._mutant = original, mutant

    def departs(self, turn: Turn) -> bool:
        """Whether it takes this event otherwise than the model has."""
        machine, events = self._mutant.machine, self._mutant.row.events
        if not any(one.machine == machine and one.event in events for one in turn.step.firings):
            return False
        own = self._system.turn(turn.record, turn.event)
        return not own or (own.step.record, own.step.outputs) != (turn.step.record, turn.step.outputs)

    def _edges(self, source: Situation, step: AnyStimulus | Exchange) -> list[Edge]:
        known = self._original._known.get((source, step))
        if known and not any(map(self.departs, known[0].turns)):
            return known
        return [
            edge._replace(target=_without_forgotten(edge.target)) for edge in super()._edges(source, step)
        ]


def _without_forgotten(situation: Situation) -> Situation:
    """Requests that the node can never answer would pile up, and make no difference to what it does."""
    state = situation.state
    handles = set(handles_in(state.records, state.sends))
    kept = [number for number, (handle, _) in enumerate(state.serving) if handle in handles]
    serving, asked = (state.serving[at] for at in kept), (situation.asked[at] for at in kept)
    return Situation(replace(state, serving=tuple(serving)), tuple(asked))
