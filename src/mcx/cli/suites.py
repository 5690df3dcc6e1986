"""The options that `generate`, `test` and `mutate` share."""

import click

from mcx.errors import one_of
from mcx.lab.deployment import Lab
from mcx.model.stepping import Model
from mcx.model.tables import MACHINES
from mcx.tester.suite.format import CRITERIA


class _Machine(click.Choice[str]):
    """The help lists the usual machines. Only the model knows which others a procedure has added."""

    def convert(self, value: str, param: click.Parameter | None, ctx: click.Context | None) -> str:
        return value


MACHINE = _Machine(MACHINES)

several_machines = click.option(
    "--machine",
    "machines",
    type=MACHINE,
    multiple=True,
    help="Or one that a procedure adds. May be repeated. [default: all]",
)
criteria = click.option(
    "--criterion",
    "criteria",
    type=click.Choice(CRITERIA),
    multiple=True,
    help="May be repeated. [default: all]",
)
node = click.option(
    "--node", metavar="NAME", help="The lab's node under test. [default: one that the lab marks as external]"
)
seed = click.option(
    "--seed", type=click.IntRange(0), default=0, show_default=True, help="For the random walks."
)


def chosen(model: Model, lab: Lab, machines: tuple[str, ...]) -> list[str]:
    """With none named, all that run in the lab."""
    usual = [name for name, table in model.tables.items() if lab.gateways or table.role != "gateway"]
    return [one_of("machine", name, model.tables) for name in dict.fromkeys(machines or usual)]
