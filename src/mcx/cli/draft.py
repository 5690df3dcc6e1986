"""mcx draft"""

from collections.abc import Callable
from functools import cache
from pathlib import Path

import click

from mcx.catalog.services import Edition, ServiceName
from mcx.cli import options
from mcx.cli.progress import progress
from mcx.draft.document import Draft
from mcx.draft.page import as_html
from mcx.draft.request import draft
from mcx.errors import InputError
from mcx.text import printable
from mcx.verify.configuration import Configuration
from mcx.verify.report import Report, check
from mcx.verify.search import Limits


@click.command("draft")
@click.argument("proposal")
@options.out("The file to write, ending in .docx or .html.", options.OUTPUT_FILE, required=True)
@options.service
@options.edition
@click.option(
    "--max-states",
    type=click.IntRange(1),
    default=Limits().states,
    show_default=True,
    help="Stop a search at this many states.",
)
def command(proposal: str, out: Path, service: ServiceName, edition: Edition, max_states: int) -> None:
    """Write a proposal as a draft change request, with change marks.

    PROPOSAL is repeat-in-order, numbered-moves, or your own folder, whose Python is run. The model checker tries
    it first. If it breaks a property that holds today, or an entry of its `mends` is not mended, the draft says
    so, and the exit status is 1. Word needs the extra `word`.

    \b
    Examples:
      mcx draft repeat-in-order -o draft.html
      mcx draft my-proposal --service mcdata -o draft.docx
    """
    write = _writer(out)
    model = options.model_of(None, proposal)

    @cache
    def search(bounds: Configuration) -> Report:
        with progress("states") as show:
            return check(model, bounds, Limits(max_states), service, show)

    drafted = draft(model, search, service, edition)
    out.write_bytes(write(drafted))
    click.echo(f"wrote {click.format_filename(out)}", err=True)
    for objection in drafted.objections:
        click.echo(f"not ready to submit: {printable(objection)}", err=True)
    if drafted.objections:
        raise SystemExit(1)


def _writer(out: Path) -> Callable[[Draft], bytes]:
    if out.suffix.lower() in (".html", ".htm"):
        return as_html
    if out.suffix.lower() != ".docx":
        raise click.UsageError("end the file's name in .docx or .html")
    try:
        from mcx.draft.word import as_word
    except ModuleNotFoundError:
        raise InputError(
            "Word needs python-docx and Pillow: run `pip install '.[word]'` in the clone, or write .html"
        ) from None
    return as_word
