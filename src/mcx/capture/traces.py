"""Writes a simulated run as a capture."""

from ipaddress import IPv4Address
from typing import BinaryIO

from mcx.capture.writer import PcapWriter
from mcx.messages.trace import Trace

# RFC 5737's addresses for documentation, and past them RFC 2544's for tests.
_FIRST, _MORE = IPv4Address("192.0.2.1"), IPv4Address("198.18.0.0")


def write_trace(trace: Trace, stream: BinaryIO, start: float) -> None:
    """Each node gets an address of its own. A lost message is there too: it was sent."""
    hosts = {node: str((_FIRST if n < 254 else _MORE) + n) for n, node in enumerate(trace.nodes)}
    writer = PcapWriter(stream)
    for entry in trace.entries:
        if entry.sip and entry.receiver:
            # The virtual clock stands still between timers; a millisecond a frame keeps them in order.
            time = start + (entry.time or 0) + writer.frames / 1000
            writer.write(time, (hosts[entry.sender], 5060), (hosts[entry.receiver], 5060), entry.sip)
