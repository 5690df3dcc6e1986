"""Two runs side by side, from the point where they part."""

from itertools import takewhile
from typing import NamedTuple

from mcx.messages.trace import Entry, Trace
from mcx.render.chart import overtaken

#: So few steps are quicker to look at than to read about.
_WORTH_LEAVING_OUT = 4


class Comparison(NamedTuple):
    before: Trace
    after: Trace

    @property
    def shared(self) -> int:
        """How many steps to leave out. The cause stays, though both runs have it: a loss, or a late message."""
        pairs = zip(map(_as_drawn, self.before.entries), map(_as_drawn, self.after.entries), strict=False)
        same = len(list(takewhile(lambda pair: pair[0] == pair[1], pairs)))
        leavings = (left for trace in self for left in overtaken(trace.entries).values())
        losses = (place for place, entry in enumerate(self.before.entries) if entry.lost)
        shared = min([same, *leavings, *losses]) - 1
        return shared if shared >= _WORTH_LEAVING_OUT else 0

    @property
    def opening(self) -> str:
        """What is left out, as a sentence, or ""."""
        left_out = self.before.entries[: self.shared]
        done = "; then ".join(entry.label for entry in left_out if entry.receiver is None)
        arrows = sum(entry.receiver is not None for entry in left_out)
        return f"The first {arrows} messages are left out: {done}." if left_out else ""


def _as_drawn(entry: Entry) -> tuple[object, ...]:
    entered = [(fired.node, fired.target) for fired in entry.transitions if fired.source != fired.target]
    return entry.sender, entry.receiver, entry.label, entry.lost, entry.breaks, entered
