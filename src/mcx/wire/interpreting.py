"""Tells which message a SIP request is, by asking the procedures' readers."""

from collections.abc import Iterator
from functools import cache

from mcx.catalog.clauses import clause_finding
from mcx.catalog.kinds import Kind
from mcx.catalog.services import SERVICES, ServiceName, services
from mcx.identity import identity
from mcx.messages.base import (
    REQUESTS,
    Deregister,
    EventPackage,
    KeyDownload,
    ListedMessage,
    Message,
    PlainRegister,
    RegisterQuery,
    Request,
    Undecryptable,
    UnlistedRequest,
)
from mcx.messages.finding import Finding
from mcx.registry import Registry
from mcx.sip.faults import quote, rfc_finding
from mcx.sip.values import bare
from mcx.wire.bodies import SETTINGS_TYPE
from mcx.wire.dialogs import read_dialog
from mcx.wire.fields import intended_event, missing_elements
from mcx.wire.incoming import Incoming, Reader
from mcx.wire.kinds import match_kinds
from mcx.wire.registration import Contact
from mcx.wire.tags import SERVICE_HEADERS, named_services, services_in

Addressed = tuple[ServiceName | None, Message]


@cache
def event_packages(procedures: Registry) -> dict[str, EventPackage]:
    declared = (reader.package for reader in procedures.declared("messages", Reader))
    return {package.name: package for package in declared if package}


@cache
def _readers(procedures: Registry) -> dict[tuple[str, str], list[Reader]]:
    """By method and event package, in the order in which they are asked. A proposal's come before the standard's."""
    found: dict[tuple[str, str], list[Reader]] = {}
    latest_first = reversed(procedures.declared("messages", Reader))
    for reader in sorted(latest_first, key=lambda one: not one.first):
        found.setdefault((reader.method, reader.package.name if reader.package else ""), []).append(reader)
    return found


def _first_reading(readers: list[Reader], request: Incoming) -> Request | None:
    return next(filter(None, (reader.read(request) for reader in readers)), None)


def interpret(
    request: Incoming, kinds: list[tuple[ServiceName, Kind]], procedures: Registry
) -> list[Addressed]:
    """One message for each service that the request is about. There is none if no machine takes it."""
    sip, readers = request.sip, _readers(procedures)
    if sip.method == "REGISTER":
        return _registrations(request, readers["REGISTER", ""])
    if sip.method == "MESSAGE":
        return [_instant_message(request, kinds, readers.get(("MESSAGE", ""), []))]
    package = bare(sip.header("event"))
    request.bodies.findings += _package_faults(request, package, procedures)
    if package not in event_packages(procedures) or sip.method not in ("PUBLISH", "SUBSCRIBE", "NOTIFY"):
        return []
    if sip.method == "PUBLISH":
        request.bodies.findings += _service_faults(request)
    service = _published_service(request) if sip.method == "PUBLISH" else request.services()[0]
    if lacking := list(_missing_headers(request)):
        return [(service, request.refuse(lacking))]
    if (sip.method, package) not in readers:
        return [(service, UnlistedRequest())]
    message = _first_reading(readers[sip.method, package], request.for_service(service))
    # A reader may have learnt the service from a body of its own.
    return [(request.service, message)] if message else []


def _package_faults(request: Incoming, package: str, procedures: Registry) -> Iterator[Finding]:
    sip, known = request.sip, event_packages(procedures)
    right = next(name for name, one in known.items() if one.media_type == SETTINGS_TYPE)
    if sip.method == "PUBLISH" and request.bodies.settings and package and package != right:
        written = quote(sip.header("event") or "")
        problem = f"Event is {written}, so a server answers 489; for these settings, write {right}"
        yield rfc_finding("event-package", "RFC 3903 6", problem, sip.line_of("event"), "warning")


def _missing_headers(request: Incoming) -> Iterator[Finding]:
    sip = request.sip
    if sip.method == "SUBSCRIBE" and not (sip.address("contact") or read_dialog(sip).notifier_tag):
        problem = "this SUBSCRIBE has no Contact, so its NOTIFY has nowhere to go; add one"
        yield rfc_finding("header-missing", "RFC 3261 8.1.1.8", problem, sip.line)
    if sip.method == "NOTIFY" and "subscription-state" not in sip.fields:
        problem = "this NOTIFY has no Subscription-State; add one"
        yield rfc_finding("header-missing", "RFC 6665 8.2.3", problem, sip.line)


