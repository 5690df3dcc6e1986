"""The three services and the two editions."""

from functools import cache
from typing import Any, Literal, get_args

from msgspec import Struct

from mcx.files import data_path, load_toml

ServiceName = Literal["mcptt", "mcvideo", "mcdata"]
Edition = Literal["cr", "published"]

SERVICES: tuple[ServiceName, ...] = get_args(ServiceName)
EDITIONS: tuple[Edition, ...] = get_args(Edition)


class Service(Struct, frozen=True, rename="kebab", forbid_unknown_fields=True):
    title: str
    ts: str
    info_namespace: str
    info_media_type: str
    icsi: str
    feature_tags: tuple[str, ...]
    token_claim: str
    token_scope: str
    profile_namespace: str
    configuration_namespace: str
    sub_services: tuple[str, ...] = ()


@cache
def services() -> dict[ServiceName, Service]:
    return load_toml(data_path("spec", "services.toml"), dict[ServiceName, Service])


@cache
def spec_file(name: str) -> dict[str, Any]:
    return load_toml(data_path("spec", name), dict[str, Any])


def in_service(entry: dict[str, Any], service: ServiceName) -> dict[str, Any]:
    """An entry of spec/ as one service has it. Where services differ, a field is a table with a key for each."""
    own = {
        field: value.get(service) if isinstance(value, dict) and value.keys() <= {*SERVICES} else value
        for field, value in entry.items()
    }
    return {field: value for field, value in own.items() if value is not None}
