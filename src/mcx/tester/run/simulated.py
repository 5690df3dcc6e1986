"""An adapter around the simulator: some tables behind real SIP bytes, on a virtual clock."""

from collections.abc import Callable
from contextlib import suppress

from mcx.errors import InputError
from mcx.identity import identity
from mcx.lab.deployment import CLIENT, Lab
from mcx.lab.node import Subject
from mcx.lab.simulator import Simulator
from mcx.model.events import Command, CommandName
from mcx.model.records import Method
from mcx.model.stepping import Model
from mcx.tester.generate.generator import Generator
from mcx.tester.run.link import AdapterLink
from mcx.tester.run.runner import Runner
from mcx.tester.run.survey import Survey
from mcx.tester.suite.format import Suite

Sent = list[tuple[str, bytes]]


class Simulated:
    def __init__(self, model: Model, lab: Lab, suite: Suite, user: str) -> None:
        """`user` is the one whose client is under test, if one is."""
        self._model, self._lab, self._suite, self._user = model, lab, suite, identity(user)
        self._name = "client.under-test" if suite.node == CLIENT else suite.node
        self.reset()

    def reset(self) -> None:
        self._simulator = Simulator(self._lab, self._model, self._suite.service, self._suite.edition)
        self._method: Method = "publish"
        if self._suite.node == CLIENT:
            self._simulator.add_client("under-test", self._user, self._method)

    def step(self, message: bytes, sender: str) -> Sent:
        self._simulator.inject(sender, self._name, message)
        return self._sent_by(lambda: self._simulator.deliver(self._simulator.in_flight[-1]))

    def wait(self, seconds: float) -> Sent:
        return self._sent_by(lambda: self._simulator.pass_time(seconds))

    def command(
        self,
        name: CommandName,
        user: str,
        method: Method,
        system: str | None,
        profile: int | None,
        *more: str,
    ) -> Sent:
        simulator = self._simulator
        if method != self._method:
            self._method = method
            simulator.add_client("under-test", identity(user), method)
        subject, command = Subject(simulator.service, identity(user)), Command(name, system, profile, more)
        return self._sent_by(lambda: simulator.happen(self._name, subject, command, name))

    def _sent_by(self, act: Callable[[], None]) -> Sent:
        # A broken table can ask for what the lab or the record lacks. Such a node falls silent.
        with suppress(InputError, LookupError):
            act()
        sent = [(packet.receiver, packet.data) for packet in self._simulator.in_flight]
        self._simulator.clear()
        return sent


def simulated_runner(
    generator: Generator,
    suite: Suite,
    model: Model | None = None,
    strict: bool = False,
    survey: Survey | None = None,
) -> Runner:
    """The node runs `model`, or else the one that the suite was made from."""
    setup = generator.setup
    link = AdapterLink(Simulated(model or setup.model, setup.lab, suite, setup.user.id))
    return Runner(suite, generator.strict_oracle if strict else generator.oracle, link, survey=survey)
