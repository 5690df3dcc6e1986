"""What a TCP stream can carry SIP in: nothing more, WebSocket frames (RFC 7118), or HEP3 packets."""

import re
import zlib
from typing import Protocol

from mcx.inputs.captured import Address
from mcx.inputs.captures.hep import Copy, hep_copies
from mcx.inputs.starts import may_start_sip
from mcx.sip.faults import MAX_MESSAGE
from mcx.sip.headers import CONTENT_LENGTH
from mcx.sip.message import looks_like_sip
from mcx.sip.stream import StreamFramer

_FINAL, _COMPRESSED, _MASKED = 0x80, 0x40, 0x80
_CONTINUATION, _TEXT, _BINARY, _CLOSE = 0, 1, 2, 8
_MOST_UNFINISHED = 64
_LENGTH = re.compile(rb"\n" + CONTENT_LENGTH)
_HANDSHAKE = re.compile(rb"GET |HTTP/1\.1 101\b")
_SIP_SUBPROTOCOL = re.compile(rb"\nsec-websocket-protocol:[^\n]*\bsip\b", re.IGNORECASE)


class Framer(Protocol):
    """Cuts one direction of a connection into messages."""

    #: Whether bytes were passed over. It stays until the caller clears it.
    has_skipped: bool
    #: Whether the framer has lost its place in the stream, so that another must find it.
    is_lost: bool

    @property
    def pending(self) -> bytes:
        """The beginning of a message whose end has not come."""

    def feed(self, data: bytes, source: Address, destination: Address) -> list[Copy]: ...


class PlainFramer:
    is_lost = False

    def __init__(self) -> None:
        self.has_skipped = False
        self._framer = StreamFramer()

    @property
    def pending(self) -> bytes:
        return self._framer.pending

    def feed(self, data: bytes, source: Address, destination: Address) -> list[Copy]:
        messages = self._framer.feed(data)
        if self._framer.fault:
            self._framer.fault, self.has_skipped = None, True
        return [Copy(source, destination, "tcp", message) for message in messages]


class CopiedStreams:
    """Frames what HEP or an export copied. Of a TCP stream, that may be each segment rather than each message."""

    def __init__(self) -> None:
        #: As in `Framer`.
        self.has_skipped = False
        self._unfinished: dict[tuple[Address | None, Address | None], StreamFramer] = {}

    @property
    def pending(self) -> bytes:
        return next((framer.pending for framer in self._unfinished.values()), b"")

    def feed(self, copy: Copy) -> list[Copy]:
        """The messages that this copy completes. What is no part of a stream of SIP comes back as it is."""
        data, ends = copy.data, (copy.source, copy.destination)
        if copy.transport not in ("tcp", "tls"):
            return [copy]
        framer = self._unfinished.pop(ends, None)
        # A message may start where another's body does, but otherwise a copy was lost.
        if framer and looks_like_sip(data) and not framer.pending.endswith(b"\r\n\r\n"):
            framer, self.has_skipped = None, True
        if framer is None:
            if b"SIP/2.0" not in data or (b"\r\n\r\n" in data and not _LENGTH.search(data)):
                return [copy]
            framer = StreamFramer()
        messages = framer.feed(data)
        if framer.fault:
            framer.fault, self.has_skipped = None, True
        if framer.size_held:
            self._unfinished[ends] = framer
        if len(self._unfinished) > _MOST_UNFINISHED:
            del self._unfinished[next(iter(self._unfinished))]
            self.has_skipped = True
        return [copy._replace(data=message) for message in messages]


class HepFramer:
    def __init__(self) -> None:
        self.has_skipped = self.is_lost = False
        self._buffer = b""
        self._streams = CopiedStreams()

    @property
    def pending(self) -> bytes:
        return self._buffer or self._streams.pending

    def feed(self, data: bytes, source: Address, destination: Address) -> list[Copy]:
        data = self._buffer + data
        try:
            copies, size = hep_copies(data)
        except ValueError:
            self.is_lost = True
            return []
        self._buffer = data[size:]
        copies = [whole for copy in copies for whole in self._streams.feed(copy)]
        self.has_skipped |= self._streams.has_skipped
        self._streams.has_skipped = False
        messages = [copy for copy in copies if looks_like_sip(copy.data)]
        self.has_skipped |= any(copy.data.strip() for copy in copies if copy not in messages)
        return messages


