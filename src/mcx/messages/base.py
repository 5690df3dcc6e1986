"""What the roles say to each other, free of SIP and XML and the same for every service.

Here are the messages of SIP itself, and the kinds from which each procedure derives its own. A tool tells requests
apart only by these kinds, and by what a request declares. A message's tag is the event that it fires in the tables.
"""

import re
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple, Self

from msgspec import Struct, convert

from mcx.identity import Identity

AnswerMode = Literal["automatic", "manual"]
#: Elements of an info body that no field holds, as (name, value), sorted by name.
Extras = tuple[tuple[str, str | bool | int], ...]
#: Why a request's protection fails. The last two are faults only on a hop that requires protection.
ProtectionFault = Literal["no-key", "wrong-key", "mixed", "bad-upload", "bad-signature", "unsigned", "clear"]
Header = tuple[str, str]
#: A media type, and the content.
BodyPart = tuple[str, bytes]

#: What a client asks for in a PUBLISH (7.2.1A): the largest value that Expires can hold.
FOR_EVER = 2**32 - 1
#: The lifetime of a registration or publication that names none (RFC 3261 10.2.1.1).
DEFAULT_EXPIRES = 3600
#: A response with one of these statuses must have one of these headers (RFC 3261 21.4, RFC 3329 2.3.1).
STATUS_HEADERS = {
    401: ("WWW-Authenticate",),
    405: ("Allow",),
    407: ("Proxy-Authenticate",),
    415: ("Accept", "Accept-Encoding", "Accept-Language"),
    420: ("Unsupported",),
    421: ("Require",),
    494: ("Security-Server",),
}


def _tag(class_name: str) -> str:
    return re.sub(r"(?<!^)(?=[A-Z])", "-", class_name).lower()


class Value(Struct, frozen=True, cache_hash=True, omit_defaults=True, forbid_unknown_fields=True):
    """Immutable and hashable, so that tools can cache steps and compare states."""


class _Tagged:
    """msgspec cannot list the messages, since any procedure may add one. For this type it asks `decode_request`."""

    __slots__ = ()


class _TaggedRequest(_Tagged):
    __slots__ = ()


class Message(Value, _Tagged, frozen=True, kw_only=True, tag=_tag):
    #: What a proposal adds, and what a gateway must pass on without knowing it.
    extras: Extras = ()

    @property
    def event(self) -> str:
        return str(self.__struct_config__.tag)

    @property
    def label(self) -> str:
        """A few words for an arrow."""
        return LABELS[self.event]

    @property
    def verdict(self) -> bool | None:
        """Whether it says yes or no to an earlier request. None if it answers none."""
        return None


class EventPackage(NamedTuple):
    """What the Event header names (RFC 6665 7), and the type of body that holds its state."""

    name: str
    media_type: str


#: Every request that has been defined, and its label, by the event that it fires.
REQUESTS: dict[str, type["Request"]] = {}
LABELS: dict[str, str] = {}


class Request(Message, _TaggedRequest, frozen=True, kw_only=True):
    """A class that gives itself a `LABEL` is a request. One that does not is a kind of request."""

    METHOD: ClassVar[str] = "MESSAGE"
    PACKAGE: ClassVar[EventPackage | None] = None
    #: A few words for an arrow, of which the first is the method.
    LABEL: ClassVar[str]
    #: The fields on which two implementations must agree. Tokens, contacts and lifetimes are each one's own.
    AGREED: ClassVar[tuple[str, ...]] = ()
    #: The entry in spec/findings.toml that lays down its form, if the standard does not.
    DECISION: ClassVar[str | None] = None
    #: Whether its answer waits for another server's verdict, and whether it asks for such a verdict.
    IS_HELD: ClassVar[bool] = False
    ASKS_VERDICT: ClassVar[bool] = False
    #: Whether it ends its client's binding if it is accepted.
    UNBINDS: ClassVar[bool] = False
    #: A field whose value one node makes up in a request, and another repeats in a later one on the same `topic`.
    ECHOED: ClassVar[str | None] = None

    def __init_subclass__(cls) -> None:
        if "LABEL" in vars(cls):
            REQUESTS[_tag(cls.__name__)], LABELS[_tag(cls.__name__)] = cls, cls.LABEL

    @property
    def method(self) -> str:
        return self.METHOD

    @property
    def topic(self) -> str:
        """What tells its dialog from others that the same two nodes have for its event package."""
        return ""

    @property
    def summary(self) -> str:
        """What it reports, in words that are the same whenever the state is."""
        return ""

    def owner(self) -> Identity | None:
        """The ID under which a server keeps the record that takes it. With None, `is_about` finds the record."""
        return None

    def user_ids(self) -> tuple[Identity, ...]:
        """The IDs that it shows to be one user's, the primary ID first. A token's ID is not among them."""
        return ()

    def is_about(self, record: Any) -> bool:
        """Whether it belongs to this record, among those of the users who are bound to its public identity."""
        return False

    def headers(self) -> list[Header]:
        """To write, beyond those that its kind has."""
        return []

    def bodies(self, service: Any) -> list[BodyPart]:
        """To write, beyond the info body that spec/messages.toml lays down."""
        return []


