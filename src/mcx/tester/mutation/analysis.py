"""Gives each mutant its fate, with `--strict` and without."""

from collections.abc import Iterator
from functools import cache
from typing import Literal, NamedTuple

from mcx.catalog.services import Edition, ServiceName
from mcx.lab.deployment import Lab
from mcx.model.mutants import Mutant
from mcx.model.stepping import Model
from mcx.tester.generate.faults import occasions_for
from mcx.tester.generate.generator import Generator
from mcx.tester.generate.unreached import why_unreached
from mcx.tester.mutation.targets import Target
from mcx.tester.mutation.trial import Finder, Trial

#: In strict mode. `equivalent`: the search found no stimuli on which it sends anything else. `unreached` is the same,
#: for a transition that never fires. `undecided`: the search gave up.
Fate = Literal["killed", "survived", "equivalent", "unreached", "undecided"]
#: Without `--strict`. `allowed`: it shows, it breaks no guarantee, and a decision or a reported clause says why.
DefaultFate = Literal["killed", "allowed", "equivalent", "unreached", "missed"]
#: The usual lab has no name. A mutant that is not killed there is tried in each of the others.
Labs = dict[str | None, Lab]

_NOT_SEEN = "it steps otherwise than the model, but in nothing that the tester compares in a SIP message"


class Outcome(NamedTuple):
    id: str
    description: str
    fate: Fate
    #: The first case that fails on it in strict mode.
    killed_by: str | None
    #: Whether random walks, as long in all as the suites, notice it.
    walks_notice: bool
    default: DefaultFate
    #: The first case that fails on it without `--strict`.
    default_killed_by: str | None
    #: That case waits for a timer, so it runs only with `--slow`.
    slow: bool
    #: The id of the decision, or of the reported clause, that keeps its difference from being an error.
    allowed_by: str | None
    #: The further lab that it took to kill it.
    lab: str | None
    #: What it was seen to do, if it is allowed or missed, or why it is unreached.
    reason: str | None


class Analysis:
    def __init__(
        self, model: Model, labs: Labs, service: ServiceName, edition: Edition, find: Finder
    ) -> None:
        self._model, self._labs, self._service, self._find = model, labs, service, find
        self._target = cache(
            lambda name, machine: Target(Generator(model, labs[name], machine, service, edition), name)
        )

    def judge(self, mutant: Mutant) -> Outcome:
        trial = Trial(mutant, self._service)
        for name in self._labs:
            targets = [one for one in self._targets_for(mutant, name) if not name or self._adds(one, mutant)]
            for target in targets:
                trial.play_suite(target)
            for target in targets:
                if not (trial.killer or trial.escape):
                    trial.search(target)
            for target in targets:
                if trial.shows and not trial.killer:
                    trial.hold_to_guarantees(target, self._find)
            # No mutant is said to have got past a suite before every case has been played.
            for target in targets if trial.escape or (trial.shows and not trial.strict_killer) else ():
                trial.play_suite(target, whole=True)
            if trial.killer:
                break
        return self._outcome(mutant, trial)

    def _adds(self, target: Target, mutant: Mutant) -> bool:
        """Whether a further lab makes something new happen where the changed transition is tried."""
        new = target.fired - self._target(None, target.generator.machine).fired
        return not {occasion for occasion, _ in new}.isdisjoint(occasions_for(mutant))

    def _outcome(self, mutant: Mutant, trial: Trial) -> Outcome:
        default, allowed_by, reason = self._by_default(mutant, trial)
        unseen: Fate = "undecided" if trial.is_undecided else "equivalent" if trial.fires else "unreached"
        return Outcome(
            id=mutant.id,
            description=mutant.description,
            fate="killed" if trial.strict_killer else "survived" if trial.shows else unseen,
            killed_by=trial.strict_killer.id if trial.strict_killer else None,
            walks_notice=trial.walks_notice and trial.shows,
            default=default,
            default_killed_by=trial.killer.id if trial.killer else None,
            slow=bool(trial.killer and trial.killer.waits),
            allowed_by=allowed_by,
            lab=trial.lab_name,
            reason=reason,
        )

    def _by_default(self, mutant: Mutant, trial: Trial) -> tuple[DefaultFate, str | None, str | None]:
        """The fate, what allows it, and the reason."""
        if trial.killer:
            return "killed", None, None
        if trial.escape or trial.is_undecided:
            return "missed", None, trial.escape or "the search has given up"
        if not trial.shows and trial.fires:
            return "equivalent", None, _NOT_SEEN if trial.differs else None
        if not trial.shows:
            return "unreached", None, self._why_unreached(mutant)
        excuse = max(trial.excuses, key=lambda one: (bool(one.name), one.rank), default=None)
        if excuse and excuse.name:
            return "allowed", excuse.name, excuse.says
        seen = excuse.says if excuse else "no case sees it"
        return "missed", None, f"no decision or reported clause allows it: {seen}"

    def _why_unreached(self, mutant: Mutant) -> str:
        targets = (target for name in self._labs for target in self._targets_for(mutant, name))
        spaces = [space for target in targets for space in target.generator.spaces]
        return why_unreached([mutant.row], mutant.machine, spaces)[mutant.row.id]

    def _targets_for(self, mutant: Mutant, lab_name: str | None) -> Iterator[Target]:
        """Its own machine's suite, and then the others that test the same node."""
        tables = self._model.tables
        for machine in dict.fromkeys([mutant.machine, *tables]):
            is_same_node = tables[machine].role == tables[mutant.machine].role
            if is_same_node and mutant.machine in self._model.about(machine).tables:
                yield self._target(lab_name, machine)
