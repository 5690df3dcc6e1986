"""What each message carries in its info body. `spec/messages.toml` explains the fields."""

from functools import cache

from msgspec import Struct

from mcx.catalog.clauses import Basis
from mcx.catalog.proposals import WithProposed
from mcx.catalog.services import EDITIONS, Edition, ServiceName
from mcx.files import data_path, load_toml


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


class _File(Struct, frozen=True, forbid_unknown_fields=True):
    ids: tuple[str, ...]
    message: tuple[Contents, ...]


@cache
def _file() -> _File:
    return load_toml(data_path("spec", "messages.toml"), _File)


@cache
def contents() -> WithProposed[Contents]:
    """By event. A message with no info body is not listed."""
    return WithProposed({listed.event: listed for listed in _file().message})


def id_elements() -> tuple[str, ...]:
    return _file().ids
