"""The guarantees of spec/guarantees.toml, in words."""

from functools import cache

from msgspec import Struct

from mcx.files import data_path, load_toml


class Statement(Struct, frozen=True, forbid_unknown_fields=True):
    id: str
    title: str
    says: str
    #: The RFC that says so, if the rule is SIP's own.
    source: str = ""


@cache
def statements() -> dict[str, Statement]:
    listed = load_toml(data_path("spec", "guarantees.toml"), dict[str, list[Statement]])["guarantee"]
    return {one.id: one for one in listed}
