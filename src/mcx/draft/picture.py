"""A sequence chart as a PNG, for Word, which cannot show the HTML one. Both place their rungs by `render.chart`."""

import math
import textwrap
from io import BytesIO

from PIL import Image, ImageDraw, ImageFont

from mcx.messages.trace import Trace
from mcx.render.chart import Rung, lanes_of, rungs_of
from mcx.render.markup import colours

# In dots.
_WIDTH, _MARGIN, _LETTER, _LINE, _PAD, _TIP = 2000, 60, 32, 40, 10, 22
_BREACH_LETTERS = 100
Point = tuple[float, float]


def picture(trace: Trace, start: int) -> bytes:
    """The entries before `start` are left out."""
    lanes, rungs = lanes_of(trace), rungs_of(trace, start)
    # It is drawn on a sheet that is surely long enough, and then cut.
    sheet = _Sheet(len(lanes), 6 * _LINE * (len(rungs) + 2))
    sheet.heads([f"{role}\n{node.partition('.')[2]}" for node, role in lanes.items()])
    tops: list[float] = []
    for rung in rungs:
        tops.append(sheet.y)
        sheet.rung(rung, None if rung.left_after is None else tops[rung.left_after])
    written = BytesIO()
    sheet.image.crop((0, 0, _WIDTH, sheet.y + _PAD)).save(written, "PNG")
    return written.getvalue()


class _Sheet:
    def __init__(self, lanes: int, height: int) -> None:
        self.image = Image.new("RGB", (_WIDTH, height), colours()["paper"])
        self._pen, self._font = ImageDraw.Draw(self.image), ImageFont.load_default(_LETTER)
        self._lane = (_WIDTH - _MARGIN) / lanes
        #: How far down it is filled.
        self.y = 0.0

    def heads(self, names: list[str]) -> None:
        for lane, name in enumerate(names):
            x = self._x(lane + 0.5)
            self._pen.line([(x, 0), (x, self.image.height)], colours()["rule"], 4)
            self.y = 0
            self._box(name, x, "paper", "ink")

    def rung(self, rung: Rung, left_at: float | None) -> None:
        """`left_at` is how far down a message that was overtaken left its sender."""
        entry, start, end = rung.entry, self._x(rung.start), self._x(rung.end)
        if rung.pause:
            self._box(rung.pause, 0, "quiet", "paper")
        if entry.receiver is None:
            self._box(entry.label, start, "ink", "lit")
        else:
            is_late = left_at is not None
            tone = "error" if entry.lost else "warning" if is_late else "quiet" if entry.is_answer else "main"
            words = entry.label + (" (lost)" if entry.lost else " (delayed)" if is_late else "")
            self._box(words, (start + end) / 2, tone, "paper", _PAD / 4)
            self._pen.text((0, self.y), str(rung.number), colours()["quiet"], self._font, "lm")
            tail = (start, self.y if left_at is None else left_at)
            self._arrow(tail, ((start + end) / 2 if entry.lost else end, self.y), tone, entry.lost)
            self.y += 1.5 * _PAD
        for state, lane in rung.states:
            self._box(state, self._x(lane), "main", "main-wash", _PAD / 2)
        for breach in entry.breaks:
            words = textwrap.fill(f"{breach.property} breaks here. {breach.says}", _BREACH_LETTERS)
            self._box(words, _WIDTH / 2, "paper", "error")

    def _x(self, lane: float) -> float:
        return _MARGIN + lane * self._lane

    def _box(self, text: str, x: float, ink: str, fill: str, pad: float = _PAD) -> None:
        """Centred on `x`, but never past an edge."""
        lines = text.split("\n")
        half = max(map(self._font.getlength, lines)) / 2 + _PAD
        x = max(_MARGIN + half, min(x, _WIDTH - half))
        bottom = self.y + _LINE * len(lines) + 2 * pad
        self._pen.rounded_rectangle((x - half, self.y, x + half, bottom), _PAD, colours()[fill])
        for place, line in enumerate(lines):
            self._pen.text((x, self.y + pad + _LINE * (place + 0.5)), line, colours()[ink], self._font, "mm")
        self.y = bottom + _PAD / 2

    def _arrow(self, tail: Point, tip: Point, tone: str, is_lost: bool) -> None:
        colour, heading = colours()[tone], math.atan2(tip[1] - tail[1], tip[0] - tail[0])

        def from_tip(turn: float, length: float = _TIP) -> Point:
            return tip[0] - length * math.cos(heading + turn), tip[1] - length * math.sin(heading + turn)

        self._pen.line([tail, tip], colour, 4)
        if is_lost:
            for turn in (math.pi / 4, -math.pi / 4):
                self._pen.line([from_tip(turn, _PAD * 1.5), from_tip(turn, -_PAD * 1.5)], colour, 6)
        else:
            self._pen.polygon([tip, from_tip(0.45), from_tip(-0.45)], colour)
