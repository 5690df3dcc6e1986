"""One server or gateway on a socket: it carries out a `Node`'s reactions, and decides nothing itself."""

import asyncio
import secrets
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import count

from msgspec.structs import replace

from mcx.catalog.services import Edition, ServiceName
from mcx.errors import InputError
from mcx.lab.deployment import CLIENT, Endpoint, Lab
from mcx.lab.entries import describe
from mcx.lab.hops import Directory, Hop, shown
from mcx.lab.node import Node, Reaction, Subject
from mcx.live.challenges import Challenger
from mcx.live.endpoint import Finish, ServerTransaction, SipEndpoint
from mcx.live.outbox import Outbox
from mcx.live.saved import Saved
from mcx.live.settings import Settings
from mcx.live.store import Store, StoreError
from mcx.live.tls import Tls
from mcx.live.transport import Tap
from mcx.messages.base import Answer, Message
from mcx.messages.trace import Entry, label
from mcx.model.events import Answered, Event, Send, Timer
from mcx.model.records import ServerRecord, states_of
from mcx.model.stepping import Model
from mcx.security.keys import Protection
from mcx.sip.digest import CHALLENGES, Credentials, authorised
from mcx.sip.editing import with_headers
from mcx.sip.message import SipMessage, parse_sip
from mcx.sip.values import parse_number
from mcx.wire.inspection import Header, inspect_request
from mcx.wire.reading import Reading
from mcx.wire.writing import deciding, method_of, write_request


@dataclass(kw_only=True)
class Shared:
    """What the peers of one process have in common."""

    lab: Lab
    model: Model
    edition: Edition
    directory: Directory
    settings: Settings
    store: Store | None
    #: Is told of each message, timer and timeout, with the transitions that it fired. No entry holds the bytes.
    report: Callable[[Entry], None] | None
    tap: Tap | None
    #: Is told when the peers cannot go on.
    fail: Callable[[InputError], None]
    served: frozenset[str]
    own: set[Hop] = field(default_factory=set)


@dataclass(slots=True)
class _Serving:
    """A request that has no answer yet."""

    transaction: ServerTransaction
    sender: str
    #: What its answer is to have.
    protection: Protection | None = None
    #: Gives it up, once it has been held for longer than any transition holds one.
    limit: asyncio.TimerHandle | None = None


