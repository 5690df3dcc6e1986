"""A table as a state diagram in DOT.

A transition is a card on its arrow, not a label beside it: Graphviz then keeps other lines clear of the
text, and transitions that join the same states share one arrow and still have a link each.
"""

import textwrap
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from html import escape
from itertools import product

import graphviz

from mcx.catalog.clauses import clauses
from mcx.catalog.services import Edition, ServiceName, services
from mcx.model.stepping import Model
from mcx.model.tables import Row, Table
from mcx.render.diagrams.drawing import FONT
from mcx.render.emitted import sent_by
from mcx.render.markup import colours
from mcx.render.places import place_under
from mcx.text import printable

_GUARD_LETTERS = 30
_NOTE_LETTERS = 90
_COLUMNS, _NOTE_COLUMNS = 3, 4
#: A quiet transition from this many states is a catch-all.
_MANY = 3
#: By weight, the heaviest first.
_TONES = {"main": "main", "normal": "ink", "quiet": "quiet"}
_WASHES = {"": "panel", "added": "good-wash", "changed": "lit"}
_NO_PROCEDURE = {"invalid", "undecryptable", "listed-message", "unlisted-request"}


@dataclass(frozen=True)
class Arrow:
    """The transitions that lead from the same states to the same state. With no target, the state stays."""

    sources: tuple[str, ...]
    target: str | None
    rows: tuple[Row, ...]


