"""The states that an alphabet's stimuli reach, the best ways to and from each, and what tells two of them apart."""

import heapq
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import NamedTuple

from mcx.catalog.clauses import SEVERITY
from mcx.errors import InputError
from mcx.model.stepping import Firing
from mcx.stimuli.alphabets import Alphabet, is_expiring, start_of
from mcx.stimuli.setup import Setup
from mcx.stimuli.steps import AnyStimulus, Respond, Wait
from mcx.stimuli.system import Move, State, System
from mcx.tester.suite.format import Need

#: Edited tables could give an alphabet no end of states.
MOST_STATES = 20_000
#: A proposal's queues and counters multiply the states, so only those nearest to the start are searched.
_MOST_WITH_PROPOSAL = 400
_WAIT_COST, _HASTE_COST, _DECISION_COST = 10_000, 100, 20


class Edge(NamedTuple):
    source: State
    stimulus: AnyStimulus
    move: Move
    firings: tuple[Firing, ...]
    #: The transitions that fired, as "machine/row".
    rows: tuple[str, ...]
    needs: frozenset[Need]
    #: A good way waits for no timer, answers each request before it goes on, and rests on few of our decisions.
    cost: int

    @property
    def target(self) -> State:
        return self.move.target


Path = tuple[Edge, ...]
#: A state of the model, and one of a rival.
Pair = tuple[State, State]


class Edges:
    """Each move of a system, worked out once."""

    def __init__(self, setup: Setup) -> None:
        self.setup, self.system = setup, System(setup.model, setup.lab, setup.place)
        self._edges: dict[tuple[State, AnyStimulus], Edge] = {}
        self._states: dict[State, State] = {}

    def edge(self, state: State, stimulus: AnyStimulus) -> Edge:
        edge = self._edges.get((state, stimulus))
        if edge is None:
            move = self.system.move(state, stimulus)
            # Equal states become one object, so that comparing them is quick.
            move = move._replace(target=self._states.setdefault(move.target, move.target))
            firings = tuple(firing for turn in move.turns for firing in turn.step.firings)
            rows = tuple(f"{firing.machine}/{firing.row.id}" for firing in firings)
            service = self.system.place.service
            cost = 1 + _DECISION_COST * sum(SEVERITY[f.row.basis_in(service)] == "note" for f in firings)
            if isinstance(stimulus, Wait):
                cost += _WAIT_COST + int(stimulus.seconds) * _DECISION_COST
            elif state.sends and not isinstance(stimulus, Respond):
                cost += _HASTE_COST
            needs = frozenset(self.setup.gather("needs", state, stimulus, firings))
            edge = self._edges[state, stimulus] = Edge(state, stimulus, move, firings, rows, needs, cost)
        return edge

    def move(self, state: State, stimulus: AnyStimulus) -> Move:
        return self.edge(state, stimulus).move

    def follow(self, state: State, stimuli: Iterable[AnyStimulus]) -> Path:
        path = []
        for stimulus in stimuli:
            path.append(self.edge(state, stimulus))
            state = path[-1].target
        return tuple(path)


class Space:
    """The states that one alphabet's stimuli reach."""

    def __init__(self, edges: Edges, alphabet: Alphabet) -> None:
        self.setup, self.system, self.alphabet = edges.setup, edges.system, alphabet
        self.start = alphabet.start or start_of(self.setup, "publish")
        self.edge, self.move, self.follow = edges.edge, edges.move, edges.follow

    @cached_property
    def graph(self) -> dict[State, list[Edge]]:
        graph: dict[State, list[Edge]] = {self.start: []}
        queue = [self.start]
        for state in queue:
            edges = (self.edge(state, stimulus) for stimulus in self.alphabet.possible(self.setup, state))
            is_full = self.system.model.proposal and len(queue) > _MOST_WITH_PROPOSAL
            # Past the bound the open requests are still answered, so that each case can end.
            ends = (edge for edge in edges if not is_full or edge.target in graph or _is_accepting(edge))
            graph[state] = [edge for edge in ends if self._is_kept(edge.target)]
            for edge in graph[state]:
                if edge.target not in graph:
                    graph[edge.target] = []
                    queue.append(edge.target)
            if len(queue) > MOST_STATES:
                raise InputError(
                    f"the tables give more than {MOST_STATES:,} states; some record grows without end"
                )
        return graph

    def _is_kept(self, state: State) -> bool:
        return not may_be_queued(state) and all(map(self.system.model.is_small, state.records))


