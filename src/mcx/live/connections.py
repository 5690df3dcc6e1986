"""SIP over TCP and TLS: framing, keep-alives, reuse and reconnection, within bounds (RFC 3261 18, RFC 5626 4.4.1)."""

import asyncio
import os
import socket
from collections.abc import Callable
from typing import Protocol, cast

from mcx.lab.deployment import Transport
from mcx.lab.hops import Hop
from mcx.live.datagrams import Address
from mcx.live.settings import Settings
from mcx.live.tls import Session, Tls, TlsError
from mcx.sip.stream import StreamFramer

#: Is told why a message did not leave.
Failed = Callable[[str], None]
_Unsent = list[tuple[bytes, Failed | None]]


class Owner(Protocol):
    """What connections need of their transport."""

    host: str
    settings: Settings
    tls: Tls | None
    #: The local ends whose messages were tapped as they left.
    own: set[Hop]
    broken: Callable[[Hop, str], None]
    owes_answer: Callable[[Hop], bool]

    def may_reach(self, host: str) -> bool: ...
    def arrived(self, data: bytes, source: Hop, local: Address, refusal: int | None = None) -> None: ...
    def left(self, data: bytes, local: Address, to: Hop) -> None: ...
    def send(self, to: Hop, data: bytes, failed: Failed | None = None) -> None: ...


def cause_of(error: OSError) -> str:
    return os.strerror(error.errno) if error.errno else str(error) or "no connection was made in time"


class Connections:
    def __init__(self, owner: Owner) -> None:
        self.owner = owner
        self.settings = owner.settings
        self.loop = asyncio.get_running_loop()
        self.buffered = 0
        # Each is in the order of last use, so that the first is the one to give up.
        self._silent: dict[Hop, Connection] = {}
        self._used: dict[Hop, Connection] = {}
        self._closing: dict[asyncio.Transport, None] = {}

    def accept(self) -> "Connection":
        return Connection(self)

    def send(self, to: Hop, data: bytes, failed: Failed | None) -> str | None:
        """Why the message cannot be sent, if that is known at once. Later, `failed` is told."""
        exact = Hop(to.transport, to.host, to.port, node=to.node if to.transport == "tls" else None)
        called = exact._replace(port=to.listens or to.port)
        connection = self._find(exact, data) or self._find(called, data)
        if connection is None:
            if stale := self._used.get(called):
                stale.drop()
            if not self._make_room():
                return "too many connections are in use"
            connection = self._used[called] = Connection(self)
            connection.call(called)
        connection.write(data, failed)
        if connection.is_half_closed:
            connection.confirm(to, data, failed)
        return None

    def close(self) -> None:
        for connection in self._all():
            connection.drop()
        for stream in list(self._closing):
            self._abort(stream)

    def linger(self, stream: asyncio.Transport) -> None:
        """Give the neighbour a round trip to read our last words."""
        if len(self._closing) >= self.settings.silent_connections:
            self._abort(next(iter(self._closing)))
        self._closing[stream] = None
        self.loop.call_later(self.settings.t1, self._abort, stream)

    def _abort(self, stream: asyncio.Transport) -> None:
        self._closing.pop(stream, None)
        stream.abort()

    def opened(self, connection: "Connection") -> None:
        if len(self._silent) >= self.settings.silent_connections:
            next(iter(self._silent.values())).drop()
        self._silent[connection.key] = connection

    def use(self, connection: "Connection") -> bool:
        """Notes that a connection is in use. False if there is no room for it among those that are."""
        key = connection.key
        if self._used.get(key) is not connection:
            if key in self._used or not self._make_room():
                return False
            self._silent.pop(key, None)
        self._used.pop(key, None)
        self._used[key] = connection
        connection.used_at = self.loop.time()
        return True

    def forget(self, connection: "Connection") -> None:
        for table in (self._silent, self._used):
            if table.get(connection.key) is connection:
                del table[connection.key]

    def shed(self) -> None:
        while self.buffered > self.settings.buffered_bytes:
            max(self._all(), key=lambda connection: connection.held).refuse(503)

    def _find(self, to: Hop, data: bytes) -> "Connection | None":
        """One whose other end has the certificate that is wanted, and can answer if this is a request."""
        for key in (to, to._replace(node=None)):
            found = self._used.get(key) or self._silent.get(key)
            if found and to.node in (None, found.peer.node):
                return found if data.startswith(b"SIP/") or not found.is_half_closed else None
        return None

    def _all(self) -> "list[Connection]":
        return [*self._silent.values(), *self._used.values()]

    def _make_room(self) -> bool:
        if len(self._used) >= self.settings.connections:
            idlest = next(iter(self._used.values()))
            if self.loop.time() - idlest.used_at < self.settings.lifetime:
                return False
            idlest.drop()
        return True


