"""What a server stores for one user, and how the records of an earlier format are brought up to date."""

from collections.abc import Iterable
from functools import cache
from typing import Any, TypeVar, get_args, get_type_hints

from msgspec import Struct
from msgspec.structs import fields, replace

from mcx.identity import Identity, identity
from mcx.lab.node import Subject
from mcx.model.events import Send, Timer
from mcx.model.records import ServerRecord
from mcx.model.stepping import Model

T = TypeVar("T")


class Saved(Struct, omit_defaults=True, forbid_unknown_fields=True):
    """All that a server holds for one user and service. Deadlines are in seconds since 1970."""

    record: ServerRecord
    timers: list[tuple[Timer, float]] = []
    #: Its requests that have no answer yet, oldest first.
    sends: list[tuple[Send, float]] = []


def misfit(saved: Saved, model: Model) -> str | None:
    """What a stored record has that these tables do not know."""
    for name, state in model.states(saved.record).items():
        if state not in model.tables[name].states:
            return f"is in the state {state}, which {name} lacks"
    for timer, _ in saved.timers:
        if not any(timer.event in table.events for table in model.tables.values()):
            return f"has the timer {timer.event}, which no table takes"
    return None


def by_identity(records: Iterable[tuple[Subject, Saved]]) -> dict[Subject, Saved]:
    """The records with every ID in its canonical spelling. Those that turn out to be one user's become one."""
    found: dict[Subject, Saved] = {}
    for (service, _), stored in records:
        saved = _canonical(stored)
        subject = Subject(service, saved.record.user_id)
        found[subject] = _merged(found.get(subject, Saved(ServerRecord(subject.user_id))), saved)
    return found


def _canonical(value: T, is_identity: bool = False) -> T:
    changed: Any = value
    match value:
        case Struct():
            holds = _holds_identity(type(value))
            changed = replace(
                value, **{name: _canonical(getattr(value, name), holds[name]) for name in holds}
            )
        case tuple() | list():
            changed = type(value)(_canonical(item, is_identity) for item in value)
        case str() if is_identity:
            changed = identity(value)
    return changed  # type: ignore[no-any-return]


@cache
def _holds_identity(kind: type[Struct]) -> dict[str, bool]:
    hints = get_type_hints(kind)
    return {name: Identity in (hints[name], *get_args(hints[name])) for name in kind.__struct_fields__}


def _merged(one: Saved, other: Saved) -> Saved:
    """Lists are joined, and any other field is taken from the record that has set it."""
    changes: dict[str, Any] = {}
    for field in fields(ServerRecord):
        first, second = getattr(one.record, field.name), getattr(other.record, field.name)
        if isinstance(first, tuple):
            changes[field.name] = tuple(dict.fromkeys(first + second))
        elif first == field.default:
            changes[field.name] = second
    # A client has one binding, and a timer one deadline: the latest.
    changes["bindings"] = tuple({b.device.client_id: b for b in changes["bindings"]}.values())
    timers = dict(sorted(one.timers + other.timers, key=lambda pair: pair[1]))
    return Saved(replace(one.record, **changes), list(timers.items()), one.sends + other.sends)
