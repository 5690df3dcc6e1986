"""Derives one machine's suite from the tables."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

from mcx.catalog.services import Edition, ServiceName
from mcx.errors import InputError
from mcx.lab.deployment import Lab
from mcx.model.events import Reply, Send
from mcx.model.mutants import Mutant, mutants
from mcx.model.records import Method
from mcx.model.stepping import Model
from mcx.model.tables import named_rows
from mcx.stimuli.alphabets import start_of
from mcx.stimuli.scripts import Script, scripts_of
from mcx.stimuli.setup import setup
from mcx.stimuli.steps import AnyStimulus, Ask, Instruct, Wait
from mcx.tester.generate import criteria
from mcx.tester.generate.cases import CaseMaker, Phases, case_from
from mcx.tester.generate.expectations import with_expectations
from mcx.tester.generate.faults import (
    FaultFinder,
    Occasion,
    Rival,
    occasions,
    occasions_for,
    rival_for,
    shows,
)
from mcx.tester.generate.guarantees import guarantee_case
from mcx.tester.generate.oracle import Oracle
from mcx.tester.generate.pairs import Pairs
from mcx.tester.generate.resting import with_answers
from mcx.tester.generate.space import Edge, Edges, Path, Routes, SearchTooLarge, Space
from mcx.tester.generate.unreached import why_unreached
from mcx.tester.suite.format import CRITERIA, FORMAT, Case, Coverage, Criterion, Suite, Tally, offered

WALKS = 10
#: How long the search for one planted fault goes on. A fault that shows at all shows within a few moves.
_MOST_PAIRS, _MOST_STARTS = 60, 4


_GOALS: dict[Criterion, Callable[[Routes, str], criteria.Goals]] = {
    "guard": criteria.guards,
    "message": criteria.messages,
    "element": criteria.elements,
    "variation": criteria.variations,
}


class Plan(NamedTuple):
    """The moves that meet a goal. With no `maker` they start at rest."""

    maker: CaseMaker | None
    body: Path
    check: Path | None = None


class Generator:
    def __init__(
        self,
        model: Model,
        lab: Lab,
        machine: str,
        service: ServiceName,
        edition: Edition,
        node: str | None = None,
    ) -> None:
        self.setup = setup(model, lab, machine, service, edition, node)
        self.model, self.machine = self.setup.model, machine
        self.edges = Edges(self.setup)
        self.system = self.edges.system
        self.spaces = [Space(self.edges, alphabet) for alphabet in self.setup.gather("alphabets")]
        if not self.spaces:
            raise InputError(f"no procedure's stimuli.py has an alphabet for the {machine} machine")
        #: The moves of each case made so far, by its id.
        self.paths: dict[str, Path] = {}
        self._bodies: set[object] = set()
        self._pairs_met: set[str] = set()
        self._through: dict[Occasion, list[str]] = defaultdict(list)

    @cached_property
    def oracle(self) -> Oracle:
        return Oracle(self.edges)

    @cached_property
    def strict_oracle(self) -> Oracle:
        return Oracle(self.edges, strict=True)

    @property
    def peers(self) -> list[str]:
        """The nodes that a tester plays, whichever cases it runs."""
        edges = [*self._every_edge, *(edge for path in self.paths.values() for edge in path)]
        senders = {edge.stimulus.sender for edge in edges if isinstance(edge.stimulus, Ask)}
        return sorted(senders | {sent.to for edge in edges for sent in edge.move.sent})

    @property
    def _every_edge(self) -> Iterator[Edge]:
        return (edge for space in self.spaces for edges in space.graph.values() for edge in edges)

    @cached_property
    def makers(self) -> list[CaseMaker]:
        """First those that keep to what the implementation supports, and then those that use everything."""
        own = offered(self.setup.lab.supports)
        abilities = dict.fromkeys([own, own.union(*(edge.needs for edge in self._every_edge))])
        return [CaseMaker(Routes(space, able), self.machine) for able in abilities for space in self.spaces]

    @cached_property
    def finders(self) -> list[FaultFinder]:
        return [FaultFinder(maker.routes) for maker in self.makers[-len(self.spaces) :]]

    def suite(self, wanted: Collection[Criterion] = CRITERIA, seed: int = 0, expecting: bool = True) -> Suite:
        """A runner has the judge, and so needs no `expecting`, which writes the reference's messages into each step."""
        self._bodies.clear()
        self._through.clear()
        cases: dict[object, Case] = {}
        tallies: dict[Criterion, Tally] = {}
        # A case for a planted fault is made only if no other would notice it.
        if "guarantee" in wanted:
            cases |= {
                name: self._guarantee_case(name, script) for name, script in scripts_of(self.setup).items()
            }
            tallies["guarantee"] = Tally(len(cases), len(cases))
        for criterion in sorted(
            set(wanted) - {"guarantee"}, key=lambda one: (one == "fault", CRITERIA.index(one))
        ):
            before, goals = len(cases), 0
            for goal, plan in self._plans(criterion, seed):
                goals += 1
                # Each row has a case in its own name. Any other goal may share one.
                key = goal if criterion == "transition" else _key(plan.body + (plan.check or ()))
                if key not in cases and (criterion == "transition" or key not in self._bodies):
                    cases[key] = self.case(criterion, goal, plan)
            tallies[criterion] = Tally(
                len(self._pairs_met) if criterion == "pair" else goals, len(cases) - before
            )
        return self.suite_of(
            tuple(map(self._expecting, cases.values()) if expecting else cases.values()), tallies
        )

    def suite_of(self, cases: tuple[Case, ...], tallies: dict[Criterion, Tally]) -> Suite:
        place = self.setup.place
        fired = {name for case in cases for step in case.steps for name in step.transitions}
        own = {f"{self.machine}/{row.id}": row for row in self.model.tables[self.machine].rows}
        unfired = [row for name, row in own.items() if name not in fired]
        tables = {name: table for name, table in self.model.tables.items() if table.role == place.role}
        return Suite(
            format=FORMAT,
            machine=self.machine,
            service=place.service,
            edition=place.edition,
            node=self.setup.node,
            proposal=self.model.proposal.name if self.model.proposal else None,
            transitions=named_rows(tables),
            reset=tuple(self._ending),
            clean=self._clean(),
            cases=cases,
            coverage=Coverage(
                tuple(row.id for name, row in own.items() if name in fired),
                why_unreached(unfired, self.machine, self.spaces),
                tallies,
            ),
        )

    def pair_cases(self, is_wanted: Callable[[str], bool]) -> list[Case]:
        """A case of its own for each pair whose id is wanted. A suite has most of them only within its tours."""
        plans = self._cheapest(
            lambda routes, machine: (
                iter(()) if routes.space.alphabet.is_minor else Pairs(routes, machine).goals()
            )
        )
        return [
            self.case("pair", goal, plan) for goal, plan in plans if is_wanted(f"{self.machine}/pair/{goal}")
        ]

    def case(self, criterion: Criterion, goal: str, plan: Plan) -> Case:
        phases = self._phases(plan)
        case = case_from(self.system, self.machine, criterion, goal, phases)
        path = self.paths[case.id] = tuple(edge for some in phases.values() for edge in some)
        self._bodies.add(_key(plan.body))
        for occasion in dict.fromkeys(found for edge in path for found in occasions(edge)):
            self._through[occasion].append(case.id)
        return case

    def _guarantee_case(self, name: str, script: Script) -> Case:
        """Its steps are only the script's plain stimuli. A runner plays the script itself."""
        stimuli = (step for step in script.steps if isinstance(step, Ask | Wait | Instruct))
        path = self.paths[name] = self._from_rest(stimuli).body
        return guarantee_case(name, script, path)

    def cases_through(self, wanted: list[Occasion]) -> list[str]:
        return list(dict.fromkeys(name for occasion in wanted for name in self._through[occasion]))

    def _phases(self, plan: Plan) -> Phases:
        if plan.maker:
            return plan.maker.phases(plan.body, plan.check)
        return {
            "body": plan.body,
            "postamble": with_answers(self.edges, plan.body[-1].target, self._ending, True),
        }

    @cached_property
    def _ending(self) -> list[AnyStimulus]:
        return list(self.setup.gather("reset"))

    def _from_rest(self, stimuli: Iterable[AnyStimulus]) -> Plan:
        stimuli = list(stimuli)
        method: Method = next((one.method for one in stimuli if isinstance(one, Instruct)), "publish")
        return Plan(None, with_answers(self.edges, start_of(self.setup, method), stimuli))

    def _expecting(self, case: Case) -> Case:
        return (
            case
            if case.criterion == "guarantee"
            else with_expectations(case, self.paths[case.id], self.oracle)
        )

    def _plans(self, criterion: Criterion, seed: int) -> Iterator[tuple[str, Plan]]:
        match criterion:
            case "walk":
                return self.walks(seed, WALKS)
            case "fault":
                return self._faults()
            case "pair":
                return self._pairs()
            case "requirement":
                return ((name, self._from_rest(stimuli)) for name, stimuli in self.setup.gather("sequences"))
            case "transition":
                better = dict(self._plans("requirement", seed))
                return ((goal, better.get(goal, plan)) for goal, plan in self._cheapest(criteria.transitions))
        return self._cheapest(_GOALS[criterion])

    def _pairs(self) -> Iterator[tuple[str, Plan]]:
        """Tours, and then a case for each pair that waits for a timer."""
        met = self._pairs_met = set[str]()
        found = [(maker, Pairs(maker.routes, self.machine)) for maker in self._major_makers]
        tours = (Plan(maker, tour, ()) for maker, pairs in found for tour in pairs.tours(met))
        yield from ((f"tour-{number}", plan) for number, plan in enumerate(tours, 1))
        for maker, pairs in found:
            for goal, body in pairs.goals():
                if goal not in met:
                    met.add(goal)
                    yield goal, Plan(maker, body, ())

    @property
    def _major_makers(self) -> list[CaseMaker]:
        return [maker for maker in self.makers if not maker.routes.space.alphabet.is_minor]

    def _cheapest(self, goals: Callable[[Routes, str], criteria.Goals]) -> Iterator[tuple[str, Plan]]:
        best: dict[str, tuple[tuple[int, int], Plan]] = {}
        for number, maker in enumerate(self.makers):
            routes = maker.routes
            for goal, body in goals(routes, self.machine):
                rank = (number // len(self.spaces), routes.cost(*body))
                if goal not in best or rank < best[goal][0]:
                    best[goal] = (rank, Plan(maker, body))
        return ((goal, best[goal][1]) for goal in sorted(best))

    def walks(self, seed: int, count: int) -> Iterator[tuple[str, Plan]]:
        makers = [maker for maker in self._major_makers if maker in self.makers[: len(self.spaces)]]
        for number in range(count):
            maker, name = makers[number % len(makers)], f"{seed}-{number + 1}"
            if body := criteria.walk(maker.routes, name):
                yield name, Plan(maker, body, ())

    def _faults(self) -> Iterator[tuple[str, Plan]]:
        """A case for each planted fault that shows on the wire, and that no case so far would notice."""
        edges = (edge for finder in self.finders for edge in finder.routes.edges())
        # A row of another machine counts if it signals this one, or is signalled by it.
        rows = {
            row for edge in edges if any(f.machine == self.machine for f in edge.firings) for row in edge.rows
        }
        made = {name for names in self._through.values() for name in names}
        for mutant in mutants(self.model, sorted({row.partition("/")[0] for row in rows})):
            if (row := f"{mutant.machine}/{mutant.row.id}") not in rows or not self._is_own(mutant):
                continue
            rival = rival_for(mutant, self.edges)
            # Most show at once in their transition's own case, and for the rest a search is quicker than all cases.
            name = f"{self.machine}/transition/{criteria.goal_of(row, self.machine)}"
            own = self.paths[name] if name in made else ()
            if _alters_a_message(mutant, own) or shows(own, rival):
                continue
            plan = self._witness(mutant, rival)
            if plan and not any(
                shows(self.paths[name], rival) for name in self.cases_through(occasions_for(mutant))
            ):
                yield criteria.goal_of(mutant.id, self.machine), plan

    def _is_own(self, mutant: Mutant) -> bool:
        return self.machine == mutant.machine or any(self.setup.gather("concerns", mutant))

    def _witness(self, mutant: Mutant, rival: Rival) -> Plan | None:
        for maker, finder in zip(self.makers[-len(self.spaces) :], self.finders, strict=True):
            with suppress(SearchTooLarge):
                if path := finder.witness(mutant, rival, _MOST_PAIRS, _MOST_STARTS):
                    return Plan(maker, path[:1], path[1:])
        return None

    def _clean(self) -> Case | None:
        if not (stimuli := list(self.setup.gather("clean"))):
            return None
        phases = self._phases(self._from_rest(stimuli))
        case = case_from(self.system, self.machine, "transition", "clean", phases)
        return with_expectations(case, (*phases["body"], *phases["postamble"]), self.oracle)


def _alters_a_message(mutant: Mutant, path: Path) -> bool:
    """Whether it is plain, without running the mutant, that one of these moves' messages is lost or changed."""
    firings = (one for edge in path for one in edge.firings if one.row is mutant.row)
    sending = [name for one in firings for name, output in one.effects if isinstance(output, Send | Reply)]
    if mutant.operator in ("drop-row", "negate-guard"):
        return bool(sending)
    return mutant.id.rpartition("/")[2] in sending


def _key(path: Path) -> object:
    return path[0].source, tuple(edge.stimulus for edge in path)
