"""What a node's neighbours may do, and every situation that comes of it."""

from collections.abc import Iterator, Sequence
from functools import cache, cached_property
from typing import NamedTuple

from mcx.identity import Identity
from mcx.model.records import ServerRecord
from mcx.outcomes.seen import Probed
from mcx.stimuli.alphabets import Alphabet, start_of
from mcx.stimuli.scripts import method_in, scripts_of
from mcx.stimuli.setup import Setup
from mcx.stimuli.steps import AnyStimulus, Ask, Exchange, Instruct, Wait
from mcx.stimuli.system import State, Turn
from mcx.stimuli.watching import Watches, got_of
from mcx.verify.guarantees.node import Edge, OpenNode, Situation, View

#: Edited tables could give a node no end of states.
MOST_STATES = 20_000
#: A node that leaves more requests unanswered is not followed further. The reference never does.
_MOST_UNANSWERED = 3


class Environment:
    """The neighbours send an alphabet's stimuli in any order and any number of times, and a script's in their own.

    With no alphabet they accept each of the node's requests at once. With one they may give any answer, late or never.
    """

    def __init__(self, setup: Setup, alphabet: Alphabet | None, script: Sequence[AnyStimulus] = ()) -> None:
        self.setup, self._alphabet, self._script = setup, alphabet, script
        stimuli = [*script, *(alphabet.stimuli if alphabet else ())]
        self.start = (alphabet and alphabet.start) or start_of(setup, method_in(stimuli))
        watches, asks = Watches(setup), [one for one in stimuli if isinstance(one, Ask)]
        self.users = dict.fromkeys([watches.subject, *(watches.user_of(got_of(ask)) for ask in asks)])
        named = {getattr(ask.message, "client_id", None) for ask in asks}
        devices = setup.all_devices if setup.place.role == "server" else ()
        self._clients = dict.fromkeys(
            (one.user_id, one.client_id) for one in devices if one.client_id in named
        )

    def possible(self, state: State, done: int) -> Iterator[tuple[AnyStimulus | Exchange, int]]:
        """Each stimulus that may come after `done` of the script's, and how many of those have been sent then."""
        if self._alphabet:
            yield from ((stimulus, done) for stimulus in self._alphabet.possible(self.setup, state))
        for stimulus in self._script[done : done + 1]:
            yield stimulus if self._alphabet else Exchange(stimulus), done + 1

    def probes(self, situation: Situation) -> list[Edge]:
        """A probe may come at any time, changes nothing, and tells truly whether the node acts on a binding."""
        model = self.setup.model
        records = (
            record
            for record in situation.state.records
            if isinstance(record, ServerRecord)
            and any("bound" in model.tags(record, name) for name in model.tables)
        )
        bound = {(record.user_id, one.device.client_id) for record in records for one in record.bindings}
        return [Edge(None, _probed(*client, client in bound), situation) for client in self._clients]


@cache
def _probed(user: Identity, client_id: Identity, is_served: bool) -> View:
    return View(((Probed(client_id, is_served), (user,)),))


def environments(setup: Setup) -> Iterator[Environment]:
    yield from (Environment(setup, alphabet) for alphabet in setup.gather("alphabets"))
    for script in scripts_of(setup).values():
        stimuli = [step for step in script.steps if isinstance(step, Ask | Wait | Instruct)]
        yield Environment(
            setup, Alphabet(()) if script.sets_answers and not script.stories else None, stimuli
        )


class Arrow(NamedTuple):
    edge: Edge
    #: The number of the situation that it leads to.
    target: int


class Graph:
    def __init__(self, node: OpenNode, environment: Environment) -> None:
        self.environment = environment
        #: Those that leave each situation, by its number. The node starts in number 0.
        self.arrows: list[list[Arrow]] = []
        points = [(Situation(environment.start), 0)]
        numbers = {points[0]: 0}
        for situation, done in points:
            arrows = [Arrow(edge, len(self.arrows)) for edge in environment.probes(situation)]
            is_followed = len(points) < MOST_STATES and _is_small(environment.setup, situation.state)
            for step, then in environment.possible(situation.state, done) if is_followed else ():
                for edge in node.edges(situation, step):
                    if (number := numbers.setdefault((edge.target, then), len(points))) == len(points):
                        points.append((edge.target, then))
                    arrows.append(Arrow(edge, number))
            self.arrows.append(arrows)

    @property
    def is_complete(self) -> bool:
        return len(self.arrows) < MOST_STATES

    @property
    def edges(self) -> Iterator[Edge]:
        return (edge for arrows in self.arrows for edge, _ in arrows)

    @cached_property
    def turns(self) -> list[Turn]:
        """One for each event at each record."""
        return list({turn[:2]: turn for edge in self.edges for turn in edge.turns}.values())


def _is_small(setup: Setup, state: State) -> bool:
    return len(state.serving) <= _MOST_UNANSWERED and all(map(setup.model.is_small, state.records))
