"""The one way from bytes to the messages that machines take. Bad input gives findings, never an exception."""

import re
from collections.abc import Mapping
from types import MappingProxyType
from typing import Literal

from msgspec import Struct
from msgspec.structs import replace

from mcx.catalog.kinds import Kind
from mcx.catalog.services import Edition, ServiceName
from mcx.identity import host_of, identity
from mcx.messages.base import STATUS_HEADERS, Answer, Invalid, Settings, Undecryptable, UnlistedRequest
from mcx.messages.finding import Finding
from mcx.registry import BUILTIN, Registry
from mcx.security.keyring import Keys
from mcx.sip.faults import SipError, quote, rfc_finding
from mcx.sip.message import SipMessage, salvage_sip
from mcx.sip.mime import MESSAGE_SIP, Part, PartReader
from mcx.sip.syntax import check_headers
from mcx.sip.values import bare, parse_address, parse_number
from mcx.wire.bodies import CLEAR, Bodies
from mcx.wire.incoming import Incoming
from mcx.wire.inspection import WITH_EVENT, Unsupported
from mcx.wire.interpreting import Addressed, event_packages, interpret, message_kinds, unlisted_findings
from mcx.wire.protection.verifying import Verified
from mcx.wire.registration import ContactUpdate, with_implicit_set
from mcx.wire.tags import named_services
from mcx.wire.warnings import other_warnings, read_warning
from mcx.wire.xml.info import Info

NO_KEYS: Mapping[str, bytes] = MappingProxyType({})
_IP_HOST = re.compile(r"[0-9.]+|\[.*\]")


class Reading(Struct, frozen=True):
    #: None if there was not even a start line.
    sip: SipMessage | None
    #: The info bodies; for a third-party REGISTER, those of the client's request inside it.
    bodies: tuple[Info, ...] = ()
    #: Every kind that a MESSAGE fits.
    kinds: tuple[Kind, ...] = ()
    #: In the order of their lines.
    findings: tuple[Finding, ...] = ()
    #: Each message with its service, or with None if nothing names one. There is none for a provisional
    #: response, or for a sound request that no machine takes, such as an INVITE: see `inspection`.
    messages: tuple[Addressed, ...] = ()
    #: The poc-settings body.
    settings: Settings | None = None
    #: The client's own request, inside a third-party REGISTER.
    inner: SipMessage | None = None
    #: The root element of an XML document that came with no message around it.
    root: str | None = None
    #: For a third-party REGISTER, that of the client's request.
    protection: Verified = CLEAR[False, False]
    #: Why a server answers 415 or 489, which it does before it looks at `messages` (RFC 3261 8.2.3).
    unsupported: Unsupported | None = None
    #: What a REGISTER asks of the registrar.
    contact_update: ContactUpdate | None = None
    #: The parts that no reader has looked into.
    unread: tuple[Part, ...] = ()

    @property
    def valid(self) -> bool:
        return all(finding.severity != "error" for finding in self.findings)

    @property
    def edition(self) -> Edition | None:
        """None where the two editions are written alike."""
        return next((body.edition for body in self.bodies if body.edition), None)

    @property
    def is_mc(self) -> bool:
        """Whether this is Mission Critical traffic. A response often shows that only by its request."""
        if self.bodies or self.kinds or (self.sip and named_services(self.inner or self.sip)):
            return True
        # The answers in one response differ only in what their bodies say.
        first = self.messages[0][1] if self.messages else None
        return isinstance(first, Answer) and bool(first.warning)


