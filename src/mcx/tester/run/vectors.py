"""The judge for a vectors file, which holds the transitions that it was made from."""

from os import PathLike

from msgspec.structs import replace

from mcx.errors import InputError
from mcx.lab.deployment import CLIENT, Lab
from mcx.model.proposals.loading import builtin_proposals
from mcx.model.stepping import Model, load_model
from mcx.model.tables import Row
from mcx.stimuli.setup import setup
from mcx.tester.generate.oracle import Oracle
from mcx.tester.generate.space import Edges
from mcx.tester.suite.format import Suite
from mcx.text import printable


def oracle_for(suite: Suite, lab: Lab, strict: bool, proposal: str | PathLike[str] | None = None) -> Oracle:
    """A file may name a built-in proposal. It cannot have any other one's Python run."""
    if suite.proposal and not proposal and suite.proposal not in builtin_proposals():
        raise InputError(
            f"the vectors were made with the proposal {printable(suite.proposal)}; name its folder"
        )
    model = load_model(None, proposal or suite.proposal)
    if suite.machine not in model.tables:
        raise InputError(f"the vectors are for an unknown machine, {printable(suite.machine)}")
    for machine in list(model.tables):
        rows = tuple(row for name, row in suite.transitions.items() if name.startswith(f"{machine}/"))
        if rows and rows != model.tables[machine].rows:
            model = _with_rows(model, machine, rows)
    chosen = setup(
        model, lab, suite.machine, suite.service, suite.edition, None if suite.node == CLIENT else suite.node
    )
    return Oracle(Edges(chosen), strict)


def _with_rows(model: Model, machine: str, rows: tuple[Row, ...]) -> Model:
    """The first transition that applies fires, so the model's own take only what these have no place for."""
    table = model.tables[machine]
    for row in rows:
        unknown = [name for name, _ in row.conditions if name not in model.guards]
        unknown += [name for name in row.do if name not in model.actions]
        unknown += [row.clause] if row.clause and row.clause not in model.clauses else []
        if unknown:
            raise InputError(
                printable(f"the vectors' transition {machine}/{row.id} names the unknown {unknown[0]}")
            )
    named = {row.id for row in rows}
    states = (state for row in rows for state in (*table.sources(row), row.to) if state)
    changed = replace(
        table,
        states=table.states | {state: "" for state in states if state not in table.states},
        rows=(*rows, *(row for row in table.rows if row.id not in named)),
    )
    return model.with_table(machine, changed, {})
