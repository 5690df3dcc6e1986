"""A trace as a sequence chart in HTML, in which each arrow opens its message.

The chart is a grid with a lane for each node, so it fits any width. Places across it count in lanes: the first
lifeline is at 0.5.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple, get_args

from markupsafe import Markup

from mcx.catalog.contents import contents
from mcx.messages.finding import Severity
from mcx.messages.trace import Entry, Trace, event_labelled
from mcx.model.stepping import Model
from mcx.render.listing import listing_of
from mcx.render.markup import render

_MOST_REMARKS = 4

#: Where the pages of a site are: (kind, name) gives an address, or "" if there is no such page.
Linker = Callable[[str, str], str]


class Rung(NamedTuple):
    """An entry, and where its parts go."""

    entry: Entry
    number: int | None
    start: float
    end: float
    #: For a message that others overtook: how many rungs stand above the point where it left.
    left_after: int | None
    #: Each state that a node entered, with that node's place.
    states: list[tuple[str, float]]
    #: For the margin: each text, with its class.
    remarks: list[tuple[str, str]]
    severity: Severity | None
    #: How long nothing happened before it.
    pause: str


def chart(
    trace: Trace, name: str = "chart", link: Linker | None = None, model: Model | None = None, start: int = 0
) -> Markup:
    """HTML that needs chart.css and chart.js. `name` keeps its anchors apart from another chart's.

    With the `model` that made the trace, the elements of its proposal are marked. The entries before `start` are
    left out, and the others keep their numbers.
    """
    if not trace.entries:
        return Markup()
    return render(
        "chart.html",
        title=trace.title,
        heads=list(lanes_of(trace).items()),
        rungs=rungs_of(trace, start),
        name=name,
        link=link or (lambda *_: ""),
        listing_of=partial(listing_of, model=model),
        event_labelled=event_labelled,
    )


def lanes_of(trace: Trace) -> dict[str, str]:
    """Each node with its role, from left to right. Clients stand together, however late the second one speaks."""
    roles = roles_of(trace)
    return {node: roles.get(node, "") for node in sorted(trace.nodes, key=lambda n: roles.get(n) != "client")}


def rungs_of(trace: Trace, start: int = 0) -> list[Rung]:
    places = {node: lane + 0.5 for lane, node in enumerate(lanes_of(trace))}
    return [
        rung if rung.left_after is None else rung._replace(left_after=max(rung.left_after - start, 0))
        for rung in list(_rungs(trace.entries, places))[start:]
    ]


def roles_of(trace: Trace) -> dict[str, str]:
    """What each node is in this run, where its name or the transitions that it fired show that."""
    fired = {(one.node, one.machine) for entry in trace.entries for one in entry.transitions}

    def sides(server: str) -> list[str]:
        return [side for side in ("primary", "partner") if (server, f"{side}-server") in fired]

    roles = {}
    for node in trace.nodes:
        kind, _, system = node.partition(".")
        if kind in ("server", "gateway"):
            roles[node] = f"{' and '.join(sides(f'server.{system}'))} {kind}".strip()
        elif kind in ("client", "core"):
            roles[node] = "SIP core" if kind == "core" else kind
    return roles | trace.roles


def overtaken(entries: list[Entry]) -> dict[int, int]:
    """The place of each message that arrived after something that began later, and its `sent_after`."""
    found, latest = {}, -1
    for place, entry in enumerate(entries):
        began = place if entry.sent_after is None or entry.receiver is None else entry.sent_after
        if began < latest and not entry.lost:
            found[place] = began
        latest = max(latest, began)
    return found


def _rungs(entries: list[Entry], places: dict[str, float]) -> Iterator[Rung]:
    messages, clock, late = 0, None, overtaken(entries)
    for place, entry in enumerate(entries):
        waited = 0 if clock is None or entry.time is None else entry.time - clock
        messages += entry.receiver is not None
        start = places[entry.sender]
        end = places.get(entry.receiver or "", start)
        found = {finding.severity for finding in entry.findings}
        yield Rung(
            entry,
            entry.frame if entry.frame is not None else messages if entry.receiver is not None else None,
            start,
            end,
            late.get(place),
            # A gateway changes state with every message, which tells the reader nothing.
            [
                (fired.target, places.get(fired.node, end))
                for fired in entry.transitions
                if fired.source != fired.target and fired.machine != "gateway"
            ],
            _remarks(entry),
            next((severity for severity in get_args(Severity) if severity in found), None),
            f"{waited:,.0f} s later" if waited >= 1 else "",
        )
        clock = entry.time


def _remarks(entry: Entry) -> list[tuple[str, str]]:
    """The findings, whether the body is our guess, and on whose word each transition stands."""
    remarks = [(f"{finding.severity}: {finding.rule}", str(finding.severity)) for finding in entry.findings]
    held = contents().get(event_labelled(entry.label) or "")
    if held and held.required and held.basis == "decision":
        remarks.append(("body: our decision", "decision"))
    for fired in entry.transitions:
        remarks.append(("our decision", "decision") if fired.decision else (fired.clause or "", "clause"))
    remarks = list(dict.fromkeys(remarks))
    if len(remarks) > _MOST_REMARKS:
        remarks[_MOST_REMARKS - 1 :] = [(f"and {len(remarks) - _MOST_REMARKS + 1} more", "clause")]
    return remarks
