"""A UDP socket that says which destinations ICMP has reported unreachable (RFC 3261 18.4), where the system can."""

import errno
import os
import socket
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress

Address = tuple[str, int]

#: Linux's IP_RECVERR and IPV6_RECVERR. Other systems do not say which destination an error is about.
_REPORT_ERRORS = {socket.AF_INET: (socket.IPPROTO_IP, 11), socket.AF_INET6: (socket.IPPROTO_IPV6, 25)}
#: The ICMP errors that end a transaction. The RFC has "TTL exceeded" ignored, which Linux gives as a host's too.
_UNREACHABLE = (errno.ECONNREFUSED, errno.EHOSTUNREACH, errno.ENETUNREACH, errno.ENOPROTOOPT)
#: The origin and type that Linux gives "TTL exceeded", in ICMP and in ICMPv6.
_TIME_EXCEEDED = (bytes([2, 11]), bytes([3, 3]))
_RECEIVE_BUFFER = 4 * 2**20
# Datagrams read in one turn of the loop, so that timers and other sockets get theirs.
_BATCH = 32


class Datagrams:
    """`unreachable` is told of a destination and the cause, from within `send` or `receive`."""

    def __init__(self, bound: socket.socket, unreachable: Callable[[Address, str], object]) -> None:
        self.socket, self._unreachable = bound, unreachable
        with suppress(OSError):
            bound.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BUFFER)
            if sys.platform == "linux":
                bound.setsockopt(*_REPORT_ERRORS[bound.family], 1)

    def send(self, data: bytes, to: Address) -> None:
        """Raises `OSError` if this datagram cannot be sent. One may be lost without that, as any may."""
        while True:
            try:
                self.socket.sendto(data, to)
            except OSError as error:
                if isinstance(error, BlockingIOError) or error.errno == errno.ENOBUFS:
                    return
                # An error about an earlier datagram, to anyone, fails the next call on the socket.
                if not self._take_errors():
                    raise
            else:
                return

    def receive(self) -> Iterator[tuple[bytes, Address]]:
        for count in range(_BATCH):
            try:
                data, source = self.socket.recvfrom(65_535)
            except OSError as error:
                if not (count and isinstance(error, BlockingIOError)):
                    self._take_errors()
                return
            yield data, source[:2]

    def _take_errors(self) -> bool:
        """Whether ICMP had reported any."""
        found = False
        with suppress(OSError):
            while sys.platform == "linux":
                _, notes, _, destination = self.socket.recvmsg(1, 512, socket.MSG_ERRQUEUE)
                # Each is a `sock_extended_err`: the number, then the origin, which is 1 for our own system.
                for _, _, note in notes:
                    number = int.from_bytes(note[:4], sys.byteorder)
                    found |= note[4] != 1
                    if number in _UNREACHABLE and note[4:6] not in _TIME_EXCEEDED:
                        self._unreachable(destination[:2], os.strerror(number))
        return found
