"""mcx verify"""

from functools import cache
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from mcx.catalog.services import Edition, ServiceName
from mcx.cli import options
from mcx.cli.progress import progress
from mcx.lab.loading import load_lab
from mcx.lab.scenario import scenario_text
from mcx.model.stepping import LEGACY_ROLES, Model, builtin_model
from mcx.platforms import join_command, peak_bytes
from mcx.render.pages import Section, report_page
from mcx.stimuli.labs import further_labs
from mcx.verify.configuration import MOST_MOVES, NETWORKS, Configuration, configuration
from mcx.verify.guarantees.report import GuaranteeReport
from mcx.verify.mending import Mending, mendings
from mcx.verify.promela import promela
from mcx.verify.report import COLOURS, TONES, Report, check
from mcx.verify.search import Limits
from mcx.verify.standard import departures, standard_set

_USUAL, _LIMITS = Configuration(), Limits()
_BUILT_IN = "built-in"
_NOT_FOR_GUARANTEES = {"whole_set", "max_states", "max_memory", "promela_file", "out"}


@click.command("verify", context_settings={"show_default": True})
@click.option("--network", type=click.Choice(NETWORKS), default=_USUAL.network, help="What links may do.")
@click.option(
    "--moves",
    type=click.IntRange(1, MOST_MOVES),
    default=_USUAL.moves,
    help="How often the user asks for service.",
)
@click.option("--clients", type=click.IntRange(1, 2), default=_USUAL.clients, help="The user's clients.")
@click.option(
    "--by",
    type=click.Choice(["publish", "register"]),
    default=_USUAL.by,
    help="How the first client authorises.",
)
@click.option("--impatient", is_flag=True, help="Let clients and timers act before an answer has come.")
@click.option("--changing-policy", is_flag=True, help="Let gateway policy and the limit change in mid-run.")
@click.option("--expiry", is_flag=True, help="Let bindings and kept mappings expire.")
@click.option("--one-open-message", is_flag=True, help="Keep one MESSAGE open to a URI (RFC 3428 8).")
@click.option(
    "--intruder", is_flag=True, help="Add a second user, who migrates with the first one's primary ID."
)
@click.option(
    "--legacy",
    type=click.Choice(LEGACY_ROLES),
    multiple=True,
    help="Run this role without the proposal. May be repeated.",
)
@click.option(
    "--with",
    "procedures",
    metavar="PROCEDURE",
    multiple=True,
    help="Take in a procedure that is searched only on request. May be repeated.",
)
@options.alternatives
@options.edition
@options.no_gateways
@options.model
@click.option(
    "--standard-set", "whole_set", is_flag=True, help="Run the recorded set, with changed tables too."
)
@click.option(
    "--guarantees", "only_guarantees", is_flag=True, help="Check the guarantees instead, in three labs."
)
@click.option(
    "--max-states", type=click.IntRange(1), default=_LIMITS.states, help="Stop at this many states."
)
@click.option("--max-memory", type=click.IntRange(1), default=_LIMITS.megabytes, help="Stop at this many MB.")
@click.option("--promela", "promela_file", type=options.OUTPUT_FILE, help="Write a model for SPIN instead.")
@options.out("Write each counterexample here, as a scenario.")
@options.html
@options.service
@options.as_json
def command(
    model: Model,
    whole_set: bool,
    only_guarantees: bool,
    max_states: int,
    max_memory: int,
    promela_file: Path | None,
    out: Path | None,
    html_file: Path | None,
    service: ServiceName,
    as_json: bool,
    **bounds: Any,
) -> None:
    """Explore every interleaving of the tables, and check the properties.

    With no bounds, --machines or --proposal, it runs the standard set of configurations, and exits 1 if a verdict
    is not the recorded one or a guarantee fails. Otherwise it checks one configuration, and exits 1 unless every
    property holds. Each entry in a proposal's `mends` is checked too, within bounds of its own, and exits 1 unless
    it is mended.

    \b
    Examples:
      mcx verify
      mcx verify --network reordering --out counterexamples
      mcx verify --guarantees --edition published
      mcx verify --proposal numbered-moves --network lossy --moves 2
    """
    given = _given_options()
    is_bounded = not given.isdisjoint(bounds)
    _refuse_clashes(given, set(bounds))
    gateways = not bounds.pop("no_gateways")
    chosen = configuration(**bounds, gateways=gateways)
    limits = _limits(max_states, max_memory)
    if promela_file:
        _export(model, chosen, limits, promela_file)
        return
    if only_guarantees:
        _check_guarantees(chosen.applied_to(model), service, chosen.edition, html_file, as_json)
        return
    whole_set = whole_set or (not is_bounded and model is builtin_model())

    @cache
    def search(within: Configuration) -> Report:
        with progress("states") as show:
            return check(model, within, limits, service, show)

    # A proposal claims nothing of a network in which only some roles have it.
    mends = [] if chosen.legacy else mendings(model, search)
    kept = _guarantees_beside_set(model, service) if whole_set else {}
    reports, is_well = [], all(one.holds for one in kept.values())
    for number, each in enumerate(standard_set(model) if whole_set else [chosen], 1):
        report = search(each)
        reports.append(report)
        mends = [one.given(report) for one in mends]
        is_well &= _show(
            report,
            departures(report.result, model) if whole_set else None,
            mends,
            kept.get(each.edition),
            as_json,
        )
        if out:
            _save(report, out / str(number) if whole_set else out)
    if kept and not as_json:
        click.echo("\n".join(one.text() for one in kept.values()))
    if html_file:
        sections = [section for report in reports for section in report.sections()]
        sections += (section for one in kept.values() for section in one.sections())
        sections += map(_section, mends)
        html_file.write_text(report_page("Model checking", "", sections), encoding="utf-8")
    if whole_set and is_well and not as_json:
        click.echo("\nEvery verdict is the recorded one. `mcx explain` describes each failure.")
    if mends and not as_json:
        _show_mends(mends)
    if not (is_well and all(one.is_well for one in mends)):
        raise SystemExit(1)


