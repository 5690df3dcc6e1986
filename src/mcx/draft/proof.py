"""What the model checker has proved of a proposal, and within which bounds."""

from collections.abc import Iterable, Iterator

from mcx.catalog.services import Edition
from mcx.draft.document import Block, Heading, Paragraph, Table
from mcx.model.stepping import Model
from mcx.verify.comparison import ASSUMPTIONS, Compared, compared
from mcx.verify.configuration import Configuration
from mcx.verify.mending import Mending, failing_today, quicker
from mcx.verify.properties import properties_of
from mcx.verify.report import Report
from mcx.verify.standard import Failure, Recorded, standard_set, verdicts_file

_TERMS = (
    "In the bounds, a move is the user's asking to be served by some system. A patient client waits for its answer "
    "before the next move, and an impatient one need not. An intruder is a second user, who shows a partner their "
    "own good token with the first user's primary ID. The cr edition has the messages of the change requests that "
    "brought in migration, and the published edition has those of the later published text."
)


def bounds_to_search(model: Model, edition: Edition) -> list[Configuration]:
    """Whatever the proposal claims, it is tried wherever the standard fails, since it may make that worse."""
    usual = Configuration(edition=edition), Configuration(edition=edition, moves=2, intruder=True)
    hard = (quicker(today.bounds, model)[0] for today in failing_today().values())
    return list(dict.fromkeys([*usual, *hard]))


def newly_broken(reports: list[Report], model: Model) -> list[str]:
    """The properties that fail under the proposal within some bounds in which they hold today."""
    return list(dict.fromkeys(name for one in _complete(reports, model) for name in one.broken))


def _complete(reports: list[Report], model: Model) -> Iterator[Compared]:
    for result in (report.result for report in reports if not report.result.stopped_at):
        failures = tuple(Failure(name) for name, _ in result.failures)
        yield compared(Recorded(result.configuration, result.states, failures), model)


def proof(model: Model, mends: list[Mending], reports: list[Report]) -> Iterator[Block]:
    yield Heading("Annex: what was proved")
    yield Paragraph(
        "Each role was modelled as a state machine. A model checker visited every order of events within the "
        "bounds below. Nothing is proved beyond those bounds. Within them, it was assumed that:"
    )
    yield from (Paragraph(f"{assumed};", style="step", label="-") for assumed in ASSUMPTIONS[:-1])
    yield Paragraph(f"{ASSUMPTIONS[-1]}.", style="step", label="-")
    yield Paragraph(_TERMS)
    if mends:
        yield Heading("What the change claims to mend", 2)
        rows = [
            (model.findings[one.finding].title, f"{one.word.capitalize()}: {one.why}.", _lines(one.searched))
            for one in mends
        ]
        yield Table({"Failure": 3, "Verdict": 3, "Bounds": 4}, rows)
    yield from _searched(reports, model)
    yield from _on_record(model)
    yield Heading("The properties", 2)
    asked = {claim for report in reports for claim in report.result.verdicts}
    yield Table(
        {"Property": 1, "What it asks": 3},
        [
            (f"`{claim.id}`", claim.statement + " It was not asked for this draft." * (claim.id not in asked))
            for claim in properties_of(model.procedures)
        ],
    )


def _searched(reports: list[Report], model: Model) -> Iterator[Block]:
    yield Heading("Searches made for this draft", 2)
    yield Paragraph(
        "Every property that can be asked within the bounds holds, unless the last column names it."
    )
    yield _table(_complete(reports, model))
    for result in (report.result for report in reports if report.result.stopped_at):
        yield Paragraph(
            f"This search stopped at the limit of {result.stopped_at}, and proves nothing: {result.configuration}."
        )
    for machine in sorted(set.intersection(*(set(report.result.unfired) for report in reports))):
        if model.tables[machine] != model.base.tables.get(machine):
            yield Paragraph(f"No search set off the machine `{machine}`, so nothing is proved of it.")


def _on_record(model: Model) -> Iterator[Block]:
    if verdicts_file(model) == verdicts_file():
        return
    recorded = [compared(one, model) for one in standard_set(model).values()]
    yield Heading("Searches on record", 2)
    yield Paragraph(
        "These are the results in the proposal's `verdicts.toml`. They were not repeated for this draft; "
        "`mcx verify --standard-set` repeats them."
    )
    yield _table(one for one in recorded if not one.bounds.legacy or one.broken)
    if mixes := [one for one in recorded if one.bounds.legacy and one.mended is not None and not one.broken]:
        yield Paragraph(
            f"In {len(mixes)} further searches, some roles run without the change. In none of them does a "
            "property fail that holds today."
        )


def _table(searches: Iterable[Compared]) -> Table:
    rows: list[tuple[str, ...]] = []
    for one in searches:
        failing = [f"`{name}`{' (holds today)' * (name in one.broken)}" for name in one.failing]
        mended = "not compared" if one.mended is None else _lines(f"`{name}`" for name in one.mended)
        rows.append((str(one.bounds), f"{one.states:,}" if one.states else "", mended, _lines(failing)))
    return Table(
        {"Bounds": 7, "States": 2, "Fails today, and no longer": 4, "Fails with the change": 4}, rows
    )


def _lines(things: Iterable[object]) -> str:
    return "\n".join(map(str, things)) or "none"
