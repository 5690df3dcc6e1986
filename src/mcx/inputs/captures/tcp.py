"""Puts TCP streams in order, finds the ones that carry SIP, and picks them up again after a gap."""

import heapq
import re
import struct
from collections import OrderedDict
from typing import NamedTuple

from mcx.inputs.captured import Captured
from mcx.inputs.captures import framers, hep
from mcx.inputs.losses import Cause, Hosts, Losses, host_text
from mcx.inputs.starts import KNOWN_START, may_start_sip
from mcx.sip.faults import MAX_MESSAGE
from mcx.sip.headers import CONTENT_LENGTH
from mcx.sip.message import looks_like_sip

_HEADER = struct.Struct("!HHIIBB6x").unpack_from
_SYN, _RST, _ACK = 0x02, 0x04, 0x10
_SIP_PORT, _SIP_TLS_PORT = 5060, 5061
_TLS_RECORD = re.compile(rb"[\x14-\x17]\x03[\x00-\x04]")
# The end of a header block that announces a body: what follows it is no message on the wire.
_BEFORE_BODY = re.compile(
    rb"(?:message/sip|\n%b[1-9])[^\n]*+\n(?>(?:[^\r\n][^\n]*+\n)*)\r?\n\Z" % CONTENT_LENGTH,
    re.IGNORECASE,
)
_FILLER = b"\r\n\0 "

_BUDGET = 64 << 20
# Roughly what Python spends on a stream or a held segment besides its bytes.
_OVERHEAD = 1024
_LOOKBACK = 4096
_LONGEST_STATUS_LINE = 530
# A gap is given up when this much waits behind it, or has waited for this many seconds.
_MOST_HELD = 2048
_PATIENCE = 30.0
# What the peer has acknowledged will not be sent again, but a capture may show it a little after the acknowledgement.
_REORDERING = 1.0
# A sequence number this far from the expected one belongs to a new connection between the same ports.
_WINDOW = 1 << 26


#: Where in some text a stream's first message starts, and the framer that reads on from there.
_Start = tuple[int, framers.Framer]


class _Segment(NamedTuple):
    position: int
    frame: int
    time: float | None
    data: bytes
    #: How many bytes the snap length cut off.
    missing: int


