"""A table as a `transitions.Machine`: guards are its conditions, and actions its `before` callbacks.

Every callback works on `model.context`, which the machine's model must have before an event is triggered.
"""

from collections.abc import Callable, Mapping
from operator import attrgetter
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
    transitions = [
        {
            "trigger": event,
            "source": list(table.sources(row)),
            "dest": row.to,
            "conditions": [_condition(guards[name], row) for name, wanted in row.conditions if wanted],
            "unless": [_condition(guards[name], row) for name, wanted in row.conditions if not wanted],
            "before": [_callback(actions[name]) for name in row.do],
            "after": _conclusion(table, row),
        }
        for row in table.rows_in(edition)
        for event in row.events
        if only in (None, event)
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
    for transition in machine.get_transitions():
        transition.conditions.sort(key=attrgetter("func.place"))
    return machine


def _context(data: EventData) -> Context[Any, Any]:
    return data.model.context  # type: ignore[attr-defined,no-any-return]


def _condition(guard: Rule, row: Row) -> Callback:
    def holds(data: EventData) -> bool:
        ctx = _context(data)
        if guard.name not in ctx.verdicts:
            ctx.verdicts[guard.name] = bool(guard.run(ctx))
        return ctx.verdicts[guard.name]

    holds.__name__ = guard.name
    vars(holds)["place"] = [name for name, _ in row.conditions].index(guard.name)
    return holds


def _callback(action: Rule) -> Callback:
    def act(data: EventData) -> None:
        ctx = _context(data)
        action.run(ctx)
        while ctx.outputs:
            ctx.effects.append((action.name, ctx.outputs.pop(0)))

    act.__name__ = action.name
    return act


def _conclusion(table: Table, row: Row) -> Callback:
    """Notes which transition has fired, and keeps the new state in the record."""

    def conclude(data: EventData) -> None:
        ctx = _context(data)
        ctx.row = row
        if row.to:
            ctx.record = table.put(ctx.record, row.to)

    conclude.__name__ = row.id
    return conclude
