"""Runs a lab on a virtual clock. Every hop is real SIP bytes, validated before a machine sees them."""

import secrets
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import count

from msgspec.structs import replace

from mcx.catalog.services import Edition, ServiceName
from mcx.errors import InputError
from mcx.identity import Identity
from mcx.lab.deployment import Lab
from mcx.lab.entries import describe
from mcx.lab.node import Node, Reaction, Subject, client_record
from mcx.messages.base import Answer, Deregister, Registration, Request
from mcx.messages.trace import Entry, Trace
from mcx.model.addressing import NOBODY
from mcx.model.events import Answered, Event, Send, Timer
from mcx.model.records import ClientRecord, Method, server_of
from mcx.model.stepping import Model
from mcx.security.keys import Protection
from mcx.sip.faults import SipError
from mcx.sip.message import SipMessage, salvage_sip
from mcx.sip.values import TRANSACTION_SECONDS
from mcx.wire.reading import Reading, read
from mcx.wire.writing import Envelope, deciding, with_body_of, wrap_register, write_request, write_response

_CORE = "core."
# Edited tables could keep two nodes talking for ever.
_MOST_ENTRIES = 100_000

ServiceAnswers = Sequence[tuple[ServiceName | None, Answer]]
Finish = Callable[[Answer | None, SipMessage | None], Reaction | None]


def core_of(system: str) -> str:
    return _CORE + system


@dataclass(eq=False)
class Packet:
    """A message in flight. Its entry learns what its arrival fires."""

    sender: str
    receiver: str
    data: bytes
    entry: Entry
    #: Set if it was read before it was sent.
    reading: Reading | None = None


@dataclass(eq=False)
class Transaction:
    """A request that waits for its answer. `finish` takes the answer and its SIP, or nothing at the deadline."""

    sender: str
    receiver: str
    service: ServiceName
    deadline: float
    finish: Finish


