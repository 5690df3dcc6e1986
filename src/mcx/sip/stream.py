"""Cuts a TCP stream into SIP messages (RFC 3261 18.3), and counts its keep-alives (RFC 5626 4.4.1)."""

import re

from mcx.messages.finding import Finding
from mcx.sip.faults import MAX_MESSAGE, past_limit, rfc_finding
from mcx.sip.headers import CONTENT_LENGTH
from mcx.sip.message import LIKELY_START
from mcx.sip.values import parse_number

_START = re.compile(LIKELY_START)
# A body need not end with a line end, so the next message may begin in the middle of a line.
_PLAIN_START = rb"(?<![A-Z])[A-Z]++ [a-z]++:\S++ SIP/2\.0\r\n|SIP/2\.0 [1-6][0-9][0-9] "
_NEXT_START = re.compile(rb"\n\r*+(?=%b)|(?=%b)" % (LIKELY_START, _PLAIN_START))
_LINE_ENDS = re.compile(rb"[\r\n]*")
_EMPTY_LINE = re.compile(rb"\n\r?\n")
_CONTENT_LENGTH = re.compile(rb"\n%b(\S*+)" % CONTENT_LENGTH)
_TOO_LARGE = past_limit(f"a message in the stream is larger than {MAX_MESSAGE >> 20} MiB").finding


class StreamFramer:
    """One direction of one connection. It never holds more than one message of the largest size.

    Bytes that cannot be framed are dropped up to the next start line, and `fault` says why. A reader of
    captures can go on; a live peer should close the connection.
    """

    def __init__(self) -> None:
        #: Why bytes were last dropped. It stays until the caller clears it.
        self.fault: Finding | None = None
        #: How many CRLFCRLF keep-alives have come. A server answers each with one CRLF.
        self.pings = 0
        #: The headers of the last message that was dropped for its size, so that it can be answered.
        self.oversized = b""
        self._buffer = bytearray()
        self._idle = 0  # bytes of line ends since the last message or ping
        self._started = False  # whether the buffer is known to begin with a start line
        self._searched = 0  # how much of it has been searched, so that small segments cost no more
        self._size: int | None = None

    @property
    def pending(self) -> bytes:
        """The beginning of a message whose end has not come."""
        return bytes(self._buffer)

    @property
    def size_held(self) -> int:
        return len(self._buffer)

    def feed(self, data: bytes) -> list[bytes]:
        """The messages that these bytes complete."""
        buffer = self._buffer
        buffer += data
        messages = []
        while buffer and (self._started or self._find_start()):
            size = self._size = self._size or self._measure()
            if size is None or size > len(buffer):
                if self._started:
                    break
                continue
            messages.append(bytes(buffer[:size]))
            self._drop(size)
        if len(buffer) > MAX_MESSAGE:
            self._drop(len(buffer), _TOO_LARGE)
        return messages

    def _find_start(self) -> bool:
        buffer = self._buffer
        if buffer[0] in b"\r\n" and (idle := _LINE_ENDS.match(buffer)):
            pings, self._idle = divmod(self._idle + idle.end(), 4)
            self.pings += pings
            self._drop(idle.end())
        if buffer.find(b"\n", self._searched) < 0:
            self._searched = len(buffer)
            return False
        self._idle = self._searched = 0
        if not _START.match(buffer):
            whole_lines = buffer.rfind(b"\n") + 1
            start = _NEXT_START.search(buffer, 0, whole_lines)
            problem = (
                "the stream has bytes where a start line should be; check the Content-Length before them"
            )
            fault = rfc_finding("stream-framing", "RFC 3261 18.3", problem, None)
            self._drop(start.end() if start else whole_lines, fault)
            if start is None:
                return False
        self._started = True
        return True

    def _measure(self) -> int | None:
        """The size of the message at the front, once its headers are whole."""
        blank = _EMPTY_LINE.search(self._buffer, max(self._searched - 2, 0))
        if blank is None:
            self._searched = len(self._buffer)
            return None
        stated = _CONTENT_LENGTH.search(self._buffer, 0, blank.start())
        # With no usable length the headers are passed on alone, so that their reader can say what is wrong.
        length = parse_number(stated[1].decode("latin-1")) if stated else None
        size = blank.end() + (length or 0)
        if size > MAX_MESSAGE:
            self.oversized = bytes(self._buffer[: blank.end()])
            self._drop(blank.end(), _TOO_LARGE)
            return None
        return size

    def _drop(self, count: int, fault: Finding | None = None) -> None:
        del self._buffer[:count]
        self._started, self._searched, self._size = False, 0, None
        self.fault = fault or self.fault
