"""What the roles say to each other, free of SIP and XML and the same for every service.

A message's tag is the name of the event that it fires in the tables.
"""

import re
from typing import Literal

from msgspec import Struct

AnswerMode = Literal["automatic", "manual"]

#: What a client asks for in a PUBLISH (7.2.1A): the largest value that Expires can hold.
FOR_EVER = 2**32 - 1
#: The lifetime of a registration or publication that names none (RFC 3261 10.2.1.1).
DEFAULT_EXPIRES = 3600


def _tag(class_name: str) -> str:
    return re.sub(r"(?<!^)(?=[A-Z])", "-", class_name).lower()


class Value(Struct, frozen=True, cache_hash=True, omit_defaults=True, forbid_unknown_fields=True):
    """Immutable and hashable, so that tools can cache steps and compare states."""


class Message(Value, frozen=True, tag=_tag):
    @property
    def event(self) -> str:
        return str(self.__struct_config__.tag)


class Settings(Value, frozen=True):
    """The poc-settings body."""

    answer_mode: AnswerMode | None = None
    profile_index: int | None = None


class Registration(Message, frozen=True, kw_only=True):
    """What every REGISTER that asks for a registration has."""

    public_id: str
    #: The client's own Contact URI, never the SIP core's.
    contact: str | None = None
    expires: int = DEFAULT_EXPIRES
    third_party: bool = False
    #: Whether the client's REGISTER had `Resource-Share: supported`.
    resource_share: bool = False
    #: `+g.3gpp.registration-token` in the Contact of the third-party REGISTER.
    registration_token: str | None = None


class Register(Registration, frozen=True, kw_only=True):
    """A REGISTER for service authorisation (7.3.2)."""

    token: str
    client_id: str


class MigrationRegister(Registration, frozen=True, kw_only=True):
    """A REGISTER that asks a partner system to let the user migrate (7A.1)."""

    token: str
    client_id: str
    primary_id: str
    partner_id: str | None = None
    profile_index: int


class PlainRegister(Registration, frozen=True, kw_only=True):
    """A REGISTER with no access token."""


class RegisterQuery(Message, frozen=True, kw_only=True):
    """A REGISTER with no Contact."""

    public_id: str


class Deregister(Message, frozen=True, kw_only=True):
    """A REGISTER whose expiry is 0. With no `contact` it is for all of them."""

    public_id: str
    contact: str | None = None
    client_id: str | None = None


class Publish(Message, frozen=True, kw_only=True):
    """A PUBLISH for service authorisation and service settings (7.3.3)."""

    public_id: str
    token: str
    client_id: str
    settings: Settings = Settings()
    expires: int = FOR_EVER
    if_match: str | None = None


class PublishSettings(Message, frozen=True, kw_only=True):
    """A PUBLISH with settings but no token (7.3.4)."""

    public_id: str
    user_id: str | None = None
    client_id: str | None = None
    settings: Settings = Settings()
    expires: int = FOR_EVER
    if_match: str | None = None


class PublishRefresh(Message, frozen=True, kw_only=True):
    """A PUBLISH with no body, which only prolongs a publication (RFC 3903 4.3)."""

    public_id: str
    if_match: str
    expires: int = FOR_EVER


class PublishRemoval(Message, frozen=True, kw_only=True):
    """A PUBLISH with `Expires: 0`: the client logs off (7.3.5). It has an entity tag, a body or both."""

    public_id: str
    if_match: str | None = None
    user_id: str | None = None
    client_id: str | None = None


class Migration(Message, frozen=True, kw_only=True):
    """What every SIP MESSAGE of clause 7A has: the user's ID in each of the two systems."""

    primary_id: str
    partner_id: str


class MigrationRequest(Migration, frozen=True, kw_only=True):
    """The partner asks the primary whether the user may migrate (7A.6.1)."""

    profile_index: int


class MigrationResponse(Migration, frozen=True, kw_only=True):
    """The primary's verdict, in a MESSAGE of its own (7A.3.5)."""

    granted: bool


class NotifyRequest(Migration, frozen=True, kw_only=True):
    """The partner tells the primary that it now serves the visitor. Only the `published` edition has it."""


class Deauthorisation(Migration, frozen=True, kw_only=True):
    """The primary ends a migration (7A.6.2), and the partner passes it to the client (7A.3.6)."""


class ListedMessage(Message, frozen=True, kw_only=True):
    """A SIP MESSAGE of a kind that the standard lists and whose procedure is outside the model."""

    kind: str


class UnlistedRequest(Message, frozen=True, kw_only=True):
    """A SIP MESSAGE of no listed kind. A request that is not for the receiving role fires the same event."""


class Undecryptable(Message, frozen=True, kw_only=True):
    """A request whose protected content cannot be read. `mixed`: only one of token and client ID is encrypted."""

    method: str
    cause: Literal["no-key", "wrong-key", "mixed"]


class Invalid(Message, frozen=True, kw_only=True):
    """A request that failed validation, or lacks what its procedure needs."""

    method: str
    reason: str


class Answer(Message, frozen=True, kw_only=True):
    """A final SIP response."""

    status: int
    #: The code in the Warning header's text (4.4).
    warning: int | None = None
    multiple_devices: bool = False
    entity_tag: str | None = None
    expires: int | None = None

    @property
    def accepted(self) -> bool:
        return 200 <= self.status < 300

    @property
    def event(self) -> str:
        return "accepted" if self.accepted else "refused"


Request = (
    Register
    | MigrationRegister
    | PlainRegister
    | RegisterQuery
    | Deregister
    | Publish
    | PublishSettings
    | PublishRefresh
    | PublishRemoval
    | MigrationRequest
    | MigrationResponse
    | NotifyRequest
    | Deauthorisation
    | ListedMessage
    | UnlistedRequest
    | Undecryptable
    | Invalid
)
