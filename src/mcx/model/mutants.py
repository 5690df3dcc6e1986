"""Models with one planted fault each. What notices them shows how good a test suite or a checker is."""

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace as replace_rule
from typing import Any, Literal

from msgspec import Struct
from msgspec.structs import replace

from mcx.messages.base import Answer
from mcx.model.context import Context, Rule
from mcx.model.events import Reply
from mcx.model.stepping import Model
from mcx.model.tables import Row, Table

Operator = Literal["drop-row", "drop-action", "drop-guard", "negate-guard", "target", "status", "warning"]
_Change = Callable[[Answer, Context[Any, Any]], Answer]


class Mutant(Struct, frozen=True):
    #: Such as "gateway/sent-out/drop-guard/policy-allows".
    id: str
    description: str
    machine: str
    #: The row as it was before the change.
    row: Row
    model: Model
    operator: Operator


class _Edit(Struct, frozen=True):
    operator: Operator
    subject: str
    description: str
    row: Row | None
    action: Rule | None = None


def mutants(model: Model, machines: Iterable[str] = ()) -> Iterator[Mutant]:
    """Every mutant of every row, by default of every table. Some behave just as the model does."""
    for machine in machines or model.tables:
        table = model.tables[machine]
        for row in table.rows:
            others = tuple(other for other in table.rows if other is not row)
            for edit in (*_row_edits(table, row), *_answer_edits(model, row)):
                # The first row that applies is the one that fires, so a widened row must come first.
                rows = (edit.row, *others) if edit.row else others
                added = {edit.action.name: edit.action} if edit.action else {}
                name = "/".join(filter(None, (machine, row.id, edit.operator, edit.subject)))
                changed = model.with_table(machine, replace(table, rows=rows), added)
                yield Mutant(name, f"{row.id} {edit.description}", machine, row, changed, edit.operator)


def _row_edits(table: Table, row: Row) -> Iterator[_Edit]:
    yield _Edit("drop-row", "", "is missing", None)
    for name in row.do:
        rest = tuple(other for other in row.do if other != name)
        yield _Edit("drop-action", name, f"does not {name}", replace(row, do=rest))
    for written, (name, wanted) in zip(row.when, row.conditions, strict=True):
        rest = tuple(other for other in row.when if other != written)
        opposite = f"not {name}" if wanted else name
        yield _Edit("drop-guard", name, f"does not test {name}", replace(row, when=rest))
        yield _Edit("negate-guard", name, f"fires when {opposite}", replace(row, when=(*rest, opposite)))
    for state in table.states:
        if {row.to or source for source in table.sources(row)} != {state}:
            yield _Edit("target", state, f"leads to {state}", replace(row, to=state))


def _answer_edits(model: Model, row: Row) -> Iterator[_Edit]:
    """An action's docstring names the status that it sends, and says whether there is a warning."""
    kinds: tuple[tuple[Operator, str, _Change], ...] = (
        ("status", r"\b[2-6]\d\d\b|\bstatus\b", _other_status),
        ("warning", r"\bwarning\b", _other_warning),
    )
    for name in row.do:
        for operator, telltale, change in kinds:
            if re.search(telltale, model.actions[name].says):
                key = f"{name}, with another {operator}"
                changed = replace(row, do=tuple(key if other == name else other for other in row.do))
                action = _altered(model.actions[name], key, change)
                yield _Edit(operator, name, f"sends another {operator} in {name}", changed, action)


def _other_status(answer: Answer, _: Context[Any, Any]) -> Answer:
    return replace(answer, status=403 if answer.accepted else 480)


def _other_warning(answer: Answer, ctx: Context[Any, Any]) -> Answer:
    usual = ctx.code("authorisation-failed")
    return replace(answer, warning=ctx.code("cannot-decrypt") if answer.warning == usual else usual)


def _altered(action: Rule, name: str, change: _Change) -> Rule:
    def run(ctx: Context[Any, Any]) -> None:
        action.run(ctx)
        ctx.outputs[:] = [
            replace(output, answer=change(output.answer, ctx)) if isinstance(output, Reply) else output
            for output in ctx.outputs
        ]

    return replace_rule(action, name=name, run=run)
