"""The one way from a file to its SIP messages, whether it is a capture, a log or pasted text."""

import codecs
import io
from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, BinaryIO

from msgspec.structs import replace

from mcx.errors import InputError
from mcx.files import marked_encoding
from mcx.inputs.captured import Address, Captured, Excerpt
from mcx.inputs.captures.pcap import RAW_IP, DamagedError, Frame, frame_reader
from mcx.inputs.clock import Clock
from mcx.inputs.formats import SAMPLE, guess_format, other_format
from mcx.inputs.losses import Cause, Losses
from mcx.inputs.source import Source, buffered
from mcx.messages.finding import Finding

if TYPE_CHECKING:
    from mcx.inputs.captures.packets import Dissector

__all__ = ["Address", "Captured", "Reading", "read_capture", "read_messages"]


def read_capture(stream: BinaryIO, name: str = "the input") -> "Reading":
    """An iterator of the messages in `stream`, then of one finding for each kind of repair and cause of loss.

    Iterating raises InputError, which starts with `name` and says what the input seems to be, if it gives no message.
    """
    return Reading(stream, name)


def read_messages(data: bytes, name: str = "the input") -> tuple[list[Captured], list[Finding]]:
    """Every message in a file that is already in memory, and what was repaired or could not be read."""
    items = list(Reading(io.BytesIO(data), name))
    return [m for m in items if isinstance(m, Captured)], [f for f in items if isinstance(f, Finding)]


