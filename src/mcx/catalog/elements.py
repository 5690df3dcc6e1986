"""The elements of the info bodies: structure from `spec/schemas/`, meaning from `spec/elements.toml`."""

from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any, Literal

from lxml import etree
from msgspec import Struct

from mcx.catalog.clauses import Basis
from mcx.catalog.services import EDITIONS, SERVICES, Edition, ServiceName, in_service, spec_file
from mcx.files import data_path, shaped
from mcx.messages.finding import Severity

ElementValue = str | bool | int
Place = Literal["params", "anyExt"]
Form = Literal["params", "anyExt", "bare", "wrapped", "padded", "name", "namespace"]
Wrapper = Literal["URI", "String", "Boolean"]

#: The schema type of an element whose value stands in a wrapper, or is encrypted.
WRAPPED = "Wrapped"
WRAPPER_TYPES: dict[Wrapper, str] = {"URI": "xs:anyURI", "String": "xs:string", "Boolean": "xs:boolean"}

_XS = "{http://www.w3.org/2001/XMLSchema}"


class _Row(Struct, frozen=True, rename="kebab", forbid_unknown_fields=True):
    pass


class Variant(_Row, frozen=True):
    """A form that is read with a remark, and never written."""

    element: str
    form: Form
    severity: Severity
    #: An id in `spec/findings.toml`.
    defect: str
    written: str = ""
    services: tuple[ServiceName, ...] = SERVICES


class Tie(_Row, frozen=True):
    """What one element asks of another."""

    element: str
    other: str
    needs: Literal["presence", "value", "same-protection"]
    when: bool | None = None
    values: tuple[str, ...] = ()
    clause: str = "F.1.3"
    basis: Basis = "text"
    services: tuple[ServiceName, ...] = SERVICES


class _Kind(_Row, frozen=True):
    value: str
    carrier: dict[Edition, dict[ServiceName, str]]


class _Rules(_Row, frozen=True):
    element: dict[str, dict[str, Any]]
    kind: tuple[_Kind, ...]
    tie: tuple[Tie, ...]
    variant: tuple[Variant, ...]


class Slot(Struct, frozen=True):
    """Where and how one edition writes an element."""

    place: Place
    #: The type's name in our schema: a built-in one such as "xs:boolean", or one of ours such as "Wrapped".
    type: str
    enumeration: tuple[str, ...] = ()


class Element(_Row, frozen=True, kw_only=True):
    """One element of one service's info body. `spec/elements.toml` explains the fields."""

    name: str
    service: ServiceName
    meaning: str
    item: str = ""
    #: An edition that lacks the element has no slot.
    slots: dict[Edition, Slot]
    #: The schema type of the value itself, inside any wrapper.
    type: str
    #: The wrapper's real name, such as "mcpttURI".
    wrapper: str | None
    wrapper_basis: Basis = "text"
    encryptable: bool = False
    sent_clear: bool = False
    #: Every value that it may have, or none if any will do.
    values: tuple[str, ...]
    values_basis: Basis = "text"
    #: Its values that name a kind of migration message, each with the editions that put it here.
    kinds: dict[str, tuple[Edition, ...]]
    pattern: str = ""
    shape: str = ""
    absent: bool | str | None = None
    repeats: bool = False
    stands_for: str | None = None
    voided_in: tuple[ServiceName, ...] = ()
    ties: tuple[Tie, ...]
    variants: dict[Form, Variant]

    @property
    def sent_encrypted(self) -> bool:
        """Whether our own senders encrypt it, on a protected hop."""
        return self.encryptable and _latest(self.slots).type == WRAPPED and not self.sent_clear


def real_name(name: str, service: ServiceName) -> str:
    """The name with the service in place of X, so "mcptt-client-id" for "X-client-id"."""
    return name.replace("X", service)


def schema_path(service: ServiceName, edition: Edition) -> Path:
    return data_path("spec", "schemas", edition, f"{service}-info.xsd")


@cache
def elements(service: ServiceName) -> dict[str, Element]:
    """By real name. Those that stand directly in Params come in the schema's order."""
    slots: dict[str, dict[Edition, Slot]] = {}
    for edition in EDITIONS:
        for name, slot in _slots(service, edition):
            slots.setdefault(name, {})[edition] = slot
    semantics = {real_name(name, service): in_service(row, service) for name, row in _rules().element.items()}
    slots |= {name: {} for name, row in semantics.items() if service in row.get("voided-in", ())}
    return {name: _element(name, service, found, semantics[name]) for name, found in slots.items()}


def variants(name: str, service: ServiceName) -> dict[Form, Variant]:
    return {variant.form: variant for variant in _rules().variant if _is_about(variant, name, service)}


@cache
def synonyms() -> dict[str, str]:
    """The elements that share a job, each way round: <req-type> and <request-type>, for one."""
    pairs = {name: row["stands-for"] for name, row in _rules().element.items() if "stands-for" in row}
    return pairs | {older: newer for newer, older in pairs.items()}


@cache
def params_required(service: ServiceName) -> bool:
    declaration = _common(service).find(f".//{_XS}element[@type='Params']")
    return declaration is not None and declaration.get("minOccurs") != "0"


@cache
def _rules() -> _Rules:
    return shaped(spec_file("elements.toml"), "elements.toml", _Rules)


@cache
def _common(service: ServiceName) -> etree._Element:
    return etree.fromstring(data_path("spec", "schemas", f"{service}-common.xsd").read_bytes())


def _slots(service: ServiceName, edition: Edition) -> Iterator[tuple[str, Slot]]:
    own = etree.fromstring(schema_path(service, edition).read_bytes())
    declarations: dict[Place, list[etree._Element]] = {
        "params": own.findall(f"{_XS}complexType[@name='Params']//{_XS}element"),
        "anyExt": own.findall(f"{_XS}element") + _common(service).findall(f"{_XS}element"),
    }
    for place, declared in declarations.items():
        for node in declared:
            if (name := node.get("name", "")) != f"{service}info":
                listed = tuple(facet.get("value", "") for facet in node.iter(f"{_XS}enumeration"))
                yield name, Slot(place, node.get("type", "xs:string"), listed)


def _latest(slots: dict[Edition, Slot]) -> Slot:
    return next(reversed(slots.values()), Slot("params", "xs:string"))


def _element(name: str, service: ServiceName, slots: dict[Edition, Slot], row: dict[str, Any]) -> Element:
    latest, forms = _latest(slots), variants(name, service)
    wrapper = row.get("wrapper") if latest.type == WRAPPED or "wrapped" in forms else None
    kinds = {
        kind.value: editions
        for kind in _rules().kind
        if (editions := tuple(edition for edition, names in kind.carrier.items() if names[service] == name))
    }
    derived = {
        "name": name,
        "service": service,
        "slots": slots,
        "type": WRAPPER_TYPES[wrapper] if wrapper else latest.type,
        "wrapper": f"{service}{wrapper}" if wrapper else None,
        "values": (*latest.enumeration, *row.get("values", ()), *kinds),
        "kinds": kinds,
        "ties": [tie for tie in _rules().tie if _is_about(tie, name, service)],
        "variants": forms,
    }
    return shaped(row | derived, f"elements.toml: {name}", Element)


def _is_about(rule: Tie | Variant, name: str, service: ServiceName) -> bool:
    return service in rule.services and real_name(rule.element, service) == name
