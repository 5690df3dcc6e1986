"""mcx init"""

from pathlib import Path

import click

from mcx.lab.template import write_lab
from mcx.platforms import join_command
from mcx.text import printable


@click.command("init")
@click.argument("directory", metavar="DIR", type=click.Path(file_okay=False, path_type=Path))
def command(directory: Path) -> None:
    """Write the built-in lab into DIR, with fresh keys, for you to edit.

    It never overwrites a file.

    \b
    Example:
      mcx init lab
    """
    write_lab(directory)
    name = printable(join_command([str(directory)]))
    click.echo(
        f"Wrote {printable(str(directory / 'lab.toml'))}, with its documents and keys. Next:\n"
        f"  mcx serve --lab {name}\n"
        f"  mcx token --lab {name} sip:roamer@a.example"
    )
