"""The suites that a mutant is tried against, in the usual lab and in its variants."""

from collections.abc import Callable, Iterable, Iterator
from functools import cache, cached_property, partial

from mcx.judge.behaviours import Circumstances
from mcx.judge.differences import Difference
from mcx.model.mutants import Mutant
from mcx.model.stepping import Firing
from mcx.stimuli.scripts import scripts_of
from mcx.stimuli.steps import Ask, Wait
from mcx.tester.generate import criteria
from mcx.tester.generate.cases import case_from
from mcx.tester.generate.faults import Occasion, Rival, Symptom, departs, occasions, occasions_for, symptoms
from mcx.tester.generate.generator import Generator
from mcx.tester.generate.space import Edge, Path
from mcx.tester.run.runner import CaseResult
from mcx.tester.run.simulated import simulated_runner
from mcx.tester.run.survey import Survey
from mcx.tester.suite.format import Case, Suite

#: A way in which a mutant shows, with what the judge is then told of the circumstances.
Sign = tuple[Symptom, Circumstances]

_MOST_PAIRS = 200_000


class Target:
    """One machine's suite in one lab, and the walks that it is measured against."""

    def __init__(self, generator: Generator, lab_name: str | None) -> None:
        self.generator, self.lab_name, self._scripts = generator, lab_name, scripts_of(generator.setup)
        service = generator.setup.place.service
        self._disturbance = cache(partial(generator.oracle.judge.disturbance, service=service))

    @cached_property
    def suite(self) -> Suite:
        return self.generator.suite(expecting=False)

    @cached_property
    def walks(self) -> list[Path]:
        count = -(-sum(len(case.steps) for case in self.suite.cases) // criteria.WALK_LENGTH)
        return [plan.body for _, plan in self.generator.walks(1, count)]

    @cached_property
    def fired(self) -> set[tuple[Occasion, str]]:
        """Each transition that the lab lets fire, with each occasion on which it does."""
        edges = (edge for finder in self.generator.finders for edge in finder.routes.edges())
        return {pair for edge in edges for pair in zip(occasions(edge), edge.rows, strict=True)}

    def cases(self, mutant: Mutant) -> list[tuple[Case, Path]]:
        """Those on which the changed transition is tried. The long ones come late, and those that wait come last."""
        cases, generator = self.suite.cases, self.generator
        names = set(generator.cases_through(occasions_for(mutant)))
        tried = [(case, generator.paths[case.id]) for case in cases if case.id in names]
        return sorted(tried, key=lambda one: (one[0].waits > 0, one[0].criterion in ("pair", "walk")))

    def failed_script(self, mutant: Mutant, rival: Rival) -> Case | None:
        """The first guarantee case to fail. A mutant may spoil a probe, so it gets a survey of its own."""
        runner = simulated_runner(self.generator, self.suite, mutant.model)
        device = self.generator.setup.device(1)
        probes = {next(probe.requests(device, [])).message.event for probe in self._survey.probes.values()}
        for case in (case for case in self.suite.cases if case.id in self._scripts):
            # A script's path has neither its probes nor its answers.
            is_hidden = self._scripts[case.id].sets_answers or not probes.isdisjoint(mutant.row.events)
            may_show = is_hidden or any(departs(edge, rival) for edge in self.generator.paths[case.id])
            if may_show and runner.run(case).verdict == "fail":
                return case
        return None

    def signs(self, path: Path, rival: Rival) -> Iterator[Sign]:
        stimuli, given = [edge.stimulus for edge in path], self.generator.oracle.circumstances
        for at, symptom in symptoms(path, rival):
            yield symptom, given([one for one in stimuli[: at + 1] if isinstance(one, Ask)])

    def witnesses(
        self, mutant: Mutant, rival: Rival, is_followed: Callable[[Edge], bool]
    ) -> Iterator[tuple[Path, Path]]:
        """For each way in which the mutant can show: the way from rest, and the shortest moves that part the two."""
        found = set()
        for finder in self.generator.finders:
            for symptom, moves in finder.witnesses(mutant, rival, _MOST_PAIRS, is_followed=is_followed):
                if symptom not in found:
                    found.add(symptom)
                    yield finder.routes.path_to(moves[0].source), moves

    def doubt_at(self, edge: Edge, mutant: Mutant) -> Difference | None:
        """What it is to depart from the model on this move, unless that is an error."""
        own = (one for one in edge.firings if one.machine == mutant.machine)
        return self._doubt_in(one for one in own if one.event in mutant.row.events)

    def doubt_in_waits(self, moves: Path) -> Difference | None:
        """The same, for what the model does while time passes."""
        waits = (edge for edge in moves if isinstance(edge.stimulus, Wait))
        return self._doubt_in(one for edge in waits for one in edge.firings[:1])

    def _doubt_in(self, firings: Iterable[Firing]) -> Difference | None:
        found = list(map(self._disturbance, firings))
        return found[0] if found and all(one.severity != "error" for one in found) else None

    def case_for(self, path: Path) -> Case:
        return case_from(self.generator.system, self.generator.machine, "fault", "witness", {"body": path})

    def run(self, mutant: Mutant, case: Case, strict: bool = False) -> CaseResult:
        return simulated_runner(self.generator, self.suite, mutant.model, strict, self._survey).run(case)

    @cached_property
    def _survey(self) -> Survey:
        """A mutant takes the same forms as the model."""
        return simulated_runner(self.generator, self.suite).survey
