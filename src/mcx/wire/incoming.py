"""What a procedure's reader is given, and how it makes itself known."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from mcx.catalog.clauses import clause_finding
from mcx.catalog.contents import Contents, contents
from mcx.catalog.services import SERVICES, ServiceName
from mcx.identity import Identity
from mcx.messages.base import (
    DEFAULT_EXPIRES,
    FOR_EVER,
    Crossing,
    EventPackage,
    Invalid,
    Request,
    Undecryptable,
    WithToken,
)
from mcx.messages.finding import Finding
from mcx.sip.message import SipMessage
from mcx.sip.values import parse_number
from mcx.wire.bodies import Bodies, InfoBody
from mcx.wire.dialogs import read_dialog, read_state
from mcx.wire.fields import extras_of, fields_of, missing_elements
from mcx.wire.protection.verifying import Failure
from mcx.wire.registration import contact_update, public_identity
from mcx.wire.tags import REGISTRATION_TOKEN, named_services


class Incoming:
    """A request whose SIP and bodies have been read, on its way to becoming a typed message."""

    def __init__(self, sip: SipMessage, bodies: Bodies, origin: SipMessage) -> None:
        self.sip = sip
        #: Those of the client's own REGISTER, if `sip` is a third-party REGISTER that holds one.
        self.bodies = bodies
        #: The request as the client sent it: the one inside a third-party REGISTER, else `sip` itself.
        self.origin = origin
        self.contact_update = contact_update(sip, origin, bodies) if sip.method == "REGISTER" else None
        #: The service for which it is being read, and that service's info body. A REGISTER may be for several.
        self.service: ServiceName | None = None
        self.info: InfoBody | None = None

    def services(self) -> Sequence[ServiceName | None]:
        return list(self.bodies.infos) or named_services(self.origin) or [None]

    def for_service(self, service: ServiceName | None) -> "Incoming":
        self.service, self.info = service, self.bodies.infos.get(service) if service else None
        return self

    def has(self, element: str) -> bool:
        """Whether the info body has the element, in which X stands for the service."""
        return self.info is not None and self.info.has(element)

    @property
    def public_id(self) -> Identity:
        return public_identity(self.sip)

    @property
    def lifetime(self) -> int:
        expires = parse_number(self.sip.header("expires"))
        return DEFAULT_EXPIRES if expires is None else min(expires, FOR_EVER)

    def registration(self) -> dict[str, Any]:
        """The fields of a `Registration`."""
        update = self.contact_update
        assert update
        # Of several, the client's is the one with the service's feature tags, and then the one that lasts longest.
        lasting = (contact for contact in update.contacts if contact.expires)
        own = max(lasting, key=lambda contact: (self.service in contact.services, contact.expires))
        core = self.sip.address("contact") if update.third_party else None
        return {
            "public_id": update.public_id,
            "contact": own.uri,
            "expires": own.expires,
            "third_party": update.third_party,
            "resource_share": "supported" in map(str.lower, self.origin.headers("resource-share")),
            "registration_token": core.parameters.get(REGISTRATION_TOKEN) if core else None,
        }

    def subscription(self) -> dict[str, Any]:
        """The fields of a `Subscription`."""
        contact = self.sip.address("contact")
        return {
            "public_id": self.public_id,
            "contact": contact.uri if contact else None,
            "expires": self.lifetime,
            "dialog": read_dialog(self.sip),
        }

    def notification(self) -> dict[str, Any]:
        """The fields of a `Notification`."""
        expires, ended = read_state(self.sip)
        return {"expires": expires, "ended": ended, "dialog": read_dialog(self.sip)}

    def build(self, kind: type[Request], **given: Any) -> Request:
        """The message with these fields and those in its info body, or what stands in its place."""
        body, listed = self.info, contents().lookup(str(kind.__struct_config__.tag))
        if listed and listed.required and body is None:
            return self.refuse_for_lack(kind, "info body")
        if body is None or listed is None:
            return kind(**given)
        fields = fields_of(listed, body)
        is_whole = fields.keys() >= listed.required.keys()
        if not is_whole and (missing := missing_elements(listed.event, body)):
            return self.refuse(missing)
        if body.info.encrypted and (cause := _why_undecryptable(kind, listed, body)):
            return Undecryptable(method=self.sip.method, cause=cause)
        if not is_whole:
            return Invalid(method=self.sip.method, reason=f"a value in this {listed.title} cannot be read")
        return kind(**fields, **given, extras=extras_of(listed, body, issubclass(kind, Crossing)))

    def refuse(self, findings: list[Finding]) -> Invalid:
        self.bodies.findings += findings
        return Invalid(method=self.sip.method, reason=findings[0].message)

    def refuse_for_lack(self, kind: type[Request], body: str) -> Invalid:
        """Names the body that this kind of request lacks, and whatever its info body lacks too."""
        listed = contents()[str(kind.__struct_config__.tag)]
        problem = f"this {listed.title} has no {body}; add one"
        lacks = clause_finding(
            "body-missing", listed.clause, self.service or SERVICES[0], problem, self.sip.line
        )
        return self.refuse([lacks, *(missing_elements(listed.event, self.info) if self.info else ())])


def _why_undecryptable(kind: type[Request], listed: Contents, body: InfoBody) -> Failure | None:
    if body.info.mixed and (issubclass(kind, WithToken) or "settings" in kind.__struct_fields__):
        return "mixed"
    elements = (*listed.required.values(), *listed.optional.values(), *listed.fallback.values())
    return next(filter(None, (body.info.unread.get(body.name(element)) for element in elements)), None)


Read = Callable[[Incoming], Request | None]


@dataclass(frozen=True)
class Reader:
    method: str
    package: EventPackage | None
    first: bool
    read: Read


def reads(method: str, package: EventPackage | None = None, first: bool = False) -> Callable[[Read], Reader]:
    """Declares a function that gives the message in such a request, or None to leave it to the other readers.

    With `first` it is asked before those without, as it must be if it takes only some of another's requests.
    """
    return lambda read: Reader(method, package, first, read)
