"""Makes a case around a few moves: the way there, a check of the state, and the way back."""

from collections.abc import Iterator

from msgspec.structs import replace

from mcx.catalog.clauses import clauses
from mcx.stimuli.steps import Respond, describe
from mcx.stimuli.system import State, System
from mcx.tester.generate.space import Edge, Path, Routes, SearchTooLarge, separate
from mcx.tester.suite.format import Case, CaseStep, Criterion, Phase

#: How far the search for one check may go.
_MOST_PAIRS = 60
#: The purpose of a longer case does not name each stimulus.
_MOST_NAMED = 6

Phases = dict[Phase, Path]


def case_from(system: System, machine: str, criterion: Criterion, goal: str, phases: Phases) -> Case:
    """Its steps have no expectations yet."""
    edges = [(phase, edge) for phase, path in phases.items() for edge in path]
    cited = dict.fromkeys(firing.row.clause for edge in phases["body"] for firing in edge.firings)
    return Case(
        id=f"{machine}/{criterion}/{goal}",
        criterion=criterion,
        purpose=_purpose(system, machine, phases["body"]),
        clauses=tuple(clauses()[clause].cite(system.place.service) for clause in cited if clause),
        needs=tuple(sorted({need for _, edge in edges for need in edge.needs})),
        steps=tuple(
            CaseStep(phase=phase, stimulus=edge.stimulus, transitions=edge.rows) for phase, edge in edges
        ),
    )


def _purpose(system: System, machine: str, body: Path) -> str:
    def named(state: State) -> str:
        initial = system.model.tables[machine].initial
        states = (system.model.tables[machine].state_in(record) for record in state.records)
        return f"in state {next((name for name in states if name != initial), initial)}"

    if len(body) > _MOST_NAMED:
        when, then = f"{len(body)} things happen one after another", "it answers each as the tables allow"
    else:
        when = ", and then ".join(describe(edge.stimulus) for edge in body)
        sent = [f"sends {one.message.label} to {one.to}" for one in body[-1].move.sent]
        then = f"it {' and '.join(sent) or 'sends nothing'}, and is {named(body[-1].target)}"
    start = f"the {machine} machine {named(body[0].source)}"
    return f"with {{ {start} }} ensure that {{ when {{ {when} }} then {{ {then} }} }}"


class CaseMaker:
    def __init__(self, routes: Routes, machine: str) -> None:
        self.routes, self.machine = routes, machine
        self._space = routes.space
        self._checks: dict[tuple[State, frozenset[State]], Path] = {}
        self._probes: dict[State, list[Edge]] = {}

    def phases(self, body: Path, check: Path | None = None) -> Phases:
        check = self._check(body[-1]) if check is None else check
        return {
            "preamble": self.routes.path_to(body[0].source),
            "body": body,
            "check": check,
            "postamble": self.routes.path_home((*body, *check)[-1].target),
        }

    def _check(self, edge: Edge) -> Path:
        """Moves whose messages would differ in each of the states that a faulty node is likeliest to be in."""
        rivals = [rival for rival in dict.fromkeys(self._rivals(edge)) if rival != edge.target]
        key = (edge.target, frozenset(rivals))
        if key not in self._checks:
            path = self._answers(edge.target)
            for rival in rivals:
                path += self._tell_apart(path, edge.target, rival)
            self._checks[key] = path
        return self._checks[key]

    def _rivals(self, edge: Edge) -> Iterator[State]:
        """The record as it was, and as it is but with a machine in another state."""
        target, system = edge.target, self._space.system
        yield replace(target, records=edge.source.records)
        table = system.model.tables[self.machine]
        for turn in edge.move.turns[-1:]:
            others = [record for record in target.records if record.user_id != turn.record.user_id]
            for name in table.states:
                yield replace(target, records=system.kept([*others, table.put(turn.step.record, name)]))

    def _answers(self, state: State) -> Path:
        """A tidy tester accepts the open requests first."""
        path: Path = ()
        while edge := next((e for e in self.routes.graph[state] if isinstance(e.stimulus, Respond)), None):
            path, state = (*path, edge), edge.target
            if len(path) > len(path[0].source.sends) + 2:
                break
        return path

    def _tell_apart(self, path: Path, own: State, rival: State) -> Path:
        for edge in path:
            move = self._space.edge(rival, edge.stimulus).move
            if move.sent != edge.move.sent:
                return ()
            own, rival = edge.target, move.target
        try:
            found = separate([(own, rival)], self._probes_from, self._space.move, _MOST_PAIRS)
        except SearchTooLarge:
            return ()
        return (*found[1], *self._answers(found[1][-1].target)) if found else ()

    def _probes_from(self, state: State) -> list[Edge]:
        if state not in self._probes:
            quick = filter(self.routes.is_quick, self.routes.graph[state])
            self._probes[state] = sorted(quick, key=lambda edge: edge.cost)
        return self._probes[state]
