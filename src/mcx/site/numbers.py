"""Lets the search find where a status code, a warning code or a clause's number is used.

Sphinx leaves numbers out of its index of words, and out of a query. It does look a query up among the index entries.
"""

import re
from collections.abc import Iterator
from functools import cache
from typing import Any

from docutils import nodes
from lxml import html
from sphinx import addnodes
from sphinx.transforms import SphinxTransform

from mcx.catalog.clauses import clauses
from mcx.catalog.services import SERVICES
from mcx.site.survey import survey

_NUMBER = re.compile(r"(?<![\w.,])[A-Z\d]+(?:\.[A-Z\d]+)*(?![\w]|,\d)")
#: In the text of a message, three digits may be a length.
_MESSAGES = './/*[contains(@class, "mcx-listing") or contains(@class, "mcx-plain")]'


class IndexNumbers(SphinxTransform):
    """For each number, an entry that leads to the first section of the page that has it."""

    # The index domain collects its entries at 850.
    default_priority = 800

    def apply(self, **_: Any) -> None:
        first_uses: dict[str, str] = {}
        for section in self.document.findall(nodes.section):
            for number in _numbers_in(" ".join(_own_text(section))):
                first_uses.setdefault(number, section["ids"][0])
        title = next(self.document.findall(nodes.title), nodes.title())
        defined = set(_numbers_in(title.astext()))
        entries = [
            ("single", number, anchor, "main" if number in defined else "", None)
            for number, anchor in first_uses.items()
        ]
        self.document.append(addnodes.index(entries=entries))


def _own_text(section: nodes.section) -> Iterator[str]:
    for child in section.children:
        if isinstance(child, nodes.raw):
            tree = html.fragment_fromstring(child.astext(), create_parent="div")
            for message in tree.xpath(_MESSAGES):
                message.clear(keep_tail=True)
            yield from tree.itertext()
        elif not isinstance(child, nodes.section):
            yield child.astext()


def _numbers_in(text: str) -> list[str]:
    return [number for number in _NUMBER.findall(text) if number in _known()]


@cache
def _known() -> set[str]:
    titles = survey().titles
    cited = (clause.cite(service) for clause in clauses().values() for service in SERVICES)
    # A number as short as RFC 3903's section 6 would be found everywhere.
    in_citations = {number for text in cited for number in text.split()[1:] if len(number) > 2}
    return {*titles["status"], *titles["warning"].values(), *in_citations}
