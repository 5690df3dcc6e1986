"""What carries out each clause and each of its steps, computed from the tables and the docstrings."""

from collections import defaultdict
from typing import NamedTuple

from mcx.catalog.clauses import clauses
from mcx.model.context import Rule
from mcx.model.stepping import Model, builtin_model
from mcx.model.tables import Row, Tables


class Carrier(NamedTuple):
    """A row that carries out a step: by itself, or by the guard or action named in `rule`."""

    machine: str
    row: Row
    rule: str | None


def rules_of(row: Row) -> list[Rule]:
    """The guards and actions of one of the standard's transitions."""
    return builtin_model().rules_of(row)


def carriers(tables: Tables, model: Model | None = None) -> dict[tuple[str, str | None], list[Carrier]]:
    """By (clause, step). Under the step None are the rows that name the clause as their own.

    `model` has the guards and actions, if they are not just the standard's.
    """
    found: dict[tuple[str, str | None], list[Carrier]] = defaultdict(list)
    for machine, table in tables.items():
        for row in table.rows:
            if row.clause:
                for own_step in (None, *row.steps):
                    found[row.clause, own_step].append(Carrier(machine, row, None))
            for rule in model.rules_of(row) if model else rules_of(row):
                for clause, step in rule.cites:
                    found[clause, step].append(Carrier(machine, row, rule.name))
    return dict(found)


def holes(tables: Tables) -> list[str]:
    """Each step that nothing carries out and that is not excluded, and each citation of a step that is not there."""
    carried = {(clause, step) for clause, step in carriers(tables) if step}
    steps = {(clause.id, step.id): step for clause in clauses().values() for step in clause.steps}
    return [
        *(
            f"nothing carries out {clause} step {step_id}"
            for (clause, step_id), step in steps.items()
            if (clause, step_id) not in carried and not step.excluded
        ),
        *(f"{clause} has no step {step}" for clause, step in sorted(carried - steps.keys())),
    ]
