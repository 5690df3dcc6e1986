"""Runs and reports as one page that needs no other file. The caller masks any tokens first."""

import base64
import hashlib
from collections.abc import Iterable
from functools import partial
from typing import Literal

from msgspec import Struct

from mcx.messages.finding import Finding
from mcx.messages.trace import Trace
from mcx.model.stepping import Model
from mcx.render.chart import chart
from mcx.render.markup import render, static

Tone = Literal["good", "bad", "doubtful", "neutral"]


class Cell(Struct, frozen=True):
    text: str
    code: bool = False


class Table(Struct, frozen=True):
    headings: tuple[str, ...]
    rows: tuple[tuple[str | Cell, ...], ...]


class Section(Struct, frozen=True):
    """One part of a report: a property, or a captured procedure."""

    heading: str
    text: str = ""
    #: A word or two beside the heading, such as "holds", in the colour of `tone`.
    verdict: str = ""
    tone: Tone = "neutral"
    trace: Trace | None = None
    #: Listed above the chart. The findings of the trace's own entries are marked on it.
    findings: tuple[Finding, ...] = ()
    #: A list that is folded away under `items_title`.
    items: tuple[str, ...] = ()
    items_title: str = "Show them"
    #: Labels, each with its text.
    facts: tuple[tuple[str, str], ...] = ()
    table: Table | None = None
    #: Only the heading shows until the reader opens it.
    folded: bool = False


def trace_page(trace: Trace, model: Model | None = None) -> str:
    return report_page(trace.title, "", [Section("", trace=trace)], model)


def report_page(title: str, summary: str, sections: Iterable[Section], model: Model | None = None) -> str:
    return whole_page("report.html", title, model, summary=summary, sections=list(sections))


def whole_page(template: str, title: str, model: Model | None = None, **values: object) -> str:
    """The template gives the body, and may draw a `chart`. The style sheet of the same name goes with it."""
    script = static("chart.js")
    sheets = dict.fromkeys(["colours.css", "chart.css", "report.css", template.replace(".html", ".css")])
    page = render(
        "page.html",
        title=title,
        body=render(template, title=title, chart=partial(chart, model=model), **values),
        style=static(*sheets),
        script=script,
        digest=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )
    return str(page)
