"""Follows a frame through its link layer, IP and any tunnels, down to the SIP in UDP, TCP or SCTP.

Headers are read in place. dpkt builds an object for each layer, which alone takes longer than all of this.
Each method takes the bytes, the offset `at` of its header, and the `end` that the layer above it stated;
an `end` beyond the bytes means that the capture cut the packet short.
"""

import struct

from mcx.inputs.captured import Captured
from mcx.inputs.captures import hep
from mcx.inputs.captures.fragments import Fragments, Key
from mcx.inputs.captures.framers import CopiedStreams
from mcx.inputs.captures.pcap import NO_PACKET
from mcx.inputs.captures.sctp import SctpMessages
from mcx.inputs.captures.tcp import TcpStreams
from mcx.inputs.captures.tunnels import (
    ETHERNET,
    exported_pdu,
    gre_payload,
    gtp_payload,
    mpls_payload,
    nflog_payload,
    null_esp_payload,
)
from mcx.inputs.losses import Cause, Hosts, Losses, host_text
from mcx.inputs.starts import may_start_sip
from mcx.sip.message import looks_like_sip

# Link type: where its EtherType is, and where its payload starts. Ethernet, then Linux cooked v1 and v2.
_ETHERTYPE_LINKS = {1: (12, 14), 113: (14, 16), 276: (0, 20)}
# Link type: where its IP header is. The two BSD loopbacks, then raw IP under its five numbers.
_IP_LINKS = {0: 4, 108: 4, 12: 0, 14: 0, 101: 0, 228: 0, 229: 0}
_NFLOG, _EXPORTED_PDU = 239, 252

_IP_ETHERTYPES = (0x0800, 0x86DD)
_VLAN_ETHERTYPES = (0x8100, 0x88A8, 0x9100)
_MPLS_ETHERTYPES = (0x8847, 0x8848)
_PPPOE = 0x8864
_PPP_IP = (b"\x00\x21", b"\x00\x57")

_TCP, _UDP, _FRAGMENT, _GRE, _ESP, _AUTHENTICATION, _SCTP, _MPLS = 6, 17, 44, 47, 50, 51, 132, 137
_IP_IN_IP = (4, 41)
_IPV6_OPTIONS = (0, 43, 60)
_ICMP = (1, 58)
_SIP_PORT, _SIP_TLS_PORT = 5060, 5061
_GTP_PORT, _NAT_TRAVERSAL_PORT, _GENEVE_PORT = 2152, 4500, 6081
# The second is Linux's own.
_VXLAN_PORTS = (4789, 8472)
_VXLAN_HAS_ID = 0x08
# The IP protocols that also travel in UDP, by their ports.
_IN_UDP = {4754: _GRE, 6635: _MPLS, 9899: _SCTP}

_DTLS_VERSIONS = (b"\xfe\xff", b"\xfe\xfd")
# RFC 3320 7: a message starts with five bits set, as no UTF-8 does.
_SIGCOMP = 0xF8

#: How many frames must agree that time has passed.
_WITNESSES = 3

_IPV4_HEADER = struct.Struct("!BxHHHxB2x4s4s").unpack_from
_IPV6_HEADER = struct.Struct("!4xHBx16s16s").unpack_from
_FRAGMENT_HEADER = struct.Struct("!BxHI").unpack_from
_UDP_HEADER = struct.Struct("!HHH2x").unpack_from


