"""The changes to the procedures, with their change marks."""

from collections.abc import Iterator

from mcx.catalog.clauses import Clause
from mcx.catalog.services import ServiceName
from mcx.draft.document import Block, Heading, Mark, Paragraph, one_line
from mcx.model.stepping import Model
from mcx.model.tables import Row, named_rows


def own_clauses(model: Model) -> list[Clause]:
    return [clause for name, clause in model.clauses.items() if name not in model.base.clauses]


def changes(model: Model, service: ServiceName) -> Iterator[list[Block]]:
    """One for each clause of the proposal, and then for whatever it changes with no clause of its own."""
    assert model.proposal
    reasons, own = model.proposal.reasons, own_clauses(model)
    for clause in own:
        yield list(_new_clause(clause, reasons.get(clause.id, []), model, service))
    for name in (name for name in reasons if name in model.base.clauses):
        clause = model.clauses[name]
        yield [Heading(f"{clause.cite(service)}: {clause.title}", 2), *_steps_of(reasons[name], model)]
    if others := _unexplained(model):
        yield [Heading("Changes for which the proposal names no clause", 2), *_steps_of(others, model)]


def _new_clause(
    clause: Clause, transitions: list[str], model: Model, service: ServiceName
) -> Iterator[Block]:
    amended = (model.clauses[name] for name in clause.amends)
    places = "; ".join(f"{one.cite(service)} ({one.title})" for one in amended)
    yield Paragraph(
        f"To be merged into {places}." if places else "A new clause, to be numbered.", style="note"
    )
    yield Heading(one_line(clause.title), 2, "ins")
    yield Paragraph(one_line(clause.summary), "ins")
    for step in clause.steps:
        yield Paragraph(one_line(step.says), "ins", "step", f"{step.id})")
    if not clause.steps:
        yield from _steps_of(transitions, model)


def _unexplained(model: Model) -> list[str]:
    """The marked transitions that no clause asks for.

    One that has only given way to an overriding one, or been split by it, does nothing new, and is left out.
    """
    assert model.proposal
    before, after = named_rows(model.base.tables), named_rows(model.tables)
    explained = {name for names in model.proposal.reasons.values() for name in names}
    told = [*before.items(), *((name, row) for name, row in after.items() if name in explained)]
    effects = {_effect(name, row) for name, row in told}
    return [
        name
        for name in model.proposal.marks
        if name not in explained and (name not in after or _effect(name, after[name]) not in effects)
    ]


def _effect(name: str, row: Row) -> tuple[object, ...]:
    return name.partition("/")[0], row.says, row.do, row.to


def _steps_of(transitions: list[str], model: Model) -> Iterator[Paragraph]:
    """Where the proposal words no steps, each transition is one. Of a changed one, only the difference is marked."""
    before, after = named_rows(model.base.tables), named_rows(model.tables)
    for number, name in enumerate((name for name in transitions if name in before or name in after), 1):
        machine = name.partition("/")[0]
        old = _lines(machine, before[name], model.base) if name in before else []
        new = _lines(machine, after[name], model) if name in after else []
        for line in (*new[:1], *(line for line in old if line not in new), *new[1:]):
            mark: Mark = "del" if line not in new else "ins" if line not in old else None
            label, text = line
            yield Paragraph(text, mark, "substep" if label else "step", label or f"{number})")


def _lines(machine: str, row: Row, model: Model) -> list[tuple[str, str]]:
    """Each with its label. The first has none, and says whose step it is."""
    table = model.tables[machine]
    states = "any state" if row.source == "*" else " or ".join(f"`{state}`" for state in table.sources(row))
    lines = [
        ("", f"{table.title}, in {states}. {row.says}"),
        *(("or" if place else "when", table.events[event]) for place, event in enumerate(row.events)),
        *(("if" if holds else "unless", model.guards[guard].says) for guard, holds in row.conditions),
        *(("then", model.actions[action].says) for action in row.do),
        *([("then", f"Enter `{row.to}`. {table.states[row.to]}")] if row.to else []),
    ]
    return [(label, one_line(text)) for label, text in lines]