class Reading(Iterator[Captured | Finding]):
    """A file as it is being read. The attributes describe what has been read so far.

    Messages come in the order of their frames, except those that had to wait behind a gap in a TCP stream.
    """

    def __init__(self, stream: BinaryIO, name: str) -> None:
        #: Frames of any kind. In a text, each message is a frame.
        self.frames = 0
        self._clock = Clock()
        self.name = name
        self._source = Source(stream, name)
        self._losses = Losses()
        #: What the file seems to be, once it is known to give no message.
        self._nothing_read = ""
        self._items: Iterator[Captured | Finding] = self._read(False)  # type: ignore[assignment]

    def __next__(self) -> Captured | Finding:
        return next(self._items)

    def __iter__(self) -> Iterator[Captured | Finding]:
        return self._items

    def with_excerpts(self) -> Iterator[Captured | Excerpt | Finding]:
        """To iterate in place of this, for a caller that judges each item alone. It gets excerpts too."""
        return self._read(True)

    @property
    def last_time(self) -> float | None:
        """That of the last frame of any kind, with its `correction`."""
        return self._clock.now

    def covers(self, time: float, seconds: float) -> bool:
        """Whether the capture had begun at this time, which has its `correction`, and goes on for so long after it."""
        return (end := self.last_time) is not None and self._clock.start <= time <= end - seconds

    def seems_to_cover(self, stamp: float, seconds: float) -> bool:
        """Whether it goes on for so long by the timestamps as they stand, though some may be wrong."""
        return (end := self._clock.stamp) is not None and stamp <= end - seconds

    @property
    def position(self) -> int:
        """Bytes taken from the stream, to be compared with the file's size even when it is compressed."""
        return self._source.position

    def may_have_lost(self, one: Address | None = None, other: Address | None = None) -> bool:
        """Whether SIP between two hosts, either way and on any port, went unread. None stands for any host.

        A missing fragment or segment may be given up only after 30 s, or at the end of the capture.
        """
        return self._losses.between(one[0] if one else None, other[0] if other else None)

    def _read(self, gives_excerpts: bool) -> Iterator[Captured | Excerpt | Finding]:
        source = self._source
        if reader := frame_reader(source.head):
            yield from self._capture(reader(source.content))
        else:
            yield from self._text(gives_excerpts)
        yield from self._losses.findings()
        if self._nothing_read:
            causes = (f"{_place(loss)}: {loss.message}" for loss in self._losses.findings())
            raise InputError(f"{self.name}: " + ". At ".join([self._nothing_read, *causes]))

    def _capture(self, frames: Iterator[Frame]) -> Iterator[Captured]:
        # Each kind of input imports its own readers, so that the other does not wait for them.
        from mcx.inputs.captures.packets import Dissector

        out: list[Captured] = []
        dissector = Dissector(out, self._losses)
        ending: Exception | None = None
        is_empty, clock = True, self._clock
        try:
            for self.frames, (time, link_type, data) in enumerate(frames, 1):
                if time is not None:
                    clock.advance(self.frames, time)
                dissector.add(self.frames, time, link_type, data)
                if out:
                    is_empty = False
                    yield from map(self._corrected, out) if clock.correction else out
                    out.clear()
        except (EOFError, DamagedError) as error:
            ending = error
        dissector.close()
        yield from map(self._corrected, out)
        self._end(self._source.failure or ending)
        if is_empty and not out:
            count = f"{self.frames:,} frame{'s' * (self.frames != 1)}"
            self._nothing_read = f"this is a capture of {count}, with no SIP that can be read"

    def _text(self, gives_excerpts: bool) -> Iterator[Captured | Excerpt | Finding]:
        from mcx.inputs.text.reader import read_text
        from mcx.inputs.text.repairs import Repairs

        source, repairs, is_empty = self._source, Repairs(), True
        encoding = marked_encoding(source.head)
        content = _as_utf8(source.content, encoding)
        start = content.read(SAMPLE)
        if what := other_format(start):
            raise InputError(f"{self.name}: this is {what}")
        for item in read_text(
            buffered(content.read, start), bool(encoding), _Packets(self._losses), self._losses, repairs
        ):
            if isinstance(item, Captured):
                self.frames = item.frame
                if item.time is not None:
                    self._clock.advance(item.frame, item.time)
            elif not gives_excerpts:
                if item.is_document:
                    self._losses.add(Cause.BODY_WITHOUT_MESSAGE, None, line=item.lines[0])
                continue
            is_empty = False
            yield self._corrected(item) if isinstance(item, Captured) else item
        if is_empty and source.failure:
            raise InputError(f"{self.name}: the gzip data is damaged: {source.failure}")
        if is_empty:
            self._nothing_read = f"this seems to be {guess_format(start)}" if start.strip() else "it is empty"
            return
        self._end(source.failure)
        yield from repairs.findings()

    def _corrected(self, message: Captured) -> Captured:
        return replace(message, correction=self._clock.correction)

    def _end(self, failure: Exception | None) -> None:
        if failure:
            cause = Cause.TRUNCATED_FILE if isinstance(failure, EOFError) else Cause.DAMAGED_FILE
            self._losses.add(cause, self.frames + 1, detail=str(failure))


class _Packets:
    """Reads the IP packets that a text shows in hex, as those of a capture are read."""

    def __init__(self, losses: Losses) -> None:
        self._losses = losses
        self._out: list[Captured] = []
        self._count = 0

    @cached_property
    def _dissector(self) -> "Dissector":
        from mcx.inputs.captures.packets import Dissector

        return Dissector(self._out, self._losses)

    def add(self, packet: bytes) -> list[Captured]:
        self._count += 1
        self._dissector.add(self._count, None, RAW_IP, packet)
        return self._taken()

    def close(self) -> list[Captured]:
        if self._count:
            self._dissector.close()
        return self._taken()

    def _taken(self) -> list[Captured]:
        messages, self._out[:] = self._out[:], []
        return messages


def _place(finding: Finding) -> str:
    return f"line {finding.line}" if finding.line else f"frame {finding.frame}"


def _as_utf8(content: BinaryIO, encoding: str | None) -> BinaryIO:
    if encoding is None:
        return content
    if encoding == "utf-8-sig":
        content.read(len(codecs.BOM_UTF8))
        return content
    decoder = codecs.getincrementaldecoder(encoding)("replace")
    return buffered(lambda size: decoder.decode(content.read(max(size, 8))).encode())
