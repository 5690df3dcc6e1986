"""Turns the machines' messages into SIP requests and responses."""

import re
import time
from collections.abc import Iterable, Iterator, Sequence
from typing import Literal

from msgspec import Struct
from msgspec.structs import replace

from mcx.catalog.services import Edition, ServiceName, services
from mcx.errors import InputError
from mcx.identity import identity
from mcx.messages.base import (
    FOR_EVER,
    Answer,
    BodyPart,
    Deregister,
    EventPackage,
    Header,
    KeyDownload,
    Message,
    Notification,
    PlainRegister,
    Publishing,
    Registering,
    Registration,
    Request,
    ServiceLeft,
    Settings,
    Subscription,
    Undecryptable,
    Unusable,
)
from mcx.security.keys import Key, Protection
from mcx.sip.faults import quote
from mcx.sip.message import SipMessage, parse_sip
from mcx.sip.mime import MESSAGE_SIP, join_parts
from mcx.sip.values import is_uri, parse_address, parse_via, split_list
from mcx.wire import samples
from mcx.wire.bodies import SERVICE_INFO_TYPE, SETTINGS_TYPE
from mcx.wire.dialogs import notifier_tag, read_dialog, write_state
from mcx.wire.fields import elements_of
from mcx.wire.protection.protecting import protect
from mcx.wire.protection.verifying import MIKEY_TYPE
from mcx.wire.registration import contacts_of, requested_expiry
from mcx.wire.tags import REGISTRATION_TOKEN, accept_contacts, contact_tags
from mcx.wire.warnings import write_warnings
from mcx.wire.xml.info_writer import write_info
from mcx.wire.xml.settings import write_settings

#: How a third-party REGISTER holds the client's: as its body, or as a part beside another. With "none" the
#: client's own comes straight to the server.
Wrapping = Literal["bare", "multipart", "none"]

# RFC 3261 21, RFC 3903 11.2.1 and RFC 6665 8.3.
_REASONS = {
    100: "Trying", 200: "OK", 202: "Accepted", 400: "Bad Request", 401: "Unauthorized", 403: "Forbidden",
    407: "Proxy Authentication Required",
    404: "Not Found", 405: "Method Not Allowed", 406: "Not Acceptable", 408: "Request Timeout",
    412: "Conditional Request Failed", 488: "Not Acceptable Here",
    413: "Request Entity Too Large", 415: "Unsupported Media Type", 416: "Unsupported URI Scheme",
    420: "Bad Extension", 423: "Interval Too Brief", 480: "Temporarily Unavailable",
    481: "Call/Transaction Does Not Exist", 482: "Loop Detected", 483: "Too Many Hops", 486: "Busy Here",
    487: "Request Terminated", 489: "Bad Event", 491: "Request Pending", 500: "Server Internal Error",
    501: "Not Implemented", 502: "Bad Gateway", 503: "Service Unavailable", 504: "Server Time-out",
    505: "Version Not Supported", 513: "Message Too Large",
}  # fmt: skip
_CLASS_REASONS = (
    "Provisional",
    "Successful",
    "Redirection",
    "Request Failure",
    "Server Failure",
    "Global Failure",
)
_SERVICE_INFO = b'<ims-3gpp version="1"><service-info>mc</service-info></ims-3gpp>'
_VIA_SOURCE = re.compile(r"\s*;\s*(?:received|rport)\s*(?:=[^;]*)?(?=;|$)", re.IGNORECASE)


class Envelope(Struct, frozen=True):
    """What SIP needs around a message. A REGISTER's To and From are the message's own public identity."""

    uri: str
    sender: str
    recipient: str
    #: The protocol and the sender's address, such as "SIP/2.0/UDP host:5060".
    via: str
    branch: str
    call_id: str
    tag: str
    cseq: int = 1
    #: The P-Asserted-Identity, which only a node inside the trust domain adds.
    asserted: str | None = None
    max_forwards: int = 70
    #: The recipient's tag, inside a dialog.
    to_tag: str | None = None

    @property
    def contact(self) -> str:
        """A URI for the address in the Via."""
        sent_protocol, _, address = self.via.rpartition(" ")
        transport = sent_protocol.rpartition("/")[2].lower()
        return f"sip:{address}" if transport == "udp" else f"sip:{address};transport={transport}"


