"""Hands each part of a message to its reader, and gathers what they find."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache
from typing import Any, Generic, TypeVar, cast

from msgspec import Struct
from msgspec.structs import replace

from mcx.catalog.clauses import clause_finding
from mcx.catalog.contents import id_elements
from mcx.catalog.services import SERVICES, ServiceName
from mcx.messages.base import Settings
from mcx.messages.finding import Finding, Severity
from mcx.registry import BUILTIN, Registry, cited_by
from mcx.security.keyring import Keys, as_keyring
from mcx.security.keys import Key
from mcx.sip.faults import quote, rfc_finding
from mcx.sip.message import SipMessage
from mcx.sip.mime import MESSAGE_SIP, Part
from mcx.sip.values import is_uri
from mcx.wire.protection.verifying import MIKEY_TYPE, SIGNATURE_TYPE, Failure, Verified, Verifier, is_signable
from mcx.wire.xml.info import Info, info_types, read_info
from mcx.wire.xml.report import Report
from mcx.wire.xml.settings import read_settings
from mcx.xml.parsing import Node, XmlError, parse_xml, split_tag

SETTINGS_TYPE = "application/poc-settings+xml"
#: What the SIP core adds to a third-party REGISTER.
SERVICE_INFO_TYPE = "application/3gpp-ims+xml"
#: A server knows these, though the procedures that use them are outside the model.
_OTHER_MC_TYPES = "application/vnd.3gpp."
#: The protection of a clear message, by whether it has an XML body and whether that shows an ID.
CLEAR = {(xml, ids): Verified(unsigned=xml, exposed=ids) for xml in (False, True) for ids in (False, True)}
_PROTECTING = (MIKEY_TYPE, SIGNATURE_TYPE)
_INFO_ROOT = re.compile(rb"<(?:[\w.-]{1,64}:)?(mcptt|mcvideo|mcdata)info[\s>]")


T = TypeVar("T")


@dataclass
class BodyType(Generic[T]):
    """An XML body that a procedure adds. `read` gives its value, and adds what is wrong with it to the report."""

    media_type: str
    #: The local name of its root element, by which it is known outside a message.
    root: str
    #: An id in spec/clauses.toml, or in the proposal.
    clause: str
    read: Callable[[Node, Report], T]

    def __post_init__(self) -> None:
        self.clause = cited_by(self.read, self.clause)


@cache
def body_types(procedures: Registry) -> dict[str, BodyType[Any]]:
    return {declared.media_type: declared for declared in procedures.declared("messages", BodyType)}


@cache
def media_types(procedures: Registry = BUILTIN) -> tuple[str, ...]:
    """The types of body that are read, for an Accept header."""
    return (
        *info_types(),
        SETTINGS_TYPE,
        *body_types(procedures),
        SIGNATURE_TYPE,
        MIKEY_TYPE,
        SERVICE_INFO_TYPE,
        "multipart/mixed",
        MESSAGE_SIP,
    )


@cache
def _ids(service: ServiceName) -> tuple[str, ...]:
    return tuple(name.replace("X", service) for name in id_elements())


@cache
def _identifying(service: ServiceName) -> frozenset[str]:
    return frozenset((*_ids(service), f"{service}-access-token", f"{service}-client-id"))


class InfoBody(Struct, frozen=True):
    service: ServiceName
    info: Info
    part: Part

    def name(self, element: str) -> str:
        return element.replace("X", self.service)

    def has(self, element: str) -> bool:
        """Whether the element is there, even if it is encrypted and cannot be read."""
        name = element.replace("X", self.service)
        return name in self.info.values or name in self.info.unread

    def lacks(self, element: str) -> bool:
        """Whether the element is absent, and not merely unreadable for a fault that is already reported."""
        if self.has(element):
            return False
        faulty = any(finding.severity == "error" for finding in self.info.findings)
        return not (faulty and self._find(element))

    def _find(self, element: str) -> re.Match[bytes] | None:
        return re.search(rb"[<:]%b[\s/>]" % self.name(element).encode(), self.part.data)

    def line_of(self, element: str) -> int:
        found = self._find(element)
        return self.part.line_in_message(found and self.part.data.count(b"\n", 0, found.start()) + 1)


class Bodies:
    """The bodies of one message that the procedures read. What is wrong with them is added to `findings`."""

    def __init__(
        self,
        parts: list[Part],
        keys: Keys,
        findings: list[Finding],
        sip: SipMessage | None = None,
        procedures: Registry = BUILTIN,
    ) -> None:
        self._procedures = procedures
        self._documents: dict[str, object] = {}
        self.parts = parts
        self.findings = findings
        self.infos: dict[ServiceName, InfoBody] = {}
        self.settings: Settings | None = None
        #: The first part of an unknown type that its sender does not let a receiver ignore.
        self.unsupported: Part | None = None
        #: The parts that no reader looks into.
        self.unread: list[Part] = []
        verifier, settings, types = None, None, info_types()
        for part in parts:
            if part.media_type in _PROTECTING:
                keys = as_keyring(keys)
                named = next(filter(None, (types.get(part.media_type) for part in parts)), SERVICES[0])
                verifier = Verifier(parts, keys, named, sip, findings)
                break
        for at, part in enumerate(parts):
            if service := types.get(part.media_type):
                self._add_info(service, part, keys, verifier.signers.get(at) if verifier else None)
            elif part.media_type == SETTINGS_TYPE and settings is None:
                settings = part
            elif declared := body_types(procedures).get(part.media_type):
                self._add_document(declared, part)
            elif part.media_type not in _PROTECTING:
                self.unread.append(part)
                self._check_type(part)
        if settings:
            self._add_settings(settings)
        self.protection = self._protection(verifier, sip)

    def get(self, declared: BodyType[T]) -> T | None:
        """The value of the first body of that type."""
        return cast("T | None", self._documents.get(declared.media_type))

    def has(self, declared: BodyType[Any]) -> bool:
        """Whether there is a body of that type, even one that cannot be read."""
        return any(part.media_type == declared.media_type for part in self.parts)

    @property
    def are_ignored(self) -> bool:
        """Whether the message has only bodies that are unknown and optional, and so counts as having none."""
        return bool(self.parts) and all(
            part.is_optional and part.media_type not in media_types(self._procedures) for part in self.parts
        )

    def _protection(self, verifier: Verifier | None, sip: SipMessage | None) -> Verified:
        exposed = encrypted = False
        for service, body in self.infos.items():
            clear: Iterable[str] = body.info.values
            if body.info.encrypted:
                encrypted, clear = True, body.info.values.keys() - body.info.encrypted
            exposed = exposed or not _identifying(service).isdisjoint(clear)
        if verifier is None and not encrypted:
            return CLEAR[
                bool(self.infos) or any(is_signable(part.media_type) for part in self.parts), exposed
            ]
        found = verifier.result() if verifier else CLEAR[True, exposed]
        keys = (body.info.key for body in self.infos.values())
        faults = (self._decryption_fault(body, sip) for body in self.infos.values())
        return replace(
            found,
            encrypted=encrypted,
            exposed=exposed,
            key=found.key or next(filter(None, keys), None),
            fault=found.fault or next(filter(None, faults), None),
        )

    def _decryption_fault(self, body: InfoBody, sip: SipMessage | None) -> Failure | None:
        if body.info.mixed and body.has("X-access-token"):
            return "mixed"
        if body.info.mixed and sip and sip.method == "PUBLISH" and self.settings:
            names = f"<{body.name('X-request-uri')}> and <{body.name('X-client-id')}>"
            problem = f"only one of {names} is encrypted; encrypt both or neither"
            line = body.line_of("X-request-uri")
            self.findings.append(clause_finding("mixed-protection", "7.3.1A", body.service, problem, line))
            return "mixed"
        return max(body.info.unread.values(), key=lambda cause: cause == "wrong-key", default=None)

    def _add_settings(self, part: Part) -> None:
        body = next(iter(self.infos.values()), None)
        client_id = body and body.info.get("X-client-id")
        service = body.service if body else SERVICES[0]
        self.settings, found = read_settings(part.data, service, str(client_id) if client_id else None)
        if found and not self._is_mislabelled(part):
            self._place(found, part)

    def _add_document(self, declared: BodyType[Any], part: Part) -> None:
        named = (info_types().get(other.media_type) for other in self.parts)
        report = Report(next(filter(None, named), SERVICES[0]))
        try:
            root = parse_xml(part.data)
        except XmlError as error:
            self._place([error.finding], part)
            return
        if split_tag(root)[1] == declared.root:
            self._documents.setdefault(declared.media_type, declared.read(root, report))
        else:
            problem = f"the root element is {quote(split_tag(root)[1])}; expected <{declared.root}>"
            report.add("error", "root", root, problem, declared.clause)
        self._place(report.findings(), part)

    def _add_info(self, service: ServiceName, part: Part, keys: Keys, signer: Key | None) -> None:
        info = read_info(part.data, service, keys, signer)
        body, values = InfoBody(service, info, part), info.values
        if info.findings:
            self._place(info.findings, part)
        for name in _ids(service):
            if name in values and not is_uri(value := str(values[name])):
                problem = f"<{name}> holds {quote(value)}; an ID is a URI such as sip:user@host"
                self.findings.append(
                    clause_finding("id-not-uri", "F.1.3", service, problem, body.line_of(name))
                )
        if self.infos.setdefault(service, body) is not body:
            problem = f"this is a second {part.media_type} body; only the first is read"
            self.findings.append(
                clause_finding("body-repeated", "F.1.3", service, problem, part.line, "decision")
            )

    def _place(self, findings: Iterable[Finding], part: Part) -> None:
        self.findings += [replace(found, line=part.line_in_message(found.line)) for found in findings]

    def _check_type(self, part: Part) -> None:
        if part.media_type in media_types(self._procedures):
            return
        is_understood = not self._is_mislabelled(part) and part.media_type.startswith(_OTHER_MC_TYPES)
        if not (is_understood or part.is_optional):
            self.unsupported = self.unsupported or part

    def _is_mislabelled(self, part: Part) -> bool:
        """Reports an info body that is sent under another type."""
        # Without its zero bytes, UTF-16 reads as ASCII.
        root = _INFO_ROOT.search(part.data[:1024].replace(b"\0", b""))
        if root is None or part.media_type.startswith("message/"):
            return False
        expected = next(media_type for media_type, name in info_types().items() if name == root[1].decode())
        problem = f"no server reads an info body that is sent as {quote(part.media_type)}; write {expected}"
        # A server goes on without an optional body (RFC 3261 20.11), so that one does not spoil the request.
        severity: Severity = "warning" if part.is_optional else "error"
        self.findings.append(rfc_finding("content-type", "RFC 3261 20.15", problem, part.line, severity))
        return True
