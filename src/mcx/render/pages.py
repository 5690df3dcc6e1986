"""Runs and reports as one page that needs no other file. The caller masks any tokens first."""

import base64
import hashlib
from collections.abc import Iterable
from typing import Literal

from msgspec import Struct

from mcx.messages.finding import Finding
from mcx.messages.trace import Trace
from mcx.render.chart import chart
from mcx.render.markup import render, static

Tone = Literal["good", "bad", "doubtful", "neutral"]


class Section(Struct, frozen=True):
    """One part of a report: a property, a test case or a captured procedure."""

    heading: str
    text: str = ""
    #: A word or two beside the heading, such as "holds", in the colour of `tone`.
    verdict: str = ""
    tone: Tone = "neutral"
    trace: Trace | None = None
    #: Listed above the chart. The findings of the trace's own entries are marked on it.
    findings: tuple[Finding, ...] = ()
    #: A list that is folded away.
    items: tuple[str, ...] = ()


def trace_page(trace: Trace) -> str:
    return report_page(trace.title, "", [Section("", trace=trace)])


def report_page(title: str, summary: str, sections: Iterable[Section]) -> str:
    parts = [
        (section, chart(section.trace, f"s{number}") if section.trace else "")
        for number, section in enumerate(sections, 1)
    ]
    script = static("chart.js")
    page = render(
        "report.html",
        title=title,
        summary=summary,
        parts=parts,
        style=static("colours.css", "chart.css", "report.css"),
        script=script,
        digest=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )
    return str(page)