class Peer:
    def __init__(self, place: Endpoint, shared: Shared) -> None:
        self.name = place.name
        self.node = Node(place.name, place.role, place.system, shared.lab, shared.model, shared.edition)
        self._shared = shared
        self._loop = asyncio.get_running_loop()
        # A gateway's record holds only open transactions, and those end with the process.
        self._store = shared.store if place.role == "server" else None
        # Longer than any transition holds a request. Only edited tables leave one unanswered.
        self._patience = 2 * shared.settings.lifetime + shared.lab.systems[place.system].primary_wait
        self._serving: dict[str, _Serving] = {}
        self._timers: dict[Subject, dict[Timer, tuple[float, asyncio.TimerHandle]]] = {}
        self._sends = Outbox(shared.settings, self._transmit, self._take_answer)
        self._run, self._numbers = secrets.token_hex(6), count()
        self._closed = False
        self._challenger = (
            Challenger(place.system, place.challenge, place.credentials) if place.challenge else None
        )
        self.endpoint = SipEndpoint(
            place.name,
            place.host,
            place.port,
            self._take_request,
            shared.settings,
            shared.tap,
            shared.own,
            tls=Tls(shared.lab, shared.lab.end(place.name)),
            on_refusal=lambda source, cause: self._note(f"{source} is refused: {cause}"),
        )

    def close(self) -> None:
        self._closed = True
        self.endpoint.close()
        for name in list(self._serving):
            self._stop_serving(name)
        for timers in self._timers.values():
            for _, handle in timers.values():
                handle.cancel()

    def restore(self) -> None:
        """Take up where the last run stopped. What ran out meanwhile does so now, before any request is read."""
        now = time.time()
        for subject, saved in self._store.load(self.name) if self._store else ():
            self._check_fit(saved)
            self.node.restore(subject, saved.record, saved.timers)
            for timer, deadline in saved.timers:
                self._start_timer(subject, timer, deadline)
            # A request that was made for a transaction of the last run has nobody left to answer.
            ended = [send for send, deadline in saved.sends if deadline <= now or send.ref is not None]
            for send, deadline in saved.sends:
                if send not in ended:
                    self._sends.add(subject, send, deadline)
            self._sends.start(subject)
            for timer, deadline in sorted(saved.timers, key=lambda pair: pair[1]):
                # A REGISTER that was held can no longer be answered, and must not keep its repeat out.
                over = deadline <= now or timer.event == "primary-silent"
                if over and timer in self._timers.get(subject, ()):
                    self._expire(subject, timer)
            for send in ended:
                self._take_answer(subject, send, None)

    def _check_fit(self, saved: Saved) -> None:
        tables = self._shared.model.tables
        states = states_of(saved.record).items()
        lacking = [
            f"is in the state {state}, which {name} lacks"
            for name, state in states
            if state not in tables[name].states
        ]
        lacking += [
            f"has the timer {timer.event}, which no table takes"
            for timer, _ in saved.timers
            if not any(timer.event in table.events for table in tables.values())
        ]
        if lacking and self._store:
            raise InputError(
                f"{self._store.path}: {saved.record.user_id} {lacking[0]}; "
                "use the tables and the proposal that wrote this file"
            )

    def _take_request(self, transaction: ServerTransaction) -> None:
        sip = transaction.request
        sender = self._shared.directory.sender(transaction.source, transaction.via)
        is_client = self._shared.lab.end(sender) == CLIENT
        if self._challenger and is_client and (challenge := self._challenger.challenge(sip)):
            self._report(sender, self.name, f"{sip.method}, challenged: {challenge.cause}")
            self._respond(_Serving(transaction, sender), [(None, Answer(status=401))], challenge.headers)
            return
        # It stands in records, so it must differ from those of an earlier run.
        name = f"{self._run}-{next(self._numbers)}"
        serving = self._serving[name] = _Serving(transaction, sender)
        try:
            reading = self.node.read(sip)
            forwards, matches = self.node.role == "gateway", transaction.names_a_transaction
            if refusal := inspect_request(sip, forwards, matches, reading.unsupported):
                del self._serving[name]
                self._report(sender, self.name, sip.method, reading=reading)
                self._respond(serving, [(None, refusal[0])], refusal[1], keep=False)
                return
            serving.protection = self.node.keys.for_answer(sender, reading)
            reaction = self.node.take(reading, sender, name)
            self._report(sender, self.name, reading.messages[0][1], reaction, reading)
            self._react(reaction)
        except Exception as error:
            # One request, or one mistake in edited tables, must not stop the service for everyone else.
            self._loop.call_exception_handler({"message": f"{self.name} answers 500", "exception": error})
            self._give_up(name, Answer(status=500))
        if name in self._serving and not self._closed:
            serving.limit = self._loop.call_later(self._patience, self._give_up, name)

    def _give_up(self, name: str, answer: Answer | None = None) -> None:
        self.node.abandon(name)
        if serving := self._stop_serving(name):
            if answer:
                self._respond(serving, [(None, answer)])
            else:
                serving.transaction.abandon()

    def _stop_serving(self, name: str) -> _Serving | None:
        serving = self._serving.pop(name, None)
        if serving and serving.limit:
            serving.limit.cancel()
        return serving

    def _take_answer(self, subject: Subject, send: Send, sip: SipMessage | None) -> None:
        if sip is None:
            self.happen(subject, Answered(send), f"no answer from {send.to}")
            return
        reading = self.node.read(sip, subject.service)
        answer = reading.messages[0][1]
        assert isinstance(answer, Answer)
        reaction = self.node.handle(subject, Answered(send, answer))
        self._report(send.to, self.name, answer, reaction, reading)
        self._react(reaction, subject)

    def _expire(self, subject: Subject, timer: Timer) -> None:
        self._stop_timer(subject, timer)
        self.happen(subject, timer, f"timer: {timer.event.replace('-', ' ')}")

    def happen(self, subject: Subject, event: Event, what: str) -> None:
        reaction = self.node.handle(subject, event)
        self._report(self.name, None, what, reaction)
        self._react(reaction, subject)

    def _react(self, reaction: Reaction, *touched: Subject) -> None:
        now = time.time()
        for subject, timer, seconds in reaction.timers:
            self._stop_timer(subject, timer)
            if seconds is not None:
                self._start_timer(subject, timer, now + seconds)
        for subject, send in reaction.sends:
            self._sends.add(subject, send)
        if self._store:
            outputs = [timer[0] for timer in reaction.timers] + [send[0] for send in reaction.sends]
            self._save(self._store, {*touched, *reaction.changes, *outputs})
        if self._closed:
            return
        for name, answers in reaction.answers:
            if serving := self._stop_serving(name):
                self._respond(serving, answers)
        for subject in (*touched, *(subject for subject, _ in reaction.sends)):
            self._sends.start(subject)

    def _save(self, store: Store, subjects: set[Subject]) -> None:
        try:
            if subjects:
                store.save(self.name, [(subject, self._saved(subject)) for subject in subjects])
        except StoreError as error:
            # To go on would be to acknowledge what a restart would lose.
            self.close()
            self._shared.fail(error)

    def _saved(self, subject: Subject) -> Saved | None:
        timers = [(timer, deadline) for timer, (deadline, _) in self._timers.get(subject, {}).items()]
        record, sends = self.node.record(subject), self._sends.of(subject)
        assert isinstance(record, ServerRecord)
        return Saved(record, timers, sends) if subject in self.node.records or timers or sends else None

    def _start_timer(self, subject: Subject, timer: Timer, deadline: float) -> None:
        handle = self._loop.call_later(deadline - time.time(), self._expire, subject, timer)
        self._timers.setdefault(subject, {})[timer] = (deadline, handle)

    def _stop_timer(self, subject: Subject, timer: Timer) -> None:
        timers = self._timers.get(subject)
        if timers and timer in timers:
            timers.pop(timer)[1].cancel()
            if not timers:
                del self._timers[subject]

    def _respond(
        self,
        serving: _Serving,
        answers: Sequence[tuple[ServiceName | None, Answer]],
        extra: Sequence[Header] = (),
        keep: bool = True,
    ) -> None:
        serving.transaction.answer(answers, self._shared.edition, serving.protection, extra, keep)
        self._report_leaving(serving.sender, deciding(answers)[1], serving.transaction.request.method)

    def _transmit(self, subject: Subject, send: Send, seconds: float, finish: Finish) -> None:
        try:
            if (to := self._shared.directory.hop(send.to)) is None:
                raise InputError("the lab has no such node")
            data = self._write(subject, send, to)
        except InputError as error:
            self._note(f"nothing can be sent to {shown(send.to)}: {error}")
            self._loop.call_soon(finish, None)
            return
        self._report_leaving(send.to, send.message, method_of(send.message))
        place = self._shared.lab.endpoints.get(send.to)
        headers, known = (place.headers, place.credentials) if place else ((), ())
        self._request(to, with_headers(data, headers), known, self._loop.time() + seconds, finish)

    def _request(
        self, to: Hop, data: bytes, known: Sequence[Credentials], until: float, finish: Finish
    ) -> None:
        """Send a request, and send it again with credentials if it is challenged."""

        def take(response: SipMessage | None) -> None:
            if transaction.failure:
                self._note(f"{shown(str(to))} cannot be reached: {transaction.failure}")
            if response and response.status in CHALLENGES:
                try:
                    return self._request(
                        to, authorised(parse_sip(data), response, known), known, until, finish
                    )
                except InputError as error:
                    self._note(f"{shown(str(to))}: {error}")
            return finish(response)

        transaction = self.endpoint.request(to, data, take, until - self._loop.time())

    def _write(self, subject: Subject, send: Send, to: Hop) -> bytes:
        envelope = self.endpoint.envelope(to, send.uri, send.identity)
        if self.node.role == "gateway" and (serving := self._serving.get(send.ref or "")):
            hops = parse_number(serving.transaction.request.header("max-forwards"))
            envelope = replace(envelope, max_forwards=hops - 1) if hops else envelope
        protection = self.node.protection(subject, send)
        return write_request([(subject.service, send.message)], envelope, self._shared.edition, protection)

    def _note(self, text: str) -> None:
        self._report(self.name, None, text)

    def _report_leaving(self, to: str, what: Message, method: str) -> None:
        # A node of this process will report the message when it arrives, with what it fires.
        if (report := self._shared.report) and to not in self._shared.served:
            entry = Entry(sender=self.name, receiver=shown(to), label=label(what), time=time.time())
            entry.method = method
            if isinstance(what, Answer):
                entry.is_answer, entry.status, entry.warning = True, what.status, what.warning
            report(entry)

    def _report(
        self,
        sender: str,
        receiver: str | None,
        what: Message | str,
        reaction: Reaction | None = None,
        reading: Reading | None = None,
    ) -> None:
        if report := self._shared.report:
            text = what if isinstance(what, str) else label(what)
            entry = Entry(sender=shown(sender), receiver=receiver, label=text, time=time.time())
            entry.transitions = reaction.fired(self.name) if reaction else ()
            if reading:
                entry.is_answer, entry.findings = isinstance(what, Answer), reading.findings
                describe(entry, reading)
            report(entry)
