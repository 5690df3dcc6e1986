"""The options that several commands share, so that each is spelt one way."""

import warnings
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
import msgspec

from mcx.catalog.services import EDITIONS, SERVICES
from mcx.registry import BUILTIN

if TYPE_CHECKING:
    from mcx.model.stepping import Model

EXISTING_DIRECTORY = click.Path(exists=True, file_okay=False, path_type=Path)
OUTPUT_DIRECTORY = click.Path(file_okay=False, path_type=Path)


class _OutputFile(click.Path):
    """Its directory is made at once, so that a long run does not end with nowhere to put its results."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        path = super().convert(value, param, ctx)
        if not (ctx and ctx.resilient_parsing):
            Path(value).parent.mkdir(parents=True, exist_ok=True)
        return path


class _LabDirectory(click.Path):
    """A lab's folder, which may also be named by the lab.toml in it."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        path = Path(value)
        return super().convert(
            path.parent if path.name == "lab.toml" and path.is_file() else value, param, ctx
        )


OUTPUT_FILE = _OutputFile(dir_okay=False, path_type=Path)
LAB_DIRECTORY = _LabDirectory(exists=True, file_okay=False, path_type=Path)
SERVICE = click.Choice(SERVICES, case_sensitive=False)


service = click.option("--service", type=SERVICE, default="mcptt", show_default=True, help="The MC service.")
edition = click.option(
    "--edition",
    type=click.Choice(EDITIONS),
    default="cr",
    show_default=True,
    help="The change requests' text, or the later published wire format.",
)
lab = click.option(
    "--lab",
    "lab_dir",
    type=LAB_DIRECTORY,
    help="A lab made by `mcx init`, or its lab.toml. [default: the built-in lab]",
)
no_gateways = click.option("--no-gateways", is_flag=True, help="Let the servers talk directly.")
alternatives = click.option(
    "--alternative",
    "alternatives",
    metavar="ID",
    multiple=True,
    help="Take this allowed alternative in place of the model's choice. May be repeated.",
)
show_tokens = click.option("--show-tokens", is_flag=True, help="Do not mask access tokens.")
html = click.option("--html", "html_file", type=OUTPUT_FILE, help="Also write one self-contained page.")
as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON.")


def out(
    help: str, type: click.Path = OUTPUT_DIRECTORY, name: str = "out", also: tuple[str, ...] = (), **more: Any
) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """-o and --out, and `also` any other spellings. The command is given the path as `name`."""
    return click.option("-o", "--out", *also, name, type=type, help=help, **more)


_proposal = click.option(
    "--proposal",
    metavar="NAME|DIR",
    help="Change the standard by repeat-in-order, numbered-moves, or your own folder, whose Python is run.",
)


def model_of(machines_dir: Path | None, proposal: str | None) -> "Model":
    # A command that reads no table need not wait for this import.
    from mcx.model.stepping import load_model

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = lambda message, *_, **__: click.echo(f"mcx: warning: {message}", err=True)
        return load_model(machines_dir, proposal)


def model(command: Callable[..., None]) -> Callable[..., None]:
    """The options that choose the tables. The command is given the `model` that they make."""

    @click.option(
        "--machines",
        "machines_dir",
        type=EXISTING_DIRECTORY,
        help="Your edited copy of the tables in machines/.",
    )
    @_proposal
    @wraps(command)
    def with_model(*arguments: Any, machines_dir: Path | None, proposal: str | None, **others: Any) -> None:
        command(*arguments, model=model_of(machines_dir, proposal), **others)

    return with_model


def procedures(command: Callable[..., None]) -> Callable[..., None]:
    """--proposal, for a command that only reads messages. It is given the `procedures` that know them."""

    @_proposal
    @wraps(command)
    def with_procedures(*arguments: Any, proposal: str | None, **others: Any) -> None:
        chosen = BUILTIN if proposal is None else model_of(None, proposal).procedures
        command(*arguments, procedures=chosen, **others)

    return with_procedures


def echo_json(value: Any) -> None:
    """Print one line of JSON."""
    click.echo(msgspec.json.encode(value))