def _registrations(request: Incoming, readers: list[Reader]) -> list[Addressed]:
    """One message for each service that a REGISTER is about (7.3.2), and then one for each contact that it ends."""
    update = request.contact_update
    assert update
    public_id, named = update.public_id, request.services()
    ending = [contact for contact in update.contacts if not contact.expires]
    if not update.contacts and not update.ends_all:
        return [(service, RegisterQuery(public_id=public_id)) for service in named]
    if len(ending) == len(update.contacts):
        return [
            (service, request.for_service(service).build(Deregister, public_id=public_id, contact=one.uri))
            for one in ending or [Contact(None, 0)]
            for service in dict.fromkeys([*request.bodies.infos, *one.services]) or named
        ]
    messages: list[Addressed] = []
    for service in named:
        known = _first_reading(readers, request.for_service(service))
        messages.append((service, known or PlainRegister(**request.registration())))
    return messages + [
        (service, Deregister(public_id=public_id, contact=contact.uri, others_remain=True))
        for contact in ending
        for service in contact.services or named
    ]


def _published_service(request: Incoming) -> ServiceName | None:
    """A PUBLISH has one entity tag, so it is for one service. Its Contact does not count (RFC 3903 6)."""
    sip, infos = request.sip, request.bodies.infos
    if len(infos) == 1:
        return next(iter(infos))
    naming = (services_in(",".join(sip.headers(header))) for header in (*SERVICE_HEADERS, "accept-contact"))
    named = next(filter(None, naming), [])
    if infos:
        return next((service for service in named if service in infos), next(iter(infos)))
    return named[0] if len(named) == 1 else None


def _service_faults(request: Incoming) -> Iterator[Finding]:
    """The SIP core routes a PUBLISH by its service header, so that must name the service of its body."""
    sip, infos = request.sip, request.bodies.infos
    for header in SERVICE_HEADERS if infos else ():
        named = services_in(sip.fields[header][0]) if header in sip.fields else None
        if named and infos.keys().isdisjoint(named):
            own = next(iter(infos))
            problem = (
                f"{header.title()} names {services()[named[0]].title}, but the body is for "
                f"{services()[own].title}; write {services()[own].icsi}"
            )
            yield clause_finding("service-mismatch", "7.2.2", own, problem, sip.line_of(header))


def message_kinds(request: Incoming, function: str | None) -> list[tuple[ServiceName, Kind]]:
    sip, bodies = request.sip, request.bodies
    parts = [(part.media_type, part.data) for part in bodies.parts]
    fitting = []
    for service in bodies.infos or named_services(sip) or SERVICES:
        info = bodies.infos[service].info if bodies.infos else None
        for kind in match_kinds(service, sip.uri, sip.headers, parts, info, function):
            fitting.append((service, kind))
    return fitting


def _instant_message(
    request: Incoming, kinds: list[tuple[ServiceName, Kind]], readers: list[Reader]
) -> Addressed:
    """The message that a MESSAGE request is, given the kinds that it fits."""
    if readers and (message := _first_reading(readers, request.for_service(request.services()[0]))):
        return request.service, message
    for upload in request.bodies.protection.uploads if not request.bodies.infos else ():
        if upload.purpose == "CSK" and (named := request.services()[0]):
            signer = upload.initiator if upload.signature == "valid" else None
            return named, KeyDownload(signer=identity(signer) if signer else None)
    for service, kind in kinds:
        if kind.event:
            return service, request.for_service(service).build(REQUESTS[kind.event])
    if kinds:
        service, kind = kinds[0]
        return service, ListedMessage(kind=kind.name)
    named = request.services()[0]
    body = request.for_service(named).info
    if body and body.info.unread:
        # What could not be decrypted may be the very element that names the kind.
        return named, Undecryptable(method="MESSAGE", cause=next(iter(body.info.unread.values())))
    return named, UnlistedRequest()


def unlisted_findings(request: Incoming, function: str | None) -> list[Finding]:
    """Why a MESSAGE for an MC service fits no kind."""
    service = request.services()[0]
    if service is None:
        return []
    body = request.for_service(service).info
    if body and (event := intended_event(body)) and (missing := missing_elements(event, body)):
        return missing
    problem = (
        f"this MESSAGE is of no {services()[service].title} kind that the standard lists"
        f"{f' for the function {function}' if function else ''}, so a server answers it with 403"
    )
    # The lists bind the server. They do not forbid a MESSAGE that is on its way to a client.
    return [clause_finding("kind-unlisted", "6.3.1.3", service, problem, request.sip.line, "reported")]
