"""mcx diagram"""

import os
import sys
from pathlib import Path

import click

from mcx.catalog.services import Edition, ServiceName
from mcx.cli import options
from mcx.errors import one_of
from mcx.model.stepping import Model
from mcx.render.diagrams.dot import Diagram
from mcx.render.diagrams.drawing import draw
from mcx.render.diagrams.exports import mermaid, scxml

_SUFFIXES = {"dot": ".dot", "svg": ".svg", "png": ".png", "scxml": ".scxml", "mermaid": ".mmd"}
_FORMS = {suffix: form for form, suffix in _SUFFIXES.items()} | {".gv": "dot", ".mermaid": "mermaid"}


@click.command("diagram")
@click.argument("machine", required=False, metavar="[MACHINE]")
@options.out("A file, or a folder that gets a file for each machine.", click.Path(), also=("--output",))
@click.option("--format", "form", type=click.Choice(list(_SUFFIXES)), help="[default: by the suffix, or dot]")
@click.option(
    "--site", metavar="URL", default="docs/_build/html", show_default=True, help="Where links lead."
)
@options.service
@options.edition
@options.model
def command(
    machine: str | None,
    out: str | None,
    form: str | None,
    site: str,
    service: ServiceName,
    edition: Edition,
    model: Model,
) -> None:
    """Draw a state machine from its table.

    MACHINE is client, service-authorisation, primary-server, partner-server, gateway, or one that a procedure
    adds. Without it, a folder gets them all, and a file or the terminal gets the client. A folder is made if its
    name ends in a slash. SVG and PNG need Graphviz or pygraphviz. SCXML and Mermaid hold every transition, and
    name its guards without defining them.

    \b
    Examples:
      mcx diagram partner-server -o partner.svg
      mcx diagram client --format mermaid --service mcvideo
      mcx diagram --format svg -o diagrams/
    """
    if machine:
        one_of("machine", machine, model.tables)
    root = site.rstrip("/") + "/"

    def drawn(name: str, form: str) -> bytes:
        return _written(Diagram(model, name, service, edition, root), form)

    if out is None or out == "-":
        if form == "png" and sys.stdout.isatty():
            raise click.UsageError("a PNG is not for a terminal; give -o FILE")
        click.echo(drawn(machine or "client", form or "dot"), nl=False)
    elif (output := Path(out)).is_dir() or out.endswith(("/", os.sep)):
        output.mkdir(parents=True, exist_ok=True)
        for name in [machine] if machine else model.tables:
            (output / f"{name}{_SUFFIXES[form or 'dot']}").write_bytes(drawn(name, form or "dot"))
    elif form := form or _FORMS.get(output.suffix.lower()):
        output.parent.mkdir(parents=True, exist_ok=True)
        output.write_bytes(drawn(machine or "client", form))
    else:
        raise click.UsageError(
            f"end the file's name in one of {', '.join(_SUFFIXES.values())}, or give --format; "
            "end a new folder's name in a slash"
        )


def _written(diagram: Diagram, form: str) -> bytes:
    if form in ("svg", "png"):
        return draw(diagram.dot(), "svg" if form == "svg" else "png")
    return {"dot": Diagram.dot, "scxml": scxml, "mermaid": mermaid}[form](diagram).encode()