@dataclass(frozen=True)
class Diagram:
    model: Model
    name: str
    service: ServiceName = "mcptt"
    edition: Edition = "cr"
    #: The address of the documentation site, ending in a slash.
    site: str = ""

    @property
    def table(self) -> Table:
        return self.model.tables[self.name]

    def is_folded(self, row: Row) -> bool:
        """Whether a transition stands below the picture and has no arrow."""
        return row.weight == "quiet" and (row.to is None or len(self.table.sources(row)) >= _MANY)

    def arrows(self) -> list[Arrow]:
        groups: dict[tuple[tuple[str, ...], str | None], list[Row]] = {}
        for row in self.table.rows_in(self.edition):
            if not self.is_folded(row):
                groups.setdefault((self.table.sources(row), row.to), []).append(row)
        return [Arrow(sources, target, tuple(rows)) for (sources, target), rows in groups.items()]

    def dot(self) -> str:
        graph = self._states(fontsize="14", height="0.4", margin="0.2,0.1", solid=True)
        graph.attr(nodesep="0.22", ranksep="0.3", label=self._note(), labelloc="b", pad="0.15")
        graph.node(
            "start", label="", shape="point", width="0.14", fillcolor=colours()["ink"], tooltip="start"
        )
        graph.edge("start", self._id(self.table.initial), color=colours()["ink"], tooltip="start")
        for number, arrow in enumerate(self.arrows()):
            self._draw(graph, f"t{number}", arrow)
        return str(graph.source)

    def outline(self) -> str:
        """The states and bare arrows, small enough to stand beside other things."""
        graph = self._states(height="0.3", margin="0.1,0.04")
        graph.attr(nodesep="0.18", ranksep="0.24", pad="0.04")
        pairs: dict[tuple[str, str], list[Row]] = {}
        for arrow in self.arrows():
            for source in arrow.sources:
                if arrow.target not in (None, source):
                    pairs.setdefault((source, str(arrow.target)), []).extend(arrow.rows)
        for (source, target), rows in pairs.items():
            look = self._look(rows) | {"arrowsize": "0.6", "id": f"{source}/{target}"}
            self._edge(graph, self._id(source), self._id(target), self._goes_back(source, target), look)
        return str(graph.source)

    def _states(self, solid: bool = False, **size: str) -> graphviz.Digraph:
        colour = colours()
        graph = graphviz.Digraph(self.name.replace("-", "_"))
        graph.attr(bgcolor=colour["paper"], fontname=FONT, fontsize="12", tooltip=_plain(self.table.title))
        graph.attr("node", fontname=FONT, fontsize="12", fontcolor=colour["ink"], color=colour["ink"])
        graph.attr("edge", arrowsize="0.8")
        for state, meaning in self.table.states.items():
            graph.node(
                self._id(state),
                label=_plain(state),
                id=_plain(state),
                shape="box",
                style="rounded,filled",
                color=colour["main"],
                fillcolor=colour["main" if solid else "main-wash"],
                fontcolor=colour["paper" if solid else "ink"],
                tooltip=_plain(meaning),
                href=_plain(self._address("state", state)),
                **size,
            )
        return graph

    def _id(self, state: str) -> str:
        return f"s{list(self.table.states).index(state)}"

    def _goes_back(self, source: str, target: str) -> bool:
        order = list(self.table.states)
        return order.index(target) < order.index(source)

    def _draw(self, graph: graphviz.Digraph, card: str, arrow: Arrow) -> None:
        look = self._look(arrow.rows)
        if arrow.target is None:
            columns = _COLUMNS if len(arrow.rows) > _COLUMNS else 1
            label = _grid("The state stays", self._cells(arrow.rows, columns), columns)
            graph.node(card, label=f"<{label}>", shape="plain", tooltip=look["tooltip"])
            for source in arrow.sources:
                graph.edge(self._id(source), card, **look | {"dir": "both", "arrowsize": "0.6"})
            return
        label = _grid("", self._cells(arrow.rows, 1), 1)
        graph.node(card, label=f"<{label}>", shape="plain", tooltip=look["tooltip"])
        # States are ranked in the table's order, so an arrow that leads back is drawn upwards.
        backs = [self._goes_back(source, arrow.target) for source in arrow.sources]
        on_main_path = {self.table.initial, *(row.to for row in self.table.rows if row.weight == "main")}
        for source, back in zip(arrow.sources, backs, strict=True):
            entering = self._look(arrow.rows, source in on_main_path) | {"arrowsize": "0.55"}
            self._edge(graph, self._id(source), card, back, entering)
        self._edge(graph, card, self._id(arrow.target), all(backs), look)

    @staticmethod
    def _edge(graph: graphviz.Digraph, tail: str, head: str, back: bool, look: dict[str, str]) -> None:
        if back:
            graph.edge(head, tail, dir="back", **look)
        else:
            graph.edge(tail, head, **look)

    def _look(self, rows: Iterable[Row], may_be_main: bool = True) -> dict[str, str]:
        rows = sorted(rows, key=lambda row: list(_TONES).index(row.weight))
        ours = all(map(self._is_ours, rows))
        weight = "normal" if rows[0].weight == "main" and not may_be_main else rows[0].weight
        return {
            "color": colours()["decision" if ours else _TONES[weight]],
            "style": "dashed" if ours else "solid",
            "penwidth": {"main": "2.4", "normal": "1.1", "quiet": "0.8"}[weight],
            "weight": "4" if weight == "main" else "1",
            "tooltip": _plain(" ".join(map(_tooltip, rows))),
            "href": _plain(self._address("transition", rows[0].id)),
        }

    def _is_ours(self, row: Row) -> bool:
        return row.basis_in(self.service) == "decision"

    def _address(self, kind: str, name: str) -> str:
        place = place_under(self.model, kind, f"{self.name}/{name}")
        return place.address(self.site) if place else ""

    def _change(self, row: Row) -> str:
        """What the proposal has done to a transition, if anything."""
        return self.model.proposal.marks.get(f"{self.name}/{row.id}", "") if self.model.proposal else ""

    def _cells(self, rows: tuple[Row, ...], columns: int) -> list[str]:
        """Cells that stand side by side get as many lines each, or Graphviz would spread the shorter out."""
        cells = []
        for first in range(0, len(rows), columns):
            texts = {row: list(self._lines(row)) for row in rows[first : first + columns]}
            most = max(map(len, texts.values()))
            cells += [self._cell(row, lines + [" "] * (most - len(lines))) for row, lines in texts.items()]
        return cells

    def _cell(self, row: Row, lines: Iterable[str]) -> str:
        address = self._address("transition", row.id)
        link = f'href="{_text(address)}" tooltip="{_text(_plain(_tooltip(row)))}"'
        # A row for each line, since Graphviz sets lines too close together once one of them is bold.
        content = "".join(f'<tr><td align="left">{line}</td></tr>' for line in lines)
        return (
            f'<td valign="top" cellpadding="4" bgcolor="{colours()[_WASHES[self._change(row)]]}" {link}>'
            f'<table border="0" cellspacing="0" cellpadding="0">{content}</table></td>'
        )

    def _lines(self, row: Row) -> Iterator[str]:
        name = f"{row.id} → {row.to}" if row.to and self.is_folded(row) else row.id
        yield _coloured(name, "main" if row.weight == "main" else "ink", bold=True)
        if change := self._change(row):
            yield _coloured(f"{change} by the proposal", "ink")
        if self.is_folded(row) and len(sources := self.table.sources(row)) < _MANY and row.source != "*":
            yield from (_coloured(line, "ink") for line in _listed(sources, "in {}"))
        for line in _listed(row.events, "on {}"):
            yield _coloured(line, "ink")
        guards = (f"… {self._deciding_guard(row)}",) if self.is_folded(row) and row.when[1:] else row.when
        for line in _listed(guards, "[{}]"):
            yield _coloured(line, "quiet")
        for sent, is_refusal in sent_by(row, self.model, self.service).items():
            for line in textwrap.wrap(f"sends {sent}", _GUARD_LETTERS, break_on_hyphens=False):
                yield _coloured(line, "error" if is_refusal else "good")
        yield _coloured(authority(row, self.service), "decision" if self._is_ours(row) else "main")

    def _deciding_guard(self, row: Row) -> str:
        """The one that fewest of its rivals share. Among equals the last, since guards are asked in order."""
        rivals = {
            rival
            for state, event in product(self.table.sources(row), row.events)
            for rival in self.table.candidates(state, event, self.edition)
        }
        return min(reversed(row.when), key=lambda guard: sum(guard in rival.when for rival in rivals))

    def _note(self) -> str:
        folded = list(filter(self.is_folded, self.table.rows_in(self.edition)))
        refusals = tuple(row for row in folded if self._is_main_refusal(row))
        others = [self._cell(row, [self._mention(row)]) for row in folded if row not in refusals]
        kept = {row.id for row in self.table.rows}
        original = self.model.base.tables.get(self.name, self.table)
        removed = [row.id for row in original.rows if row.id not in kept]
        title = f"{self.table.title}, {services()[self.service].title}, {self.edition} edition"
        parts = [
            _grid("Refusals", self._cells(refusals, _NOTE_COLUMNS), _NOTE_COLUMNS) if refusals else " ",
            _grid("Not drawn: unreadable requests, strays and catch-alls", others, _NOTE_COLUMNS)
            if others
            else " ",
            *(_coloured(line, "error") for line in _listed(tuple(removed), "Removed: {}", _NOTE_LETTERS)),
            _coloured(f"{title}. Thick blue is the main path; violet is our decision.", "quiet"),
        ]
        rows = "\n".join(f"<tr><td>{part}</td></tr>" for part in parts)
        return f'<<table border="0" cellspacing="6">\n{rows}</table>>'

    def _is_main_refusal(self, row: Row) -> bool:
        """Whether it refuses a request of the procedures, and not one that is unreadable or of another kind."""
        refuses = any(sent_by(row, self.model, self.service).values())
        return refuses and not set(row.events) <= _NO_PROCEDURE

    def _mention(self, row: Row) -> str:
        text = f"{row.id} → {row.to}" if row.to else row.id
        return _coloured(text, "decision" if self._is_ours(row) else "quiet")