class _Stream:
    """One direction of a connection. Positions are sequence numbers that do not wrap."""

    def __init__(
        self, hosts: Hosts, ports: tuple[int, int], first: int, out: list[Captured], losses: Losses
    ) -> None:
        self._hosts, self._ports, self._out, self._losses = hosts, ports, out, losses
        self.first = self._next = self._acknowledged = first
        #: Whether the capture shows the stream from its SYN.
        self.from_start = False
        self._foreign = False  # known not to be SIP
        self._is_sip = False
        #: The other direction of the connection.
        self.peer: _Stream | None = None
        #: The frame and the time at which the peer first acknowledged bytes that the capture has not shown.
        self._overtaken: tuple[int, float | None] | None = None
        self._framer: framers.Framer | None = None  # None until the start of a message is found
        self._unframed = 0  # at least as many bytes as the framer holds
        self._lookback = b""
        self._excused = False  # whether the bytes being passed over belong to a loss that is reported
        self._suspicion: tuple[Cause, int] | None = None  # a loss that matters only if this is SIP
        self._glimpse: int | None = None  # a frame that showed SIP's text but no start of a message
        self._held: list[_Segment] = []
        self._held_bytes = 0
        self._frame = 0
        self._reported: int | None = None  # where the last gap that was reported starts
        #: What the stream was last charged against the budget.
        self.charged = 0

    @property
    def cost(self) -> int:
        return _OVERHEAD * (1 + len(self._held)) + self._held_bytes + self._unframed + len(self._lookback)

    @property
    def has_begun(self) -> bool:
        return self._next != self.first

    @property
    def has_gap(self) -> bool:
        # A FIN is acknowledged as one byte.
        return bool(self._held) or self._acknowledged > self._next + 1

    @property
    def is_waiting(self) -> bool:
        return bool(self._held) or (self.has_gap and self._reported != self._next)

    @property
    def carries_sip(self) -> bool:
        """A stream of which nothing could be read is known by its port, or by its other direction."""
        is_likely = _SIP_PORT in self._ports or (self.peer is not None and self.peer._is_sip)
        return self._is_sip or (is_likely and not self._foreign)

    def position(self, sequence: int) -> int | None:
        distance = (sequence - self._next + 2**31) % 2**32 - 2**31
        return self._next + distance if abs(distance) < _WINDOW else None

    def receive(self, position: int, frame: int, time: float | None, data: bytes, missing: int) -> None:
        if not self._is_sip and self._passes_over(frame, data):
            self._next = self._acknowledged = position + len(data) + missing
            return
        self._frame = frame
        if position == self._next and not self._held:
            self._take(frame, time, data, missing)
            return
        if position < self.first and not self.from_start:
            self._rewind(position, frame, time, data)
        self._hold(_Segment(position, frame, time, data, missing))
        while self._held and self._held[0].position <= self._next:
            self._release(frame, time)
        if len(self._held) > _MOST_HELD:
            self.skip_gaps()

    def acknowledge(self, sequence: int, frame: int, time: float | None) -> None:
        if (position := self.position(sequence)) is not None and position > self._acknowledged:
            if self._acknowledged <= self._next + 1:
                self._overtaken = (frame, time) if position > self._next + 1 else None
            self._acknowledged = position

    def expire(self, time: float) -> None:
        """Gives up the gaps that nothing will fill."""
        if self._held and time - (self._held[0].time or 0) > _PATIENCE:
            self.skip_gaps()
        if self._overtaken and time - (self._overtaken[1] or 0) > _REORDERING:
            self.skip_gaps(self._acknowledged)
            self._note_unseen_end()

    def _note_unseen_end(self) -> None:
        """The bytes may still come, if another clock stamped this direction. So the stream keeps its place."""
        if self._overtaken and self._acknowledged > self._next + 1 and self._reported != self._next:
            self._report(Cause.TCP_GAP, self._overtaken[0])
            self._reported = self._next

    def skip_gaps(self, limit: float = float("inf")) -> None:
        """Reads on from each held segment that starts no later than `limit`."""
        while self._held and (segment := self._held[0]).position <= max(limit, self._next):
            if segment.position > self._next:
                if self._reported != self._next:
                    self._report(Cause.TCP_GAP, segment.frame)
                self._lose_place()
                self._next = segment.position
            self._release(segment.frame, segment.time)

    def close(self) -> None:
        self.skip_gaps()
        if self.has_gap:
            self._note_unseen_end()
        elif self._framer and self._framer.pending.strip(_FILLER):
            self._lose(Cause.UNFINISHED_MESSAGE, self._frame)
        if self._is_sip or (self._excused and self._suspicion is None):
            return
        is_tail = not (self.from_start or framers.is_handshake(self._lookback)) and self._lookback.strip(
            _FILLER
        )
        if is_tail and self.peer and self.peer._is_sip:
            self._losses.add(Cause.TCP_GAP, self._frame, self._hosts)
        elif self._glimpse is not None:
            cause, frame = self._suspicion or (Cause.UNKNOWN_CARRIER, self._glimpse)
            self._losses.add(cause, frame, self._hosts)

    def _passes_over(self, frame: int, data: bytes) -> bool:
        if _TLS_RECORD.match(data):
            self._foreign = True
            cause = Cause.SIP_OVER_TLS if _SIP_TLS_PORT in self._ports else Cause.OTHER_TLS
            self._losses.add(cause, frame, self._hosts)
        elif self._foreign and b"SIP/2.0" in data:
            self._losses.add(Cause.UNKNOWN_CARRIER, frame, self._hosts)
        return self._foreign

    def _rewind(self, position: int, frame: int, time: float | None, data: bytes) -> None:
        """Deals with a segment from before the first one that the capture showed."""
        if not self._is_sip and self._next - self.first == len(self._lookback):
            self._hold(_Segment(self.first, frame, time, self._lookback, 0))
            self.first = self._next = position
            self._lookback, self._glimpse = b"", None
        elif data.strip(_FILLER):
            self._report(Cause.TCP_GAP, frame)

    def _hold(self, segment: _Segment) -> None:
        heapq.heappush(self._held, segment)
        self._held_bytes += len(segment.data)

    def _release(self, frame: int, time: float | None) -> None:
        position, _, _, data, missing = heapq.heappop(self._held)
        self._held_bytes -= len(data)
        repeated = self._next - position
        if repeated < len(data) + missing:
            self._take(frame, time, data[repeated:], min(missing, len(data) + missing - repeated))

    def _take(self, frame: int, time: float | None, data: bytes, missing: int) -> None:
        """Reads the bytes that come next."""
        self._next += len(data) + missing
        if self._framer is None:
            data = self._find_start(frame, data)
        if framer := self._framer:
            source = host_text(self._hosts[0]), self._ports[0]
            destination = host_text(self._hosts[1]), self._ports[1]
            copies = framer.feed(data, source, destination)
            self._unframed = len(data) + (0 if copies else min(self._unframed, MAX_MESSAGE))
            self._out += [Captured(frame, time, *copy) for copy in copies]
            if framer.is_lost:
                self._lose(Cause.UNFRAMED_STREAM, frame)
            elif framer.has_skipped:
                framer.has_skipped = False
                self._losses.add(Cause.UNFRAMED_STREAM, frame, self._hosts)
        if missing:
            if may_start_sip(self._lookback):
                self._glimpse = frame
            self._lose(Cause.SHORT_SNAP_LENGTH, frame)

    def _find_start(self, frame: int, data: bytes) -> bytes:
        """The bytes from the start of a message on, if there is one; the framer is then made ready."""
        text = self._lookback + data
        # The older part of the lookback has been searched already.
        mentions_sip = b"SIP/2.0" in text[-len(data) - _LONGEST_STATUS_LINE :]
        found = self._opening(text) if self.from_start else None
        if not self.from_start:
            found = _resumption(text, len(self._lookback), mentions_sip)
        if found is None:
            if self._glimpse is None and mentions_sip:
                self._glimpse = frame
            self._lookback = text[-_LOOKBACK:]
            return b""
        start, self._framer = found
        if self._suspicion:
            self._losses.add(*self._suspicion, self._hosts)
        elif not (self._excused or framers.is_handshake(text)) and text[:start].strip(_FILLER):
            self._losses.add(Cause.TCP_GAP, frame, self._hosts)
        self._is_sip = True
        self._lookback, self._suspicion = b"", None
        return text[start:]

    def _opening(self, text: bytes) -> _Start | None:
        """What the first bytes of a connection show that it carries, once they do."""
        if looks_like_sip(text):
            return 0, framers.PlainFramer()
        if text.startswith(hep.MAGIC):
            return 0, framers.HepFramer()
        handshake, blank, _ = text.partition(b"\r\n\r\n")
        if not framers.is_handshake(text):
            self._foreign = b"\n" in text.lstrip(b"\r\n") or len(text) > _LOOKBACK
        elif blank and framers.asks_for_sip(handshake):
            return len(handshake + blank), framers.WebSocketFramer()
        elif blank or len(text) > _LOOKBACK:
            # A WebSocket may carry SIP without saying so.
            self.from_start, self._foreign = False, b"websocket" not in handshake.lower() and bool(blank)
        return None

    def _lose(self, cause: Cause, frame: int) -> None:
        self._report(cause, frame)
        self._lose_place()

    def _lose_place(self) -> None:
        self._framer, self._unframed, self._lookback = None, 0, b""
        self.from_start, self._excused = False, True

    def _report(self, cause: Cause, frame: int) -> None:
        if self.carries_sip:
            self._losses.add(cause, frame, self._hosts)
        elif self._suspicion is None:
            self._suspicion = cause, frame


