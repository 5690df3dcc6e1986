"""Reaches an implementation over the network, from the addresses that the lab gives its neighbours."""

import asyncio
import socket
from collections import deque
from collections.abc import Callable, Iterable
from functools import partial

from mcx.errors import InputError
from mcx.lab.deployment import CLIENT, Lab, Transport
from mcx.lab.hops import Hop, is_loopback, resolve
from mcx.lab.loading import parse_address
from mcx.live.settings import Settings
from mcx.live.tls import Tls
from mcx.live.transport import SipTransport, Tap
from mcx.sip.values import host_port
from mcx.stimuli.steps import Instruct
from mcx.tester.run.link import Arrival, Demand


class SipLink:
    """Its loop runs only while the tester waits for a message, so the code that plays a case is sequential."""

    is_synchronous = False

    def __init__(
        self,
        lab: Lab,
        played: Iterable[str],
        target: Hop,
        slow: bool = False,
        listen: tuple[str, int] | None = None,
        user: Callable[[Instruct], object] | None = None,
        tap: Tap | None = None,
    ) -> None:
        """`listen` is the address of the clients' SIP core. `user` carries out a command at a client."""
        self._lab, self._target, self._slow, self._user, self._tap = lab, target, slow, user, tap
        self._loop, self._settings = asyncio.SelectorEventLoop(), Settings()
        self._arrivals: deque[Arrival] = deque()
        self._transports: dict[str, SipTransport] = {}
        self._is_waiting = False
        #: Why the last message could not be sent.
        self._failure = ""
        nodes = [lab.endpoint(name) for name in played if name != CLIENT]
        places = {CLIENT: listen or (_host_towards(target), 0)} | {
            node.name: (node.host, node.port) for node in nodes
        }
        try:
            for name, place in places.items():
                self._loop.run_until_complete(self._listen(name, *place))
        except BaseException:
            self.close()
            raise
        self.address, self.target = self.via(CLIENT).partition(" ")[2], host_port(target.host, target.port)

    async def _listen(self, name: str, host: str, port: int) -> None:
        tls = (
            Tls(self._lab, name, listens=self._target.transport == "tls")
            if name == CLIENT
            else Tls(self._lab, name)
        )
        try:
            transport = self._transports[name] = SipTransport(
                host,
                port,
                partial(self._take, name),
                self._settings,
                self._tap,
                tls=tls,
                broken=self._note_break,
            )
        except InputError as error:
            raise InputError(f"the tester plays {name}, so nothing else may run it: {error}") from None
        await transport.start()
        if not transport.may_reach(self._target.host):
            raise InputError(
                f"{name} is on loopback and cannot reach {self._target.host}; give it another address"
            )

    def close(self) -> None:
        if self._loop.is_closed():
            return
        for transport in self._transports.values():
            self._loop.call_soon(transport.close)
        self._loop.run_until_complete(asyncio.sleep(0))
        self._loop.close()

    def restart(self) -> bool:
        return False

    def why_not(self, demand: Demand) -> str | None:
        if demand == "command" and not self._user:
            return "nothing can act as the client's user"
        if demand == "retransmission" and self._target.transport != "udp":
            return "only UDP has retransmissions"
        return "it waits for timers; give --slow to run it" if demand == "wait" and not self._slow else None

    def why_unheard(self) -> str:
        where = f"{self.target} over {self._target.transport.upper()}"
        return f"nothing answers at {where}{self._failure}; is the implementation running there?"

    def via(self, sender: str) -> str:
        transport = self._transports[sender]
        address = host_port(transport.host_towards(self._target.host), transport.port)
        return f"SIP/2.0/{self._target.transport.upper()} {address}"

    def send(self, sender: str, data: bytes, back: Hop | None = None) -> None:
        send, to = self._transports[sender].send, back or self._target
        failed = partial(self._note_break, to)
        largest = self._settings.loopback_datagram if is_loopback(to.host) else self._settings.datagram
        if to.transport == "udp" and len(data) > largest and not back:
            # RFC 3261 18.1.1
            over_tcp = data.replace(b"SIP/2.0/UDP", b"SIP/2.0/TCP", 1)
            self._loop.call_soon(
                send, to._replace(transport="tcp"), over_tcp, lambda _: send(to, data, failed)
            )
        else:
            self._loop.call_soon(send, to, data, failed)

    def instruct(self, command: Instruct) -> None:
        if self._user:
            self._loop.run_until_complete(asyncio.sleep(0))
            self._user(command)

    def pass_time(self, seconds: float) -> None:
        """It passes by itself."""

    def receive(self, timeout: float) -> Arrival | None:
        if not self._arrivals:
            timer, self._is_waiting = self._loop.call_later(timeout, self._loop.stop), True
            try:
                self._loop.run_forever()
            finally:
                self._is_waiting = False
                timer.cancel()
        return self._arrivals.popleft() if self._arrivals else None

    def _take(self, name: str, data: bytes, source: Hop, refusal: int | None) -> None:
        if not refusal:
            self._arrivals.append(Arrival(name, data, source))
            if self._is_waiting:
                self._loop.stop()

    def _note_break(self, hop: Hop, cause: str) -> None:
        self._failure = f" ({cause})"


def target_of(lab: Lab, node: str, address: str, transport: Transport | None) -> Hop:
    host, port = parse_address(address)
    transport = transport or ("udp" if node == CLIENT else lab.endpoint(node).transport)
    return Hop(transport, resolve(host), port, node=node)


def _host_towards(target: Hop) -> str:
    if is_loopback(target.host):
        return "::1" if ":" in target.host else "127.0.0.1"
    # Connecting a datagram socket sends nothing, and has the system choose a route.
    with socket.socket(socket.AF_INET6 if ":" in target.host else socket.AF_INET, socket.SOCK_DGRAM) as probe:
        probe.connect((target.host, target.port))
        return str(probe.getsockname()[0])
