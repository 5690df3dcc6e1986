"""The parts of a draft, in no format yet. In any text, backticks mark what is set as code."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from mcx.messages.trace import Trace

#: The change mark on a part, as HTML and Word both name it.
Mark = Literal["ins", "del"] | None


@dataclass(frozen=True)
class Heading:
    text: str
    level: int = 1
    mark: Mark = None


@dataclass(frozen=True)
class Paragraph:
    text: str
    mark: Mark = None
    #: A `lead` stays on the page of what follows, a `note` is for the author, and a `divider` parts two changes.
    style: Literal["body", "lead", "step", "substep", "note", "divider"] = "body"
    #: What hangs before a step, such as "1)".
    label: str = ""


@dataclass(frozen=True)
class Listing:
    text: str
    mark: Mark = None


@dataclass(frozen=True)
class Table:
    #: Each heading, with its column's share of the width.
    columns: dict[str, int]
    rows: Sequence[tuple[str, ...]]


@dataclass(frozen=True)
class Chart:
    caption: str
    trace: Trace
    #: How many of the first entries are left out.
    start: int


Block = Heading | Paragraph | Listing | Table | Chart


@dataclass(frozen=True)
class Draft:
    title: str
    #: The lines of the cover sheet, each with its fields. A value has a line for each paragraph, or is blank.
    cover: list[dict[str, str]]
    blocks: list[Block]
    #: Why it is not ready to submit. The cover sheet says so too.
    objections: list[str]


def spans(text: str) -> list[tuple[str, bool]]:
    """Each piece of a text, and whether it is code. A backtick with no partner stays as it is."""
    return [(piece, place % 2 == 1) for place, piece in enumerate(re.split("`([^`]+)`", text)) if piece]


def one_line(text: str) -> str:
    return " ".join(text.split())
