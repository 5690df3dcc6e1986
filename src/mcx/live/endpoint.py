"""A SIP endpoint: RFC 3261's non-INVITE transactions (17.1.2, 17.2.2) over one port."""

import asyncio
import hashlib
import secrets
from collections import OrderedDict
from collections.abc import Callable, Iterable, Sequence

from mcx.catalog.services import Edition, ServiceName
from mcx.lab.hops import Hop, is_loopback, way_back
from mcx.live.settings import Settings
from mcx.live.tls import Tls
from mcx.live.transport import SipTransport, Tap
from mcx.messages.base import Answer
from mcx.security.keys import Protection
from mcx.sip.faults import SipError
from mcx.sip.message import SipMessage, salvage_sip
from mcx.sip.values import DEFAULT_PORT, Via, host_port
from mcx.wire.inspection import METHODS, Header
from mcx.wire.writing import Envelope, write_response

#: Takes the final response, or None if there was none in time or the request could not be sent.
Finish = Callable[[SipMessage | None], None]
_Key = tuple[bytes, str]

_MAGIC_COOKIE = "z9hG4bK"
RETRY_AFTER = ("Retry-After", "5")
_ONLY_TLS = "this node takes requests over TLS only"
# Enough of a refused message to hold the headers that its answer needs.
_HEAD = 16_384


class ServerTransaction:
    """A new request. Its repeats never come this far, and get the same answer."""

    __slots__ = ("_endpoint", "back", "key", "origin", "provisional", "request", "source", "via")

    def __init__(self, endpoint: "SipEndpoint", request: SipMessage, source: Hop) -> None:
        self._endpoint = endpoint
        self.request = request
        self.source = source
        self.via: Via | None = request.via
        #: Where the answer goes.
        self.back = way_back(source, self.via)
        #: Its last part is the method, which is all that tells a CANCEL from the request that it names.
        self.key: _Key = (_digest(_identifying(request, self.via), source.host), request.method)
        #: What the copies of a forked request have in common.
        self.origin = _origin(request)
        #: The 100 Trying, once it has been sent.
        self.provisional: bytes | None = None

    @property
    def tag(self) -> str:
        """The To tag. It follows from the request, so that even an answer that is not kept stays the same."""
        return self.key[0][:8].hex()

    @property
    def names_a_transaction(self) -> bool:
        """Whether this is a CANCEL that matches one (RFC 3261 9.2)."""
        digest, method = self.key
        return method == "CANCEL" and any(self._endpoint.has((digest, m)) for m in METHODS if m != method)

    def answer(
        self,
        answers: Sequence[tuple[ServiceName | None, Answer]],
        edition: Edition = "cr",
        protection: Protection | None = None,
        extra: Iterable[Header] = (),
        keep: bool = True,
    ) -> bytes:
        """Write the final response and send it."""
        data = self._write(answers, edition, protection, extra)
        self.respond(data, keep)
        return data

    def say_trying(self) -> None:
        stamp = self.request.header("timestamp")  # RFC 3261 8.2.6.1
        self.provisional = self._write(
            [(None, Answer(status=100))], extra=[("Timestamp", stamp)] if stamp else []
        )
        self._endpoint.transport.send(self.back, self.provisional)

    def _write(
        self,
        answers: Sequence[tuple[ServiceName | None, Answer]],
        edition: Edition = "cr",
        protection: Protection | None = None,
        extra: Iterable[Header] = (),
    ) -> bytes:
        source = (self.source.host, self.source.port)
        contact = self._endpoint.contact(self.back) if self.request.method == "SUBSCRIBE" else None
        return write_response(
            self.request, answers, self._endpoint.name, self.tag, edition, protection, source, extra, contact
        )

    def respond(self, data: bytes, keep: bool = True) -> None:
        """Send a final response. One that follows from the request alone need not be kept (RFC 3261 8.2.7)."""
        self._endpoint.complete(self, data, keep)

    def abandon(self) -> None:
        """Give no answer. A repeat of the request will be a new one."""
        self._endpoint.release(self)