def may_be_queued(state: State) -> bool:
    """A node may hold a request back while one like it is open (RFC 3428 8, RFC 3261 10.2, RFC 3903 4)."""
    sends = ((send.to, send.uri, send.message.method) for _, send in state.sends if send)
    targets = [target for target in sends if target[-1] != "SUBSCRIBE"]
    return len(targets) > len(set(targets))


def _is_accepting(edge: Edge) -> bool:
    return isinstance(edge.stimulus, Respond) and edge.stimulus.answer.accepted


class Routes:
    """The part of a space that an implementation with some abilities can be led through."""

    def __init__(self, space: Space, abilities: frozenset[Need]) -> None:
        self.space, self.abilities = space, abilities
        whole = {state: [e for e in edges if e.needs <= abilities] for state, edges in space.graph.items()}
        self._in = _cheapest(space.start, lambda state: ((edge.target, edge) for edge in whole[state]))
        #: Each state's edges, with the states in order of cost.
        self.graph = {state: whole[state] for state in self._in}
        arriving: dict[State, list[tuple[State, Edge]]] = {state: [] for state in self.graph}
        for edge in self.edges():
            # To let a binding expire is no way to clean up.
            if is_expiring(space.setup, edge.source) or not is_expiring(space.setup, edge.target):
                arriving[edge.target].append((edge.source, edge))
        self._out = _cheapest(space.start, arriving.__getitem__)

    def edges(self) -> Iterator[Edge]:
        return (edge for edges in self.graph.values() for edge in edges)

    @cached_property
    def by_cost(self) -> list[Edge]:
        """The edges, with those first that make the cheapest case."""
        return sorted(self.edges(), key=self.cost)

    def cost(self, *body: Edge) -> int:
        """Of a case with this body. Of the way back, only waiting counts."""
        back = self._out.get(body[-1].target, (0,))[0]
        return self._in[body[0].source][0] + sum(edge.cost for edge in body) + back - back % _WAIT_COST

    def path_to(self, state: State) -> Path:
        path: list[Edge] = []
        while edge := self._in[state][1]:
            path.append(edge)
            state = edge.source
        return tuple(reversed(path))

    def path_home(self, state: State) -> Path:
        """Empty, too, if there is no way back."""
        path: list[Edge] = []
        while state in self._out and (edge := self._out[state][1]):
            path.append(edge)
            state = edge.target
        return tuple(path)

    def is_quick(self, edge: Edge) -> bool:
        """Whether a case can take this edge and still end without waiting for a timer."""
        return edge.cost < _WAIT_COST and self._out.get(edge.target, (0,))[0] < _WAIT_COST


def _cheapest(
    start: State, neighbours: Callable[[State], Iterable[tuple[State, Edge]]]
) -> dict[State, tuple[int, Edge | None]]:
    """Dijkstra's search. Ties go to the edge that was found first, so the result is always the same."""
    best: dict[State, tuple[int, Edge | None]] = {}
    heap: list[tuple[int, int, State, Edge | None]] = [(0, 0, start, None)]
    found = 0
    while heap:
        cost, _, state, edge = heapq.heappop(heap)
        if state not in best:
            best[state] = (cost, edge)
            for neighbour, by in neighbours(state):
                if neighbour not in best:
                    found += 1
                    heapq.heappush(heap, (cost + by.cost, found, neighbour, by))
    return best


class SearchTooLarge(Exception):
    """A search has given up, and shows nothing either way."""


def separate(
    starts: Iterable[Pair],
    edges: Callable[[State], Iterable[Edge]],
    rival: Callable[[State, AnyStimulus], Move],
    most_pairs: int,
) -> tuple[Pair, Path] | None:
    """The shortest way on which a rival sends something else, with the pair that it starts from.

    Two states that become the same are not followed further, so a rival that is a changed model needs a start
    after each move that the change bears on.
    """
    queue: deque[tuple[Pair, State, State, Path]] = deque((pair, *pair, ()) for pair in starts)
    seen = {(own, other) for _, own, other, _ in queue}
    while queue:
        origin, own, other, path = queue.popleft()
        for edge in edges(own):
            move = rival(other, edge.stimulus)
            if move.sent != edge.move.sent:
                return origin, (*path, edge)
            if move.target != edge.target and (edge.target, move.target) not in seen:
                seen.add((edge.target, move.target))
                queue.append((origin, edge.target, move.target, (*path, edge)))
        if len(seen) - len(queue) > most_pairs:
            raise SearchTooLarge
    return None