class WebSocketFramer:
    """RFC 6455, with the compression of RFC 7692. Each WebSocket message is one SIP message."""

    def __init__(self) -> None:
        self.has_skipped = self.is_lost = False
        self._buffer = bytearray()
        self._message = bytearray()
        self._is_compressed = False
        self._inflater = zlib.decompressobj(-zlib.MAX_WBITS)

    @property
    def pending(self) -> bytes:
        return bytes(self._message + self._buffer)

    def feed(self, data: bytes, source: Address, destination: Address) -> list[Copy]:
        buffer, messages = self._buffer, []
        buffer += data
        while not self.is_lost and (header := _frame_header(buffer)):
            first, start, end = header
            kind = first & 0x0F
            if first & 0x30 or kind & 7 > _BINARY or len(self._message) + end - start > MAX_MESSAGE:
                self.is_lost = True
            elif end > len(buffer):
                break
            else:
                message = self._take(first, _payload(buffer, start, end)) if kind < _CLOSE else b""
                del buffer[:end]
                if looks_like_sip(message):
                    messages.append(Copy(source, destination, "ws", message))
                elif message.strip():
                    self.has_skipped = True
        return messages

    def _take(self, first: int, payload: bytes) -> bytes:
        """The message that a data frame completes, if it does."""
        if first & 0x0F != _CONTINUATION:
            self.has_skipped |= bool(self._message)
            self._message.clear()
            self._is_compressed = bool(first & _COMPRESSED)
        self._message += payload
        if not first & _FINAL:
            return b""
        message = bytes(self._message)
        self._message.clear()
        if not self._is_compressed:
            return message
        try:
            message = self._inflater.decompress(message + b"\0\0\xff\xff", MAX_MESSAGE + 1)
        except zlib.error:
            self.is_lost = True
            return b""
        self.is_lost = bool(self._inflater.unconsumed_tail)
        if self._inflater.eof:
            self._inflater = zlib.decompressobj(-zlib.MAX_WBITS)
        return message


def _frame_header(data: bytes | bytearray) -> tuple[int, int, int] | None:
    """A frame's first byte, and where its payload starts and ends. None until the whole header has come."""
    if len(data) < 2:
        return None
    length = data[1] & 0x7F
    extended = {126: 2, 127: 8}.get(length, 0)
    start = 2 + extended + (4 if data[1] & _MASKED else 0)
    if len(data) < start:
        return None
    return data[0], start, start + (int.from_bytes(data[2 : 2 + extended]) if extended else length)


def _payload(frame: bytes | bytearray, start: int, end: int) -> bytes:
    payload = bytes(frame[start:end])
    if not frame[1] & _MASKED:
        return payload
    size = len(payload)
    mask = (frame[start - 4 : start] * (size // 4 + 1))[:size]
    return (int.from_bytes(payload) ^ int.from_bytes(mask)).to_bytes(size)


def starts_websocket_sip(data: bytes) -> bool:
    """Whether a segment begins with a frame of SIP, for a capture that missed the handshake."""
    header = _frame_header(data) if data and data[0] & ~_FINAL in (_TEXT, _BINARY) else None
    if header is None:
        return False
    _, start, end = header
    opening = _payload(data, start, min(end, start + 16))
    return len(opening) >= 8 and may_start_sip(opening)


def is_handshake(text: bytes) -> bool:
    """Whether a stream begins as a WebSocket's may."""
    return _HANDSHAKE.match(text) is not None


def asks_for_sip(handshake: bytes) -> bool:
    return _SIP_SUBPROTOCOL.search(handshake) is not None