class ClientTransaction:
    """A request of ours, sent again by Timer E until it is answered or Timer F ends it."""

    def __init__(
        self, endpoint: "SipEndpoint", to: Hop, request: SipMessage, data: bytes, finish: Finish
    ) -> None:
        self.branch = request.branch
        self.method = request.method
        self.sent_by = _sent_by(request.via)
        #: Whether a provisional response has come.
        self.proceeding = False
        #: Why the request could not be delivered, if that is what ended it.
        self.failure: str | None = None
        self.to = to
        self._endpoint = endpoint
        self._data = data
        self._finish: Finish | None = finish
        self._loop = asyncio.get_running_loop()
        self._timer_e: asyncio.TimerHandle | None = None
        self._timer_f: asyncio.TimerHandle | None = None

    def start(self, timeout: float) -> None:
        settings, to = self._endpoint.settings, self.to
        self._timer_f = self._loop.call_later(timeout, self.end)
        largest = settings.loopback_datagram if is_loopback(to.host) else settings.datagram
        if to.transport == "udp" and len(self._data) > largest:
            over_tcp = self._data.replace(b"SIP/2.0/UDP", b"SIP/2.0/TCP", 1)
            self._endpoint.transport.send(
                to._replace(transport="tcp"), over_tcp, lambda _: self._send(settings.t1)
            )
        else:
            self._send(settings.t1)

    def end(self, response: SipMessage | None = None) -> None:
        finish = self._finish
        self.cancel()
        if finish:
            finish(response)

    def fail(self, cause: str) -> None:
        self.failure = cause
        self.end()

    def cancel(self) -> None:
        """Stop, and tell nobody. Later responses match nothing and are dropped, which is all that Timer K does."""
        self._finish = None
        for timer in (self._timer_e, self._timer_f):
            if timer:
                timer.cancel()
        if self._endpoint.requests.get(self.branch) is self:
            del self._endpoint.requests[self.branch]

    def _send(self, wait: float) -> None:
        if self._finish:
            self._endpoint.transport.send(self.to, self._data, self.fail)
            if self.to.transport == "udp":
                self._timer_e = self._loop.call_later(wait, self._send_again, wait)

    def _send_again(self, waited: float) -> None:
        t2 = self._endpoint.settings.t2
        self._send(t2 if self.proceeding else min(2 * waited, t2))


