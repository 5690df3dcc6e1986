"""The bodies of affiliation (9.3): pidf (RFC 3863) with its extension, and the filter (RFC 4661)."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import NamedTuple

from lxml import etree

from .bodies import parse_xml, serialise
from .sip import Malformed

PIDF_TYPE = "application/pidf+xml"
FILTER_TYPE = "application/simple-filter+xml"
PIDF = "urn:ietf:params:xml:ns:pidf"
FILTER = "urn:ietf:params:xml:ns:simple-filter"


class Affiliation(NamedTuple):
    group: str | None = None
    client: str | None = None
    status: str | None = None
    expires: float | None = None


@dataclass
class Presence:
    """A user's groups by client, or a group's clients by user."""

    entity: str
    tuples: dict
    p_id: str | None = None


def _namespace(service):
    return f"urn:3gpp:ns:{service.name}PresInfo:1.0"


def _read_affiliation(element):
    group, client, status, expires = map(element.get, Affiliation._fields)
    if expires is not None:
        try:
            moment = datetime.fromisoformat(expires)
        except ValueError as error:
            raise Malformed("not a dateTime") from error
        expires = moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    return Affiliation(group, client, status, expires)


def read_presence(message, service):
    content = message.part(PIDF_TYPE)
    if content is None:
        return None
    root, names = parse_xml(content), {"p": PIDF, "x": _namespace(service)}
    tuples = {
        each.get("id"): [_read_affiliation(one) for one in each.iterfind("p:status/x:affiliation", names)]
        for each in root.iterfind("p:tuple", names)
    }
    return Presence(root.get("entity"), tuples, root.findtext("x:p-id", "", names).strip() or None)


def write_presence(presence, service, on):
    extension = _namespace(service)
    prefixes = {"pidf" if on("prefixed-xml") else None: PIDF, "mc": extension}
    root = etree.Element(f"{{{PIDF}}}presence", nsmap=prefixes, entity=presence.entity)
    for name, affiliations in presence.tuples.items():
        status = etree.SubElement(etree.SubElement(root, f"{{{PIDF}}}tuple", id=name), f"{{{PIDF}}}status")
        for each in affiliations:
            attributes = {key: value for key, value in each._asdict().items() if value is not None}
            if each.expires is not None:
                attributes["expires"] = f"{datetime.fromtimestamp(each.expires, UTC):%Y-%m-%dT%H:%M:%SZ}"
            etree.SubElement(status, f"{{{extension}}}affiliation", attributes)
    if presence.p_id:
        etree.SubElement(root, f"{{{extension}}}p-id").text = presence.p_id
    return PIDF_TYPE, serialise(root, on)


def read_filter(message):
    """The ID of the one tuple that a subscriber wants, or None for all."""
    content = message.part(FILTER_TYPE)
    if content is None:
        return None
    match = re.search(r"""@id\s*=\s*(["'])(.*?)\1""", parse_xml(content).findtext(".//{*}include", ""))
    return match and match[2]


def write_filter(tuple_id, on):
    def add(parent, name, **attributes):
        return etree.SubElement(parent, f"{{{FILTER}}}{name}", attributes)

    root = etree.Element(f"{{{FILTER}}}filter-set", nsmap={None: FILTER})
    add(add(root, "ns-bindings"), "ns-binding", prefix="pidf", urn=PIDF)
    include = add(add(add(root, "filter", id="1"), "what"), "include")
    include.text = f'//pidf:presence/pidf:tuple[@id="{tuple_id}"]'
    return FILTER_TYPE, serialise(root, on)