class Simulator:
    def __init__(
        self,
        lab: Lab,
        model: Model,
        service: ServiceName = "mcptt",
        edition: Edition = "cr",
        core: bool = False,
    ) -> None:
        """With `core`, each client's REGISTER reaches its server as a third-party REGISTER."""
        self.lab, self.model, self.core = lab, model, core
        self.service: ServiceName = service
        self.edition: Edition = edition
        self.now = 0.0
        self._epoch = time.time()
        self.nodes = {
            name: Node(name, endpoint.role, endpoint.system, lab, model, edition, self.clock)
            for name, endpoint in lab.endpoints.items()
        }
        #: In the order of arrival, so that a chart shows one message overtaking another.
        self._history: list[Entry] = []
        self.in_flight: list[Packet] = []
        self.transactions: dict[str, Transaction] = {}
        self.timers: dict[tuple[str, Subject, Timer], float] = {}
        #: Nodes that lose whatever is sent to them.
        self.silent: set[str] = set()
        #: The final answers that each node has had, in order.
        self.answers: dict[str, list[Answer]] = {}
        self._serving: dict[str, tuple[SipMessage, str, Protection | None]] = {}
        #: The records that each node has used, and what each is about.
        self._seen: dict[str, dict[Subject, str]] = {}
        self._numbers = count(1)
        # Branches and Call-IDs must differ between runs too, or two runs' captures could not be merged.
        self._run = secrets.token_hex(4)

    def clock(self) -> float:
        return self._epoch + self.now

    def add_client(self, name: str, user_id: Identity, method: Method = "publish") -> Node:
        """Adds the node `client.NAME`."""
        system = self.lab.home_of(user_id).name
        record = client_record(name, user_id, system, method)
        if listed := self.lab.public_ids(user_id, system):
            earlier = sum(
                Subject(self.service, user_id) in node.records
                for node in self.nodes.values()
                if node.role == "client"
            )
            record = replace(record, public_id=listed[earlier % len(listed)])
        node = Node(f"client.{name}", "client", system, self.lab, self.model, self.edition, self.clock)
        node.put(Subject(self.service, user_id), record)
        self.nodes[node.name] = node
        return node

    def trace(self, title: str) -> Trace:
        states: dict[str, dict[str, dict[str, str]]] = {
            name: {
                one.user_id: self.model.states(self.nodes[name].record(one), about)
                for one, about in subjects.items()
            }
            for name, subjects in self._seen.items()
        }
        for packet in self.in_flight:
            self._describe(packet)
        entries = [*self._history, *(packet.entry for packet in self.in_flight)]
        return Trace(title=title, entries=entries, states=states)

    def clear(self) -> None:
        """Forget the trace so far, and what is in flight."""
        self._history, self.in_flight = [], []

    def happen(self, name: str, subject: Subject, event: Event, what: str) -> None:
        """Fire a command or a timer at a node."""
        entry = self._note(name, what)
        self._react(name, self.nodes[name].handle(subject, event), entry)

    def read(self, receiver: str, data: bytes) -> Reading:
        """As its receiver reads it: with that node's keys, and an answer for the service of its request."""
        # A SIP core holds no key. The trace still shows what passes it, so it borrows its server's.
        node = self.nodes.get(
            server_of(receiver.removeprefix(_CORE)) if receiver.startswith(_CORE) else receiver
        )
        try:
            sip = salvage_sip(data)
        except SipError:
            return read(data)
        asked = self.transactions.get(sip.branch or "") if sip.status else None
        service = asked.service if asked else None
        return node.read(sip, service) if node else read(sip, self.lab.keys_of(receiver), service=service)

    def inject(self, sender: str, receiver: str, data: bytes, reading: Reading | None = None) -> Entry:
        """Put a message on the network."""
        reading = reading or self.read(receiver, data)
        what = reading.messages[0][1].label if reading.messages else reading.sip.method if reading.sip else ""
        entry = self._post(sender, receiver, data, what)
        self.in_flight[-1].reading = reading
        return entry

    def deliver(self, packet: Packet) -> None:
        if packet.receiver in self.silent:
            self.lose(packet)
            return
        self._land(packet)
        reading = packet.reading or self.read(packet.receiver, packet.data)
        describe(packet.entry, reading).findings = reading.findings
        if reading.sip and reading.sip.status:
            self._take_answer(packet, reading.sip, reading)
        elif reading.sip and packet.receiver.startswith(_CORE):
            self._relay(packet, reading.sip, reading)
        elif reading.sip and packet.receiver in self.nodes:
            self._take_request(packet, reading.sip, reading)

    def lose(self, packet: Packet) -> None:
        self._land(packet)
        self._describe(packet).lost = True

    def time_out(self, branch: str) -> None:
        transaction = self.transactions.pop(branch)
        entry = self._note(transaction.sender, f"no answer from {transaction.receiver}")
        self._react(transaction.sender, transaction.finish(None, None), entry)

    def expire(self, name: str, subject: Subject, timer: Timer) -> None:
        del self.timers[name, subject, timer]
        self.happen(name, subject, timer, f"timer: {timer.event.replace('-', ' ')}")

    def settle(self) -> None:
        """Deliver everything, and let time pass for as long as some request lacks its answer."""
        self._flush()
        while (self.transactions or self._serving) and self._fire_next(self.now + 86_400):
            self._flush()

    def wait(self, seconds: float) -> None:
        self._flush()
        self.pass_time(seconds, then=self._flush)

    def pass_time(self, seconds: float, then: Callable[[], None] = lambda: None) -> None:
        """Nothing is delivered, but by `then`, which follows each timer."""
        until = self.now + seconds
        while self._fire_next(until):
            then()
        self.now = until

    def _flush(self) -> None:
        while self.in_flight:
            self.deliver(self.in_flight[0])

    def _fire_next(self, until: float) -> bool:
        """Move the clock to the next timer or timeout and fire it, unless that is after `until`."""
        due = [(t.deadline, partial(self.time_out, branch)) for branch, t in self.transactions.items()]
        due += [(deadline, partial(self.expire, *key)) for key, deadline in self.timers.items()]
        if not due or (first := min(due, key=lambda pair: pair[0]))[0] > until:
            return False
        self.now = first[0]
        first[1]()
        return True

    def _add(self, entry: Entry) -> Entry:
        if len(self._history) >= _MOST_ENTRIES:
            raise InputError(f"the run has not ended after {_MOST_ENTRIES:,} messages")
        self._history.append(entry)
        return entry

    def _land(self, packet: Packet) -> None:
        self.in_flight.remove(packet)
        self._add(packet.entry).time = self.now

    def _describe(self, packet: Packet) -> Entry:
        """One that has not arrived, as its sender would read it."""
        return describe(packet.entry, packet.reading or self.read(packet.sender, packet.data))

    def _note(self, name: str, what: str) -> Entry:
        return self._add(Entry(sender=name, label=what, time=self.now))

    def _post(self, sender: str, receiver: str, data: bytes, what: str) -> Entry:
        is_answer = data.startswith(b"SIP/")
        entry = Entry(
            sender=sender, receiver=receiver, label=what, sip=data, time=self.now, is_answer=is_answer
        )
        entry.sent_after = len(self._history)
        self.in_flight.append(Packet(sender, receiver, data, entry))
        return entry

    def _take_request(self, packet: Packet, sip: SipMessage, reading: Reading) -> None:
        node = self.nodes[packet.receiver]
        cancels = sip.method == "CANCEL" and any(
            held.branch == sip.branch for held, *_ in self._serving.values()
        )
        if refusal := node.inspect(reading, cancels):
            self._respond(node.name, packet.sender, sip, [(None, refusal[0])], extra=refusal[1])
        elif any(isinstance(message, Request) for _, message in reading.messages):
            transaction = str(next(self._numbers))
            self._serving[transaction] = (sip, packet.sender, node.keys.for_answer(packet.sender, reading))
            self._react(node.name, node.take(reading, packet.sender, transaction), packet.entry)

    def _take_answer(self, packet: Packet, sip: SipMessage, reading: Reading) -> None:
        transaction = self.transactions.get(sip.branch or "")
        if transaction and transaction.sender == packet.receiver:
            for _, answer in reading.messages[:1]:
                assert isinstance(answer, Answer)
                del self.transactions[sip.branch or ""]
                self.answers.setdefault(packet.receiver, []).append(answer)
                self._react(packet.receiver, transaction.finish(answer, sip), packet.entry)

    def _react(self, name: str, reaction: Reaction | None, entry: Entry) -> None:
        if reaction is None:
            return
        entry.transitions += reaction.fired(name)
        entry.findings += reaction.findings
        for subject, step in reaction.steps:
            if subject.user_id != NOBODY:
                about = (self.model.tables[firing.machine].about for firing in step.firings)
                self._seen.setdefault(name, {})[subject] = next(about, "user")
        for subject, timer, seconds in reaction.timers:
            self.timers.pop((name, subject, timer), None)
            if seconds is not None:
                self.timers[name, subject, timer] = self.now + seconds
        for transaction, answers in reaction.answers:
            request, sender, protection = self._serving.pop(transaction)
            self._respond(name, sender, request, answers, protection)
        for subject, send in reaction.sends:
            self._send(self.nodes[name], subject, send)

    def _respond(
        self,
        name: str,
        to: str,
        request: SipMessage,
        answers: ServiceAnswers,
        protection: Protection | None = None,
        extra: Sequence[tuple[str, str]] = (),
        relayed: SipMessage | None = None,
    ) -> None:
        tag = f"t{next(self._numbers)}"
        data = write_response(request, answers, name, tag, self.edition, protection, extra=extra)
        self._post(name, to, with_body_of(data, relayed) if relayed else data, deciding(answers)[1].label)

    def _send(self, node: Node, subject: Subject, send: Send) -> None:
        to = send.to
        if self.core and node.role == "client" and isinstance(send.message, Registration | Deregister):
            to = to if self.lab.endpoint(to).wrapping == "none" else core_of(to.partition(".")[2])

        def finish(answer: Answer | None, _: SipMessage | None) -> Reaction:
            return node.handle(subject, Answered(send, answer))

        envelope = self._open(node.name, to, subject.service, send.uri, send.identity, finish)
        protection = node.protection(subject, send)
        data = write_request([(subject.service, send.message)], envelope, self.edition, protection)
        self._post(node.name, to, data, send.message.label)

    def _open(
        self, name: str, to: str, service: ServiceName, uri: str, identity: str, finish: Finish
    ) -> Envelope:
        number = next(self._numbers)
        branch = f"z9hG4bK{self._run}-{number}"
        self.transactions[branch] = Transaction(name, to, service, self.now + TRANSACTION_SECONDS, finish)
        via = f"SIP/2.0/UDP {name}:5060"
        return Envelope(
            uri, identity, uri, via, branch, f"{self._run}-{number}@{name}", f"t{number}", asserted=identity
        )

    def _relay(self, packet: Packet, sip: SipMessage, reading: Reading) -> None:
        """The SIP core: it wraps a client's REGISTER, passes a server's MESSAGE on, and returns the answer."""
        core, server = packet.receiver, server_of(packet.receiver.removeprefix(_CORE))
        service = reading.messages[0][0] or self.service

        def finish(answer: Answer | None, response: SipMessage | None) -> None:
            self._respond(
                core, packet.sender, sip, [(service, answer or Answer(status=504))], relayed=response
            )

        if sip.method == "REGISTER":
            envelope = self._open(core, server, service, f"sip:{server}", f"sip:{core}", finish)
            data = wrap_register(packet.data, envelope, wrapping=self.lab.endpoint(server).wrapping or "bare")
            self._post(core, server, data, f"third-party {packet.entry.label}")
            return
        for name, node in self.nodes.items():
            clients = [record for record in node.records.values() if isinstance(record, ClientRecord)]
            system = core.removeprefix(_CORE)
            if any(node.envs[service].public_id_in(one.public_id, system) == sip.uri for one in clients):
                envelope = self._open(core, name, service, sip.uri, sip.asserted_identity or "", finish)
                data = write_request([(service, reading.messages[0][1])], envelope, self.edition)
                self._post(core, name, with_body_of(data, sip), packet.entry.label)