def read(
    data: bytes | SipMessage,
    keys: Keys = NO_KEYS,
    function: str | None = None,
    service: ServiceName | None = None,
    procedures: Registry = BUILTIN,
) -> Reading:
    """Reads and validates one SIP message, as it is on the wire.

    A keyring learns the keys that the message uploads.
    `function` is the one that receives a MESSAGE, and narrows its kinds.
    `service` is that of the request which a response answers, if the caller knows it. A response gives its
    `Answer` even when it is not valid, since it ends its transaction all the same.
    `procedures` are a model's, if its proposal may have added requests.
    """
    sip = None
    findings: list[Finding] = []
    try:
        sip = data if isinstance(data, SipMessage) else salvage_sip(data)
        findings = check_headers(sip)
        if sip.status:
            return _response(sip, keys, service, findings)
        return _request(sip, keys, function, findings, procedures)
    except SipError as error:
        findings.append(error.finding)
    if sip and sip.status:
        return Reading(sip, findings=in_order(findings), messages=_answers(sip, None, service, []))
    refused = Invalid(method=sip.method if sip else "", reason=findings[-1].message)
    return Reading(sip, findings=in_order(findings), messages=((None, refused),))


def in_order(findings: list[Finding]) -> tuple[Finding, ...]:
    return tuple(sorted(dict.fromkeys(findings), key=lambda finding: finding.line or 0)) if findings else ()


def _response(sip: SipMessage, keys: Keys, service: ServiceName | None, findings: list[Finding]) -> Reading:
    bodies = Bodies(PartReader(findings).read(sip), keys, findings, sip) if sip.body else None
    answers = _answers(sip, bodies, service, findings)
    if bodies is None:
        return Reading(sip, (), (), in_order(findings), answers)
    infos = tuple(body.info for body in bodies.infos.values())
    return Reading(
        sip, infos, (), in_order(findings), answers, protection=bodies.protection, unread=tuple(bodies.unread)
    )


def _answers(
    sip: SipMessage, bodies: Bodies | None, service: ServiceName | None, findings: list[Finding]
) -> tuple[Addressed, ...]:
    warning, fields = None, sip.fields
    for index, value in enumerate(fields["warning"]) if "warning" in fields else ():
        code, found = read_warning(value, service, sip.method)
        findings += [replace(finding, line=sip.line_of("warning", index)) for finding in found]
        warning = warning or code
    if sip.status < 200:
        return ()
    entity_tag = fields["sip-etag"][0] if "sip-etag" in fields else None
    answer = Answer(status=sip.status, warning=warning, entity_tag=entity_tag, expires=_granted(sip))
    if sip.status >= 300 or "warning" in fields:
        names = (*STATUS_HEADERS.get(sip.status, ()), "Retry-After")
        others = (one for value in fields.get("warning", ()) for one in other_warnings(value, service))
        headers = ((name, value) for name in names for value in fields.get(name.lower(), ()))
        answer = replace(answer, other_warnings=tuple(others), headers=tuple(headers))
    if bodies is None or not bodies.infos:
        return ((service, answer),)
    return tuple(
        (name, replace(answer, multiple_devices=body.info.get("multiple-devices-ind") is True))
        for name, body in bodies.infos.items()
    )


def _granted(response: SipMessage) -> int | None:
    if response.status == 423:
        return parse_number(response.header("min-expires"))
    # Among several bindings, a response alone does not show which is the client's.
    if response.method == "REGISTER" and len(contacts := response.headers("contact")) == 1:
        contact = parse_address(contacts[0])
        if contact and (own := parse_number(contact.expires)) is not None:
            return own
    return parse_number(response.header("expires"))


