"""Reads an XML document on its own, whose root element stands in for the media type."""

import re

from mcx.catalog.services import SERVICES, services
from mcx.messages.finding import Finding
from mcx.registry import BUILTIN, Registry
from mcx.security.keyring import Keys
from mcx.sip.faults import quote
from mcx.sip.mime import Part
from mcx.wire.bodies import SETTINGS_TYPE, Bodies, body_types
from mcx.wire.fields import marked_event, missing_elements
from mcx.wire.reading import Reading, in_order
from mcx.wire.xml.documents import CONFIGURATION_ROOT, PROFILE_ROOTS, document_findings
from mcx.xml.parsing import XmlError, line_of, parse_xml, split_tag

#: What else travels beside MC messages, by its root element. Any other root is likelier a misspelling.
_UNCHECKED = {
    r"(?i)mc[a-z]+-UE-initial-configuration": "an initial UE configuration (TS 24.484)",
    r"(?i)mc[a-z]+-UE-configuration": "a UE configuration (TS 24.484)",
    r"group|list-service": "a group document (TS 24.481)",
    r"(?:Signed)?Kms(?:Request|Response)": "a message of the key management server (TS 33.180)",
    r"location-info": "a location body",
    r"command-list": "an affiliation command",
    r"mc[a-z]+-mbms-usage-info": "an MBMS usage body",
    r"resource-lists": "a resource list (RFC 4826)",
    r"mc[a-z]+-regroup": "a regroup body",
    r"signatures": "a signature body (TS 24.379), without the message that it signs",
    r"ims-3gpp": "an IMS body (TS 24.229)",
    r"reginfo": "a registration state document (RFC 3680)",
    r"conference-info": "a conference state document (RFC 4575)",
    r"xcap-diff": "an XCAP change notice (RFC 5874)",
}
#: The namespaces of the bodies that the IETF and the W3C define, none of which is ours.
_OTHER_NAMESPACE = re.compile(r"urn:ietf:params:xml:ns:([\w:-]{1,60})|http://www\.w3\.org/2001/(XMLSchema)")


def read_document(data: bytes, keys: Keys, procedures: Registry = BUILTIN) -> Reading:
    try:
        root = parse_xml(data)
    except XmlError as error:
        return Reading(None, findings=(error.finding,))
    namespace, name = split_tag(root)
    media_types = {f"{service}info": services()[service].info_media_type for service in SERVICES}
    media_types["poc-settings"] = SETTINGS_TYPE
    media_types |= {declared.root: declared.media_type for declared in body_types(procedures).values()}
    if name in media_types:
        return _body(Part(media_types[name], data, 1), keys, name, procedures)
    if name in (*PROFILE_ROOTS, CONFIGURATION_ROOT):
        return Reading(None, findings=in_order(document_findings(data)), root=name)
    if what := _other_document(namespace, name):
        problem = f"this is {what}, which is not checked beyond being well-formed XML"
        return Reading(
            None, findings=(Finding("warning", "not-checked", "", problem, line_of(root)),), root=name
        )
    expected = ", ".join(f"<{known}>" for known in media_types)
    problem = f"the root element is {quote(name)}; expected {expected} or that of a TS 24.484 document"
    return Reading(None, findings=(Finding("error", "root", "F.1.2", problem, line_of(root)),))


def _other_document(namespace: str, name: str) -> str | None:
    for pattern, what in _UNCHECKED.items():
        if re.fullmatch(pattern, name):
            return what
    found = _OTHER_NAMESPACE.fullmatch(namespace)
    return f"a document of the kind {found[1] or found[2]}" if found else None


def _body(part: Part, keys: Keys, root: str, procedures: Registry) -> Reading:
    bodies = Bodies([part], keys, [], procedures=procedures)
    for body in bodies.infos.values():
        if event := marked_event(body):
            bodies.findings += missing_elements(event, body)
    infos = tuple(body.info for body in bodies.infos.values())
    return Reading(None, infos, findings=in_order(bodies.findings), settings=bodies.settings, root=root)
