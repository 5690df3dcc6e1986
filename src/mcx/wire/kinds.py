"""Tells which kinds of SIP MESSAGE a request is, by the tests in spec/kinds.toml."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache, cached_property, lru_cache
from urllib.parse import unquote

from mcx.catalog.kinds import Criteria, Kind, functions, kinds
from mcx.catalog.services import ServiceName
from mcx.errors import one_of
from mcx.security.keys import purpose_of
from mcx.sip.values import parameters, split_list
from mcx.wire.xml.info import Info
from mcx.xml.parsing import Node, XmlError, parse_xml, split_tag

Header = Callable[[str], Sequence[str]]

#: The bits of an MCData message's first octet that give its type.
_MESSAGE_TYPE = 0b0011_1111
#: The index's key for tests that need no body, and so are tried on every message.
_ALWAYS = ""


def match_kinds(
    service: ServiceName,
    uri: str,
    header: Header,
    parts: Sequence[tuple[str, bytes]],
    info: Info | None,
    function: str | None = None,
) -> list[Kind]:
    """Every kind that a MESSAGE fits, those of migration first; or only those that `function` can receive.

    `header` gives a header field's lines by its lower-case name. `parts` are media types in lower case, each
    with its decoded content.
    """
    if function is not None:
        one_of("function", function, functions())
    index, request = _index(service), _Request(uri, header, parts, info)
    found: dict[int, Kind] = {}
    for key in (_ALWAYS, *dict(parts), *request.values):
        for test, passed in index.get(key, ()):
            if request.meets(test):
                found |= passed
    fitting = [found[place] for place in sorted(found)]
    return fitting if function is None else [kind for kind in fitting if kind.reaches(function)]


@cache
def _index(service: ServiceName) -> dict[str, list[tuple[Criteria, dict[int, Kind]]]]:
    """Each distinct test with its kinds by their places, filed under a body or an element that it needs."""
    tests: dict[Criteria, dict[int, Kind]] = {}
    for place, kind in enumerate(kinds(service)):
        for test in kind.when:
            tests.setdefault(test, {})[place] = kind
    index: dict[str, list[tuple[Criteria, dict[int, Kind]]]] = {}
    for test, passed in tests.items():
        needed = test.body or test.element or next(iter(test.has), _ALWAYS)
        index.setdefault(needed, []).append((test, passed))
    return index


class _Request:
    """A MESSAGE under test. What is costly to read is read once, and only if a test asks for it."""

    def __init__(
        self, uri: str, header: Header, parts: Sequence[tuple[str, bytes]], info: Info | None
    ) -> None:
        self._uri, self._header, self._parts = uri, header, parts
        self.values: Mapping[str, object] = info.values if info else {}
        if info and info.unread:
            # An element that could not be decrypted is there all the same.
            self.values = {**dict.fromkeys(info.unread), **info.values}
        self._roots: dict[bytes, Node | None] = {}

    def meets(self, test: Criteria) -> bool:
        if test.uri and test.uri not in self._uri.partition("@")[0].lower():
            return False
        if test.icsi and test.icsi not in self._icsis:
            return False
        if test.body:
            return any(self._part_meets(data, test) for found, data in self._parts if found == test.body)
        has_all = all(name in self.values for name in test.has)
        return has_all and (test.element is None or self.values.get(test.element) in test.values)

    @cached_property
    def _icsis(self) -> set[str]:
        named = self._header("p-asserted-service") or self._header("p-preferred-service")
        return _icsis(tuple(self._header("accept-contact")), tuple(named))

    def _part_meets(self, data: bytes, test: Criteria) -> bool:
        if test.message_type is not None:
            return bool(data) and data[0] & _MESSAGE_TYPE == test.message_type
        if test.key_purpose:
            return _key_purpose(data) == test.key_purpose
        if data not in self._roots:
            self._roots[data] = _parse(data)
        root = self._roots[data]
        return root is not None and _document_meets(root, test)


@lru_cache(maxsize=16)
def _icsis(contacts: tuple[str, ...], lines: tuple[str, ...]) -> set[str]:
    """The ICSIs that both Accept-Contact and the service header field name."""
    accepted = {
        unquote(icsi).strip().lower()
        for line in contacts
        for contact in split_list(line)
        for icsi in parameters(contact).get("+g.3gpp.icsi-ref", "").split(",")
    }
    return accepted & {icsi.strip().lower() for line in lines for icsi in line.split(",")}


def _key_purpose(data: bytes) -> str | None:
    # Imported here because few messages carry a key.
    from mcx.security.mikey.message import binary, key_id_of

    key_id = key_id_of(binary(data))
    return purpose_of(key_id) if key_id else None


def _parse(data: bytes) -> Node | None:
    try:
        return parse_xml(data)
    except XmlError:
        return None


def _document_meets(root: Node, test: Criteria) -> bool:
    # The lists name no namespace, and these bodies' schemas are outside the model.
    def named(name: str) -> list[Node]:
        return list(root.iter(f"{{*}}{name}"))

    return (
        (not test.root or split_tag(root)[1] in test.root)
        and (not test.child or root.find(f"{{*}}{test.child}") is not None)
        and all(map(named, test.has))
        and (not test.element or any(_text(found) in test.values for found in named(test.element)))
        and (not test.filled or any(_text(found) or found.findall("*") for found in named(test.filled)))
    )


def _text(element: Node) -> str:
    return str(element.xpath("normalize-space()"))