if TYPE_CHECKING:
    AnyMessage = Message
    AnyRequest = Request
else:
    #: The types of the fields that hold a message or a request, in a value that is stored.
    AnyMessage, AnyRequest = _Tagged, _TaggedRequest


def decode_request(_: type, stored: Any) -> Message:
    """The `dec_hook` with which msgspec reads an `AnyRequest` or an `AnyMessage`."""
    tag = stored.get("type") if isinstance(stored, dict) else None
    kind: type[Message] | None = Answer if tag == "answer" else REQUESTS.get(str(tag))
    if not kind:
        raise ValueError(f"no procedure has the request {tag!r}")
    return convert(stored, kind, dec_hook=decode_request)


class WithToken(Request, frozen=True, kw_only=True):
    """A request that shows an access token. Its owner is the user whom the token names."""

    if TYPE_CHECKING:
        public_id: Identity
        token: str
        client_id: Identity
        contact: str | None = None
        #: The upload of the key that protects it, in base64. It is no secret: only the server can open it.
        csk: str | None = None


class Authorising(WithToken, frozen=True, kw_only=True):
    """A request that binds its client if it is accepted."""

    if TYPE_CHECKING:
        #: Set by a registrar: the client's other public identities.
        aliases: tuple[Identity, ...] = ()


class Crossing(Request, frozen=True, kw_only=True):
    """A request between two servers, which gateways pass on."""

    #: Whether the server that takes it may pass it on to the user's clients.
    REACHES_CLIENT: ClassVar[bool] = False

    def ends(self) -> tuple[Identity, Identity]:
        """An ID in the system that sends it, and one in the system that it is for."""
        raise NotImplementedError

    def owner(self) -> Identity:
        return self.ends()[1]

    def owner_at_gateway(self) -> Identity:
        return self.ends()[0]

    def user_ids(self) -> tuple[Identity, ...]:
        return (self.owner_at_gateway(),)

    def relayed(self) -> Self:
        """As a gateway sends it on."""
        return self


class Settings(Value, frozen=True):
    """The poc-settings body."""

    answer_mode: AnswerMode | None = None
    profile_index: int | None = None
    #: A server takes its absence for false.
    multiplex_support: bool | None = None


class ClientSettings(Value, frozen=True):
    """One entity of a poc-settings body."""

    client_id: Identity
    settings: Settings = Settings()


class Dialog(Value, frozen=True, kw_only=True):
    """The SIP dialog of a subscription (RFC 3261 12), as the receiver of a request sees it."""

    call_id: str
    #: The URI and the tag of each end. The notifier has no tag before its first answer.
    subscriber: str
    subscriber_tag: str
    notifier: str
    notifier_tag: str = ""
    #: The URIs of the proxies that asked to stay on the path, nearest first.
    route: tuple[str, ...] = ()
    #: The `id` parameter of the Event header.
    event_id: str | None = None
    cseq: int = 0

    @property
    def name(self) -> str:
        """What tells it from the notifier's other dialogs."""
        return f"{self.call_id};{self.subscriber_tag}"


class Registering(Request, frozen=True, kw_only=True):
    """A REGISTER (RFC 3261 10)."""

    METHOD = "REGISTER"

    public_id: Identity


class Registration(Registering, frozen=True, kw_only=True):
    """What every REGISTER that asks for a registration has."""

    #: The client's own Contact URI, never the SIP core's.
    contact: str | None = None
    expires: int = DEFAULT_EXPIRES
    third_party: bool = False
    #: Whether the client's REGISTER had `Resource-Share: supported`.
    resource_share: bool = False
    #: `+g.3gpp.registration-token` in the Contact of the third-party REGISTER.
    registration_token: str | None = None


class PlainRegister(Registration, frozen=True, kw_only=True):
    """A REGISTER with no access token."""

    LABEL = "REGISTER"

    #: Set by a registrar: the bound client whose registration this is, on whatever contact it was before.
    client_id: Identity | None = None
    aliases: tuple[Identity, ...] = ()


class RegisterQuery(Registering, frozen=True, kw_only=True):
    """A REGISTER with no Contact."""

    LABEL = "REGISTER, query"


class Deregister(Registering, frozen=True, kw_only=True):
    """A REGISTER whose expiry is 0. With no `contact` it is for all of them."""

    LABEL = "REGISTER, expires 0"
    UNBINDS = True

    contact: str | None = None
    client_id: Identity | None = None
    #: Set by a registrar that still has other contacts for the public identity.
    others_remain: bool = False


