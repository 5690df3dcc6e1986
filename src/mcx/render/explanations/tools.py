"""Explains what the tools define. They stand above this package, so the caller hands their things in."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Protocol

from mcx.catalog.clauses import Basis, clauses
from mcx.catalog.guarantees import statements
from mcx.catalog.names import meanings
from mcx.catalog.services import ServiceName
from mcx.render.explanations.explanation import Explanation, details, titled


class Property(Protocol):
    @property
    def id(self) -> str: ...
    @property
    def kind(self) -> str: ...
    @property
    def statement(self) -> str: ...
    @property
    def clause(self) -> str: ...


class Requirement(Protocol):
    @property
    def id(self) -> str: ...
    @property
    def says(self) -> str: ...
    @property
    def basis(self) -> Basis: ...
    @property
    def clause(self) -> str: ...
    @property
    def citation(self) -> str: ...
    @property
    def transitions(self) -> tuple[str, ...]: ...


class Alternative(Protocol):
    @property
    def id(self) -> str: ...
    @property
    def says(self) -> str: ...
    @property
    def decision(self) -> str: ...


def of_requirements(requirements: Iterable[Requirement], service: ServiceName) -> Iterator[Explanation]:
    """One may come several times, for each machine and edition that has it. A whole clause explains itself."""
    by_id: dict[str, list[Requirement]] = {}
    for one in requirements:
        by_id.setdefault(one.id, []).append(one)
    for name, (one, *others) in by_id.items():
        if "/" in name:
            transitions = dict.fromkeys(name for same in (one, *others) for name in same.transitions)
            lent = clauses()[one.clause].borrowed_from(service) if one.basis == "sibling" else None
            about = details(printed_for=[lent], clause=[one.citation], transitions=transitions)
            yield Explanation(
                "requirement",
                service,
                name,
                (one.citation,),
                f"Requirement {name}",
                one.says,
                one.basis,
                about,
            )


def of_alternatives(alternatives: Iterable[Alternative], service: ServiceName) -> Iterator[Explanation]:
    for one in alternatives:
        about = details(allowed_by=[titled(one.decision)])
        yield Explanation(
            "alternative", service, one.id, (), f"Allowed alternative {one.id}", one.says, None, about
        )


def of_guarantees(service: ServiceName) -> Iterator[Explanation]:
    for one in statements().values():
        about = details(source=[one.source or "a rule of ours, and not of the standard"])
        names, title = (f"guarantee/{one.id}",), f"Guarantee {one.id}: {one.title}"
        yield Explanation("guarantee", service, one.id, names, title, one.says, None, about)


def of_properties(
    properties: Iterable[Property], ways: Mapping[str, str], service: ServiceName
) -> Iterator[Explanation]:
    """`ways` are the ways in which a property can fail, each with its meaning."""
    for claim in properties:
        kind = [f"{claim.kind}: {meaning.means}" for meaning in meanings().get(("word", claim.kind), [])]
        clause = clauses()[claim.clause]
        about = details(kind=kind or [claim.kind], clause=[f"{clause.cite(service)}: {clause.title}"])
        yield Explanation(
            "property", service, claim.id, (), f"Property {claim.id}", claim.statement, None, about
        )
    for way, says in ways.items():
        yield Explanation(
            "word", service, way, (), f"The failure {way}", f"A property fails because {says}.", None, {}
        )
