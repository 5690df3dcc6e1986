"""Gathers the evidence on one mutant: the cases that fail on it, or else why none does."""

from collections.abc import Callable, Iterator
from functools import cache
from typing import NamedTuple

from mcx.catalog.clauses import SEVERITY
from mcx.catalog.services import ServiceName
from mcx.judge.alternatives import alternatives
from mcx.judge.differences import Difference
from mcx.messages.finding import GRAVITY
from mcx.model.mutants import Mutant
from mcx.stimuli.setup import Setup
from mcx.stimuli.steps import describe
from mcx.tester.generate.faults import departs, rival_for, shows
from mcx.tester.generate.space import Edge, Path, SearchTooLarge
from mcx.tester.mutation.targets import Sign, Target
from mcx.tester.run.runner import CaseResult
from mcx.tester.suite.format import Case

#: Searches one node, and says in words how a mutant breaks a guarantee there, or gives "".
Finder = Callable[[Setup, Mutant], str]

_SCRIPTED = ("transition", "requirement")


class Excuse(NamedTuple):
    """Why a difference from the model is no error. The one that ranks highest says most."""

    rank: int
    #: The id of a decision or of a reported clause, or "" if the judge gives neither.
    name: str
    says: str


class Trial:
    def __init__(self, mutant: Mutant, service: ServiceName) -> None:
        self._mutant, self._service = mutant, service
        self._rival = cache(lambda target: rival_for(mutant, target.generator.edges))
        self.strict_killer: Case | None = None
        self.killer: Case | None = None
        #: That of the last of those two to be found.
        self.lab_name: str | None = None
        self.walks_notice = False
        #: The changed transition fires in the model.
        self.fires = False
        #: The search has found moves on which the mutant sends something else.
        self.differs = False
        #: The runner has seen that, in strict mode.
        self.shows = False
        self.is_undecided = False
        #: Stimuli that no case has, and on which it fails.
        self.escape: str | None = None
        self.excuses: list[Excuse] = []
        self._judged: set[Sign] = set()
        self._played: set[tuple[Target, str]] = set()

    def play_suite(self, target: Target, whole: bool = False) -> None:
        """Unless `whole`, a case is left out if the mutant first shows in it as it did in an earlier one."""
        rival = self._rival(target)
        self.walks_notice = self.walks_notice or any(shows(walk, rival) for walk in target.walks)
        for case, path in target.cases(self._mutant):
            is_over = self.killer or (target, case.id) in self._played
            if is_over or not (sign := next(target.signs(path, rival), None)):
                continue
            departure = next(edge for edge in path if departs(edge, rival))
            self._note(doubt := target.doubt_at(departure, self._mutant))
            # Scripts go on to ask what a request has left behind, or for what an alternative has put off.
            asks_more = case.criterion in _SCRIPTED and not doubt
            if whole or asks_more or sign not in self._judged:
                self._judged.add(sign)
                self._play(target, case)

    def search(self, target: Target) -> None:
        """For stimuli that the suite lacks, and that would have failed the mutant."""
        mutant = self._mutant
        self.fires |= any(finder.fires(mutant) for finder in target.generator.finders)

        def is_followed(edge: Edge) -> bool:
            # What comes later of a departure that the standard leaves open is part of that departure.
            return not (self.shows and target.doubt_at(edge, mutant))

        try:
            for way, moves in target.witnesses(mutant, self._rival(target), is_followed):
                self.differs = True
                path = (*way, *moves)
                self.shows = self.shows or target.run(mutant, target.case_for(path), True).verdict == "fail"
                self._note(doubt := target.doubt_at(moves[0], mutant) or target.doubt_in_waits(moves[1:-1]))
                if (len(moves) == 1 or not doubt) and self._escapes(target, path):
                    steps = "; ".join(describe(edge.stimulus) for edge in path)
                    self.escape = f"no case fails it, and this does: {steps}"
                    return
        except SearchTooLarge:
            self.is_undecided = True

    def hold_to_guarantees(self, target: Target, find: Finder) -> None:
        """No decision excuses a breach. If no script brings one about, a search shows whether any stimuli would."""
        if case := target.failed_script(self._mutant, self._rival(target)):
            self.killer, self.strict_killer, self.lab_name = case, self.strict_killer or case, target.lab_name
        elif breach := find(target.generator.setup, self._mutant):
            self.escape = f"no case fails it, and it breaks {breach}"

    def _play(self, target: Target, case: Case) -> None:
        self._played.add((target, case.id))
        if not self.strict_killer and target.run(self._mutant, case, True).verdict == "fail":
            self.strict_killer, self.lab_name, self.shows = case, target.lab_name, True
        if (result := target.run(self._mutant, case)).verdict == "fail":
            self.killer, self.lab_name = case, target.lab_name
        self.excuses += self._excuses_in(result)

    def _escapes(self, target: Target, path: Path) -> bool:
        # A mutant that departs unseen on the way there may not show at all.
        if self._judged.issuperset(last := list(target.signs(path, self._rival(target)))[-1:]):
            return False
        self._judged.update(last)
        result = target.run(self._mutant, target.case_for(path))
        self.excuses += self._excuses_in(result)
        return result.verdict == "fail"

    def _note(self, doubt: Difference | None) -> None:
        """Where the mutant departs from the model says more than where that shows."""
        if doubt:
            says = doubt.finding.message.partition(". ")[2]
            self.excuses.append(Excuse(len(GRAVITY), self._name_in(doubt), f"it departs from this: {says}"))

    def _excuses_in(self, result: CaseResult) -> Iterator[Excuse]:
        for found in result.differences:
            yield Excuse(GRAVITY[found.severity], self._name_in(found), found.finding.message)
        for alternative in map(alternatives().__getitem__, result.alternatives):
            yield Excuse(-1, alternative.decision, alternative.says)

    def _name_in(self, difference: Difference) -> str:
        """Only a decision that the spec lists counts, or a clause of which it says that we know some only by report."""
        name, model = difference.source, self._mutant.model
        clause = model.clauses.get(name)
        bases = [clause.basis_in(self._service), *(step.basis for step in clause.steps)] if clause else []
        is_doubtful = any(basis and SEVERITY[basis] != "error" for basis in bases)
        return name if is_doubtful or name in model.findings else ""
