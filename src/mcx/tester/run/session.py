"""What the tester knows of one implementation from case to case, and how it keeps each case from spoiling the next.

After a case the tester undoes what it has done. It asks whether that has worked only when something new is about to
be reported. If a client is still served, each further case gets a user whom the node has never seen.
"""

from functools import cached_property
from typing import Literal

from msgspec.structs import replace

from mcx.errors import InputError
from mcx.model.records import Method
from mcx.outcomes.seen import Replied
from mcx.stimuli.alphabets import start_of
from mcx.stimuli.scripts import Probe
from mcx.stimuli.setup import Setup
from mcx.stimuli.steps import Ask, Exchange, Respond
from mcx.stimuli.system import State
from mcx.stimuli.variations import PLAIN
from mcx.stimuli.watching import Watches
from mcx.tester.generate.oracle import Oracle
from mcx.tester.generate.space import Edges
from mcx.tester.run.execution import Execution
from mcx.tester.run.link import Link
from mcx.tester.run.names import Names
from mcx.tester.run.neighbours import Neighbours
from mcx.tester.run.pace import Pace, Patience
from mcx.tester.run.plans import Planned
from mcx.tester.run.rewriting import Rewrite
from mcx.tester.run.tracking import Tracker, is_left_over
from mcx.tester.run.traffic import Traffic
from mcx.tester.run.transactions import Transactions

_AUTHORISATION = "service-authorisation"
_ALREADY_BOUND = (
    "{} seems to have a binding that the tester cannot end, or else the server says so wrongly. "
    "Restart the implementation, or let it serve users that the lab does not list"
)


class Session:
    def __init__(self, oracle: Oracle, link: Link, timeout: float, rewrite: Rewrite) -> None:
        self.oracle, self.link, self.setup = oracle, link, oracle.setup
        self.neighbours = Neighbours(self.setup, Transactions(link, self.setup.lab, self.setup.node, rewrite))
        self.pace = Pace(timeout)
        self.probes: dict[Method, Probe] = {}
        #: A client is served that the tester cannot unbind.
        self.is_dirty = False
        #: Why no further case can be played.
        self.obstacle = ""
        self._has_stand_ins = False
        self._watches = Watches(self.setup)
        #: At rest, but for a proposal's counters, which go on from one case to the next.
        self._rest = State()

    def begin(self, method: Method = "publish", patience: Patience = "usual") -> Execution:
        """`method` is that of a client under test."""
        oracle = self._oracle_for_stand_ins if self._has_stand_ins else self.oracle
        if self.link.restart() or self._has_stand_ins:
            self._watches, self._rest = Watches(oracle.setup), State()
        traffic = Traffic(self.neighbours, self.pace, self._watches, Names(self._has_stand_ins), patience)
        start = start_of(self.setup, method) if self.setup.place.role == "client" else self._rest
        is_direct = self.neighbours.forms.get("REGISTER", PLAIN).wrapping == "none"
        return Execution(traffic, Tracker(oracle, start, is_direct), self.probes)

    def end(self, execution: Execution) -> None:
        execution.tidy(self.setup.gather("ending", execution.traffic.seen))
        self._count(execution)

    def await_quiet(self) -> None:
        """Take whatever the last case has yet to bring about."""
        traffic = self.begin().traffic
        traffic.listen(self.pace.pause)
        traffic.next_log()

    def reset(self) -> None:
        """Undo whatever any run may have left."""
        if self.setup.place.role == "server" and not (self._has_stand_ins or self.link.restart()):
            execution = self.begin()
            execution.play(Planned(one) for one in self.setup.gather("reset") if not isinstance(one, Respond))
            self.end(execution)

    def make_sure(self) -> bool:
        """True if earlier cases had left something, so that the last one is worth playing again."""
        if self.is_dirty or self._has_stand_ins or not (self._serves_known_client() or self._leftover()):
            return False
        self.reset()
        if (leftover := self._leftover()) and not self.change_user():
            self.is_dirty = True
            if leftover == "unknown" and self.setup.machine == _AUTHORISATION:
                self.obstacle = _ALREADY_BOUND.format(self.setup.user_id)
        return True

    def change_user(self) -> bool:
        """Only service authorisation can do without a user's profile and partner IDs."""
        setup, lab = self.setup, self.setup.lab
        is_allowed = lab.supports.fresh_users
        if is_allowed is None:
            is_allowed = not (lab.home_of(setup.user_id).tokens or lab.public_ids(setup.user.id, setup.home))
        if self._has_stand_ins or not (
            is_allowed and setup.machine == _AUTHORISATION and "@" in setup.user_id
        ):
            return False
        watches, self._has_stand_ins = self._watches, True
        try:
            execution = self.begin()
            execution.play(map(Planned, setup.gather("clean")))
            self._has_stand_ins = any(
                isinstance(one, Replied) and one.answer.accepted for one in execution.traffic.seen
            )
        except InputError:
            self._has_stand_ins = False
        self._watches = watches
        return self._has_stand_ins

    def _leftover(self) -> Literal["known", "unknown", ""]:
        """Whether a client is still bound. The probes come last, since the other question itself binds one."""
        is_unclean = self._is_unclean()
        return "known" if self._serves_known_client() else "unknown" if is_unclean else ""

    def _serves_known_client(self) -> bool:
        if not (probe := next(iter(self.probes.values()), None)):
            return False
        execution = self.begin()
        served = [
            execution.look(probe, device) for device in self.setup.devices[: None if probe.tells_apart else 1]
        ]
        self.end(execution)
        return any(served)

    def _is_unclean(self) -> bool:
        """Whether the node speaks of a client that no probe knows, such as one of an earlier run."""
        execution = self.begin()
        execution.play(map(Planned, self.setup.gather("clean")))
        self.end(execution)
        return any(
            is_left_over(one) for step in execution.steps if step.judged for one in step.judged.differences
        )

    def _count(self, execution: Execution) -> None:
        system = self.oracle.system
        if any(field.counter for field in system.model.vocabulary.fields):
            stimuli = [
                one.judged.observation.exchange if one.judged else one.planned.step for one in execution.steps
            ]
            state = self._rest
            for stimulus in (one for one in stimuli if isinstance(one, Exchange | Ask)):
                state = system.move(
                    state, stimulus if isinstance(stimulus, Exchange) else Exchange(stimulus)
                ).target
            self._rest = State(
                system.kept(replace(system.blank(one.user_id), extra=one.extra) for one in state.records)
            )

    @cached_property
    def _oracle_for_stand_ins(self) -> Oracle:
        """A user whom the lab does not list has no profile."""
        setup = self.setup
        lab = replace(
            setup.lab, users={name: replace(user, profiles=()) for name, user in setup.lab.users.items()}
        )
        own = Setup(setup.model, lab, setup.machine, setup.place, lab.users[setup.user.id])
        return Oracle(Edges(own), self.oracle.strict)
