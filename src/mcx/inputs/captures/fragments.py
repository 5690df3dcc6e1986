"""Puts fragmented IP packets together again, in bounded memory."""

from collections import OrderedDict
from dataclasses import dataclass, field

from mcx.inputs.losses import Cause, Hosts, Losses

#: Source and destination, protocol, identification.
Key = tuple[Hosts, int, int]

_PATIENCE = 30.0  # seconds, as in Linux
_BUDGET = 16 << 20
# Roughly what Python spends on a piece besides its bytes.
_OVERHEAD = 512
_UDP = 17


@dataclass(slots=True)
class _Packet:
    frame: int
    time: float
    pieces: dict[int, bytes] = field(default_factory=dict)
    received: int = 0
    length: int | None = None
    #: The pieces of the packet last completed under this key. A capture on several interfaces repeats them.
    completed: dict[int, bytes] | None = None
    cost: int = 0
    #: All its pieces have come, and its checksum shows that they are not of one packet.
    is_spliced: bool = False

    def admits(self, offset: int, piece: bytes) -> bool:
        """False for a piece of another packet that has the same identification."""
        if self.completed:
            return self.completed.get(offset) == piece
        return self.is_spliced or self.pieces.get(offset, piece) == piece

    def whole(self) -> bytes | None:
        if self.length is None or self.received < self.length:
            return None
        data = bytearray()
        for offset in sorted(self.pieces):
            if offset > len(data):
                return None
            data += self.pieces[offset][len(data) - offset :]
        return bytes(data[: self.length])


class Fragments:
    def __init__(self, losses: Losses) -> None:
        self._losses = losses
        self._packets: OrderedDict[Key, _Packet] = OrderedDict()
        self._cost = 0

    def add(self, frame: int, time: float, key: Key, offset: int, piece: bytes, last: bool) -> bytes | None:
        """The packet's payload, if this piece completes it."""
        self.expire(time)
        if key in self._packets and not self._packets[key].admits(offset, piece):
            self._drop(key)
        packet = self._packets.setdefault(key, _Packet(frame, time))
        if packet.is_spliced and packet.pieces.get(offset) != piece:
            # The piece that this one replaces was left from an earlier packet with the same identification.
            self._losses.add(Cause.MISSING_FRAGMENTS, packet.frame, key[0])
            packet.received -= len(packet.pieces.pop(offset, b""))
        if offset not in packet.pieces:
            packet.pieces[offset] = piece
            packet.received += len(piece)
            packet.cost += len(piece) + _OVERHEAD
            self._cost += len(piece) + _OVERHEAD
        if last:
            packet.length = offset + len(piece)
        whole = packet.whole()
        packet.is_spliced = whole is not None and not _checksum_holds(key, whole)
        if whole is None or packet.is_spliced:
            return None
        packet.completed, packet.pieces, packet.received = packet.pieces, {}, 0
        return whole

    def expire(self, time: float) -> None:
        while self._packets:
            key, oldest = next(iter(self._packets.items()))
            if self._cost <= _BUDGET and time - oldest.time <= _PATIENCE:
                break
            self._drop(key)

    def _drop(self, key: Key) -> None:
        packet = self._packets.pop(key)
        self._cost -= packet.cost
        hosts, protocol, _ = key
        first = packet.pieces.get(0)
        plainly_not_sip = protocol == _UDP and first is not None and b"SIP/2.0" not in first
        if not packet.completed and not plainly_not_sip:
            cause = Cause.SPLICED_FRAGMENTS if packet.is_spliced else Cause.MISSING_FRAGMENTS
            self._losses.add(cause, packet.frame, hosts)


def _checksum_holds(key: Key, payload: bytes) -> bool:
    """RFC 768. No network card fills in the checksum of a fragmented datagram, so the capture has the real one."""
    (source, destination), protocol, _ = key
    if protocol != _UDP:
        return True
    if int.from_bytes(payload[4:6]) not in (0, len(payload)):
        return False
    # A ones' complement sum of 16-bit words is the remainder of the whole number by 0xFFFF.
    total = int.from_bytes(source + destination + payload + bytes(len(payload) % 2)) + _UDP + len(payload)
    return payload[6:8] == bytes(2) or total % 0xFFFF == 0
