"""A request and its final answer on one hop, between two named nodes."""

from typing import TYPE_CHECKING

from msgspec import Struct

from mcx.catalog.services import ServiceName
from mcx.identity import host_of
from mcx.inputs.captured import Address, Captured
from mcx.messages.base import Answer
from mcx.messages.finding import Finding
from mcx.messages.trace import Entry
from mcx.monitor.hops.observations import Observation
from mcx.sip.faults import quote, rfc_finding
from mcx.sip.memo import remembered
from mcx.sip.values import DEFAULT_PORT, host_port

if TYPE_CHECKING:
    from mcx.lab.deployment import Lab

_MOST_ADDRESSES = 200_000
#: What a log leaves out.
_LOGGER, _UNKNOWN = "the logging node", "an unknown sender"
#: A branch that starts so is unique to its transaction (RFC 3261 8.1.1.7).
_MAGIC_COOKIE = "z9hG4bK"
#: A request that is repeated for this many seconds has been sent at least three times (RFC 3261 17.1.2.2).
_IMPATIENT = 1
#: At least so many transactions are known after their exchanges have been let go.
_REMEMBERED = 100_000

#: The two ends of a link, in no order. A log may give neither.
Hosts = frozenset[str | None]


def hosts_of(one: Address | None, other: Address | None) -> Hosts:
    return frozenset((one and one[0], other and other[0]))


class Exchange(Struct, eq=False):
    request: Observation
    transaction: str
    sender: str
    receiver: str
    frame: int
    #: By the capture's clock, and by one that is never set back.
    stamp: float | None
    time: float | None
    #: Of the sender and of the receiver, where they are known.
    source: Address | None
    destination: Address | None
    is_logged: bool
    #: The service and an ID of each user that it is filed under.
    owners: tuple[tuple[ServiceName | None, str], ...] = ()
    response: Observation | None = None
    #: The answer's frame. With no answer it is past every frame.
    ended: float = float("inf")
    answer_time: float | None = None
    #: Whether the answer is a 2xx.
    is_accepted: bool = False
    #: How many copies of the request came before any answer, and the time of the last.
    copies: int = 0
    repeated: float | None = None
    #: What the validator found, each with the node that sent it. They wait until the user is known to be wanted.
    faults: tuple[tuple[Finding, str], ...] = ()
    #: The request and the answer as a chart shows them, if one is wanted.
    entries: list[Entry] | None = None

    @property
    def skew(self) -> int:
        """How far the capture's clock may be from the receiver's, in seconds. A log's time zone is unknown too."""
        return 15 * 3600 if self.is_logged else 45

    @property
    def hosts(self) -> Hosts:
        return hosts_of(self.source, self.destination)

    @property
    def is_repeated(self) -> bool:
        """Whether its sender has had no answer. A single copy may be another capture point's."""
        return self.copies > 1 and (self.repeated or 0) - (self.time or 0) > _IMPATIENT

    def answer(self, service: ServiceName | None) -> Answer | None:
        if self.response is None:
            return None
        for named, answer, _ in self.response.contents:
            if (named is None or named == service) and isinstance(answer, Answer):
                return answer
        # Its bodies are for the request's other services.
        return Answer(status=self.response.status)


class Exchanges:
    """Finds the exchange that a retransmission or a response belongs to."""

    def __init__(self) -> None:
        self._by_transaction: dict[str, Exchange] = {}
        #: By branch alone, and by Call-ID and CSeq alone, for a response that has lost the one or the other.
        self._by_part: dict[str, Exchange] = {}
        self.get = self._by_transaction.get
        #: Hashes of the transactions that are not followed, or no longer: the latest, and those before them.
        self._past, self._distant = set[int](), set[int]()

    def __len__(self) -> int:
        return len(self._by_transaction)

    def is_past(self, transaction: str) -> bool:
        return hash(transaction) in self._past or hash(transaction) in self._distant

    def pass_over(self, transaction: str) -> None:
        if len(self._past) >= _REMEMBERED:
            self._past, self._distant = set(), self._past
        self._past.add(hash(transaction))

    def add(self, exchange: Exchange) -> None:
        request = exchange.request
        self._by_transaction[exchange.transaction] = exchange
        self._by_part[request.branch] = self._by_part[request.call] = exchange

    def remove(self, exchange: Exchange) -> None:
        self.pass_over(exchange.transaction)
        self._by_transaction.pop(exchange.transaction, None)
        self._by_part.pop(exchange.request.branch, None)
        self._by_part.pop(exchange.request.call, None)

    def near_match(self, response: Observation) -> Exchange | None:
        """For a response that matches no request in full. A client goes by its branch and method (RFC 3261 17.1.3)."""
        if response.branch.startswith(_MAGIC_COOKIE):
            found = self._by_part.get(response.branch)
            # A branch that two requests share, against the RFC, tells nothing.
            if (
                found
                and response.method in ("", found.request.method)
                and len(_differing(found, response)) == 1
            ):
                return found
            return None
        return None if response.branch else self._by_part.get(response.call)


def mismatch(exchange: Exchange, response: Observation) -> tuple[Finding, ...]:
    """What a response has in place of its request's values. One that it lacks is the validator's to report."""
    return tuple(
        rfc_finding(
            "response-mismatch",
            "RFC 3261 8.2.6.2",
            f"the {name} of this response is {quote(got)}, and that of its request {quote(sent)}; copy it",
            None,
        )
        for name, sent, got in _differing(exchange, response)
        if got and response.method
    )


def _differing(exchange: Exchange, response: Observation) -> list[tuple[str, str, str]]:
    values = (message.call.rsplit(" ", 2)[:2] for message in (exchange.request, response))
    return [both for both in zip(("Call-ID", "CSeq"), *values, strict=True) if both[1] != both[2]]


@remembered
def _host_and_port(sent_by: str) -> Address:
    host, colon, port = sent_by.rpartition(":")
    return (host, int(port) or DEFAULT_PORT) if colon and port.isdigit() else (sent_by, DEFAULT_PORT)


class Names:
    """A node is known by the address that it listens on, though it may send from another port."""

    def __init__(self, lab: "Lab | None") -> None:
        self._lab = {(node.host, node.port): name for name, node in lab.endpoints.items()} if lab else {}
        #: By each address that a request has reached, and by each other one that a request has come from.
        self._reached: dict[Address, str] = {}
        self._senders: dict[Address, str] = {}

    def ends(self, captured: Captured, request: Observation) -> tuple[str, str]:
        source, destination = captured.source, captured.destination
        if not source:
            host, port = _host_and_port(request.sent_by)
            sender = _LOGGER if captured.sent else host_port(host, port) if host else _UNKNOWN
        elif not (sender := self._reached.get(source, "")):
            # A request may come back over the connection that this one came by.
            sender = self._note(self._senders, source, _host_and_port(request.sent_by)[1])
        if destination:
            known = self._reached.get(destination) or self._senders.get(destination)
            return sender, known or self._note(self._reached, destination, destination[1])
        return sender, _LOGGER if captured.sent is False else f"the node for {host_of(request.uri) or ''}"

    def _note(self, names: dict[Address, str], address: Address, port: int) -> str:
        """The node at this address listens on `port`."""
        if len(names) > _MOST_ADDRESSES:
            names.clear()
        names[address] = self._lab.get((address[0], port)) or host_port(address[0], port)
        return names[address]
