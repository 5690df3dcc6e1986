"""What the readers give."""

from msgspec import Struct

from mcx.messages.finding import Finding

Address = tuple[str, int]


class Captured(Struct, frozen=True, gc=False):
    """One SIP message on the wire. Whatever a log does not record is None."""

    #: The frame that completes the message, as Wireshark numbers it. In a log, the message's own number.
    frame: int
    #: Seconds since 1970. A log's clock is taken as UTC; one without dates counts from midnight.
    time: float | None
    source: Address | None
    destination: Address | None
    #: In lower case: "udp", "tcp", or another that a log or an export names.
    transport: str
    data: bytes
    #: In a log, the line on which the message starts.
    line: int | None = None
    #: In a log, whether the program that wrote it sent the message or received it.
    sent: bool | None = None
    #: In a text, the line of the file for each line of `data`.
    lines: tuple[int, ...] = ()
    #: How far the clock has been set back so far. Adding it to `time` gives a time that can measure intervals.
    correction: float = 0.0

    def line_of(self, line: int | None) -> int | None:
        """The line of the file that holds this line of the message. A capture has none."""
        return _line_of(self.lines, line)


class Excerpt(Struct, frozen=True):
    """Text that can be validated but not followed: an XML document on its own, or a message that is not whole."""

    data: bytes
    lines: tuple[int, ...]
    is_document: bool = False
    #: About its Content-Length, which `data` no longer shows.
    findings: tuple[Finding, ...] = ()

    def line_of(self, line: int | None) -> int | None:
        # In a document that is the whole file, only the XML's reader knows how its lines end.
        return line if self.lines == (1,) and b"\r" in self.data else _line_of(self.lines, line)


def _line_of(lines: tuple[int, ...], line: int | None) -> int | None:
    return lines[max(min(line or 1, len(lines)), 1) - 1] if lines else None
