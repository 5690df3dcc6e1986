"""Finds the second copy of a message that was sent once and logged twice.

A tool may show a packet in two forms, such as a tree and a hex dump. A stack may log a request as the program hands
it over, and again once the transport has filled in Via.
"""

import re
from collections import deque
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from msgspec.structs import replace

from mcx.inputs.captured import Captured, Excerpt
from mcx.inputs.text.bodies import Framed
from mcx.inputs.text.headings import Heading
from mcx.inputs.text.repairs import Repair, Repairs
from mcx.sip.headers import name_pattern

#: How many messages may stand between the two copies.
_APART = 32

_FILLED_VIA = re.compile(
    rb"v(?:ia)?[ \t]*+:\s*+SIP\s*+/\s*+2\.0\s*+/\s*+\w++\s++(?!null\b|[\w.]++:(?:0|-1)\b)[\w\[]",
    re.IGNORECASE,
)
_VIA = re.compile(rb"^v(?:ia)?[ \t]*+:", re.IGNORECASE | re.MULTILINE)
_NAMING = re.compile(rb"^%b[ \t]*+(.*+)" % name_pattern("call-id", "cseq"), re.MULTILINE)


class Shown(NamedTuple):
    """One copy of a message in a text."""

    framed: Framed
    heading: Heading
    #: How it is written down. A retransmission has the form of the first transmission.
    form: object

    def repeats(self, last: "Shown") -> bool:
        heading = self.heading
        is_new_entry = heading.names_a_hop and not (heading.time is None and self._has(Repair.DUMP))
        if not heading.may_repeat and (is_new_entry or self.form == last.form):
            return False
        return self._start == last._start and self._naming == last._naming and self._via == last._via

    def or_better(self, other: "Shown") -> "Shown":
        return other._replace(heading=self.heading) if other._worth > self._worth else self

    def answers(self, last: "Shown") -> bool:
        """Whether this is a response to that request, and so went the other way."""
        return (
            self._start.startswith(b"SIP/") > last._start.startswith(b"SIP/") and self._naming == last._naming
        )

    def _has(self, repair: Repair) -> bool:
        return repair in self.framed.head[0].repairs

    @property
    def _worth(self) -> tuple[bool, ...]:
        is_inexact = self._has(Repair.DISSECTION) or self._has(Repair.DOTS)
        is_inexact |= any(b"[truncated]" in line.text for line in self.framed.body)
        return self._has(Repair.DUMP), self.framed.is_whole, not is_inexact

    @property
    def _start(self) -> bytes:
        return self.framed.head[0].text.strip()

    @property
    def _naming(self) -> list[bytes]:
        return sorted(found[1].strip() for line in self.framed.head if (found := _NAMING.match(line.text)))

    @property
    def _via(self) -> bytes:
        return next((line.text.strip() for line in self.framed.head if _VIA.match(line.text)), b"")


def without_drafts(items: Iterable[Captured | Excerpt], repairs: Repairs) -> Iterator[Captured | Excerpt]:
    """Leaves out each request without a usable Via whose finished copy is near it, and numbers the messages."""
    count = 0
    for item, near in _with_neighbours(items):
        if isinstance(item, Captured):
            if _is_draft(item.data) and any(_finishes(other.data, item.data) for other in near):
                repairs.add(Repair.DRAFT, item.line or 0)
                continue
            count += 1
            item = replace(item, frame=count)
        yield item


def _with_neighbours(
    items: Iterable[Captured | Excerpt],
) -> Iterator[tuple[Captured | Excerpt, Iterable[Captured | Excerpt]]]:
    near, waiting = deque[Captured | Excerpt](maxlen=2 * _APART), deque[Captured | Excerpt]()
    for item in items:
        near.append(item)
        waiting.append(item)
        if len(waiting) > _APART:
            yield waiting.popleft(), near
    for item in waiting:
        yield item, near


def _head(data: bytes) -> bytes:
    return data.partition(b"\r\n\r\n")[0]


def _is_draft(data: bytes) -> bool:
    if data.startswith(b"SIP/"):
        return False
    via = _VIA.search(_head(data))
    return via is None or not _FILLED_VIA.match(data, via.start())


def _finishes(data: bytes, draft: bytes) -> bool:
    if data.partition(b" ")[0] != draft.partition(b" ")[0] or _is_draft(data):
        return False
    return sorted(_NAMING.findall(_head(data) + b"\r")) == sorted(_NAMING.findall(_head(draft) + b"\r"))
