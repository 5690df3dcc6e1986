"""The clauses that the model carries out, and how firmly each is known."""

from functools import cache
from typing import Literal

from msgspec import Struct

from mcx.catalog.proposals import WithProposed
from mcx.catalog.services import SERVICES, ServiceName, services
from mcx.files import data_path, load_toml
from mcx.messages.finding import Finding, Severity

Basis = Literal["text", "sibling", "read", "rfc", "reported", "decision"]

#: How grave it is to break a rule of each basis. Nobody fails on our guess.
SEVERITY: dict[Basis, Severity] = {
    "text": "error",
    "sibling": "error",
    "read": "error",
    "rfc": "error",
    "reported": "warning",
    "decision": "note",
}


class ClauseStep(Struct, frozen=True, forbid_unknown_fields=True):
    id: str
    says: str
    #: Why nothing in the tables stands behind this step.
    excluded: str | None = None
    #: Set where the step is known less firmly than its clause.
    basis: Basis | None = None


class Clause(Struct, frozen=True, rename="kebab", forbid_unknown_fields=True):
    id: str
    title: str
    summary: str
    basis: Basis | dict[ServiceName, Basis]
    #: Set where the clause is not in each service's own TS.
    document: str | None = None
    #: Set where the number differs from `id`.
    number: str | dict[ServiceName, str] = ""
    steps: tuple[ClauseStep, ...] = ()
    #: For a proposal's clause: the standard's clauses that it would change.
    amends: tuple[str, ...] = ()

    def basis_in(self, service: ServiceName) -> Basis:
        return self.basis if isinstance(self.basis, str) else self.basis[service]

    def borrowed_from(self, service: ServiceName) -> str | None:
        """For a clause whose basis is `sibling`, where it is printed: "MCVideo in TS 24.281 7.3.3"."""
        if self.basis_in(service) != "sibling":
            return None
        printed = [other for other in SERVICES if self.basis_in(other) == "text"]
        return " and ".join(f"{services()[other].title} in {self.cite(other)}" for other in printed)

    def document_in(self, service: ServiceName) -> str:
        return self.document or f"TS {services()[service].ts}"

    def number_in(self, service: ServiceName) -> str:
        number = self.number if isinstance(self.number, str) else self.number.get(service)
        return number or self.id

    def label(self, service: ServiceName) -> str:
        """The short form for charts and findings: "7.3.3" in the service's own TS, else "RFC 3903 6"."""
        return self.cite(service) if self.document else self.number_in(service)

    def cite(self, service: ServiceName, place: str = "") -> str:
        """The full form, such as "TS 24.379 F.1.3, item 2c"."""
        citation = f"{self.document_in(service)} {self.number_in(service)}"
        return f"{citation}, {place}" if place else citation


@cache
def clauses() -> WithProposed[Clause]:
    listed = load_toml(data_path("spec", "clauses.toml"), dict[str, list[Clause]])["clause"]
    return WithProposed({clause.id: clause for clause in listed})


def clause_finding(
    rule: str,
    clause_id: str,
    service: ServiceName,
    problem: str,
    line: int | None,
    basis: Basis | None = None,
) -> Finding:
    """A finding that is as grave as its clause is certain, or as `basis` is."""
    clause = clauses()[clause_id]
    severity = SEVERITY[basis or clause.basis_in(service)]
    return Finding(severity, rule, clause.label(service), f"{problem} ({clause.cite(service)})", line)