def _given_options() -> set[str]:
    context = click.get_current_context()
    return {
        name for name in context.params if context.get_parameter_source(name) is not ParameterSource.DEFAULT
    }


def _refuse_clashes(given: set[str], bounds: set[str]) -> None:
    if "only_guarantees" in given and given & (bounds | _NOT_FOR_GUARANTEES) - {"edition", "alternatives"}:
        raise click.UsageError(
            "--guarantees takes no bounds but --edition and --alternative, and writes no scenario"
        )
    if "whole_set" in given and given & {*bounds, "promela_file"}:
        raise click.UsageError("--standard-set has its own bounds; give no others, and no --promela")


def _limits(max_states: int, max_memory: int) -> Limits:
    if max_memory != _LIMITS.megabytes and peak_bytes() is None:
        click.echo("mcx: note: --max-memory has no effect on this system; use --max-states", err=True)
    return Limits(max_states, max_memory)


def _guarantees_beside_set(model: Model, service: ServiceName) -> dict[Edition, GuaranteeReport]:
    """A proposal's record has no verdicts on them, so it is not held to them unasked."""
    editions = () if model.proposal else dict.fromkeys(one.edition for one in standard_set(model))
    return {one: GuaranteeReport(model, {_BUILT_IN: load_lab(None)}, service, one) for one in editions}


def _check_guarantees(
    model: Model, service: ServiceName, edition: Edition, html_file: Path | None, as_json: bool
) -> None:
    lab = load_lab(None)
    report = GuaranteeReport(model, {_BUILT_IN: lab, **further_labs(lab)}, service, edition)
    if as_json:
        options.echo_json({"guarantees": report.as_json()})
    else:
        click.echo(report.text())
    if html_file:
        html_file.write_text(report_page("Model checking", "", list(report.sections())), encoding="utf-8")
    if not report.holds:
        raise SystemExit(1)


def _show(
    report: Report,
    departed: list[str] | None,
    mends: list[Mending],
    kept: GuaranteeReport | None,
    as_json: bool,
) -> bool:
    """Returns whether all is well. `departed` is None unless the verdicts are held against the record."""
    whole_set, differences = departed is not None, departed or []
    if as_json:
        more = {"departures": differences, "mends": mends, "guarantees": kept and kept.as_json()}
        options.echo_json(report.as_json() | more)
    else:
        click.echo(report.brief() if whole_set else report.full())
        for difference in differences:
            click.secho(f"  not as recorded: {difference}", fg="red")
    return not differences if whole_set else report.holds


def _show_mends(mends: list[Mending]) -> None:
    click.secho("\nWhat the proposal claims to mend", bold=True)
    for one in mends:
        click.echo(f"  {click.style(one.word.ljust(11), fg=COLOURS[one.mended])} {one.finding}: {one.why}")
        for bounds in one.searched:
            click.secho(f"{'':14}{bounds}", dim=True)


def _section(one: Mending) -> Section:
    facts = tuple(("Searched", str(bounds)) for bounds in one.searched)
    return Section(one.finding, one.why, one.word, TONES[one.mended], facts=facts)


def _save(report: Report, directory: Path) -> None:
    for found in report.counterexamples:
        directory.mkdir(parents=True, exist_ok=True)
        path = directory / f"{found.name}.toml"
        path.write_text(scenario_text(found.scenario), encoding="utf-8")
        click.echo(f"replay with: mcx run {join_command([str(path), *_tables_chosen()])}", err=True)


def _tables_chosen() -> list[str]:
    given = click.get_current_context().params
    chosen = [("--machines", given["machines_dir"]), ("--proposal", given["proposal"])]
    chosen += [("--alternative", name) for name in given["alternatives"]]
    return [word for option, value in chosen if value for word in (option, str(value))]


def _export(model: Model, bounds: Configuration, limits: Limits, path: Path) -> None:
    export = promela(model, bounds, limits)
    path.write_text(export.text, encoding="utf-8")
    click.echo(f"wrote {path} for: {bounds}", err=True)
    if export.moves < bounds.moves:
        click.echo(f"its step tables are complete only for {export.moves} moves; see its heading", err=True)
