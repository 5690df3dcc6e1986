"""Searches for the stimuli on which a mutant sends something other than the model does."""

from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator
from functools import cache
from typing import NamedTuple

from mcx.model.mutants import Mutant
from mcx.stimuli.steps import AnyStimulus
from mcx.stimuli.system import Move, State, System
from mcx.tester.generate.space import Edge, Edges, Path, Routes, SearchTooLarge

#: A machine, one of its states and an event.
Occasion = tuple[str, str, str]
Rival = Callable[[State, AnyStimulus], Move]


class Symptom(NamedTuple):
    """How a mutant shows, with no word of users or clients."""

    #: The transitions on which it parted from the model, and those on which that shows.
    origin: tuple[str, ...]
    rows: tuple[str, ...]
    due: tuple[str, ...]
    sent: tuple[str, ...]


def occasions(edge: Edge) -> Iterator[Occasion]:
    return ((firing.machine, firing.source, firing.event) for firing in edge.firings)


def occasions_for(mutant: Mutant) -> list[Occasion]:
    """Those on which the changed row is tried. On all others the mutant steps as the model does."""
    sources = mutant.model.tables[mutant.machine].sources(mutant.row)
    return [(mutant.machine, state, event) for state in sources for event in mutant.row.events]


def _bears_on(mutant: Mutant) -> Callable[[Edge], bool]:
    """A row with other guards matters wherever it is tried. Any other change matters only where the row fires."""
    name, tried = f"{mutant.machine}/{mutant.row.id}", set(occasions_for(mutant))
    if mutant.operator in ("drop-guard", "negate-guard"):
        return lambda edge: not tried.isdisjoint(occasions(edge))
    return lambda edge: name in edge.rows


def rival_for(mutant: Mutant, edges: Edges) -> Rival:
    """The mutant's moves. Most are the model's own, which are known already."""
    own, bears_on = cache(System(mutant.model, edges.system.lab, edges.system.place).move), _bears_on(mutant)

    def move(state: State, stimulus: AnyStimulus) -> Move:
        edge = edges.edge(state, stimulus)
        return own(state, stimulus) if bears_on(edge) or not edge.rows else edge.move

    return move


def symptoms(path: Iterable[Edge], rival: Rival) -> Iterator[tuple[int, Symptom]]:
    """Each move of the way on which a rival sends something else, with its number."""
    state, origin = None, None
    for number, edge in enumerate(path):
        if state is None or state == edge.source:
            origin = edge
        move = rival(state or edge.source, edge.stimulus)
        if move.sent != edge.move.sent:
            yield number, _symptom(origin or edge, edge, move)
        state = move.target


def shows(path: Iterable[Edge], rival: Rival) -> bool:
    return any(symptoms(path, rival))


def departs(edge: Edge, rival: Rival) -> bool:
    move = rival(edge.source, edge.stimulus)
    return (move.sent, move.target) != (edge.move.sent, edge.target)


def _symptom(origin: Edge, edge: Edge, move: Move) -> Symptom:
    due, sent = (tuple(sent.message.label for sent in one.sent) for one in (edge.move, move))
    return Symptom(origin.rows, edge.rows, due, sent)


class FaultFinder:
    def __init__(self, routes: Routes) -> None:
        self.routes = routes
        self._edges: dict[Occasion, list[Edge]] = defaultdict(list)
        for edge in sorted(routes.edges(), key=routes.cost):
            for occasion in occasions(edge):
                self._edges[occasion].append(edge)

    def fires(self, mutant: Mutant) -> bool:
        """Whether the row that was changed fires anywhere in the model's space."""
        name = f"{mutant.machine}/{mutant.row.id}"
        return any(name in edge.rows for occasion in occasions_for(mutant) for edge in self._edges[occasion])

    def witness(self, mutant: Mutant, rival: Rival, most_pairs: int, most_starts: int) -> Path | None:
        """The first of the `witnesses`."""
        return next((path for _, path in self.witnesses(mutant, rival, most_pairs, most_starts)), None)

    def witnesses(
        self,
        mutant: Mutant,
        rival: Rival,
        most_pairs: int,
        most_starts: int | None = None,
        is_followed: Callable[[Edge], bool] = lambda _: True,
    ) -> Iterator[tuple[Symptom, Path]]:
        """Moves, from a state that the model reaches, on the last of which the mutant shows. The shortest come first.

        With no `most_starts`, they have every symptom that a sequence of the alphabet's stimuli can bring about.
        Where the two part on a move that is not `is_followed`, only that move counts.
        Raises `SearchTooLarge` past `most_pairs` pairs of the model's state and the mutant's.
        """
        queue: deque[tuple[Path, State]] = deque()
        seen: set[tuple[State, State]] = set()

        def follow(path: Path, move: Move) -> None:
            # States that are the same again need no following, since the search starts at every move that parts them.
            pair = own, other = path[-1].target, move.target
            is_in_step = (len(own.sends), len(own.serving)) == (len(other.sends), len(other.serving))
            if own != other and is_in_step and pair not in seen:
                seen.add(pair)
                queue.append((path, other))

        for edge, move in self._starts(mutant, rival):
            if move.sent != edge.move.sent:
                yield _symptom(edge, edge, move), (edge,)
            if is_followed(edge):
                follow((edge,), move)
            if len(queue) == most_starts:
                break
        while queue:
            path, other = queue.popleft()
            if not is_followed(path[0]):
                continue
            for edge in self.routes.graph[path[-1].target]:
                move = rival(other, edge.stimulus)
                if move.sent != edge.move.sent:
                    yield _symptom(path[0], edge, move), (*path, edge)
                follow((*path, edge), move)
            if len(seen) - len(queue) > most_pairs:
                raise SearchTooLarge

    def _starts(self, mutant: Mutant, rival: Rival) -> Iterator[tuple[Edge, Move]]:
        """The moves that the mutant makes otherwise."""
        unchanged = set()
        tried = (edge for occasion in occasions_for(mutant) for edge in self._edges[occasion])
        for edge in filter(_bears_on(mutant), tried):
            # Many states differ only in open requests that this step does not see.
            source = edge.source
            seen_by_step = (source.records, source.serving, source.timers, edge.move.turns[0].event)
            if seen_by_step not in unchanged:
                if departs(edge, rival):
                    yield edge, rival(source, edge.stimulus)
                elif len(edge.move.turns) == 1:
                    unchanged.add(seen_by_step)
