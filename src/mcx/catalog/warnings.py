"""The codes and texts that a server puts in the Warning header field."""

from functools import cache

from msgspec import Struct

from mcx.catalog.clauses import Basis
from mcx.catalog.services import ServiceName, in_service, spec_file
from mcx.files import shaped


class Misprint(Struct, frozen=True, forbid_unknown_fields=True):
    """A code that one procedure gives, against the table, in its answer to `method`."""

    code: int
    method: str
    finding: str


class WarningText(Struct, frozen=True, forbid_unknown_fields=True):
    """One row of a service's table."""

    code: int
    text: str
    meaning: str
    basis: Basis
    name: str | None = None
    misprint: Misprint | None = None


@cache
def warnings(service: ServiceName) -> dict[int, WarningText]:
    """The service's warnings, by code."""
    entries = (in_service(entry, service) for entry in spec_file("warnings.toml")["warning"])
    return {own["code"]: shaped(own, "warnings.toml", WarningText) for own in entries if "code" in own}


@cache
def warning_named(service: ServiceName, name: str) -> WarningText:
    """A warning by the name that it has in every service, such as "limit-reached"."""
    return {warning.name: warning for warning in warnings(service).values()}[name]
