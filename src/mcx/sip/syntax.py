"""What the RFCs ask of a message's start line and headers."""

from collections.abc import Iterator, Sequence

from msgspec.structs import replace

from mcx.messages.finding import Finding, Severity
from mcx.sip.faults import quote, rfc_finding
from mcx.sip.grammar import GRAMMARS, Grammar
from mcx.sip.message import SipMessage
from mcx.sip.values import is_uri, parse_number, split_list

_ALWAYS = ("via", "from", "to", "call-id", "cseq")
_ALWAYS_SET = frozenset(_ALWAYS)
_NEEDS_EVENT = {"PUBLISH": "RFC 3903 4", "SUBSCRIBE": "RFC 6665 3.1.2", "NOTIFY": "RFC 6665 8.2.1"}


def check_headers(message: SipMessage) -> list[Finding]:
    findings = list(message.faults)
    fields = message.fields
    if not message.is_well_formed:
        for name, values in fields.items():
            if name in GRAMMARS:
                findings += _header_faults(message, GRAMMARS[name], values)
    if not fields.keys() >= _ALWAYS_SET:
        section = "RFC 3261 8.2.6.2" if message.status else "RFC 3261 8.1.1"
        findings += [
            _missing(message, GRAMMARS[name].name, section) for name in _ALWAYS if name not in fields
        ]
    if message.version != "SIP/2.0":
        problem = f"the version is {quote(message.version)}; write SIP/2.0"
        findings.append(rfc_finding("sip-version", "RFC 3261 7.1", problem, message.line))
    findings += _response_faults(message) if message.status else _request_faults(message)
    return findings


def _header_faults(message: SipMessage, header: Grammar, values: Sequence[str]) -> Iterator[Finding]:
    if len(values) > 1 and not header.is_list:
        problem = f"there are {len(values)} {header.name} headers; keep one"
        yield rfc_finding("header-repeated", "RFC 3261 7.3.1", problem, message.line_of(header.name, 1))
    for index, value in enumerate(values):
        for item in (header.is_list and not header.accepts(value) and split_list(value)) or [value]:
            if not header.accepts(item):
                problem = f"{header.name} is {quote(item)}; it must be {header.expected}"
                yield rfc_finding(
                    "header-value", header.section, problem, message.line_of(header.name, index)
                )
                return


def _request_faults(request: SipMessage) -> Iterator[Finding]:
    if not is_uri(request.uri):
        problem = f"the Request-URI is {quote(request.uri)}; it must be a URI such as sip:user@host"
        yield rfc_finding("request-uri", "RFC 3261 7.1", problem, request.line)
    if request.cseq_method not in ("", request.method):
        problem = f"CSeq names {quote(request.cseq_method)}, but the method is {quote(request.method)}"
        yield rfc_finding("cseq-method", "RFC 3261 8.1.1.5", problem, request.line_of("cseq"))
    if "max-forwards" not in request.fields:
        # A sender must add it, but a receiver goes on without (RFC 3261 16.3).
        yield _missing(request, "Max-Forwards", "RFC 3261 8.1.1.6", "warning")
    # A receiver goes on without these too, as it must for a sender that follows RFC 2543.
    if (via := request.via) and not via.parameters.get("branch"):
        yield _lacks(request, "Via", "branch", "RFC 3261 8.1.1.7")
    if _has_no_tag(request, "from"):
        yield _lacks(request, "From", "tag", "RFC 3261 8.1.1.3")
    if request.method in _NEEDS_EVENT and "event" not in request.fields:
        yield _missing(request, "Event", _NEEDS_EVENT[request.method])
    if request.method == "MESSAGE":
        yield from _contact_faults(request, "RFC 3428 4")
    if request.method == "REGISTER":
        contacts = request.headers("contact")
        if "*" in contacts and (len(contacts) > 1 or parse_number(request.header("expires")) != 0):
            problem = "Contact: * must be the only Contact, and needs Expires: 0"
            yield rfc_finding("wildcard-contact", "RFC 3261 10.2.2", problem, request.line_of("contact"))


def _response_faults(response: SipMessage) -> Iterator[Finding]:
    status = response.status
    if status >= 200 and _has_no_tag(response, "to"):
        yield _lacks(response, "To", "tag", "RFC 3261 8.2.6.2")
    if status == 405 and "allow" not in response.fields:
        yield _missing(response, "Allow", "RFC 3261 8.2.1", "warning")
    if response.method == "PUBLISH" and status == 200:
        yield from _publication_faults(response)
    if response.method == "MESSAGE" and 200 <= status < 300:
        yield from _contact_faults(response, "RFC 3428 7")
        if response.body:
            problem = "a 2xx to a MESSAGE must have no body; remove it"
            yield rfc_finding("body-unexpected", "RFC 3428 7", problem, response.body_line, "warning")


def _contact_faults(message: SipMessage, section: str) -> Iterator[Finding]:
    if "contact" in message.fields:
        problem = "a MESSAGE starts no dialog, so neither it nor its 2xx may have a Contact; remove it"
        yield rfc_finding("header-unexpected", section, problem, message.line_of("contact"), "warning")


def _has_no_tag(message: SipMessage, name: str) -> bool:
    """An address that cannot be read has a finding of its own."""
    address = message.address(name)
    return address is not None and not address.parameters.get("tag")


def _lacks(message: SipMessage, name: str, parameter: str, section: str) -> Finding:
    problem = f"{name} has no {parameter} parameter; add one"
    return rfc_finding("parameter-missing", section, problem, message.line_of(name), "warning")


def _publication_faults(response: SipMessage) -> Iterator[Finding]:
    if "expires" not in response.fields:
        yield _missing(response, "Expires", "RFC 3903 6")
    if "sip-etag" not in response.fields:
        removed = parse_number(response.header("expires")) == 0
        finding = _missing(response, "SIP-ETag", "RFC 3903 6")
        excused = f"{finding.message}. After a removal that harms nobody"
        yield replace(finding, severity="warning", message=excused) if removed else finding


def _missing(message: SipMessage, name: str, section: str, severity: Severity = "error") -> Finding:
    problem = f"this {'response' if message.status else 'request'} has no {name} header; add one"
    return rfc_finding("header-missing", section, problem, message.line, severity)
