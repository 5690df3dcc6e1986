"""A table as a `transitions.Machine`: guards are its conditions, and actions its `before` callbacks.

Every callback works on `model.context`, which the machine's model must have before an event is triggered.
"""

from collections.abc import Callable, Container, Mapping
from typing import Any, TypeVar

from transitions import EventData, Machine

from mcx.catalog.services import Edition
from mcx.model.context import Context, Rule
from mcx.model.tables import Row, Table

M = TypeVar("M", bound=Machine)
Callback = Callable[[EventData], Any]


def add_table(
    machine: M,
    table: Table,
    edition: Edition,
    guards: Mapping[str, Rule],
    actions: Mapping[str, Rule],
    events: Container[str] | None = None,
) -> M:
    """Gives a machine from `empty_machine` the table's transitions, or only those on `events`."""
    for row in table.rows_in(edition):
        for event in (event for event in row.events if events is None or event in events):
            conditions = [(_condition(guards[name]), wanted) for name, wanted in row.conditions]
            before, after = [_callback(actions[name]) for name in row.do], _conclusion(table, row)
            for source in table.sources(row):
                machine.add_transition(event, source, row.to, before=[*before], after=after)
                # The library would ask every `unless` last, and the text's order decides which refusal is given.
                added = machine.events[event].transitions[source][-1]
                added.conditions = [added.condition_cls(*condition) for condition in conditions]
    return machine


def empty_machine(table: Table, kind: type[M], **options: Any) -> M:
    return kind(
        states=list(table.states), initial=table.initial, auto_transitions=False, send_event=True, **options
    )


def _context(data: EventData) -> Context[Any, Any]:
    return data.model.context  # type: ignore[attr-defined,no-any-return]


def _named(name: str, callback: Callback) -> Callback:
    callback.__name__ = name
    return callback


def _condition(guard: Rule) -> Callback:
    def holds(data: EventData) -> bool:
        ctx = _context(data)
        if guard.name not in ctx.verdicts:
            ctx.verdicts[guard.name] = bool(guard.run(ctx))
        return ctx.verdicts[guard.name]

    return _named(guard.name, holds)


def _callback(action: Rule) -> Callback:
    def act(data: EventData) -> None:
        ctx = _context(data)
        action.run(ctx)
        while ctx.outputs:
            ctx.effects.append((action.name, ctx.outputs.pop(0)))

    return _named(action.name, act)


def _conclusion(table: Table, row: Row) -> Callback:
    """Notes which transition has fired, and keeps the new state in the record."""

    def conclude(data: EventData) -> None:
        ctx = _context(data)
        ctx.row = row
        if row.to:
            ctx.record = table.put(ctx.record, row.to)

    return _named(row.id, conclude)
