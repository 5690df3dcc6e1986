"""One port, on UDP and on TCP or TLS (RFC 3261 18). It moves whole messages and knows nothing of their meaning."""

import asyncio
import errno
import os
import socket
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from ipaddress import ip_address

from mcx.errors import InputError
from mcx.lab.hops import Hop, is_loopback, resolve
from mcx.live.connections import Connections, Failed, cause_of
from mcx.live.datagrams import Address, Datagrams
from mcx.live.settings import Settings
from mcx.live.tls import Tls
from mcx.sip.values import host_port

#: Is told the time, source, destination, bytes and transport of each message, as `PcapWriter.write` is.
#: What was inside TLS is given as TCP.
Tap = Callable[[float, Address, Address, bytes, str], None]
#: Takes a message and its source. With a status, a bound was passed, and that is the only answer to give.
Receiver = Callable[[bytes, Hop, int | None], None]

# A port that is free for UDP may be taken for TCP.
_TRIES_FOR_ANY_PORT = 20


class SipTransport:
    """Binds when it is made, and reads once it is started. It needs a running selector event loop."""

    def __init__(
        self,
        host: str,
        port: int,
        receiver: Receiver,
        settings: Settings,
        tap: Tap | None = None,
        own: set[Hop] | None = None,
        *,
        tls: Tls | None = None,
        broken: Callable[[Hop, str], None] = lambda hop, cause: None,
        owes_answer: Callable[[Hop], bool] = lambda source: False,
    ) -> None:
        """Transports that share a `tap` share `own` too, so that a message between two is tapped once.

        `broken` is told of a failure that is not one message's: an ICMP error, or one of TLS. A connection that
        the neighbour has half-closed stays open while `owes_answer` says so.
        """
        self.tls, self.broken, self.owes_answer = tls, broken, owes_answer
        self.host = resolve(host)
        self.settings = settings
        self.own = set() if own is None else own
        self._receiver = receiver
        self._tap = tap
        self._loop = asyncio.get_running_loop()
        self._connections = Connections(self)
        self._everywhere = ip_address(self.host).is_unspecified
        self._udp, self._tcp = _bind(self.host, port)
        self._datagrams = Datagrams(self._udp, self._unreachable)
        self.port: int = self._udp.getsockname()[1]
        self._server: asyncio.Server | None = None
        self._closed = False

    async def start(self) -> None:
        self._loop.add_reader(self._udp, self._read)
        self._server = await self._loop.create_server(self._connections.accept, sock=self._tcp, backlog=128)

    def close(self) -> None:
        if self._closed:
            return
        self._closed = True
        self._loop.remove_reader(self._udp)
        self._udp.close()
        (self._server or self._tcp).close()
        self._connections.close()

    def may_reach(self, host: str) -> bool:
        """What listens on loopback talks to loopback alone."""
        return not self._closed and (is_loopback(host) or not is_loopback(self.host))

    def host_towards(self, host: str) -> str:
        """Our address as a neighbour sees it."""
        if self._everywhere:
            # Connecting a datagram socket sends nothing, and has the system choose a route.
            with suppress(OSError), socket.socket(self._udp.family, socket.SOCK_DGRAM) as probe:
                probe.connect((host, self.port))
                return str(probe.getsockname()[0])
        return self.host

    def send(self, to: Hop, data: bytes, failed: Failed | None = None) -> None:
        """`failed` is called, never from within this call, if the message is known not to have left."""
        if not self.may_reach(to.host):
            cause: str | None = "a node on loopback talks to loopback alone"
        elif to.transport == "udp":
            cause = self._send_datagram(to, data)
        elif to.transport == "tls" and not self.tls:
            cause = "TLS needs a lab"
        else:
            cause = self._connections.send(to, data, failed)
        if cause and failed:
            self._loop.call_soon(failed, cause)

    def arrived(self, data: bytes, source: Hop, local: Address, refusal: int | None = None) -> None:
        if self._tap and source._replace(node=None) not in self.own:
            self._tap(time.time(), (source.host, source.port), local, data, _carrier(source))
        self._receiver(data, source, refusal)

    def left(self, data: bytes, local: Address, to: Hop) -> None:
        if self._tap:
            self.own.add(Hop(to.transport, *local))
            self._tap(time.time(), local, (to.host, to.port), data, _carrier(to))

    def _send_datagram(self, to: Hop, data: bytes) -> str | None:
        try:
            self._datagrams.send(data, (to.host, to.port))
        except OSError as error:
            return cause_of(error)
        if self._tap:
            self.left(data, (self.host_towards(to.host), self.port), to)
        return None

    def _read(self) -> None:
        for data, (host, port) in self._datagrams.receive():
            if self.may_reach(host):
                self.arrived(data, Hop("udp", host, port), (self.host_towards(host), self.port))

    def _unreachable(self, destination: Address, cause: str) -> None:
        self._loop.call_soon(self.broken, Hop("udp", *destination), cause)


def _carrier(hop: Hop) -> str:
    return "udp" if hop.transport == "udp" else "tcp"


def _bind(host: str, port: int) -> tuple[socket.socket, socket.socket]:
    tries = 1 if port else _TRIES_FOR_ANY_PORT
    while True:
        try:
            return _bind_both(host, port)
        except OSError as error:
            tries -= 1
            if error.errno != errno.EADDRINUSE:
                raise InputError(f"cannot listen on {host_port(host, port)}: {error.strerror}") from None
            if not tries:
                raise InputError(f"cannot listen on {host_port(host, port)}: port {port} is taken") from None


def _bind_both(host: str, port: int) -> tuple[socket.socket, socket.socket]:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    with ExitStack() as opened:
        udp = opened.enter_context(socket.socket(family, socket.SOCK_DGRAM))
        # asyncio turns Nagle's algorithm off only for a socket that names its protocol.
        tcp = opened.enter_context(socket.socket(family, socket.SOCK_STREAM, socket.IPPROTO_TCP))
        for each in (udp, tcp):
            each.setblocking(False)
            if family == socket.AF_INET6:
                each.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
        if os.name == "posix":
            # A restart must not wait for the last run's connections to time out.
            tcp.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        udp.bind((host, port))
        tcp.bind((host, udp.getsockname()[1]))
        tcp.listen()
        opened.pop_all()
    return udp, tcp
