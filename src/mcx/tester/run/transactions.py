"""The tester's transaction layer (RFC 3261 17). It lets nothing pass that a stack would quietly put right."""

import secrets
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeVar

from mcx.errors import InputError
from mcx.identity import same_uri
from mcx.lab.deployment import CLIENT, Lab
from mcx.lab.hops import Hop, way_back
from mcx.outcomes.guarantee import Breach
from mcx.sip.digest import authorised
from mcx.sip.editing import with_headers
from mcx.sip.faults import SipError
from mcx.sip.message import SipMessage, salvage_sip
from mcx.tester.run.link import Arrival, Link
from mcx.tester.run.rewriting import Rewrite
from mcx.wire.writing import Envelope

K = TypeVar("K")
V = TypeVar("V")

#: How many ended transactions are remembered on each side, so that a repeat is known for one.
_MOST_KEPT = 512


@dataclass(eq=False)
class ClientTransaction:
    """A request of the tester's."""

    sender: str
    request: SipMessage
    answer: SipMessage | None = None
    #: How many final responses have come, and how often the request has been sent.
    answers: int = 0
    copies: int = 1


@dataclass(eq=False)
class ServerTransaction:
    """A request of the implementation's."""

    to: str
    request: SipMessage
    source: Hop | None
    answer: bytes | None = None
    copies: int = 1


class Transactions:
    def __init__(self, link: Link, lab: Lab, node: str, rewrite: Rewrite) -> None:
        self.link, self._rewrite = link, rewrite
        self._endpoint = None if node == CLIENT else lab.endpoint(node)
        self._clients: dict[str, ClientTransaction] = {}
        self._servers: dict[object, ServerTransaction] = {}
        #: What has been found wrong since someone last emptied this.
        self.breaches: list[Breach] = []
        self.has_heard = False
        #: Why the last challenge could not be met.
        self.unmet_challenge = ""

    def envelope(self, sender: str) -> Envelope:
        unique = secrets.token_hex(12)
        return Envelope("", "", "", self.link.via(sender), f"z9hG4bK{unique}", unique, unique[:12])

    def request(self, sender: str, data: bytes) -> ClientTransaction:
        if self._endpoint and self._endpoint.headers:
            data = with_headers(data, self._endpoint.headers)
        try:
            transaction = ClientTransaction(sender, salvage_sip(self._rewrite.outgoing(data, sender)))
        except SipError as error:
            raise InputError(f"--rewrite has made a request that is not SIP: {error}") from None
        self._start(transaction)
        return transaction

    def retransmit(self, transaction: ClientTransaction) -> None:
        transaction.copies += 1
        self.link.send(transaction.sender, transaction.request.raw)

    def respond(self, transaction: ServerTransaction, data: bytes) -> None:
        transaction.answer = self._rewrite.outgoing(data, transaction.to)
        self._send_answer(transaction)

    def receive(
        self, seconds: float, until: Callable[[], bool] = bool
    ) -> ClientTransaction | ServerTransaction | None:
        """The next that has got its answer, or is new. It gives up early once `until` holds."""
        deadline = time.monotonic() + seconds
        while not until() and (arrival := self.link.receive(max(deadline - time.monotonic(), 0))):
            if transaction := self._take(arrival):
                return transaction
            if seconds and time.monotonic() > deadline:
                break
        return None

    def _start(self, transaction: ClientTransaction) -> None:
        _keep(self._clients, transaction.request.branch, transaction)
        self.link.send(transaction.sender, transaction.request.raw)

    def _send_answer(self, transaction: ServerTransaction) -> None:
        if transaction.answer:
            back = transaction.source and way_back(transaction.source, transaction.request.via)
            self.link.send(transaction.to, transaction.answer, back)

    def _take(self, arrival: Arrival) -> ClientTransaction | ServerTransaction | None:
        if not arrival.data.strip():
            return None  # A keep-alive.
        try:
            message = salvage_sip(self._rewrite.incoming(arrival.data, arrival.to))
        except SipError as error:
            if self.link.is_synchronous:
                raise InputError(f"the adapter gave a message that is not SIP: {error}") from None
            return None
        self.has_heard = True
        if message.is_request:
            return self._take_request(arrival, message) if message.method != "ACK" else None
        return self._take_response(message) if message.status >= 200 else None

    def _take_request(self, arrival: Arrival, request: SipMessage) -> ServerTransaction | None:
        key = arrival.to, request.branch, request.call_id, request.cseq, request.method
        if known := self._servers.get(key):
            known.copies += 1
            self._send_answer(known)
            return None
        if request.method in ("REGISTER", "NOTIFY") and any(
            _repeats(request, one) for one in self._servers.values()
        ):
            says = "sends a new {} with the Call-ID and the CSeq of an earlier one"
            self.breaches.append(Breach("sequence-numbers-rise/repeated", says, request.method))
        return _keep(self._servers, key, ServerTransaction(arrival.to, request, arrival.source))

    def _take_response(self, response: SipMessage) -> ClientTransaction | None:
        unanswered = (one for one in reversed(self._clients.values()) if not one.answer)
        transaction = self._clients.get(response.branch) or next(
            (
                one
                for one in unanswered
                if one.request.call_id == response.call_id and not _is_answered_before(one, response)
            ),
            None,
        )
        if transaction is None:
            return None
        if transaction.request.method != "OPTIONS":
            says = "sends a response that does not echo the request's {}"
            self.breaches += [
                Breach("headers-echoed/response", says, name)
                for name in _unechoed(transaction.request, response)
            ]
        if (
            response.status in (401, 407)
            and not transaction.answer
            and self._meets_challenge(transaction, response)
        ):
            return None
        transaction.answers += 1
        if transaction.answer is None:
            transaction.answer = response
            return transaction
        if _substance(response) != _substance(transaction.answer):
            self.breaches.append(_second_answer(transaction, response))
        return None

    def _meets_challenge(self, transaction: ClientTransaction, challenge: SipMessage) -> bool:
        """If it cannot be met, it counts as a refusal."""
        if transaction.request.method == "OPTIONS":
            return False
        try:
            data = authorised(
                transaction.request, challenge, self._endpoint.credentials if self._endpoint else ()
            )
        except InputError as error:
            self.unmet_challenge = str(error)
            return False
        del self._clients[transaction.request.branch]
        transaction.request = salvage_sip(data)
        self._start(transaction)
        return True


