"""A table as a `transitions.Machine`: guards are its conditions, and actions its `before` callbacks.

Every callback works on `model.context`, which the machine's model must have before an event is triggered.
"""

from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from transitions import EventData, Machine

from mcx.catalog.services import Edition
from mcx.model.context import Context, Rule
from mcx.model.tables import Row, Table

M = TypeVar("M", bound=Machine)
Callback = Callable[[EventData], Any]


def build_machine(
    kind: type[M],
    table: Table,
    edition: Edition,
    guards: Mapping[str, Rule],
    actions: Mapping[str, Rule],
    only: str | None = None,
    **options: Any,
) -> M:
    """With all the table's transitions, or those on the event `only`. `options` are the library's."""
    listed = [
        (event, source, row)
        for row in table.rows_in(edition)
        for event in row.events
        if only in (None, event)
        for source in table.sources(row)
    ]
    transitions = [
        {
            "trigger": event,
            "source": source,
            "dest": row.to,
            "conditions": [_condition(guards[name]) for name, wanted in row.conditions if wanted],
            "unless": [_condition(guards[name]) for name, wanted in row.conditions if not wanted],
            "before": [_callback(actions[name]) for name in row.do],
            "after": _conclusion(table, row),
        }
        for event, source, row in listed
    ]
    machine = kind(
        states=list(table.states),
        initial=table.initial,
        transitions=transitions,
        auto_transitions=False,
        send_event=True,
        **options,
    )
    # The library would ask every `unless` last, and a guard may count on those before it.
    added: Counter[tuple[str, str]] = Counter()
    for event, source, row in listed:
        _keep_order(machine.events[event].transitions[source][added[event, source]].conditions, row)
        added[event, source] += 1
    return machine


def _keep_order(conditions: list[Any], row: Row) -> None:
    conditions.sort(key=lambda one: row.conditions.index((one.func.__name__, one.target)))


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
