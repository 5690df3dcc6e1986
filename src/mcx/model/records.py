"""What each role remembers: one immutable record for each user and service."""

from typing import Literal, TypeVar

from msgspec.structs import replace

from mcx.catalog.services import Edition, ServiceName
from mcx.identity import Identity
from mcx.messages.base import AnswerMode, ClientSettings, Dialog, Value

Role = Literal["client", "server", "gateway"]
Method = Literal["register", "publish"]
#: The fields and the machines' states that procedures add to a record, as (name, JSON text), sorted by name.
Extra = tuple[tuple[str, str], ...]


def server_of(system: str) -> str:
    return f"server.{system}"


def gateway_of(system: str) -> str:
    return f"gateway.{system}"


class Place(Value, frozen=True):
    """Where a step happens. A client's `system` is its user's primary system."""

    role: Role
    system: str
    service: ServiceName = "mcptt"
    edition: Edition = "cr"
    #: Whether the systems hide their topology, so that servers talk through gateways.
    gateways: bool = True


class Device(Value, frozen=True):
    """A client, and how to reach it."""

    client_id: Identity
    public_id: Identity
    #: The neighbour that its request came from: the client itself or a SIP core.
    hop: str
    contact: str | None = None
    #: The upload of the key that protects its hop.
    csk: str | None = None
    #: Its other public identities.
    aliases: tuple[Identity, ...] = ()


class Publication(Value, frozen=True):
    entity_tag: str = ""
    answer_mode: AnswerMode | None = None
    profile_index: int | None = None
    affiliations: tuple[str, ...] = ()


class Binding(Value, frozen=True):
    device: Device
    #: Whether a REGISTER made it, so that it outlives its publication.
    registered: bool = False
    #: The UE's registration token, where resources are shared.
    ue: str | None = None
    publication: Publication | None = None


class Subscriber(Value, frozen=True):
    """A client that is told of each change in its user's settings."""

    device: Device
    #: Its `cseq` is that of the last NOTIFY.
    dialog: Dialog | None = None
    #: When the subscription runs out, in seconds since 1970. It is kept only beside a dialog.
    deadline: float | None = None
    #: The CSeq of the last SUBSCRIBE.
    received: int = 0

    @property
    def name(self) -> str:
        return self.dialog.name if self.dialog else self.device.public_id


class Mapping(Value, frozen=True, order=True):
    primary_id: Identity
    partner_id: Identity
    partner_system: str


class Pending(Value, frozen=True):
    """A migration REGISTER that waits for the primary's verdict."""

    transaction: str
    primary_id: Identity
    device: Device
    expires: int


class ServerRecord(Value, frozen=True, tag="server"):
    """`user_id` is the user's ID in this server's system. For a machine that is about groups, it is the group's."""

    user_id: Identity
    authorisation: str = "unauthorised"
    primary: str = "at-home"
    partner: str = "absent"
    bindings: tuple[Binding, ...] = ()
    mapping: Mapping | None = None
    #: As primary: partners that the user has left and that have not been told.
    former: tuple[Mapping, ...] = ()
    #: As partner: the clients whose migration was granted.
    migrants: tuple[Device, ...] = ()
    pending: Pending | None = None
    #: As partner: the primary ID in each request that it stopped waiting for, and whose verdict may still come.
    overdue: tuple[Identity, ...] = ()
    subscribers: tuple[Subscriber, ...] = ()
    extra: Extra = ()


class GatewayRecord(Value, frozen=True, tag="gateway"):
    """`user_id` is the user's primary ID."""

    user_id: Identity
    state: str = "idle"
    #: The transactions that wait for an answer from the next hop.
    waiting: tuple[str, ...] = ()
    extra: Extra = ()


class ClientRecord(Value, frozen=True, tag="client"):
    """`user_id` is the user's primary ID."""

    user_id: Identity
    client_id: Identity
    public_id: Identity
    contact: str
    #: How this client authorises.
    method: Method = "publish"
    state: str = "unauthorised"
    #: The system that serves it, or that it is asking.
    system: str | None = None
    profile_index: int | None = None
    entity_tag: str | None = None
    #: The request whose answer it waits for, and all its requests that have none yet.
    awaited: str | None = None
    unanswered: tuple[str, ...] = ()
    #: The system at which it has subscribed to the settings, the dialog, and what the last NOTIFY said.
    subscribed: str | None = None
    dialog: Dialog | None = None
    settings: tuple[ClientSettings, ...] | None = None
    extra: Extra = ()


Record = ServerRecord | GatewayRecord | ClientRecord
R = TypeVar("R", bound=Record)

#: The first five machines keep their states in fields of their own, which released proposals and state databases name.
#: A field at its default stands for the table's first state, whatever that is called. `Table.state_in` reads them all.
STATE_FIELDS: dict[Role, dict[str, str]] = {
    "client": {"client": "state"},
    "server": {
        "service-authorisation": "authorisation",
        "primary-server": "primary",
        "partner-server": "partner",
    },
    "gateway": {"gateway": "state"},
}
RECORD_TYPES: dict[Role, type[Record]] = {
    "client": ClientRecord,
    "server": ServerRecord,
    "gateway": GatewayRecord,
}
ROLE_OF: dict[str, Role] = {machine: role for role, fields in STATE_FIELDS.items() for machine in fields}
ROLE_OF_RECORD = {kind: role for role, kind in RECORD_TYPES.items()}


#: The fields of a server's record that have an item for each device.
PER_DEVICE = ("bindings", "migrants", "subscribers")


def without_identity(record: ServerRecord, public_id: str | None) -> ServerRecord:
    """The record with no binding or subscription of a public identity. None stands for every one."""
    bindings = tuple(one for one in record.bindings if public_id not in (None, one.device.public_id))
    subscribers = tuple(one for one in record.subscribers if public_id not in (None, one.device.public_id))
    return replace(record, bindings=bindings, subscribers=subscribers)


def with_extra(record: R, name: str, text: str | None) -> R:
    """The record with this entry in `extra`, or without one of that name."""
    others = [pair for pair in record.extra if pair[0] != name]
    return replace(record, extra=tuple(sorted(others if text is None else [*others, (name, text)])))


def states_of(record: Record) -> dict[str, str]:
    """A released name. `Model.states` also knows the machines that procedures add, and renamed states."""
    fields = STATE_FIELDS[ROLE_OF_RECORD[type(record)]]
    return {machine: getattr(record, field) for machine, field in fields.items()}
