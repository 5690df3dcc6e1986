"""The allowed alternatives of machines/alternatives.toml, as transitions beside a model's own."""

from collections.abc import Iterable, Iterator
from copy import copy
from fnmatch import fnmatchcase
from functools import cache
from typing import Any, Literal, NamedTuple

from msgspec import Struct, field
from msgspec.structs import replace

from mcx.errors import InputError, one_of
from mcx.files import data_path, load_toml
from mcx.messages.base import DEFAULT_EXPIRES, Request
from mcx.model.context import Context, F, Rule, define, replies
from mcx.model.stepping import Model, builtin_model
from mcx.model.tables import Row, Table

#: What the tables cannot know, and whoever watches the wire can. machines/alternatives.toml explains each.
Circumstance = Literal["third-party", "another-client"]

_GUARDS: dict[str, Rule] = {}
_ACTIONS: dict[str, Rule] = {}


class _Change(Struct, frozen=True, rename="kebab", forbid_unknown_fields=True):
    instead_of: tuple[str, ...]
    on: tuple[str, ...] = ()
    when: tuple[str, ...] = ()
    like: str | None = None
    without: tuple[str, ...] = ()
    first: tuple[str, ...] = ()
    then: tuple[str, ...] = ()
    to: str | None = None
    any_refusal: bool = False
    obligatory: bool = False


class Alternative(Struct, frozen=True, forbid_unknown_fields=True):
    id: str
    says: str
    #: The entry in spec/findings.toml that says why it is allowed.
    decision: str
    changes: tuple[_Change, ...] = field(name="transition")
    given: Circumstance | None = None
    departs: str = ""
    withdrawn: bool = False


class _File(Struct, frozen=True, forbid_unknown_fields=True):
    format: int
    alternative: tuple[Alternative, ...]


class Variant(NamedTuple):
    """A transition of an alternative. Its `row` has the id and the clause of the one that it stands beside."""

    alternative: Alternative
    machine: str
    row: Row
    any_refusal: bool
    obligatory: bool


@cache
def alternatives() -> dict[str, Alternative]:
    listed = load_toml(data_path("machines", "alternatives.toml"), _File).alternative
    return {alternative.id: alternative for alternative in listed}


@cache
def matches(name: str, patterns: tuple[str, ...]) -> bool:
    return any(fnmatchcase(name, pattern) for pattern in patterns)


def allowed() -> list[Alternative]:
    return [alternative for alternative in alternatives().values() if not alternative.withdrawn]


def variants(model: Model, chosen: Iterable[Alternative] | None = None) -> Iterator[Variant]:
    """Edited tables have those whose transitions they have kept."""
    for alternative in allowed() if chosen is None else chosen:
        for change in alternative.changes:
            for machine, table in model.tables.items():
                for row in table.rows:
                    if matches(f"{machine}/{row.id}", change.instead_of) and (
                        changed := _changed(row, change, table)
                    ):
                        yield Variant(alternative, machine, changed, change.any_refusal, change.obligatory)


def _changed(row: Row, change: _Change, table: Table) -> Row | None:
    events = tuple(event for event in row.events if event in change.on or not change.on)
    pattern = next((other for other in table.rows if other.id == (change.like or row.id)), None)
    if not events or pattern is None:
        return None
    kept = tuple(name for name in pattern.do if not matches(name, change.without))
    if change.without and kept == pattern.do:
        return None
    do, to = (
        (*change.first, *kept, *change.then),
        pattern.to if change.to is None else _state_like(change.to, table),
    )
    if (do, to) == (row.do, row.to) and not change.any_refusal:
        return None
    return replace(row, says=pattern.says, on=events, when=(*row.when, *change.when), do=do, to=to)


def _state_like(name: str, table: Table) -> str | None:
    """The file names the built-in table's states. An edited table may have renamed one, and kept its tags."""
    if not name or name in table.states:
        return name or None
    return table.tagged(*builtin_model().tables[table.name].tags.get(name, ()))


def with_rules(model: Model) -> Model:
    """The model, knowing also the guards and actions that only alternatives name."""
    model.procedures.load("judging")
    knowing = copy(model)
    knowing.guards, knowing.actions = {**model.guards, **_GUARDS}, {**model.actions, **_ACTIONS}
    return knowing


def with_alternatives(model: Model, ids: Iterable[str]) -> Model:
    """A model that takes these alternatives wherever it can, as an implementation with such habits does."""
    chosen = [alternatives()[one_of("alternative", name, alternatives())] for name in ids]
    for alternative in chosen:
        if alternative.given == "another-client":
            raise InputError(f"{alternative.id} hangs on which client migrated, and no table knows that")
    taken = list(variants(model, (one for one in alternatives().values() if one in chosen)))
    model = with_rules(model)
    for machine, table in model.tables.items():
        # The first transition that applies is the one that fires.
        if rows := tuple(variant.row for variant in taken if variant.machine == machine):
            model = model.with_table(machine, replace(table, rows=(*rows, *table.rows)), {})
    return model


def alternative_guard(function: F) -> F:
    """Defines a guard that only an alternative may name."""
    return define(_GUARDS, function)


def alternative_action(function: F) -> F:
    return define(_ACTIONS, function)


@alternative_guard
def request_is_register(ctx: Context[Any, Request]) -> bool:
    """The request is a REGISTER."""
    return ctx.cause.method == "REGISTER"


@alternative_guard
def service_is_mcptt(ctx: Context[Any, Any]) -> bool:
    """The service is MCPTT."""
    return ctx.place.service == "mcptt"


@alternative_guard
def edition_is_cr(ctx: Context[Any, Any]) -> bool:
    """The node is built to the change requests."""
    return ctx.place.edition == "cr"


@alternative_guard
def token_names_nobody(ctx: Context[Any, Any]) -> bool:
    """No user's ID can be read from the token."""
    return not ctx.env.token_user(ctx.cause.token)


@alternative_guard
def lifetime_is_brief(ctx: Context[Any, Any]) -> bool:
    """The request asks for less than an hour."""
    return bool(ctx.cause.expires < DEFAULT_EXPIRES)


@alternative_action
@replies(423)
def refuse_brief_lifetime(ctx: Context[Any, Any]) -> None:
    """Answer 423, with the least lifetime that is taken."""
    ctx.answer(423, expires=DEFAULT_EXPIRES)