class ServiceLeft(Deregister, frozen=True, kw_only=True):
    """A REGISTER whose contact has lost the service's feature tags (7.1). Only a registrar can tell."""

    LABEL = "REGISTER without the service"


class Publishing(Request, frozen=True, kw_only=True):
    """A PUBLISH (RFC 3903). Each has the fields `if_match` and, unless it can only remove, `expires`."""

    METHOD = "PUBLISH"
    #: Whether its publication is the one that a client's binding may hang on.
    HOLDS_BINDING: ClassVar[bool] = True

    public_id: Identity
    if TYPE_CHECKING:
        if_match: str | None = None

    @property
    def lifetime(self) -> int:
        """What it asks for. With 0 it removes the publication."""
        return getattr(self, "expires", 0)


class Subscription(Request, frozen=True, kw_only=True):
    """A SUBSCRIBE (RFC 6665). Tools that search the states leave `dialog` out."""

    METHOD = "SUBSCRIBE"
    #: Whether it is sent inside the dialog, and does not start one.
    IN_DIALOG: ClassVar[bool] = False
    #: What follows the sender's address in its Contact URI, if it has no `contact`.
    CONTACT_PARAMETERS: ClassVar[str] = ""

    public_id: Identity
    contact: str | None = None
    expires: int = FOR_EVER
    dialog: Dialog | None = None

    @property
    def name(self) -> str:
        """What tells its subscription from the notifier's others."""
        return self.dialog.name if self.dialog else self.topic or self.public_id

    def refusal(self, record: Any) -> "Answer | None":
        """What SIP itself answers, given the dialog that this record holds (RFC 3261 12.2.2)."""
        return None


class Notification(Request, frozen=True, kw_only=True):
    """A NOTIFY (RFC 6665)."""

    METHOD = "NOTIFY"

    #: How long the subscription has left.
    expires: int | None = None
    #: Why the subscription is over, in the words of RFC 6665 4.1.3. It is "" if no reason is given.
    ended: str | None = None
    dialog: Dialog | None = None

    def in_place_of(self, earlier: Self) -> Self | None:
        """The two as one, if it is up to a notifier whether it shows the state that was between them."""
        return None


class KeyDownload(Request, frozen=True, kw_only=True):
    """A MESSAGE in which a server replaces the client's key (7.3.7)."""

    LABEL = "MESSAGE key download"

    #: Who signed the new key, if that could be checked.
    signer: Identity | None = None


class ListedMessage(Request, frozen=True, kw_only=True):
    """A SIP MESSAGE of a kind that the standard lists and whose procedure is outside the model."""

    LABEL = "MESSAGE of another kind"

    kind: str


class UnlistedRequest(Request, frozen=True, kw_only=True):
    """A SIP MESSAGE of no listed kind. A request that is not for the receiving role fires the same event."""

    LABEL = "MESSAGE of no listed kind"


class Unusable(Request, frozen=True, kw_only=True):
    """What stands for a request that cannot be read."""

    method: str

    @property
    def label(self) -> str:
        return f"{self.method}, {self.event}"


class Undecryptable(Unusable, frozen=True, kw_only=True):
    """A request whose protection fails. `mixed`: only one of token and client ID is encrypted."""

    cause: ProtectionFault


class Invalid(Unusable, frozen=True, kw_only=True):
    """A request that failed validation, or lacks what its procedure needs."""

    reason: str


class Answer(Message, frozen=True, kw_only=True):
    """A final SIP response."""

    status: int
    #: The code in the Warning header's text (4.4).
    warning: int | None = None
    multiple_devices: bool = False
    entity_tag: str | None = None
    expires: int | None = None
    #: Set by a registrar: every contact of the public identity, with the seconds that it has left.
    contacts: tuple[tuple[str, int], ...] | None = None
    #: The warn-code and text of each warning that `warning` does not give whole, as when its code is not in our table.
    other_warnings: tuple[tuple[str, str], ...] = ()
    #: Of a response that was received: those of `STATUS_HEADERS` that it has, and its Retry-After.
    headers: tuple[Header, ...] = ()

    @property
    def accepted(self) -> bool:
        return 200 <= self.status < 300

    @property
    def event(self) -> str:
        return "accepted" if self.accepted else "refused"

    @property
    def label(self) -> str:
        return answer_label(self.status, self.warning) + ", multiple devices" * self.multiple_devices

    @property
    def verdict(self) -> bool:
        return self.accepted


def answer_label(status: int, warning: int | None) -> str:
    return f"{status}, warning {warning}" if warning else str(status)


REQUESTS.update({"undecryptable": Undecryptable, "invalid": Invalid})
