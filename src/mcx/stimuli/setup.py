"""Chooses, from a lab, the node under test, and the users and clients that a tester puts to it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from mcx.catalog.services import Edition, ServiceName
from mcx.errors import InputError, one_of
from mcx.identity import Identity, identity
from mcx.lab.deployment import CLIENT, Lab, User
from mcx.lab.node import client_record
from mcx.lab.symbolic import SymbolicEnvironment
from mcx.messages.base import Crossing, Request
from mcx.model.records import Method, Place, gateway_of, server_of
from mcx.model.routing import neighbour, systems
from mcx.model.stepping import Model
from mcx.stimuli.steps import DEVICE, TESTER_HOST, Ask, Instruct, tag_of

#: The highest limit on authorisations that a case works up to.
HIGHEST_LIMIT = 32
_PARTS = ("stimuli", "scripts", "survey")


@dataclass(frozen=True)
class Device:
    """One of the tester's clients. `user_id` is its user's ID in the system under test."""

    name: str
    user_id: Identity
    client_id: Identity
    public_id: Identity
    setup: "Setup" = field(compare=False, repr=False)

    @property
    def contact(self) -> str:
        return f"sip:{self.name}@{TESTER_HOST}"

    @property
    def tag(self) -> str:
        return tag_of(self.public_id, self.client_id)

    def sends(self, says: str, message: Request) -> Ask:
        """`says` follows the client's name, as in "logs off"."""
        return self.setup.from_client(f"{self.name} {says}", message)


class Setup:
    """The node under test, with one user."""

    def __init__(
        self, model: Model, lab: Lab, machine: str, place: Place, user: User, prefix: str = DEVICE
    ) -> None:
        """The names of the user's clients begin with `prefix`."""
        self.model, self.lab, self.machine, self.place, self.user = model, lab, machine, place, user
        self.home = lab.system_of(user.id)
        self.env = SymbolicEnvironment(lab, self.home, place.service)
        self.node = {"server": server_of(place.system), "gateway": gateway_of(place.system)}.get(
            place.role, CLIENT
        )
        #: The user's ID in the system under test.
        self.user_id = user.partner_ids.get(place.system, user.id)
        self._prefix = prefix
        self._hooks: dict[str, list[Callable[..., Any]]] = {}

    def gather(self, hook: str, *arguments: Any) -> Iterator[Any]:
        """All that the procedures' functions of this name yield. The package's docstring lists them."""
        if hook not in self._hooks:
            self._hooks[hook] = list(_declared(self.model, hook))
        for function in self._hooks[hook]:
            yield from function(self, *arguments) or ()

    @cached_property
    def long_timers(self) -> frozenset[str]:
        return frozenset(name for names in _declared(self.model, "LONG_TIMERS") for name in names)

    @cached_property
    def others(self) -> list["Setup"]:
        """The same node with each other user that it serves alike. Those who may migrate come first."""
        lab, here = self.lab, self.place.system
        users = [
            user
            for user in lab.users.values()
            if user.id != self.user.id and here in _systems(self.model, lab, self.machine, user)
        ]
        found = [
            Setup(self.model, lab, self.machine, self.place, user, f"user{number}-{DEVICE}")
            for number, user in enumerate(users, 2)
        ]
        return sorted(found, key=lambda other: -len(other.permitted))

    def profile(self, system: str, permitted: bool = True) -> int | None:
        """The index of a profile that lets the user migrate there, or of one that does not."""
        indices = (profile.index for profile in self.env.profiles(self.user.id))
        return next((i for i in indices if self.env.may_migrate(self.user.id, system, i) == permitted), None)

    @cached_property
    def permitted(self) -> list[str]:
        """The partner systems to which some profile lets the user migrate."""
        return [system for system in self.user.partner_ids if self.profile(system) is not None]

    @property
    def partners(self) -> list[str]:
        """The systems in which the user has an ID, with the permitted ones first."""
        return list(dict.fromkeys([*self.permitted, *self.user.partner_ids]))

    @cached_property
    def limit(self) -> int | None:
        """The user's limit on authorisations at the node, if a case can work up to it."""
        limit = SymbolicEnvironment(self.lab, self.place.system, self.place.service).limit(self.user_id, None)
        return limit if limit is not None and limit <= HIGHEST_LIMIT else None

    @property
    def methods(self) -> list[Method]:
        """Those that the implementation supports. PUBLISH comes first, since its answer tells more."""
        return sorted(self.lab.supports.methods)

    def device(self, number: int | str) -> Device:
        """Clients take the lab's public identities in turn. One that has a word for a number takes the last."""
        name = f"{self._prefix}{number}"
        record = client_record(name, self.user.id, self.home)
        public_id = self.env.public_id_in(record.public_id, self.place.system)
        if given := self.lab.public_ids(self.user.id, self.place.system):
            public_id = given[(number - 1) % len(given) if isinstance(number, int) else -1]
        return Device(name, self.user_id, record.client_id, public_id, self)

    def coming_and_going(self, device: Device) -> list[Ask]:
        """The requests by which a client gets service at the node, and gives it up."""
        return [*self.gather("way_in", device), *self.gather("service", device)]

    def renamed(self, device: Device) -> Device:
        """The same client under another public identity."""
        public_id = self.device("renamed").public_id
        return Device(f"{device.name}-renamed", device.user_id, device.client_id, public_id, self)

    @cached_property
    def devices(self) -> list[Device]:
        """Every client of the user's that a case uses."""
        numbered = [self.device(number) for number in range(1, max(2, (self.limit or 0) + 1) + 1)]
        return [*numbered, self.renamed(numbered[0])]

    @cached_property
    def all_devices(self) -> list[Device]:
        """Those of every user, with the spare one that a probe may use."""
        return [device for one in (self, *self.others) for device in (*one.devices, one.device("spare"))]

    def device_at(self, uri: str) -> Device | None:
        """The client that a URI names, by its contact or by its public identity."""
        name, public_id = uri.partition(":")[2].partition("@")[0].lower(), identity(uri.partition(";")[0])
        by_name = (device for device in self.all_devices if device.name == name)
        return next(by_name, None) or next((d for d in self.all_devices if d.public_id == public_id), None)

    def from_client(self, says: str, message: Request) -> Ask:
        """A client's request, as it reaches a server from the SIP core."""
        sender = getattr(message, "public_id", self.device(1).public_id)
        wrapped, system = message.method == "REGISTER", self.place.system
        uri = f"sip:{system}" if wrapped else self.env.service_identity(system)
        return Ask(says=says, sender=CLIENT, uri=uri, identity=sender, message=message, wrapped=wrapped)

    def from_neighbour(self, message: Crossing, about: str = "") -> Ask:
        """A request between two systems, from the node that rightly sends it to the one under test."""
        origin, destination = systems(message, self.env)
        if self.place.role == "server":
            sender = neighbour(self.place, origin)
        else:
            sender = server_of(origin) if origin == self.place.system else gateway_of(origin)
        own = self.env.service_identity(origin) if sender == server_of(origin) else f"sip:{sender}"
        says, uri = f"{sender} sends {message.label}{about}", self.env.service_identity(destination)
        return Ask(says=says, sender=sender, uri=uri, identity=own, message=message)

    def to_client(self, system: str, says: str, message: Request) -> Ask:
        """A request of that system's server, to a client under test."""
        server, own = server_of(system), client_record("under-test", self.user.id, self.home).public_id
        uri, sender = self.env.public_id_in(own, system), self.env.service_identity(system)
        return Ask(says=f"{server} {says}", sender=server, uri=uri, identity=sender, message=message)

    def command(self, name: str, method: Method, **details: Any) -> Instruct:
        """What the user asks of a client under test."""
        return Instruct(command=name, user=self.user.id, method=method, **details)


