"""The pidf document with its affiliation extension (9.3), and the filter of a subscription (RFC 4661).

Per user, `entity` is the user, a tuple is a client and an affiliation names a group. Per group, `entity` is the group,
a tuple is a user and an affiliation names a client.
"""

import re
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime
from typing import Literal, NamedTuple, get_args

from mcx.catalog.services import SERVICES, ServiceName
from mcx.identity import Identity, identity
from mcx.messages.base import BodyPart, Value
from mcx.sip.values import is_uri
from mcx.wire.bodies import BodyType
from mcx.wire.xml.report import Report
from mcx.xml.datatypes import DECLARATION, EXPECTED, PARSERS, SPACE, escape
from mcx.xml.parsing import Node, shown, split_tag, wrong_namespace

Status = Literal["affiliating", "affiliated", "deaffiliating"]

PIDF_NAMESPACE = "urn:ietf:params:xml:ns:pidf"
FILTER_NAMESPACE = "urn:ietf:params:xml:ns:simple-filter"
NAMESPACES = {service: f"urn:3gpp:ns:{service}PresInfo:1.0" for service in SERVICES}
_STATUSES: dict[str, Status] = {status: status for status in get_args(Status)}
_TUPLE_ID = re.compile(r"""tuple\s*\[\s*@id\s*=\s*(["'])(.*?)\1""")
_EXTENSION = "9.3"
_END_OF_9999 = 253_402_300_799


class Affiliation(Value, frozen=True):
    """One <affiliation>. Each attribute is optional."""

    group: Identity | None = None
    client: Identity | None = None
    status: Status | None = None
    #: In seconds since 1970.
    expires: int | None = None


class Presence(NamedTuple):
    entity: Identity
    #: By each tuple's id.
    tuples: Mapping[Identity, list[Affiliation]]
    p_id: str | None
    #: The one whose namespace the document declares.
    service: ServiceName | None
    #: Functional aliases use the same event package and type of body, and are outside the model.
    is_about_aliases: bool


def _read_presence(root: Node, report: Report) -> Presence:
    if split_tag(root)[0] != PIDF_NAMESPACE:
        report.add("error", "namespace", root, wrong_namespace(root, PIDF_NAMESPACE), "pidf")
    if root.get("entity") is None:
        report.add(
            "error", "structure", root, "<presence> has no entity; set it to the user or group", "pidf"
        )
    declared = {namespace for node in root.iter() for namespace in node.nsmap.values()}
    tuples: dict[Identity, list[Affiliation]] = {}
    for node in root.iterfind("{*}tuple"):
        if node.get("id") is None:
            report.add("error", "structure", node, "<tuple> has no id; set it to the client or user", "pidf")
        found = [_affiliation(one, report) for one in node.iterfind("{*}status/{*}affiliation")]
        tuples.setdefault(identity(node.get("id", "")), []).extend(found)
    placed = set(root.iterfind("{*}tuple/{*}status/{*}affiliation"))
    for node in root.iterfind(".//{*}affiliation"):
        if node not in placed:
            report.add("warning", "misplaced", node, "<affiliation> is read only in <status>", _EXTENSION)
    p_id = root.findtext("{*}p-id")
    return Presence(
        identity(root.get("entity", "")),
        tuples,
        p_id and p_id.strip(SPACE),
        next((service for service in SERVICES if NAMESPACES[service] in declared), None),
        not placed and root.find(".//{*}functionalAlias") is not None,
    )


def _affiliation(node: Node, report: Report) -> Affiliation:
    def fault(name: str, expected: str) -> None:
        text = f'the {name} of <affiliation> is "{shown(node.get(name, ""))}"; write {expected}'
        report.add("warning", "value", node, text, _EXTENSION)

    if split_tag(node)[0] not in NAMESPACES.values():
        report.add(
            "warning", "namespace", node, wrong_namespace(node, NAMESPACES[report.service]), _EXTENSION
        )
    group, client, status, expires = map(node.get, ("group", "client", "status", "expires"))
    if group is not None and not is_uri(group.strip(SPACE)):
        fault("group", "a URI such as sip:group@host")
        group = None
    if status is not None and status not in _STATUSES:
        fault("status", ", ".join(_STATUSES))
    if expires is not None and PARSERS["xs:dateTime"](expires) is None:
        fault("expires", EXPECTED["xs:dateTime"])
    return Affiliation(
        identity(group) if group else None,
        identity(client) if client else None,
        _STATUSES.get(status or ""),
        _seconds(expires or ""),
    )


def _seconds(text: str) -> int | None:
    try:
        moment = datetime.fromisoformat(text.strip(SPACE))
    except ValueError:
        return None
    # A time zone can take it past the years that a gateway could write again.
    return min(max(int(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()), 1), _END_OF_9999)


def _read_filter(root: Node, report: Report) -> Identity | None:
    """The id of the one tuple that it includes."""
    if split_tag(root)[0] != FILTER_NAMESPACE:
        report.add("warning", "namespace", root, wrong_namespace(root, FILTER_NAMESPACE), _EXTENSION)
    if found := _TUPLE_ID.search(root.findtext(".//{*}include") or ""):
        return identity(found[2])
    text = 'the filter names no tuple; include //pidf:presence/pidf:tuple[@id="..."]'
    report.add("warning", "structure", root, text, _EXTENSION)
    return None


PIDF = BodyType("application/pidf+xml", "presence", "pidf", _read_presence)
FILTER = BodyType("application/simple-filter+xml", "filter-set", _EXTENSION, _read_filter)


def write_presence(
    service: ServiceName, entity: str, tuples: Mapping[Identity, Iterable[Affiliation]], p_id: str | None
) -> BodyPart:
    lines = [
        f'<presence xmlns="{PIDF_NAMESPACE}" xmlns:mc="{NAMESPACES[service]}" entity="{escape(entity)}">'
    ]
    for tuple_id, affiliations in tuples.items():
        lines += [f'  <tuple id="{escape(tuple_id)}">', "    <status>"]
        lines += [f"      <mc:affiliation{_attributes(one)}/>" for one in affiliations]
        lines += ["    </status>", "  </tuple>"]
    if p_id:
        lines.append(f"  <mc:p-id>{escape(p_id)}</mc:p-id>")
    return PIDF.media_type, _document([*lines, "</presence>"])


def _attributes(one: Affiliation) -> str:
    expires = one.expires and f"{datetime.fromtimestamp(one.expires, UTC):%Y-%m-%dT%H:%M:%SZ}"
    given = {"group": one.group, "client": one.client, "status": one.status, "expires": expires}
    return "".join(f' {name}="{escape(value)}"' for name, value in given.items() if value)


def write_filter(tuple_id: Identity | None) -> list[BodyPart]:
    lines = [
        f'<filter-set xmlns="{FILTER_NAMESPACE}">',
        f'  <ns-bindings><ns-binding prefix="pidf" urn="{PIDF_NAMESPACE}"/></ns-bindings>',
        '  <filter id="1">',
        f'    <what><include>//pidf:presence/pidf:tuple[@id="{escape(tuple_id or "")}"]</include></what>',
        "  </filter>",
        "</filter-set>",
    ]
    return [(FILTER.media_type, _document(lines))] if tuple_id else []


def _document(lines: list[str]) -> bytes:
    return (DECLARATION + "".join(f"{line}\r\n" for line in lines)).encode()