def _request(
    sip: SipMessage, keys: Keys, function: str | None, findings: list[Finding], procedures: Registry
) -> Reading:
    reader = PartReader(findings)
    outer_parts = parts = reader.read(sip)
    inner = None
    if sip.method == "REGISTER" and (wrapped := _wrapped_register(parts, findings)):
        inner, part = wrapped
        findings += check_headers(inner)
        parts = reader.read(inner, part.depth + 1)
    sound = not (findings and _first_error(findings))
    bodies = Bodies(parts, keys, findings, inner or sip, procedures)
    request = Incoming(sip, bodies, inner or sip)
    kinds = message_kinds(request, function) if sip.method == "MESSAGE" else []
    messages = interpret(request, kinds, procedures)
    is_other_event = not messages and sip.method in WITH_EVENT
    if reader.unknown_encoding:
        # What seems to be missing may be in the content that could not be decoded.
        findings[:] = [finding for finding in findings if finding.rule != "body-missing"]
    fault = bodies.protection.fault
    if sound and (fault == "bad-upload" or fault == "bad-signature"):
        messages = [(name, Undecryptable(method=sip.method, cause=fault)) for name in request.services()]
    elif findings and (error := _first_error(findings)):
        # A failed decryption has an answer of its own (7.3.3 step 3), so it is not counted as invalid.
        undecryptable = (message for _, message in messages if sound and isinstance(message, Undecryptable))
        refused = next(undecryptable, None) or Invalid(method=sip.method, reason=error.message)
        # One request has one answer, so a fault in one service's body refuses them all.
        messages = [(name, refused) for name in request.services()]
    elif messages and isinstance(messages[0][1], UnlistedRequest):
        # These come last, because the text answers an unlisted kind with 403 whatever it lacks.
        unlisted = unlisted_findings(request, function)
        # The lists bind a server, and leave out most of what it sends to a client.
        exempt = function is None and _is_for_a_client(request)
        findings += [found for found in unlisted if not (exempt and found.rule == "kind-unlisted")]
    unsupported: Unsupported | None = "event" if is_other_event else "encoding"
    if not (is_other_event or reader.unknown_encoding):
        unsupported = _unsupported_type(request, procedures)
    return Reading(
        sip,
        tuple([body.info for body in bodies.infos.values()]),
        tuple([kind for _, kind in kinds]),
        in_order(findings),
        tuple(messages),
        bodies.settings,
        inner,
        None,
        bodies.protection,
        unsupported,
        request.contact_update and with_implicit_set(request.contact_update, sip, outer_parts),
        tuple(bodies.unread),
    )


def _unsupported_type(request: Incoming, procedures: Registry) -> Literal["type"] | None:
    """Not for a MESSAGE of an unlisted kind, or a request for another event: each has an answer of its own."""
    if (part := request.bodies.unsupported) is None:
        return None
    sip, findings = request.sip, request.bodies.findings
    if not (sip.method == "REGISTER" or bare(sip.header("event")) in event_packages(procedures)):
        return None
    if request.services()[0] and not any(found.rule == "content-type" for found in findings):
        problem = (
            f"a server that does not know the type {quote(part.media_type)} answers 415; "
            "remove the body, or give it a Content-Disposition with handling=optional"
        )
        findings.append(rfc_finding("content-type", "RFC 3261 8.2.3", problem, part.line, "warning"))
    return "type"


def _is_for_a_client(request: Incoming) -> bool:
    """Whether a MESSAGE is on its way to a user, and not to a server's public service identity."""
    sip, to = request.sip, request.sip.identity("to")
    if any(
        identity(str(body.info.get("X-request-uri"))) == identity(to or "")
        for body in request.bodies.infos.values()
    ):
        return True
    # The SIP core puts the user's contact in the Request-URI, and the address that was called in a header.
    called = sip.identity("p-called-party-id") or to or sip.uri
    return identity(called) != identity(sip.uri) and bool(
        _IP_HOST.fullmatch(host_of(sip.uri) or "") or "p-called-party-id" in sip.fields
    )


def _wrapped_register(parts: list[Part], findings: list[Finding]) -> tuple[SipMessage, Part] | None:
    """The client's request in a third-party REGISTER. The core may put its own response beside it."""
    for part in parts:
        if part.media_type == MESSAGE_SIP:
            try:
                inner = salvage_sip(part.data, part.line)
            except SipError as error:
                findings.append(error.finding)
            else:
                if inner.is_request and inner.method == "REGISTER":
                    return inner, part
    return None


def _first_error(findings: list[Finding]) -> Finding | None:
    return next((finding for finding in findings if finding.severity == "error"), None)
