"""What an explanation holds, and the words that all kinds of them share."""

from collections.abc import Iterable
from functools import cache
from typing import Literal

from msgspec import Struct

from mcx.catalog.clauses import SEVERITY, Basis
from mcx.catalog.findings import spec_findings
from mcx.catalog.services import ServiceName

Subject = Literal[
    "clause", "warning", "element", "kind", "machine", "state", "transition", "guard", "action", "finding",
    "event", "status", "rule", "word", "scenario", "property", "requirement", "guarantee", "alternative", "proposal",
    "header",
]  # fmt: skip

_BASES: dict[Basis, str] = {
    "text": "printed for this service in the change requests",
    "sibling": "printed for another service, and taken to bind this one",
    "read": "seen in the published specification",
    "rfc": "from an RFC",
    "reported": "seen only in a third party's notes or code",
    "decision": "our choice, not the standard's word",
}


class Explanation(Struct, frozen=True):
    subject: Subject
    service: ServiceName
    #: What to ask for to get this explanation.
    id: str
    #: Other names that it goes by.
    aliases: tuple[str, ...]
    title: str
    summary: str
    basis: Basis | None
    #: Headings, each with its lines.
    details: dict[str, list[str]]

    def is_called(self, name: str) -> bool:
        return plain(name) in map(plain, (self.id, *self.aliases))


def basis_in_words(basis: Basis) -> str:
    severity = SEVERITY[basis]
    return f"{basis}: {_BASES[basis]}. To differ is {'an' if severity == 'error' else 'a'} {severity}."


@cache
def plain(name: str) -> str:
    return " ".join(name.strip("<>[]/\"' ").split()).casefold()


def details(**headings: Iterable[str | None]) -> dict[str, list[str]]:
    filled = {heading: [line for line in lines if line] for heading, lines in headings.items()}
    return {heading.replace("_", "-"): lines for heading, lines in filled.items() if lines}


def titled(finding_id: str | None) -> str | None:
    return finding_id and f"{finding_id}: {spec_findings()[finding_id].title}"
