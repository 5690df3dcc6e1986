"""Runs every watcher over every path of a node's graph, breadth first.

The watchers affect neither the node nor each other. So the search keeps, for each situation, the set of states that
single watchers can be in there. That costs the sum of their sizes, where all of them together would cost the product.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import NamedTuple

from mcx.model.mutants import Mutant
from mcx.outcomes.guarantee import Breach
from mcx.outcomes.seen import Probed, Waited
from mcx.outcomes.watch import Watch
from mcx.stimuli.setup import Setup
from mcx.stimuli.steps import Ask, Instruct, Respond, Wait, describe
from mcx.stimuli.watching import Watches
from mcx.verify.guarantees.graph import Graph, environments
from mcx.verify.guarantees.node import Edge, MutantNode, OpenNode, View

#: By situation, the watchers that first get there after a certain number of moves. All are given by their numbers.
_Round = dict[int, set[int]]


class Counterexample(NamedTuple):
    breach: Breach
    setup: Setup
    #: From rest. The last one breaks the guarantee.
    edges: tuple[Edge, ...]

    @property
    def alternatives(self) -> list[str]:
        return list(dict.fromkeys(name for edge in self.edges for name in edge.alternatives))

    @property
    def steps(self) -> Iterator[str]:
        """One for each edge, in words."""
        for edge in self.edges:
            match edge.stimulus or edge.view.events[0][0]:
                case Probed(client_id, is_served):
                    name = next(one.name for one in self.setup.all_devices if one.client_id == client_id)
                    yield f"a probe finds {name} {'served' if is_served else 'not served'}"
                case Ask() | Respond() | Wait() | Instruct() as stimulus:
                    yield describe(stimulus)


class Search:
    """Of the node that runs one machine, in one lab."""

    def __init__(self, setup: Setup, may_choose: bool = False) -> None:
        """If it `may_choose`, the node may take any allowed alternative at any step."""
        self._setup, self._node = setup, OpenNode(setup, setup.model, may_choose)
        self.graphs = [Graph(self._node, environment) for environment in environments(setup)]
        self._fresh = cache(Watches(setup).fresh)
        #: Each state of one watcher for one user, and each breach. Sets of their numbers are cheap.
        self._numbered: list[Watch | Breach] = []
        self._numbers: dict[Watch | Breach, int] = {}
        self._breaches: dict[int, Breach] = {}
        #: For each view, the function that takes a watcher's number to its next.
        self._after = cache(lambda view: cache(partial(self._shown, view)))

    def counterexamples(self) -> Iterator[Counterexample]:
        """In each environment, a shortest one for each breach."""
        return (found for graph in self.graphs for found in self._explore(graph))

    def against(self, mutant: Mutant) -> Iterator[Counterexample]:
        """The same for a mutant, in those environments where it departs from the model."""
        node = MutantNode(self._node, mutant)
        for graph in self.graphs:
            if any(map(node.departs, graph.turns)):
                yield from self._explore(Graph(node, graph.environment))

    def _explore(self, graph: Graph) -> Iterator[Counterexample]:
        watches = map(self._fresh, graph.environment.users)
        first = {self._number(Watch(one.facts, (memory,))) for one in watches for memory in one.memories}
        arrows = [[(self._after(edge.view), target) for edge, target in some] for some in graph.arrows]
        reached, rounds, told = defaultdict(set, {0: set(first)}), [{0: first}], set[int]()
        while rounds[-1]:
            arrived: _Round = defaultdict(set)
            for source, watchers in rounds[-1].items():
                for after, target in arrows[source]:
                    arrived[target].update(map(after, watchers))
            following: _Round = {}
            for target, watchers in arrived.items():
                for number in sorted((self._breaches.keys() & watchers) - told):
                    told.add(number)
                    way = self._way_to(graph, rounds, target, number)
                    yield Counterexample(self._breaches[number], self._setup, way)
                if new := watchers - reached[target] - told:
                    reached[target] |= new
                    following[target] = new
            rounds.append(following)

    def _way_to(self, graph: Graph, rounds: list[_Round], situation: int, watcher: int) -> tuple[Edge, ...]:
        way = []
        for earlier in reversed(rounds):
            edge, situation, watcher = next(
                (edge, source, before)
                for source, watchers in earlier.items()
                for edge, target in graph.arrows[source]
                if target == situation
                for before in watchers
                if self._after(edge.view)(before) == watcher
            )
            way.append(edge)
        return tuple(reversed(way))

    def _number(self, one: Watch | Breach) -> int:
        if (number := self._numbers.setdefault(one, len(self._numbered))) == len(self._numbered):
            self._numbered.append(one)
            if isinstance(one, Breach):
                self._breaches[number] = one
        return number

    def _shown(self, view: View, number: int) -> int:
        watch = self._numbered[number]
        assert isinstance(watch, Watch)
        for seen, users in view.events:
            if watch.facts.user in users or isinstance(seen, Waited):
                watch, breach = watch.see(seen)
                if breach:
                    return self._number(breach)
        return self._number((view.is_final and watch.owed()) or watch)


def breach_finder() -> Callable[[Setup, Mutant], str]:
    """For mutation analysis. The function says how a mutant breaks a guarantee at a node, or gives ""."""
    search = cache(Search)

    def find(setup: Setup, mutant: Mutant) -> str:
        found = next(search(setup).against(mutant), None)
        return f"{found.breach.id}: {'; '.join(found.steps)}" if found else ""

    return find