def _resumption(text: bytes, seam: int, mentions_sip: bool) -> _Start | None:
    """Where reading can begin in text from the middle of a stream, whose last segment starts at `seam`."""
    if framers.starts_websocket_sip(text[seam : seam + 32]):
        return seam, framers.WebSocketFramer()
    if (at := text.find(hep.MAGIC, max(seam - 3, 0))) >= 0 and text[at + 6 : at + 9] == b"\0\0\0":
        return at, framers.HepFramer()
    if framers.is_handshake(text) and framers.asks_for_sip(text) and (at := text.find(b"\r\n\r\n")) > 0:
        return at + 4, framers.WebSocketFramer()
    start = _first_message(text, seam) if mentions_sip else None
    return None if start is None else (start, framers.PlainFramer())


def _first_message(text: bytes, seam: int) -> int | None:
    for found in KNOWN_START.finditer(text):
        at = found.start()
        # A body need not end with a line break: XML ends with > and a multipart with -.
        at_boundary = at in (0, seam) or text[at - 1] in b"\n>-"
        if at_boundary and not _BEFORE_BODY.search(text, max(at - 1024, 0), at):
            return at
    return None


class TcpStreams:
    """Every stream in a capture. When they outgrow the budget, the longest idle are closed."""

    def __init__(self, out: list[Captured], losses: Losses) -> None:
        self._out, self._losses = out, losses
        self._streams: OrderedDict[tuple[bytes, bytes, int, int], _Stream] = OrderedDict()
        self._waiting: dict[_Stream, None] = {}  # those with a gap, as an ordered set
        self._cost = 0

    def add(self, frame: int, time: float | None, hosts: Hosts, data: bytes, at: int, end: int) -> None:
        """Takes the segment in `data[at:end]`. An `end` beyond the data means that it was cut short."""
        source_port, destination_port, sequence, acknowledged, words, flags = _HEADER(data, at)
        source, destination = hosts
        key = source, destination, source_port, destination_port
        reverse = destination, source, destination_port, source_port
        if flags & _ACK and (peer := self._streams.get(reverse)):
            peer.acknowledge(acknowledged, frame, time)
            if peer.has_gap:
                self._waiting[peer] = None
        at += (words >> 4) * 4
        if flags & _RST or (at >= end and not flags & _SYN):
            return
        stream, position = self._stream(key, sequence, bool(flags & _SYN))
        if at < end:
            payload = data[at:end]
            stream.receive(position, frame, time, payload, end - at - len(payload))
            if stream.has_gap:
                self._waiting[stream] = None
        if flags & _ACK and stream.peer is None and stream.carries_sip:
            # From here on, the acknowledgements show whether the capture has all of the other direction.
            stream.peer = self._streams.get(reverse) or self._stream(reverse, acknowledged, False)[0]
            stream.peer.peer = stream
        cost = stream.cost
        self._cost += cost - stream.charged
        stream.charged = cost
        while self._cost > _BUDGET:
            self._close(self._streams.popitem(last=False)[1])

    def expire(self, time: float) -> None:
        for stream in list(self._waiting):
            stream.expire(time)
            if not stream.is_waiting:
                del self._waiting[stream]

    def close(self) -> None:
        while self._streams:
            self._close(self._streams.popitem(last=False)[1])

    def _stream(self, key: tuple[bytes, bytes, int, int], sequence: int, syn: bool) -> tuple[_Stream, int]:
        """The stream that a segment belongs to, and the position of its data there."""
        sequence += syn
        if stream := self._streams.get(key):
            position = stream.position(sequence)
            if position is not None and (not syn or position == stream.first):
                stream.from_start |= syn and not stream.has_begun
                self._streams.move_to_end(key)
                return stream, position
            self._close(self._streams.pop(key))
        stream = self._streams[key] = _Stream(key[:2], key[2:], sequence, self._out, self._losses)
        stream.from_start = syn
        return stream, sequence

    def _close(self, stream: _Stream) -> None:
        stream.close()
        self._cost -= stream.charged
        self._waiting.pop(stream, None)
