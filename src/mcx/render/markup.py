"""The templates and style sheets that pages are made from. Whatever is put into a template stays text."""

import re
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

from markupsafe import Markup

from mcx.text import printable

if TYPE_CHECKING:
    from jinja2 import Environment

STATIC = Path(__file__).parent / "static"


def _shown(value: object) -> object:
    """Escaping leaves controls and reordering marks in place, so they are spelt out first."""
    if isinstance(value, str) and not isinstance(value, Markup):
        lines = value.replace("\r\n", "\n").replace("\t", "    ").split("\n")
        return "\n".join(map(printable, lines))
    return value


@cache
def _environment() -> "Environment":
    # Most runs write no page, and need not wait for this import.
    from jinja2 import Environment, FileSystemLoader, StrictUndefined

    return Environment(
        loader=FileSystemLoader(Path(__file__).parent / "templates"),
        autoescape=True,
        finalize=_shown,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )


def render(template: str, **values: object) -> Markup:
    return Markup(_environment().get_template(template).render(values))


def static(*names: str) -> Markup:
    """Our own style sheets or scripts, to stand inside a page."""
    return Markup("\n".join((STATIC / name).read_text(encoding="utf-8") for name in names))


@cache
def colours() -> dict[str, str]:
    """The light half of the palette, for Graphviz, which cannot read a style sheet."""
    return dict(re.findall(r"--mcx-([\w-]+): light-dark\((#\w+),", static("colours.css")))
