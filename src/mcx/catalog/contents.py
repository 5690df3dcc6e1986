"""What each message carries in its info body. `spec/messages.toml` explains the fields."""

from functools import cache

from msgspec import Struct

from mcx.catalog.clauses import Basis
from mcx.catalog.proposals import WithProposed
from mcx.catalog.services import EDITIONS, Edition, ServiceName, spec_file
from mcx.files import shaped


class Marker(Struct, frozen=True, forbid_unknown_fields=True):
    element: str
    value: str
    services: tuple[ServiceName, ...]
    editions: tuple[Edition, ...] = EDITIONS


class Contents(Struct, frozen=True, forbid_unknown_fields=True):
    event: str
    title: str
    clause: str
    basis: Basis | None = None
    required: dict[str, str] = {}
    optional: dict[str, str] = {}
    fallback: dict[str, str] = {}
    telltale: str | None = None
    marker: tuple[Marker, ...] = ()


@cache
def contents() -> WithProposed[Contents]:
    """By event. A message with no info body is not listed."""
    listed = shaped(spec_file("messages.toml")["message"], "messages.toml", list[Contents])
    return WithProposed({one.event: one for one in listed})


def id_elements() -> list[str]:
    return list(spec_file("messages.toml")["ids"])