def authority(row: Row, service: ServiceName) -> str:
    """The clause of a transition, and whether the transition is our choice."""
    clause = clauses()[row.clause].label(service) if row.clause else None
    return ", ".join(filter(None, [clause, "our decision" if row.basis_in(service) == "decision" else None]))


def _grid(heading: str, cells: list[str], columns: int) -> str:
    rows = [f'<td colspan="{columns}">{_coloured(heading, "quiet")}</td>'] if heading else []
    rows += ["".join(cells[first : first + columns]) for first in range(0, len(cells), columns)]
    body = "\n".join(f"<tr>{row}</tr>" for row in rows)
    return f'<table border="0" cellspacing="2">\n{body}</table>'


def _listed(names: tuple[str, ...], frame: str, width: int = _GUARD_LETTERS) -> list[str]:
    # A guard stays on one line with its "not".
    joined = ", ".join(name.replace(" ", "\N{NO-BREAK SPACE}") for name in names)
    lines = textwrap.wrap(frame.format(joined), width, break_on_hyphens=False, break_long_words=False)
    return [line.replace("\N{NO-BREAK SPACE}", " ") for line in lines] if names else []


def _tooltip(row: Row) -> str:
    return f"{row.id}: {row.says}"


def _coloured(text: str, tone: str, bold: bool = False) -> str:
    # The space is slack, for a browser that sets the text a little wider than Graphviz measured it.
    content = _text(f"{text} ")
    return f'<font color="{colours()[tone]}">{f"<b>{content}</b>" if bold else content}</font>'


def _text(text: str) -> str:
    """For an HTML-like label."""
    return escape(printable(text))


def _plain(text: str) -> str:
    """For a quoted attribute, in which Graphviz would read backslashes and angle brackets."""
    return str(graphviz.escape(printable(text)))