def reason_phrase(status: int) -> str:
    return _REASONS.get(status) or _CLASS_REASONS[status // 100 - 1]


def write_request(
    messages: Sequence[tuple[ServiceName, Message]],
    envelope: Envelope,
    edition: Edition,
    key: Key | Protection | None = None,
) -> bytes:
    """The request that `read` gives these messages for. Only a REGISTER carries more than one.

    A message that stands for many requests, such as `Invalid`, is written as one sample of them. A
    registration with no contact gets the address in the Via, since without one it would be a query.
    """
    service, first = messages[0]
    assert isinstance(first, Request)
    protection, method = _protection(key), first.method
    parts = [part for name, message in messages for part in _parts(name, message, edition)]
    if isinstance(first, KeyDownload) and protection and protection.upload:
        parts.append((MIKEY_TYPE, protection.upload))
    if method == "REGISTER":
        clear = _register(messages, envelope, parts)
    else:
        headers = [*_headers(service, first, envelope), *first.headers()]
        clear = _request(method, _in_dialog(first, envelope), headers, parts)
    return protect(clear, protection, first.cause if isinstance(first, Undecryptable) else None)


def _protection(key: Key | Protection | None) -> Protection | None:
    return Protection(key) if isinstance(key, Key) else key


def _parts(service: ServiceName, message: Message, edition: Edition) -> list[BodyPart]:
    info = samples.info_body(service, message, edition)
    if info is None and ((values := elements_of(message, service, edition)) or message.extras):
        info = write_info(service, edition, values, extras=message.extras)
    parts = [(services()[service].info_media_type, info)] if info else []
    if isinstance(message, Unusable) and message.method == "PUBLISH":
        parts.append((SETTINGS_TYPE, write_settings(samples.CLIENT_ID, Settings())))
    return parts + (message.bodies(service) if isinstance(message, Request) else [])


def _headers(service: ServiceName, request: Request, envelope: Envelope) -> Iterator[Header]:
    """Those that its kind has. A request that stands for many is written as one for the settings."""
    package, method = request.PACKAGE or samples.PACKAGE, request.method
    yield "P-Asserted-Service" if envelope.asserted else "P-Preferred-Service", services()[service].icsi
    if method == "MESSAGE":
        yield from (("Accept-Contact", value) for value in accept_contacts(service))
    elif isinstance(request, Subscription | Notification):
        parameters = request.CONTACT_PARAMETERS if isinstance(request, Subscription) else ""
        yield from _dialog_headers(request, package, envelope.contact + parameters)
    elif method == "PUBLISH":
        yield "Event", package.name
        yield "Expires", str(request.lifetime if isinstance(request, Publishing) else FOR_EVER)
    if isinstance(request, Publishing) and request.if_match is not None:
        yield "SIP-If-Match", request.if_match
    if isinstance(request, Publishing | Subscription) and not envelope.asserted:
        yield "P-Preferred-Identity", _address(request.public_id)


def _dialog_headers(
    request: Subscription | Notification, package: EventPackage, own: str
) -> Iterator[Header]:
    dialog = request.dialog
    yield from (("Route", _address(proxy)) for proxy in (dialog.route if dialog else ()))
    yield "Contact", _address((isinstance(request, Subscription) and request.contact) or own)
    yield "Event", f"{package.name};id={dialog.event_id}" if dialog and dialog.event_id else package.name
    if isinstance(request, Notification):
        yield "Subscription-State", write_state(request)
    else:
        yield from (("Accept", package.media_type), ("Expires", str(request.expires)))


def _in_dialog(message: Message, envelope: Envelope) -> Envelope:
    if not (isinstance(message, Subscription | Notification) and (dialog := message.dialog)):
        return envelope
    ends = [(dialog.subscriber, dialog.subscriber_tag), (dialog.notifier, notifier_tag(dialog))]
    (sender, tag), (recipient, to_tag) = ends if isinstance(message, Subscription) else reversed(ends)
    starts_it = isinstance(message, Subscription) and not message.IN_DIALOG
    envelope = replace(envelope, sender=sender, tag=tag, call_id=dialog.call_id, cseq=dialog.cseq)
    return replace(envelope, recipient=recipient, to_tag=None if starts_it else to_tag)


def _register(
    messages: Sequence[tuple[ServiceName, Message]], envelope: Envelope, parts: list[BodyPart]
) -> bytes:
    first = messages[0][1]
    if not isinstance(first, Registering):
        first = PlainRegister(public_id=identity(envelope.sender))
    elif isinstance(first, ServiceLeft):
        first, parts = PlainRegister(public_id=first.public_id, contact=first.contact), []
    tags = contact_tags(*(name for name, message in messages if not isinstance(message, ServiceLeft)))
    headers: list[Header] = []
    if isinstance(first, Deregister):
        headers += [("Contact", _address(first.contact) + tags if first.contact else "*"), ("Expires", "0")]
    elif isinstance(first, Registration):
        contact = _address(first.contact or envelope.contact) + tags
        headers += [("Contact", contact), ("Expires", str(first.expires))]
        if first.resource_share:
            headers.append(("Resource-Share", "supported"))
    own = _request(
        "REGISTER", replace(envelope, sender=first.public_id, recipient=first.public_id), headers, parts
    )
    if isinstance(first, Registration) and first.third_party:
        return wrap_register(own, envelope, first.registration_token)
    return own


def wrap_register(
    inner: bytes, envelope: Envelope, registration_token: str | None = None, wrapping: Wrapping = "bare"
) -> bytes:
    """The third-party REGISTER in which the SIP core, `envelope.sender`, passes on a client's (7.3.2).

    With the wrapping "none" there is no core, and the client's request is given back as it is.
    """
    if wrapping == "none":
        return inner
    register = parse_sip(inner)
    to = register.address("to")
    headers = []
    if "contact" in register.fields:
        contact = _address(envelope.sender)
        if registration_token is not None:
            escaped = registration_token.replace("\\", "\\\\").replace('"', '\\"')
            contact += f';{REGISTRATION_TOKEN}="{escaped}"'
        headers = [("Contact", contact), ("Expires", str(requested_expiry(register)))]
    beside = [] if wrapping == "bare" else [(SERVICE_INFO_TYPE, _SERVICE_INFO)]
    for_user = replace(envelope, recipient=to.uri) if to else envelope
    return _request("REGISTER", for_user, headers, [*beside, (MESSAGE_SIP, inner)])


def write_options(envelope: Envelope) -> bytes:
    """An OPTIONS with no hops left, so that even a proxy answers it itself (RFC 3261 11)."""
    return _request("OPTIONS", replace(envelope, max_forwards=0), [], [])


def deciding(answers: Sequence[tuple[ServiceName | None, Answer]]) -> tuple[ServiceName | None, Answer]:
    """The one of several services' answers that gives the response its status."""
    return next((pair for pair in answers if not pair[1].accepted), answers[0])


def write_response(
    request: SipMessage,
    answers: Sequence[tuple[ServiceName | None, Answer]],
    host: str,
    tag: str,
    edition: Edition,
    key: Key | Protection | None = None,
    source: tuple[str, int] | None = None,
    extra: Iterable[Header] = (),
    contact: str | None = None,
) -> bytes:
    """The response that `host` gives. If any service refuses, the first refusal is the answer to them all.

    `source` is the address and port that the request came from (RFC 3261 18.2.1, RFC 3581). `contact` is
    where a subscriber can reach `host`; the default is the URI that it has just used.
    """
    service, answer = deciding(answers)
    if request.method == "SUBSCRIBE" and answer.accepted:
        headers = _echoed(request, notifier_tag(read_dialog(request)), source)
        headers += [("Record-Route", value) for value in request.fields.get("record-route", ())]
        headers.append(("Contact", _address(contact or request.uri)))
    else:
        headers = _echoed(request, tag, source)
    if answer.warning is not None or answer.other_warnings:
        headers += [("Warning", value) for value in write_warnings(service, answer, host)]
    headers += answer.headers
    if answer.entity_tag is not None:
        headers.append(("SIP-ETag", answer.entity_tag))
    if answer.expires is not None:
        headers.append(("Min-Expires" if answer.status == 423 else "Expires", str(answer.expires)))
    if request.method == "REGISTER" and answer.accepted:
        headers += _contact_headers(request, answer)
    parts = [
        (services()[name].info_media_type, write_info(name, edition, {"multiple-devices-ind": True}))
        for name, given in answers
        if name and given.multiple_devices and answer.accepted
    ]
    data = _assemble(f"SIP/2.0 {answer.status} {reason_phrase(answer.status)}", [*headers, *extra], parts)
    return protect(data, _protection(key)) if parts else data


def with_body_of(data: bytes, other: SipMessage) -> bytes:
    """One of our own messages with another's body in place of its own, as a proxy passes a body on unread."""
    start_line, *lines = data.partition(b"\r\n\r\n")[0].decode("utf-8", "surrogateescape").split("\r\n")
    headers = [(name, value) for name, _, value in (line.partition(": ") for line in lines)]
    kept = [header for header in headers if not header[0].startswith("Content-")]
    return _assemble(
        start_line, kept, [(other.header("content-type") or "", other.body)] if other.body else []
    )


def _contact_headers(register: SipMessage, answer: Answer) -> list[Header]:
    """The registrar's list (RFC 3261 10.3 step 8), or else the contacts that the request itself adds or renews."""
    listed: Sequence[tuple[str | None, int]] | None = answer.contacts
    if listed is None:
        listed = [
            (one.uri, answer.expires) for one in contacts_of(register) if one.expires and answer.expires
        ]
    headers = [("Contact", f"<{uri}>;expires={seconds}") for uri, seconds in listed]
    if answer.contacts is not None:
        # Unlike strftime, asctime does not follow the locale.
        weekday, month, day, clock, year = time.asctime(time.gmtime()).split()
        headers.append(("Date", f"{weekday}, {day:0>2} {month} {year} {clock} GMT"))
    return headers


def _echoed(request: SipMessage, tag: str, source: tuple[str, int] | None) -> list[Header]:
    """The headers that a response copies from its request (RFC 3261 8.2.6.2), as far as it has them."""
    vias: Sequence[str] = request.fields.get("via", ())
    if source and vias and (top := split_list(vias[0])):
        vias = [_received(top[0], *source), *top[1:], *vias[1:]]
    to = request.header("to")
    if to and (address := parse_address(to)) and "tag" not in address.parameters:
        to += f";tag={tag}"
    copied = {name: request.header(name.lower()) for name in ("From", "To", "Call-ID", "CSeq")} | {"To": to}
    return [("Via", via) for via in vias] + [(name, value) for name, value in copied.items() if value]


def _received(value: str, address: str, port: int) -> str:
    via = parse_via(value)
    if via is None:
        return value
    if "rport" in via.parameters:
        return f"{_VIA_SOURCE.sub('', value)};received={address};rport={port}"
    return value if via.host.strip("[]") == address else f"{_VIA_SOURCE.sub('', value)};received={address}"


def _request(method: str, envelope: Envelope, headers: list[Header], parts: Sequence[BodyPart]) -> bytes:
    common = [
        ("Via", f"{envelope.via};branch={envelope.branch};rport"),
        ("Max-Forwards", str(envelope.max_forwards)),
        ("From", f"{_address(envelope.sender)};tag={envelope.tag}"),
        ("To", _address(envelope.recipient) + (f";tag={envelope.to_tag}" if envelope.to_tag else "")),
        ("Call-ID", envelope.call_id),
        ("CSeq", f"{envelope.cseq} {method}"),
    ]
    if envelope.asserted:
        common.append(("P-Asserted-Identity", _address(envelope.asserted)))
    return _assemble(f"{method} {_checked(envelope.uri)} SIP/2.0", common + headers, parts)


def _checked(uri: str) -> str:
    if not is_uri(uri):
        raise InputError(f"{quote(uri)} cannot stand in a SIP header; give a URI such as sip:user@host")
    return uri


def _address(uri: str) -> str:
    return f"<{_checked(uri)}>"


def _assemble(start_line: str, headers: list[Header], parts: Sequence[BodyPart]) -> bytes:
    lines = [start_line, *map(": ".join, headers)]
    body = b""
    if parts:
        media_type, body = join_parts(parts)
        lines.append(f"Content-Type: {media_type}")
    lines.append(f"Content-Length: {len(body)}")
    for line in lines:
        if "\r" in line or "\n" in line:
            raise InputError(f"{quote(line)} cannot stand in a SIP header, because it holds a line break")
    return "\r\n".join(lines).encode("utf-8", "surrogateescape") + b"\r\n\r\n" + body