def setup(
    model: Model, lab: Lab, machine: str, service: ServiceName, edition: Edition, node: str | None = None
) -> Setup:
    """With no `node`, one that the lab marks as external comes first. So does a user who may migrate."""
    role = model.tables[one_of("machine", machine, model.tables)].role
    model = model.about(machine) if role == "server" else model
    if node and (role == "client" or lab.endpoint(node).role != role):
        raise InputError(f"{node} is a {lab.endpoint(node).role}, and does not run the {machine} machine")
    if role == "gateway" and not lab.gateways:
        raise InputError("the lab has gateways = false, so no gateway takes part in it")
    setups = [
        Setup(model, lab, machine, Place(role, system, service, edition, lab.gateways), user)
        for user in lab.users.values()
        for system in _systems(model, lab, machine, user)
    ]
    if not (setups := [one for one in setups if node in (None, one.node)]):
        link = "a partner ID in" if _is_for_visitors(model, machine) else "a home in"
        link = "an ID at each end of a way through" if role == "gateway" else link
        wanted = f"{link} {node or 'one of its systems'}"
        raise InputError(f"the {machine} machine cannot be tested: the lab has no user with {wanted}")
    return max(
        setups, key=lambda one: (role != "client" and lab.endpoint(one.node).external, len(one.permitted))
    )


def _systems(model: Model, lab: Lab, machine: str, user: User) -> list[str]:
    """Those in which the machine runs for this user."""
    home, partners = lab.system_of(user.id), list(user.partner_ids)
    if model.tables[machine].role == "gateway":
        return [home, *partners] if partners else []
    return partners if _is_for_visitors(model, machine) else [home]


def _is_for_visitors(model: Model, machine: str) -> bool:
    return any(machine in machines for machines in _declared(model, "FOR_VISITORS"))


def _declared(model: Model, name: str) -> Iterator[Any]:
    """What the parts define under this name. One that a part has imported from another counts once."""
    parts = (module for part in _PARTS for module in model.procedures.parts(part))
    return iter(dict.fromkeys(vars(module)[name] for module in parts if name in vars(module)))
