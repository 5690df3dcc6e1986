"""The elements of an info body that no edition has. A receiver ignores them, and a gateway passes them on.

One of anyExt that holds only text is kept under its own name. Any other is kept as XML, under its parent's in brackets.
"""

import re

from lxml import etree

from mcx.catalog.elements import ElementValue, Place
from mcx.errors import InputError
from mcx.messages.base import Extras
from mcx.wire.xml.report import Report
from mcx.xml.datatypes import SPACE, escape
from mcx.xml.parsing import Node, shown, split_tag

#: How many characters of them are kept from one body.
MAX_KEPT = 65_536

_AS_XML: dict[Place, str] = {"params": "<Params>", "anyExt": "<anyExt>"}
_NAME = re.compile(r"[A-Za-z_][\w.-]*", re.ASCII)


class Unknown:
    """Gathers those of one body."""

    def __init__(self, report: Report) -> None:
        self._report = report
        self._kept: dict[str, str] = {}
        self._room = MAX_KEPT

    def add(self, node: Node, place: Place) -> None:
        if self._room < 0:
            return
        parent, (namespace, name) = node.getparent(), split_tag(node)
        plain = place == "anyExt" and parent is not None and parent.tag == f"{{{namespace}}}anyExt"
        if plain and not (len(node) or node.attrib or name in self._kept) and _NAME.fullmatch(name):
            text = (node.text or "").strip(SPACE)
        else:
            name, text = _AS_XML[place], _as_xml(node)
        self._keep(node, name, text)

    def add_inside(self, node: Node, element: str) -> None:
        """One that stands beside the value of a known element."""
        if self._room >= 0:
            self._keep(node, f"<{element}>", _as_xml(node))

    def _keep(self, node: Node, name: str, text: str) -> None:
        self._room -= len(name) + len(text)
        if self._room >= 0:
            self._kept[name] = self._kept.get(name, "") + text
        else:
            problem = f"our gateway passes on {MAX_KEPT:,} characters of unknown elements, and not the rest"
            self._report.add("note", "limit", node, problem, "F.1.3")

    def extras(self) -> Extras:
        return tuple(sorted(self._kept.items()))


def written_unknown(name: str, value: ElementValue) -> tuple[Place, str]:
    """Where an extra goes, and its XML."""
    for place, label in _AS_XML.items():
        if name == label:
            return place, str(value)
    if not _NAME.fullmatch(name):
        raise InputError(f'"{shown(name)}" cannot be the name of an element')
    text = escape(value) if isinstance(value, str) else str(value).lower()
    return "anyExt", f"<{name}>{text}</{name}>"


def _as_xml(node: Node) -> str:
    text = etree.tostring(node, encoding="unicode", with_tail=False)
    if None in node.nsmap:
        return text
    # It must not fall into the default namespace of the body that it is written into.
    name = re.split(r"[\s/>]", text, maxsplit=1)[0]
    return f'{name} xmlns=""{text[len(name) :]}'