class SipEndpoint:
    """Listens on UDP and on TCP or TLS, and sends from the same port. Port 0 is any free one.

    It binds when it is made, inside a running loop, and reads after `start` or within `async with`.
    `on_request` must in the end answer or abandon each transaction. `on_refusal` is told of a neighbour whose
    TLS handshake failed, or that sent in clear to an endpoint that listens with TLS.
    """

    def __init__(
        self,
        name: str,
        host: str,
        port: int,
        on_request: Callable[[ServerTransaction], None],
        settings: Settings | None = None,
        tap: Tap | None = None,
        own: set[Hop] | None = None,
        *,
        tls: Tls | None = None,
        on_refusal: Callable[[Hop, str], None] = lambda source, cause: None,
    ) -> None:
        self.name = name
        self.settings = settings or Settings()
        self.transport = SipTransport(
            host,
            port,
            self._receive,
            self.settings,
            tap,
            own,
            tls=tls,
            broken=self._take_failure,
            owes_answer=self._owes_answer,
        )
        self.host, self.port = self.transport.host, self.transport.port
        self.requests: dict[str, ClientTransaction] = {}
        self._on_request, self._on_refusal = on_request, on_refusal
        self._needs_tls = bool(tls and tls.listens)
        self._loop = asyncio.get_running_loop()
        self._trying: dict[_Key, ServerTransaction] = {}
        # When Timer J ends each, its response, and its origin. They all last as long, so the oldest is first.
        self._completed: OrderedDict[_Key, tuple[float, bytes, bytes | None]] = OrderedDict()
        self._origins: set[bytes] = set()
        self._bytes = 0

    async def start(self) -> None:
        await self.transport.start()

    def close(self) -> None:
        for transaction in list(self.requests.values()):
            transaction.cancel()
        self.transport.close()

    async def __aenter__(self) -> "SipEndpoint":
        await self.start()
        return self

    async def __aexit__(self, *_: object) -> None:
        self.close()

    def envelope(self, to: Hop, uri: str, identity: str, asserted: bool = True) -> Envelope:
        """What a new request to this neighbour needs: our Via, and a fresh branch, Call-ID and tag."""
        via = f"SIP/2.0/{to.transport.upper()} {host_port(self.transport.host_towards(to.host), self.port)}"
        branch, call_id, tag = (
            _MAGIC_COOKIE + secrets.token_hex(12),
            secrets.token_hex(12),
            secrets.token_hex(6),
        )
        return Envelope(
            uri, identity, uri, via, branch, call_id, tag, asserted=identity if asserted else None
        )

    def contact(self, to: Hop) -> str:
        """The URI at which a neighbour reaches us."""
        return self.envelope(to, "", "").contact

    def request(
        self, to: Hop, data: bytes, finish: Finish, timeout: float | None = None
    ) -> ClientTransaction:
        """Start a transaction. `finish` is called once, and never from within this call."""
        transaction = ClientTransaction(self, to, salvage_sip(data), data, finish)
        if len(self.requests) >= self.settings.requests:
            self._loop.call_soon(transaction.fail, "too many requests are open")
        else:
            self.requests[transaction.branch] = transaction
            transaction.start(self.settings.lifetime if timeout is None else timeout)
        return transaction

    async def ask(self, to: Hop, data: bytes, timeout: float | None = None) -> SipMessage | None:
        """The final response to a request, or None."""
        result: asyncio.Future[SipMessage | None] = self._loop.create_future()
        transaction = self.request(
            to, data, lambda r: None if result.done() else result.set_result(r), timeout
        )
        try:
            return await result
        finally:
            transaction.cancel()

    def has(self, key: _Key) -> bool:
        return key in self._trying or key in self._completed

    def complete(self, transaction: ServerTransaction, response: bytes, keep: bool) -> None:
        if self.release(transaction) and keep:
            # It is kept on TCP too, since a stateless proxy passes on the repeats of a UDP client.
            until = self._loop.time() + self.settings.lifetime
            self._completed[transaction.key] = (until, response, transaction.origin)
            self._bytes += len(response)
            if transaction.origin:
                self._origins.add(transaction.origin)
        self.transport.send(transaction.back, response)

    def release(self, transaction: ServerTransaction) -> bool:
        if self._trying.get(transaction.key) is not transaction:
            return False
        del self._trying[transaction.key]
        self._bytes -= len(transaction.request.raw)
        self._origins.discard(transaction.origin or b"")
        return True

    def _owes_answer(self, source: Hop) -> bool:
        return any(transaction.back[:3] == source[:3] for transaction in self._trying.values())

    def _take_failure(self, hop: Hop, cause: str) -> None:
        """RFC 3261 17.1.4."""
        ended = [
            transaction
            for transaction in self.requests.values()
            if transaction.to[:2] == hop[:2] and hop.port in (transaction.to.port, transaction.to.listens)
        ]
        for transaction in ended:
            transaction.fail(cause)
        if hop.transport == "tls" and not hop.node:
            self._on_refusal(hop, cause)

    def _receive(self, data: bytes, source: Hop, refusal: int | None) -> None:
        try:
            message = salvage_sip(data[:_HEAD] if refusal else data)
        except SipError as error:
            if error.finding.rule == "limit" and not refusal:
                self._receive(_first_lines(data), source, 513)
            return
        if message.status:
            self._take_response(message)
        elif message.method != "ACK":
            if source.transport != "udp" and "content-length" not in message.fields:
                refusal = refusal or 400  # RFC 3261 18.3
            self._take_request(ServerTransaction(self, message, source), refusal)

    def _take_response(self, response: SipMessage) -> None:
        transaction = self.requests.get(response.branch)
        # With a second Via, or another's address in the first, it is not ours (RFC 3261 8.1.3.3, 18.1.2).
        if (
            not transaction
            or len(response.headers("via")) > 1
            or _sent_by(response.via) != transaction.sent_by
        ):
            return
        if response.method == transaction.method and response.status < 200:
            transaction.proceeding = True
        elif response.method == transaction.method:
            transaction.end(response)

    def _take_request(self, new: ServerTransaction, refusal: int | None) -> None:
        self._expire()
        if self._needs_tls and new.source.transport != "tls":
            self._on_refusal(new.source, f"its {new.request.method} came in clear, and {_ONLY_TLS}")
            warning = ("Warning", f'399 {self.name} "{_ONLY_TLS}"')
            new.answer([(None, Answer(status=403))], extra=[warning], keep=False)
        elif completed := self._completed.get(new.key):
            self.transport.send(new.back, completed[1])
        elif trying := self._trying.get(new.key):
            trying.back = new.back  # The sender may have had to connect again.
            if trying.provisional:
                self.transport.send(trying.back, trying.provisional)
        elif status := refusal or self._objection(new):
            new.answer([(None, Answer(status=status))], extra=[RETRY_AFTER] if status == 503 else [])
        else:
            self._trying[new.key] = new
            self._bytes += len(new.request.raw)
            if new.origin:
                self._origins.add(new.origin)
            self._on_request(new)
            if new.key in self._trying:
                self._loop.call_later(self.settings.trying, self._say_trying, new)

    def _say_trying(self, transaction: ServerTransaction) -> None:
        if self._trying.get(transaction.key) is transaction:
            transaction.say_trying()

    def _objection(self, new: ServerTransaction) -> int | None:
        if new.origin in self._origins:
            return 482  # RFC 3261 8.2.2.2
        full = (
            len(self._trying) + len(self._completed) >= self.settings.transactions
            or self._bytes + len(new.request.raw) > self.settings.transaction_bytes
            or len(self.requests) >= self.settings.requests
        )
        return 503 if full else None

    def _expire(self) -> None:
        now, completed = self._loop.time(), self._completed
        while completed and next(iter(completed.values()))[0] <= now:
            _, response, origin = completed.popitem(last=False)[1]
            self._bytes -= len(response)
            self._origins.discard(origin or b"")


def _digest(*parts: object) -> bytes:
    return hashlib.blake2b(ascii(parts).encode(), digest_size=16).digest()


def _sent_by(via: Via | None) -> tuple[str, int] | None:
    return (via.host.lower(), via.port or DEFAULT_PORT) if via else None


def _identifying(request: SipMessage, via: Via | None) -> tuple[object, ...]:
    """RFC 3261 17.2.3. The Call-ID and CSeq count too, so that a reused branch harms nobody else."""
    if (branch := request.branch).startswith(_MAGIC_COOKIE):
        return request.call_id, request.cseq, branch, _sent_by(via)
    return request.call_id, request.cseq, via, request.uri, request.header("from"), request.header("to")


def _origin(request: SipMessage) -> bytes | None:
    """RFC 3261 8.2.2.2, which leaves out a request inside a dialog."""
    sender, recipient = request.address("from"), request.address("to")
    if sender is None or recipient is None or not request.call_id or "tag" in recipient.parameters:
        return None
    return _digest(sender.parameters.get("tag", sender.uri), request.call_id, request.cseq, request.method)


def _first_lines(data: bytes) -> bytes:
    return b"\r\n".join(data[:_HEAD].split(b"\r\n")[:64]) + b"\r\n\r\n"
