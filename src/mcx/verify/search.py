"""Visits every state, breadth first, so that the first run to show something is a shortest one."""

import time
from collections import deque
from collections.abc import Callable

from msgspec import Struct

from mcx.model.stepping import Model
from mcx.platforms import peak_bytes
from mcx.verify.claims import Property
from mcx.verify.configuration import Configuration
from mcx.verify.nodes import Nodes
from mcx.verify.parts import Move, Run
from mcx.verify.properties import NO_LIVELOCK
from mcx.verify.space import Space, State

_STATES_BETWEEN_REPORTS = 4096
_NEW_FAILURE = "one new failure"
#: Is told the number of states so far.
Progress = Callable[[int], object]


class Limits(Struct, frozen=True):
    states: int = 10_000_000
    megabytes: int = 4096
    #: Stop at the first failure that is not one of these, each a property and a way.
    failures: frozenset[tuple[str, str]] | None = None


class Verdict(Struct, frozen=True):
    claim: Property
    #: None if the search stopped before it could tell.
    holds: bool | None
    #: The shortest run for each way in which it fails, the very shortest first. For a witness, the run that shows it.
    runs: tuple[Run, ...]

    @property
    def counterexamples(self) -> tuple[Run, ...]:
        return () if self.holds else self.runs


class Result(Struct, frozen=True):
    configuration: Configuration
    states: int
    seconds: float
    #: The limit that ended the search early.
    stopped_at: str | None
    reduced: bool
    verdicts: dict[str, Verdict]
    #: The machines that nothing fired, and of which the verdicts so say nothing.
    unfired: tuple[str, ...] = ()

    @property
    def failures(self) -> list[tuple[str, str]]:
        """Each property that fails, once for each way in which it does."""
        return [
            (claim_id, way)
            for claim_id, verdict in self.verdicts.items()
            if verdict.holds is False
            for way in [run.way for run in verdict.runs] or [""]
        ]


def verify(
    model: Model,
    configuration: Configuration,
    limits: Limits | None = None,
    progress: Progress = lambda _: None,
    reduce: bool = True,
) -> Result:
    return verify_nodes(Nodes(model, configuration, reduce), limits, progress)


def verify_nodes(nodes: Nodes, limits: Limits | None = None, progress: Progress = lambda _: None) -> Result:
    """The nodes keep each move that the search works out."""
    started, configuration = time.perf_counter(), nodes.configuration
    search = Search(Space(nodes))
    stopped_at = search.explore(limits or Limits(), progress)
    if stopped_at != _NEW_FAILURE:
        search.look_for_livelock()
    verdicts = {}
    for claim in nodes.claims:
        runs = tuple(run for (claim_id, _), run in search.runs.items() if claim_id == claim.id)
        holds = bool(runs) == (claim.kind == "witness") if runs or not stopped_at else None
        verdicts[claim.id] = Verdict(claim, holds, runs)
    states, seconds = len(search.parents), time.perf_counter() - started
    return Result(
        configuration, states, seconds, stopped_at, nodes.reduction.applies, verdicts, search.unfired()
    )


def _repeatable_moves(nodes: Nodes) -> set[int]:
    """The identity of each move that might be on a cycle with no loss. Mostly none is, and no cycle need be sought.

    Such a move has a cause that another one makes, and its node can come back to the state that it leaves.
    """
    moves = []
    for (node, local, cause), known in nodes.known.items():
        for move in (move for move in known if not (move.lost or move.is_counted)):
            started = {*move.after.timers} - ({*local.timers} - {cause})
            moves.append(((node, local), (node, move.after), move, {*move.posts, *started}))
    while True:
        causes = {effect for *_, effects in moves for effect in effects}
        left = {before for before, after, *_ in moves if before != after}
        entered = {after for before, after, *_ in moves if before != after}
        kept = [
            (before, after, move, effects)
            for before, after, move, effects in moves
            if move.cause in causes and (before == after or (before in entered and after in left))
        ]
        if len(kept) == len(moves):
            return {id(move) for _, _, move, _ in moves}
        moves = kept


