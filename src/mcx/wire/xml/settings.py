"""The poc-settings body of a PUBLISH or a NOTIFY: each client's answer mode and selected user profile."""

from collections.abc import Iterable
from typing import get_args

from mcx.catalog.clauses import SEVERITY, clauses
from mcx.catalog.services import ServiceName
from mcx.identity import identity
from mcx.messages.base import AnswerMode, ClientSettings, Settings
from mcx.messages.finding import Finding
from mcx.wire.xml.report import Report
from mcx.xml.datatypes import DECLARATION, EXPECTED, PARSERS, SPACE, escape, parse_count
from mcx.xml.parsing import Node, XmlError, parse_xml, shown, split_tag, wrong_namespace

NAMESPACE = "urn:oma:params:xml:ns:poc:poc-settings"
MC_NAMESPACE = "urn:3gpp:mcsSettings:1.0"

#: The clauses for the body, and for the profile index that 3GPP adds to it.
_BODY, _EXTENSION = "poc-settings", "7.2.2"
_ANSWER_MODES: dict[str, AnswerMode] = {mode: mode for mode in get_args(AnswerMode)}


def read_settings(
    data: bytes, service: ServiceName = "mcptt", client_id: str | None = None
) -> tuple[Settings, tuple[Finding, ...]]:
    """Never raises. Of several entities it reads that of `client_id`, or else the first."""
    clients, findings = read_clients(data, service)
    if len(clients) > 1 and client_id:
        wanted = identity(client_id)
        clients = tuple(client for client in clients if client.client_id == wanted) or clients
    return clients[0].settings if clients else Settings(), findings


def read_clients(data: bytes, service: ServiceName) -> tuple[tuple[ClientSettings, ...], tuple[Finding, ...]]:
    """Every entity. Never raises."""
    try:
        root = parse_xml(data)
    except XmlError as error:
        return (), (error.finding,)
    report = Report(service)
    namespace, name = split_tag(root)
    if name != "poc-settings":
        _fault(report, "root", root, f"the root element is <{shown(name)}>; expected <poc-settings>")
        return (), report.findings()
    if namespace != NAMESPACE:
        _fault(report, "namespace", root, wrong_namespace(root, NAMESPACE))
    clients = [_client(report, node) for node in root if node.tag.rpartition("}")[2] == "entity"]
    return tuple(clients), report.findings()


def write_settings(client_id: str, settings: Settings) -> bytes:
    return write_clients([ClientSettings(identity(client_id), settings)])


def write_clients(clients: Iterable[ClientSettings]) -> bytes:
    entities = "".join(map(_entity, clients))
    return f'{DECLARATION}<poc-settings xmlns="{NAMESPACE}">\r\n{entities}</poc-settings>\r\n'.encode()


def _entity(client: ClientSettings) -> str:
    settings, content = client.settings, ""
    if settings.answer_mode:
        content += (
            f"    <am-settings><answer-mode>{escape(settings.answer_mode)}</answer-mode></am-settings>\r\n"
        )
    if settings.profile_index is not None:
        content += (
            f'    <selected-user-profile-index xmlns="{MC_NAMESPACE}">'
            f"<user-profile-index>{settings.profile_index:d}</user-profile-index>"
            "</selected-user-profile-index>\r\n"
        )
    if settings.multiplex_support is not None:
        said = str(settings.multiplex_support).lower()
        content += f'    <multiplex-support xmlns="{MC_NAMESPACE}">{said}</multiplex-support>\r\n'
    return f'  <entity id="{escape(client.client_id)}">\r\n{content}  </entity>\r\n'


def _client(report: Report, entity: Node) -> ClientSettings:
    if (client_id := entity.get("id")) is None:
        _fault(report, "structure", entity, "<entity> has no id; set it to the client's ID")
    children = _children(entity)
    answering, selected = children.get("am-settings"), children.get("selected-user-profile-index")
    mode = None if answering is None else _answer_mode(report, answering)
    index = None if selected is None else _profile_index(report, selected)
    multiplexes = (
        _multiplex_support(report, children["multiplex-support"]) if "multiplex-support" in children else None
    )
    return ClientSettings(identity(client_id or ""), Settings(mode, index, multiplexes))


def _multiplex_support(report: Report, node: Node) -> bool | None:
    if split_tag(node)[0] != MC_NAMESPACE:
        _fault(report, "namespace", node, wrong_namespace(node, MC_NAMESPACE), _EXTENSION)
    said = PARSERS["xs:boolean"](node.text or "")
    if said is None:
        text = f'<multiplex-support> is "{shown(node.text or "")}"; write {EXPECTED["xs:boolean"]}'
        _fault(report, "value", node, text, _EXTENSION)
    return None if said is None else bool(said)


def _answer_mode(report: Report, answering: Node) -> AnswerMode | None:
    node = _children(answering).get("answer-mode")
    if node is None:
        return None
    text = (node.text or "").strip(SPACE)
    if text not in _ANSWER_MODES:
        _fault(report, "value", node, f'<answer-mode> is "{shown(text)}"; write {" or ".join(_ANSWER_MODES)}')
    return _ANSWER_MODES.get(text)


def _profile_index(report: Report, selected: Node) -> int | None:
    if split_tag(selected)[0] != MC_NAMESPACE:
        _fault(report, "namespace", selected, wrong_namespace(selected, MC_NAMESPACE), _EXTENSION)
    node = _children(selected).get("user-profile-index")
    if node is None:
        text = "<selected-user-profile-index> has no <user-profile-index>; put the number in one"
        _fault(report, "structure", selected, text, _EXTENSION)
        node = selected
    index = parse_count(node.text or "")
    if index is None:
        text = f'the profile index "{shown(node.text or "")}" is not {EXPECTED["xs:nonNegativeInteger"]}'
        _fault(report, "value", node, text, _EXTENSION)
    return index


def _children(parent: Node) -> dict[str, Node]:
    """The first of each local name, in any namespace."""
    return {node.tag.rpartition("}")[2]: node for node in reversed(parent)}


def _fault(report: Report, rule: str, node: Node, text: str, clause: str = _BODY) -> None:
    basis = clauses()[clause].basis_in(report.service)
    report.add(SEVERITY[basis], rule, node, text, clause)
