"""Learns an implementation before the first case: the forms that it takes, and how to see whom it serves."""

from mcx.identity import Identity
from mcx.judge.differences import Difference
from mcx.judge.requirements import ground_in, listed
from mcx.messages.finding import Finding
from mcx.outcomes.seen import Seen
from mcx.stimuli.scripts import Probe, Step
from mcx.stimuli.setup import Device
from mcx.tester.run.execution import Execution
from mcx.tester.run.plans import Planned
from mcx.tester.run.session import Session


class Survey:
    """The `Surveyor` with which each procedure's `survey` works."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self.forms, self.probes = session.neighbours.forms, session.probes
        self.history: list[Seen] = []
        self.warnings: list[Difference] = []
        #: Why the cases that need a feature cannot be run. The feature "" is needed by all.
        self.obstacles: dict[str, str] = {}
        #: The users of the lab's whom the node does not know, each with what shows that.
        self.strangers: dict[Identity | None, str] = {}
        self._execution: Execution | None = None

    def run(self) -> None:
        for hook in ("find_forms", "find_probes"):
            if "" not in self.obstacles:
                list(self._session.setup.gather(hook, self))
                self.clear()
        self._session.pace.forget_silences()
        if self.obstacles and (challenge := self._session.neighbours.transactions.unmet_challenge):
            self.obstacles = {"": challenge}

    def copy(self, other: "Survey") -> None:
        self.forms |= other.forms
        self.probes |= other.probes

    def play(self, *steps: Step) -> list[Seen]:
        seen = self._current.traffic.seen
        before = len(seen)
        self._current.play(map(Planned, steps))
        self.history += seen[before:]
        return seen[before:]

    def look(self, probe: Probe, device: Device) -> bool | None:
        is_served = self._current.look(probe, device)
        self._current.traffic.next_log()
        return is_served

    def clear(self) -> None:
        if self._execution:
            self._session.end(self._execution)
        self._execution = None

    def reset(self) -> None:
        self.clear()
        self._session.reset()

    def change_user(self) -> bool:
        self.clear()
        return self._session.change_user()

    def warn(self, rule: str, text: str) -> None:
        service = self._session.setup.place.service
        ground = ground_in(next(one.id for one in listed().values() if one.rule == rule), service)
        finding = Finding("warning", rule, ground.label(service), f"{text} ({ground.source(service)})")
        self.warnings.append(Difference(finding, rule))

    def pass_over(self, user: Identity, reason: str) -> None:
        self.strangers[user] = reason

    def give_up(self, reason: str, feature: str = "") -> None:
        self.obstacles.setdefault(feature, reason)

    @property
    def _current(self) -> Execution:
        setup = self._session.setup
        self._execution = self._execution or self._session.begin((setup.methods or ["publish"])[0], "survey")
        return self._execution
