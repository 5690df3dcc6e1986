"""The codes and texts that a server puts in the Warning header field."""

from functools import cache

from msgspec import Struct, field

from mcx.catalog.clauses import Basis
from mcx.catalog.services import ServiceName
from mcx.files import data_path, load_toml


class Misprint(Struct, frozen=True, forbid_unknown_fields=True):
    """A code that one procedure gives, against the table, in its answer to `method`."""

    code: int
    method: str
    finding: str


class WarningText(Struct, frozen=True):
    """One row of a service's table."""

    code: int
    text: str
    meaning: str
    basis: Basis
    name: str | None
    misprint: Misprint | None


class _Entry(Struct, forbid_unknown_fields=True):
    text: str
    code: dict[ServiceName, int]
    basis: Basis | dict[ServiceName, Basis]
    meaning: str
    name: str | None = None
    misprint: dict[ServiceName, Misprint] = field(default_factory=dict)


@cache
def _entries() -> list[_Entry]:
    return load_toml(data_path("spec", "warnings.toml"), dict[str, list[_Entry]])["warning"]


@cache
def warnings(service: ServiceName) -> dict[int, WarningText]:
    """The service's warnings, by code."""
    return {
        entry.code[service]: WarningText(
            code=entry.code[service],
            text=entry.text,
            meaning=entry.meaning,
            basis=entry.basis if isinstance(entry.basis, str) else entry.basis[service],
            name=entry.name,
            misprint=entry.misprint.get(service),
        )
        for entry in _entries()
        if service in entry.code
    }


@cache
def warning_named(service: ServiceName, name: str) -> WarningText:
    """A warning by the name that it has in every service, such as "limit-reached"."""
    return {warning.name: warning for warning in warnings(service).values()}[name]
