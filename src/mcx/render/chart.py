"""A trace as a sequence chart in SVG, in which each arrow opens its message."""

import textwrap
from collections.abc import Callable, Iterator
from typing import NamedTuple, get_args

from markupsafe import Markup

from mcx.messages.finding import Severity
from mcx.messages.trace import Entry, Fired, Trace
from mcx.render.markup import render
from mcx.text import printable

# In pixels. A letter is as wide as in the widest of the usual fonts, so that text fits in any of them.
_LETTER = 7.2
_LINE = 15
_LEAST_PITCH = 140
_NUMBERS = 48
_LONGEST_NAME = 48
_MOST_LINES = 4

#: Where the pages of a site are: (kind, name) gives an address. The kinds are "transition" and "finding".
Linker = Callable[[str, str], str]


class Box(NamedTuple):
    """Lines of text in a frame. `x` is its middle and `y` its top."""

    lines: list[str]
    x: float
    y: float

    @property
    def width(self) -> int:
        return round(max(map(len, self.lines)) * _LETTER) + 14

    @property
    def height(self) -> int:
        return len(self.lines) * _LINE + 5


class Rung(NamedTuple):
    """An entry, and where its parts go. Each `y` counts from the rung's own top."""

    entry: Entry
    number: int | None
    top: float
    height: float
    label: Box
    start: float
    end: float
    #: The height of the arrow.
    y: float
    states: list[Box]
    #: For the margin: each text, with its class.
    remarks: list[tuple[str, str]]
    severity: Severity | None
    #: How long nothing happened before it.
    pause: str


class Layout(NamedTuple):
    heads: list[Box]
    rungs: list[Rung]
    margin: float
    width: float
    height: float


def chart(trace: Trace, name: str = "chart", link: Linker | None = None) -> Markup:
    """HTML that needs chart.css and chart.js. `name` keeps its anchors apart from another chart's."""
    if not trace.entries:
        return Markup()
    return render("chart.html", trace=trace, layout=lay_out(trace), name=name, link=link, line=_LINE)


def lay_out(trace: Trace) -> Layout:
    # Clients stand together on the left, however late the second one speaks.
    nodes = sorted(trace.nodes, key=lambda node: not node.startswith("client."))
    names = [_shortened(node, _LONGEST_NAME) for node in nodes]
    pitch = max(_LEAST_PITCH, Box(names, 0, 0).width + 4)
    heads = [Box([name], _NUMBERS + pitch * (column + 0.5), 6) for column, name in enumerate(names)]
    places = {node: head.x for node, head in zip(nodes, heads, strict=True)}
    rungs = list(_rungs(trace.entries, places, pitch))
    margin = _NUMBERS + pitch * len(nodes) + 12
    remarks = max((len(text) for rung in rungs for text, _ in rung.remarks), default=0)
    return Layout(
        heads, rungs, margin, margin + round(remarks * _LETTER), rungs[-1].top + rungs[-1].height + 8
    )


def _rungs(entries: list[Entry], places: dict[str, float], pitch: float) -> Iterator[Rung]:
    top, messages, clock = 0.0, 0, None
    for entry in entries:
        waited = 0 if clock is None or entry.time is None else entry.time - clock
        pause = f"{waited:,.0f} s later" if waited >= 1 else ""
        top += 26 if pause else 0
        messages += entry.receiver is not None
        number = entry.frame if entry.frame is not None else messages if entry.receiver is not None else None
        rung = _rung(entry, places, pitch)._replace(number=number, top=top, pause=pause)
        yield rung
        top, clock = top + rung.height, entry.time


def _rung(entry: Entry, places: dict[str, float], pitch: float) -> Rung:
    start = places[entry.sender]
    end = places.get(entry.receiver or "", start)
    words = printable(entry.label) + (" (lost)" if entry.lost else "")
    lines = _wrapped(words, max(abs(end - start), pitch) - 10)
    label = Box(lines, (start + end) / 2, 3 if entry.receiver else 8)
    y = label.y + label.height + (1 if entry.receiver else -label.height / 2)
    bottom = label.y + label.height + (9 if entry.receiver else 4)
    states = []
    for fired in entry.transitions:
        # A gateway changes state with every message, which tells the reader nothing.
        if fired.source != fired.target and fired.machine != "gateway":
            states.append(
                Box(_wrapped(printable(fired.target), pitch + 10), places.get(fired.node, end), bottom)
            )
            bottom += states[-1].height + 3
    found = {finding.severity for finding in entry.findings}
    severity = next((severity for severity in get_args(Severity) if severity in found), None)
    faults = ((_shortened(f"{f.severity}: {f.rule}", 30), str(f.severity)) for f in entry.findings)
    remarks = list(dict.fromkeys([*faults, *map(_source, entry.transitions)]))
    if len(remarks) > _MOST_LINES:
        remarks[_MOST_LINES - 1 :] = [(f"and {len(remarks) - _MOST_LINES + 1} more", "clause")]
    height = max(bottom, y + _LINE * len(remarks) - 7)
    return Rung(entry, None, 0, height, label, start, end, y, states, remarks, severity, "")


def _source(fired: Fired) -> tuple[str, str]:
    """On whose word a transition stands, and the class that shows it."""
    return ("our decision", "decision") if fired.decision else (_shortened(fired.clause or "", 30), "clause")


def _wrapped(text: str, width: float) -> list[str]:
    return textwrap.wrap(text, int(width / _LETTER), max_lines=_MOST_LINES, placeholder=" …") or [""]


def _shortened(text: str, most: int) -> str:
    text = printable(text)
    return text if len(text) <= most else text[: most - 1] + "…"
