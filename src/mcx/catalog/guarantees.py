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


class _File(Struct, frozen=True, forbid_unknown_fields=True):
    guarantee: tuple[Statement, ...]


@cache
def statements() -> dict[str, Statement]:
    return {one.id: one for one in load_toml(data_path("spec", "guarantees.toml"), _File).guarantee}