class Search:
    def __init__(self, space: Space, moves: int | None = None) -> None:
        """`moves` stands in for the configuration's."""
        self.space = space
        self.start = space.start(moves or space.nodes.configuration.moves)
        #: Each state met, and the one from which it was first reached.
        self.parents: dict[State, State] = {self.start: self.start}
        #: By property and way.
        self.runs: dict[tuple[str, str], Run] = {}

    def explore(self, limits: Limits, progress: Progress = lambda _: None) -> str | None:
        """Returns the limit that stopped it, if one did."""
        space, parents = self.space, self.parents
        # An earlier search may have left the peak above the limit.
        most_bytes = max(limits.megabytes * 2**20, peak_bytes() or 0)
        witnesses = {claim.id for claim in space.nodes.claims if claim.kind == "witness"}
        queue, next_report = deque([self.start]), 0
        while queue:
            if len(parents) > limits.states:
                return f"{limits.states:,} states"
            if limits.failures is not None and any(
                key[0] not in witnesses for key in self.runs.keys() - limits.failures
            ):
                return _NEW_FAILURE
            if len(parents) > next_report:
                next_report += _STATES_BETWEEN_REPORTS
                progress(len(parents))
                if (peak_bytes() or 0) > most_bytes:
                    return f"{limits.megabytes:,} MB"
            state = queue.popleft()
            if space.is_at_rest(state):
                self._note(space.shown_by(state), state)
            for move, following in space.successors(state):
                if move.breaks:
                    self._note([(claim_id, "") for claim_id in move.breaks], state, (move, following))
                if following not in parents:
                    parents[following] = state
                    queue.append(following)
        return None

    def unfired(self) -> tuple[str, ...]:
        """The machines that took no step, among those of the nodes that the bounds have."""
        nodes = self.space.nodes
        # A move is worked out before it is known whether the bounds allow it, so each machine is looked for in a state.
        possible = {machine for moves in nodes.known.values() for move in moves for machine in move.machines}
        fired = set(nodes.left_out)
        for state in self.parents:
            fired.update(machine for move, _ in self.space.successors(state) for machine in move.machines)
            if fired >= possible:
                break
        tables, gateways = nodes.model.tables, nodes.configuration.gateways
        return tuple(
            name for name in tables if name not in fired and (gateways or tables[name].role != "gateway")
        )

    def look_for_livelock(self) -> None:
        """A cycle of states with no loss in it. The user's moves are counted, so the nodes keep it up themselves."""
        if (moves := _repeatable_moves(self.space.nodes)) and (cycle := self._cycle(moves)):
            self._note([(NO_LIVELOCK.id, "")], cycle[-1][1], *cycle)

    def _cycle(self, moves: set[int]) -> list[tuple[Move, State]]:
        """Steps that take only these moves, and end where they began."""
        done: set[State] = set()
        for root in self.parents:
            path = {} if root in done else {root: iter(self.space.successors(root))}
            steps: list[tuple[Move, State]] = []
            while path:
                for move, following in path[next(reversed(path))]:
                    if id(move) not in moves or following in done or following not in self.parents:
                        continue
                    steps.append((move, following))
                    if following in path:
                        return steps[list(path).index(following) :]
                    path[following] = iter(self.space.successors(following))
                    break
                else:
                    done.add(path.popitem()[0])
                    del steps[-1:]
        return []

    def _note(self, keys: list[tuple[str, str]], state: State, *further: tuple[Move, State]) -> None:
        for key in keys:
            if key not in self.runs:
                steps = [*self._way_to(state), *further]
                end = self.space.locals_in(steps[-1][1] if steps else state)
                self.runs[key] = Run(key[1], tuple(move for move, _ in steps), end)

    def _way_to(self, state: State) -> list[tuple[Move, State]]:
        steps = []
        while state != self.start:
            parent = self.parents[state]
            steps.append(next(step for step in self.space.successors(parent) if step[1] == state))
            state = parent
        return steps[::-1]
