"""mcx mutate"""

from collections import Counter, deque
from collections.abc import Callable
from pathlib import Path
from typing import get_args

import click

from mcx.catalog.services import Edition, ServiceName
from mcx.cli import options, suites
from mcx.cli.progress import progress
from mcx.errors import InputError
from mcx.judge.alternatives import matches
from mcx.lab.loading import load_lab
from mcx.model.mutants import mutants
from mcx.model.stepping import Model
from mcx.stimuli.labs import further_labs
from mcx.tester.mutation.analysis import Analysis, DefaultFate, Fate, Labs, Outcome
from mcx.text import printable
from mcx.verify.guarantees.search import breach_finder

_ESCAPED = ("survived", "undecided")


@click.command("mutate")
@suites.several_machines
@click.option(
    "--mutant",
    "patterns",
    metavar="ID",
    multiple=True,
    help="Only this mutant, and say what became of it; * matches anything. May be repeated.",
)
@options.service
@options.edition
@options.lab
@options.model
@options.as_json
def command(
    machines: tuple[str, ...],
    patterns: tuple[str, ...],
    service: ServiceName,
    edition: Edition,
    lab_dir: Path | None,
    model: Model,
    as_json: bool,
) -> None:
    """Plant one fault at a time in the tables, and count those that the suites fail, with --strict and without.

    Exits 1 if a mutant is missed, or survives the strict suites.

    \b
    Examples:
      mcx mutate --machine gateway
      mcx mutate --mutant 'primary-server/user-returns/*'
    """
    lab = load_lab(lab_dir)
    labs: Labs = {None: lab}
    labs.update(further_labs(lab).items() if lab_dir is None else ())
    analysis = Analysis(model, labs, service, edition, breach_finder())
    planted = deque(
        mutant
        for mutant in mutants(model, suites.chosen(model, lab, machines))
        if mutant.row.edition in (None, edition) and matches(mutant.id, patterns or ("*",))
    )
    if not planted:
        raise InputError(
            f"no mutant matches {printable(' or '.join(patterns))}; an id begins MACHINE/TRANSITION/"
        )
    by_machine: dict[str, list[Outcome]] = {}
    with progress("mutants", len(planted)) as show:
        for number in range(1, len(planted) + 1):
            # A mutant holds its compiled table, so it is let go once it has been judged.
            mutant = planted.popleft()
            by_machine.setdefault(mutant.machine, []).append(analysis.judge(mutant))
            show(number)
    outcomes = [outcome for some in by_machine.values() for outcome in some]
    if as_json:
        listed = [outcome._asdict() for outcome in outcomes]
        options.echo_json(
            _strict_counts(outcomes) | {"default": _default_counts(outcomes), "mutants": listed}
        )
    else:
        _show(by_machine | {"all": outcomes}, bool(patterns))
    if any(map(_has_escaped, outcomes)):
        raise SystemExit(1)


def _has_escaped(outcome: Outcome) -> bool:
    return outcome.default == "missed" or outcome.fate in _ESCAPED


def _default_counts(outcomes: list[Outcome]) -> dict[str, int]:
    fates = Counter(outcome.default for outcome in outcomes)
    return {fate: fates[fate] for fate in get_args(DefaultFate)}


def _strict_counts(outcomes: list[Outcome]) -> dict[str, int]:
    fates = Counter(outcome.fate for outcome in outcomes)
    walks = sum(outcome.walks_notice for outcome in outcomes)
    return {fate: fates[fate] for fate in get_args(Fate)} | {"walks": walks}


def _show(groups: dict[str, list[Outcome]], each: bool) -> None:
    outcomes = groups["all"]
    _table("without --strict", groups, _default_counts)
    _table("with --strict", groups, _strict_counts)
    allowed = Counter(outcome.allowed_by for outcome in outcomes if outcome.allowed_by)
    if allowed and not each:
        click.echo("allowed by: " + ", ".join(f"{name} {count}" for name, count in allowed.most_common()))
    unreached = (outcome for outcome in outcomes if outcome.default == "unreached" and not each)
    for row, reason in dict.fromkeys(("/".join(one.id.split("/")[:2]), one.reason) for one in unreached):
        click.echo(f"unreached: {row}: {reason}")
    for outcome in outcomes:
        if outcome.fate in _ESCAPED:
            click.echo(f"{outcome.fate}: {outcome.id}: {outcome.description}")
        if each or outcome.default == "missed":
            click.echo(_account(outcome))
    default, strict = _default_counts(outcomes), _strict_counts(outcomes)
    click.echo(
        f"Of {len(outcomes) - default['equivalent'] - default['unreached']} mutants that can show on the wire, "
        f"the suites fail {default['killed']}, allow {default['allowed']} and miss {default['missed']}. "
        f"With --strict they fail {strict['killed']}, and random walks of the same length {strict['walks']}."
    )


def _table(
    title: str, groups: dict[str, list[Outcome]], count: Callable[[list[Outcome]], dict[str, int]]
) -> None:
    click.secho(f"{title:<22}" + "".join(f"{name:>11}" for name in count([])), bold=True)
    for name, some in groups.items():
        click.echo(f"{name:<22}" + "".join(f"{number:>11}" for number in count(some).values()))
    click.echo()


def _account(outcome: Outcome) -> str:
    by = outcome.default_killed_by or outcome.allowed_by
    where = f" in the lab {outcome.lab}" if outcome.lab and outcome.default_killed_by else ""
    details = filter(None, [by and f"by {by}{where}", outcome.reason])
    return f"{outcome.default}: {outcome.id}: {outcome.description}" + "".join(
        f"\n  {line}" for line in details
    )
