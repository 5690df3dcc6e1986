"""mcx generate"""

from pathlib import Path

import click

from mcx.catalog.services import Edition, ServiceName
from mcx.cli import options, suites
from mcx.lab.loading import load_lab
from mcx.model.stepping import Model
from mcx.tester.export.export import Export
from mcx.tester.export.formats import EXPORTERS, FORMATS, Format, suite_for
from mcx.tester.generate.generator import Generator
from mcx.tester.suite.format import CRITERIA, Criterion, Suite


@click.command("generate")
@click.option("--format", "form", type=click.Choice(FORMATS), required=True, help="What to write.")
@options.out("Where to write it.", required=True)
@suites.several_machines
@suites.criteria
@suites.node
@suites.seed
@options.service
@options.edition
@options.no_gateways
@options.lab
@options.model
@options.as_json
def command(
    form: Format,
    out: Path,
    machines: tuple[str, ...],
    criteria: tuple[Criterion, ...],
    node: str | None,
    seed: int,
    service: ServiceName,
    edition: Edition,
    no_gateways: bool,
    lab_dir: Path | None,
    model: Model,
    as_json: bool,
) -> None:
    """Write test suites that are derived from the tables, and report what they cover.

    \b
    Examples:
      mcx generate --format json --out vectors
      mcx generate --format sipp --out sipp --lab lab --machine partner-server
    """
    if node and not machines:
        raise click.UsageError("--node needs the --machine that the node runs")
    lab = load_lab(lab_dir, not no_gateways)
    for machine in suites.chosen(model, lab, machines):
        generator = Generator(model, lab, machine, service, edition, node)
        suite = suite_for(form, generator, criteria or CRITERIA, seed)
        export = EXPORTERS[form](suite, generator)
        for name, text in export.files.items():
            (out / name).parent.mkdir(parents=True, exist_ok=True)
            (out / name).write_bytes(text.encode())
        if as_json:
            named = {"machine": machine, "node": suite.node, "cases": len(suite.cases)}
            limits = {"left_out": export.left_out, "unfollowed": export.unfollowed}
            options.echo_json(named | {"coverage": suite.coverage} | limits)
        else:
            _show(suite, export)


def _show(suite: Suite, export: Export) -> None:
    coverage = suite.coverage
    fired = f"{len(coverage.fired)} of {len(coverage.fired) + len(coverage.unreached)} transitions"
    click.secho(f"{suite.machine} as {suite.node}: {len(suite.cases)} cases fire {fired}", bold=True)
    click.echo(
        "  goals met: " + ", ".join(f"{name} {tally.goals}" for name, tally in coverage.criteria.items())
    )
    for row, reason in coverage.unreached.items():
        click.echo(f"  not fired: {row}: {reason}")
    for reason, count in export.left_out.items():
        click.echo(f"  not in this format: {count} of the cases, as {reason}")
    for name, count in export.unfollowed.items():
        click.echo(
            f"  not followed in this format: the alternative {name} leaves {count} of the cases inconclusive"
        )