def _keep(kept: dict[K, V], key: K, value: V) -> V:
    kept[key] = value
    if len(kept) > _MOST_KEPT:
        del kept[next(iter(kept))]
    return value


def _repeats(request: SipMessage, earlier: ServerTransaction) -> bool:
    """One that has had no answer may be tried at another address, under the same number (RFC 3263 4.3)."""
    own = earlier.request
    is_same = (own.call_id, own.cseq, own.method) == (request.call_id, request.cseq, request.method)
    return is_same and earlier.answer is not None


def _is_answered_before(transaction: ClientTransaction, response: SipMessage) -> bool:
    """A repeat of the challenge has the same Call-ID as the request that meets it."""
    return response.cseq < transaction.request.cseq


def _unechoed(request: SipMessage, response: SipMessage) -> Iterator[str]:
    """RFC 3261 8.2.6.2. A header that is missing is a fault of form, which the reader reports."""
    own, echoed = request.via, response.via
    if own and echoed:
        is_same = (own.host.lower(), own.port, request.branch) == (
            echoed.host.lower(),
            echoed.port,
            response.branch,
        )
        if not is_same or len(response.headers("via")) != len(request.headers("via")):
            yield "Via"
    for name in ("From", "To"):
        sent, back = request.address(name.lower()), response.address(name.lower())
        if sent and back:
            tag = sent.parameters.get("tag")
            if not same_uri(sent.uri, back.uri) or (tag and back.parameters.get("tag") != tag):
                yield name
    if response.call_id and response.call_id != request.call_id:
        yield "Call-ID"
    if "cseq" in response.fields and (response.cseq, response.cseq_method) != (
        request.cseq,
        request.cseq_method,
    ):
        yield "CSeq"


def _substance(response: SipMessage) -> object:
    return response.status, response.header("sip-etag")


def _second_answer(transaction: ClientTransaction, response: SipMessage) -> Breach:
    assert transaction.answer
    first = transaction.answer.status
    other = f"{response.status} after {first}" if response.status != first else "another entity tag"
    detail = f"The second answer to a {transaction.request.method} has {other}"
    if transaction.copies > 1:
        return acts_twice(detail)
    return Breach("one-final-response/second", "sends two final responses to one request", detail=detail)


def acts_twice(detail: str) -> Breach:
    return Breach(
        "retransmission-absorbed/twice",
        "takes a retransmission for a new request, and acts twice",
        detail=detail,
    )