class Dissector:
    """Takes frames, and appends the messages that they complete to `out`."""

    def __init__(self, out: list[Captured], losses: Losses) -> None:
        self._out, self._losses = out, losses
        self._fragments = Fragments(losses)
        self._streams = TcpStreams(out, losses)
        self._sctp = SctpMessages(losses)
        self._copies = CopiedStreams()
        self._frame = 0
        self._time: float | None = None
        self._second = 0
        self._recent: list[float] = []

    def add(self, frame: int, time: float | None, link_type: int, data: bytes) -> None:
        self._frame, self._time = frame, time
        if time is not None and not 0 <= time - self._second < 1:
            self._give_up_waiting(time)
        try:
            if link := _ETHERTYPE_LINKS.get(link_type):
                type_at, at = link
                self._ethertype(data, data[type_at] << 8 | data[type_at + 1], at)
            elif link_type in _IP_LINKS:
                self._ip(data, _IP_LINKS[link_type])
            elif link_type == _EXPORTED_PDU:
                self._copied(exported_pdu(data), None)
            elif link_type == _NFLOG:
                if (start := nflog_payload(data)) is not None:
                    self._ip(data, start)
            elif link_type != NO_PACKET:
                self._losses.add(Cause.UNKNOWN_LINK_TYPE, frame, detail=f"type {link_type}")
        except (struct.error, IndexError, ValueError, RecursionError):
            self._losses.add(Cause.MALFORMED_PACKET, frame)

    def _give_up_waiting(self, time: float) -> None:
        """By the earliest of several frames' times, since one of them may be misdated."""
        self._recent.append(time)
        if len(self._recent) == _WITNESSES:
            self._second = int(earliest := min(self._recent))
            self._recent.clear()
            self._fragments.expire(earliest)
            self._streams.expire(earliest)

    def close(self) -> None:
        self._fragments.expire(float("inf"))
        self._sctp.expire(float("inf"))
        self._streams.close()
        if self._copies.pending:
            self._losses.add(Cause.UNFINISHED_MESSAGE, self._frame)

    def _ethertype(self, data: bytes, kind: int, at: int) -> None:
        while kind in _VLAN_ETHERTYPES:
            kind = data[at + 2] << 8 | data[at + 3]
            at += 4
        if kind in _IP_ETHERTYPES:
            self._ip(data, at)
        elif kind == _PPPOE and data.startswith(_PPP_IP, at + 6):
            self._ip(data, at + 8)
        elif kind == ETHERNET:
            self._ethertype(data, data[at + 12] << 8 | data[at + 13], at + 14)
        elif kind in _MPLS_ETHERTYPES:
            self._ethertype(data, *mpls_payload(data, at))
        else:
            self._unknown(data, None)

    def _ip(self, data: bytes, at: int) -> None:
        version = data[at] >> 4
        if version == 4:
            first, length, identification, fragment, protocol, source, destination = _IPV4_HEADER(data, at)
            # A network card that segments for the host leaves the length at zero.
            end = at + length if length else len(data)
            at += (first & 15) * 4
            if first < 0x45 or at > end:
                self._losses.add(Cause.MALFORMED_PACKET, self._frame)
            elif fragment & 0x3FFF:
                key = (source, destination), protocol, identification
                self._fragment(key, data, at, end, (fragment & 0x1FFF) * 8, not fragment & 0x2000)
            else:
                self._payload((source, destination), protocol, data, at, end)
        elif version == 6:
            length, protocol, source, destination = _IPV6_HEADER(data, at)
            end = at + 40 + length if length else len(data)
            self._payload((source, destination), protocol, data, at + 40, end)
        else:
            self._unknown(data, None)

    def _payload(self, hosts: Hosts, protocol: int, data: bytes, at: int, end: int) -> None:
        if protocol == _UDP:
            self._udp(hosts, data, at, end)
        elif protocol == _TCP:
            self._streams.add(self._frame, self._time, hosts, data, at, end)
        elif protocol in _IP_IN_IP:
            self._ip(data, at)
        elif protocol == _ESP:
            self._esp(hosts, data, at, end)
        elif protocol == _SCTP:
            self._sctp_packet(hosts, data, at, end)
        elif protocol in (_GRE, _MPLS):
            self._ethertype(data, *(gre_payload if protocol == _GRE else mpls_payload)(data, at))
        elif protocol in _IPV6_OPTIONS:
            self._payload(hosts, data[at], data, at + (data[at + 1] + 1) * 8, end)
        elif protocol == _AUTHENTICATION:
            self._payload(hosts, data[at], data, at + (data[at + 1] + 2) * 4, end)
        elif protocol == _FRAGMENT:
            protocol, fragment, identification = _FRAGMENT_HEADER(data, at)
            key = hosts, protocol, identification
            self._fragment(key, data, at + 8, end, fragment & 0xFFF8, not fragment & 1)
        elif protocol not in _ICMP:  # which quotes a packet that was already seen
            self._unknown(data, hosts)

    def _fragment(self, key: Key, data: bytes, at: int, end: int, offset: int, last: bool) -> None:
        hosts, protocol, _ = key
        if end > len(data):
            self._losses.add(Cause.SHORT_SNAP_LENGTH, self._frame, hosts)
        elif whole := self._fragments.add(self._frame, self._time or 0, key, offset, data[at:end], last):
            self._payload(hosts, protocol, whole, 0, len(whole))

    def _udp(self, hosts: Hosts, data: bytes, at: int, end: int) -> None:
        source_port, destination_port, length = _UDP_HEADER(data, at)
        if length >= 8:
            end = at + length
        at += 8
        payload = data[at:end]
        if end <= len(data) and looks_like_sip(payload):
            source = host_text(hosts[0]), source_port
            destination = host_text(hosts[1]), destination_port
            self._out.append(Captured(self._frame, self._time, source, destination, "udp", payload))
        elif end > len(data) and (
            len(payload) < 8 or looks_like_sip(payload) or may_start_sip(payload) or payload[:4] == hep.MAGIC
        ):
            self._losses.add(Cause.SHORT_SNAP_LENGTH, self._frame, hosts)
        else:
            self._in_udp(hosts, (source_port, destination_port), payload, end - at)

    def _in_udp(self, hosts: Hosts, ports: tuple[int, int], payload: bytes, end: int) -> None:
        """A datagram that is not itself SIP."""
        if _GTP_PORT in ports and (inner := gtp_payload(payload)):
            self._ip(payload, inner)
        elif payload.startswith(hep.MAGIC):
            copies, size = hep.hep_copies(payload)
            for copy in copies:
                self._copied(copy, hosts)
            self._unknown(payload[size:], hosts)
        elif _NAT_TRAVERSAL_PORT in ports:
            # RFC 3948: a keep-alive is one byte, and IKE starts with four zeros.
            if len(payload) > 8 and any(payload[:4]):
                self._esp(hosts, payload, 0, end)
        elif ports[1] in _VXLAN_PORTS and len(payload) > 8 and payload[0] & _VXLAN_HAS_ID:
            self._ethertype(payload, ETHERNET, 8)
        elif ports[1] == _GENEVE_PORT and len(payload) > 8 and payload[0] < 0x40:
            self._ethertype(payload, payload[2] << 8 | payload[3], 8 + 4 * payload[0])
        elif ports[1] in _IN_UDP and payload[:1] != b"\x80":  # which is how RTP starts, on any port
            self._payload(hosts, _IN_UDP[ports[1]], payload, 0, end)
        elif end == len(payload) and (early := hep.early_hep_copy(payload)):
            self._copied(early, hosts)
        elif _SIP_TLS_PORT in ports and payload[1:3] in _DTLS_VERSIONS:
            self._losses.add(Cause.SIP_OVER_TLS, self._frame, hosts)
        elif _SIP_PORT in ports and len(payload) > 8 and payload[0] >= _SIGCOMP:
            self._losses.add(Cause.SIGCOMP, self._frame, hosts)
        else:
            self._unknown(payload, hosts)

    def _sctp_packet(self, hosts: Hosts, data: bytes, at: int, end: int) -> None:
        if end > len(data):
            self._losses.add(Cause.SHORT_SNAP_LENGTH, self._frame, hosts)
            return
        source_port, destination_port, messages = self._sctp.add(
            self._frame, self._time or 0, hosts, data[at:end]
        )
        source, destination = (host_text(hosts[0]), source_port), (host_text(hosts[1]), destination_port)
        for message in messages:
            self._copied(hep.Copy(source, destination, "sctp", message), hosts)

    def _esp(self, hosts: Hosts, data: bytes, at: int, end: int) -> None:
        if end > len(data):
            self._losses.add(Cause.SHORT_SNAP_LENGTH, self._frame, hosts)
        elif found := null_esp_payload(data[at:end]):
            protocol, payload = found
            self._payload(hosts, protocol, payload, 0, len(payload))
        else:
            self._losses.add(Cause.ENCRYPTED_ESP, self._frame, hosts)

    def _copied(self, copy: hep.Copy, hosts: Hosts | None) -> None:
        for whole in self._copies.feed(copy):
            if looks_like_sip(whole.data):
                self._out.append(Captured(self._frame, self._time, *whole))
            else:
                self._unknown(whole.data, hosts)
        if self._copies.has_skipped:
            self._copies.has_skipped = False
            self._losses.add(Cause.TCP_GAP, self._frame)

    def _unknown(self, data: bytes, hosts: Hosts | None) -> None:
        # A WebSocket client masks its messages, so only the handshake shows them.
        if b"SIP/2.0" in data or b"Socket-Protocol: sip" in data:
            self._losses.add(Cause.UNKNOWN_CARRIER, self._frame, hosts)