class Connection(asyncio.Protocol):
    #: The other end: as it was when the connection was opened, and with what its certificate has shown since.
    key: Hop
    peer: Hop

    def __init__(self, pool: Connections) -> None:
        self.used_at = pool.loop.time()
        #: The size of the message that is half received.
        self.held = 0
        #: The neighbour sends no more, and still waits for an answer.
        self.is_half_closed = False
        self._pool = pool
        self._owner = pool.owner
        self._framer = StreamFramer()
        self._stream: asyncio.Transport | None = None
        self._session: Session | None = None
        self._local: Address = ("", 0)
        self._calling: asyncio.Task[None] | None = None
        #: What waits for the connection to open. None once it has.
        self._unsent: _Unsent | None = []
        self._deadline: asyncio.TimerHandle | None = None
        self._ended = False

    def call(self, peer: Hop) -> None:
        self.key = self.peer = peer
        self._calling = self._pool.loop.create_task(self._connect())
        self._limit_opening()

    async def _connect(self) -> None:
        try:
            if self.peer.transport == "tls":
                assert self._owner.tls
                self._session = self._owner.tls.call(self.peer.node)
            await self._pool.loop.create_connection(
                lambda: self, self.peer.host, self.peer.port, local_addr=(self._owner.host, 0)
            )
        except TlsError as error:
            self._fail_tls(str(error))
        except OSError as error:
            self._end(cause_of(error))

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._stream = cast(asyncio.Transport, transport)
        self._local = transport.get_extra_info("sockname")[:2]
        if not self._calling:
            self._accept(transport.get_extra_info("peername"))
        if self._session:
            self.data_received(b"")
        elif not self._ended:
            self._open()

    def _accept(self, address: Address | None) -> None:
        """There is no address if the neighbour has already gone."""
        tls = self._owner.tls if self._owner.tls and self._owner.tls.listens else None
        transport: Transport = "tls" if tls else "tcp"
        self.key = self.peer = Hop(transport, *(address or ("", 0))[:2])
        if not (address and self._owner.may_reach(self.peer.host)):
            self.drop()
            return
        self._pool.opened(self)
        if tls:
            self._session = tls.accept()
            self._limit_opening()

    def _limit_opening(self) -> None:
        seconds = self._pool.settings.opening

        def give_up() -> None:
            if self._stream:
                self._fail_tls(f"the handshake was not over after {seconds:g} s")
            self.drop(f"no connection was made in {seconds:g} s")

        self._deadline = self._pool.loop.call_later(seconds, give_up)

    def _open(self) -> None:
        self._hold(0, anew=True)
        if self._session and self._session.names is not None and not self.peer.node and self._owner.tls:
            self.peer = self.peer._replace(node=self._owner.tls.neighbour(self._session.names))
        unsent, self._unsent = self._unsent or [], None
        for data, failed in unsent:
            self.write(data, failed)

    def write(self, data: bytes, failed: Failed | None = None) -> None:
        if self._ended:
            self._report([(data, failed)], "the connection was closed")
            return
        if self._unsent is not None:
            self._unsent.append((data, failed))
            unread = sum(len(queued) for queued, _ in self._unsent)
        else:
            assert self._stream
            self._owner.left(data, self._local, self.peer)
            self._stream.write(self._session.seal(data) if self._session else data)
            unread = self._stream.get_write_buffer_size()
        if unread > self._pool.settings.unread_bytes:
            self.drop("it does not read what it is sent")

    def data_received(self, data: bytes) -> None:
        if self._ended:
            return
        if not (session := self._session):
            self._frame(data)
            return
        try:
            plaintext = session.feed(data)
        except TlsError as error:
            self._fail_tls(str(error))
            return
        self._flush(session)
        if session.is_open and self._unsent is not None:
            self._open()
        if plaintext:
            self._frame(plaintext)
        if session.has_ended:
            self.eof_received()

    def _flush(self, session: Session) -> None:
        if self._stream and (records := session.outgoing()):
            self._stream.write(records)
            if self._stream.get_write_buffer_size() > self._pool.settings.unread_bytes:
                self._stream.abort()

    def _frame(self, data: bytes) -> None:
        framer = self._framer
        messages = framer.feed(data)
        if framer.pings:
            self._pool.use(self)
            self.write(b"\r\n" * framer.pings)
            framer.pings = 0
        for message in messages:
            if self._ended:
                return
            if self._pool.use(self):
                self._owner.arrived(message, self.peer, self._local)
            else:
                self.refuse(503, message)
        if framer.fault:
            # After this nobody can tell where the next message begins.
            self.refuse(513, framer.oversized)
        elif not self._ended:
            self._hold(framer.size_held, anew=bool(messages))
            self._pool.shed()

    def refuse(self, status: int, message: bytes | None = None) -> None:
        """Answer a request, or as much of one as has come, and close the connection."""
        if self._ended:
            return
        if message := self._framer.pending if message is None else message:
            self._owner.arrived(message, self.peer, self._local, status)
        self._close()

    def confirm(self, to: Hop, answer: bytes, failed: Failed | None) -> None:
        """A neighbour that has gone looks like one that has half-closed, until it resets what we write."""

        def look() -> None:
            if _was_reset(self._stream):
                self.drop()
                if to.listens:
                    self._owner.send(to, answer, failed)  # RFC 3261 18.2.2
            else:
                self._pool.loop.call_soon(self._close_if_answered)

        self._pool.loop.call_later(self._pool.settings.t1, look)

    def eof_received(self) -> bool:
        if self._session and not self._session.is_open and (self._calling or self._session.has_begun):
            self._fail_tls("it closed the connection during the handshake, so it may not speak TLS there")
        if not (self._ended or self.is_half_closed):
            self.is_half_closed = True
            self._hold(0, anew=True)
            self._deadline = self._pool.loop.call_later(self._pool.settings.lifetime, self.drop)
            self._close_if_answered()
        return not self._ended

    def _close_if_answered(self) -> None:
        if not self._owner.owes_answer(self.peer):
            self._close()

    def connection_lost(self, exc: Exception | None) -> None:
        self._end(cause_of(exc) if isinstance(exc, OSError) else "the connection was closed")
        if self._calling:
            self._owner.own.discard(Hop(self.peer.transport, *self._local))

    def _fail_tls(self, cause: str) -> None:
        if not self._ended:
            self._close(f"TLS: {cause}")
            # In TLS 1.3 a refusal of our certificate comes after our first request has left.
            self._pool.loop.call_soon(self._owner.broken, self.peer, f"TLS: {cause}")

    def _close(self, cause: str = "the connection was closed") -> None:
        if self._ended:
            return
        self._end(cause)
        if self._stream is None:
            return
        if self._session:
            self._session.close()
            self._flush(self._session)
        # Closing with input unread would reset the connection, and the neighbour could lose the answer.
        try:
            self._stream.write_eof()
        except OSError:
            self._stream.abort()
        self._pool.linger(self._stream)

    def drop(self, cause: str = "the connection was closed") -> None:
        self._end(cause)
        if self._stream:
            self._stream.abort()
        elif self._calling:
            self._calling.cancel()

    def _hold(self, size: int, anew: bool) -> None:
        """Count a half-received message, and give it as long as a transaction has."""
        self._pool.buffered += size - self.held
        self.held = size
        if self._deadline and (anew or not size):
            self._deadline.cancel()
            self._deadline = None
        if size and not self._deadline:
            self._deadline = self._pool.loop.call_later(self._pool.settings.lifetime, self.drop)

    def _end(self, cause: str) -> None:
        self._ended = True
        self._framer = StreamFramer()
        self._hold(0, anew=True)
        self._pool.forget(self)
        unsent, self._unsent = self._unsent or [], None
        self._report(unsent, cause)

    def _report(self, unsent: _Unsent, cause: str) -> None:
        for _, failed in unsent:
            if failed:
                self._pool.loop.call_soon(failed, cause)


def _was_reset(stream: asyncio.Transport | None) -> bool:
    if stream is None or stream.is_closing():
        return True
    return bool(stream.get_extra_info("socket").getsockopt(socket.SOL_SOCKET, socket.SO_ERROR))
