"""One server or gateway on a socket: it carries out a `Node`'s reactions, and decides nothing itself.

A reaction is stored before any of it is sent. Whatever goes wrong, the requests that hang on it are answered.
"""

import asyncio
import secrets
import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import count

from mcx.catalog.services import ServiceName
from mcx.errors import InputError
from mcx.lab.deployment import CLIENT, Endpoint
from mcx.lab.hops import shown
from mcx.lab.node import Node, Reaction, Subject
from mcx.live.challenges import Challenger
from mcx.live.endpoint import RETRY_AFTER, Finish, ServerTransaction, SipEndpoint
from mcx.live.log import Log
from mcx.live.outbox import Outbox
from mcx.live.requesting import Requester
from mcx.live.saved import Saved, misfit
from mcx.live.shared import Shared
from mcx.live.store import StoreBusy, StoreError
from mcx.live.timers import Timers
from mcx.live.tls import Tls
from mcx.live.uploads import Uploads
from mcx.messages.base import Answer, Header
from mcx.model.events import Answered, Event, Send, Timer
from mcx.model.records import ServerRecord
from mcx.security.keys import Protection
from mcx.sip.message import SipMessage
from mcx.wire.reading import Reading
from mcx.wire.writing import deciding

#: What makes a request wait for no more than a moment, and so gets 503.
_PASSING = {
    StoreBusy: "another program has locked the state file",
    asyncio.QueueFull: "too many key uploads wait",
}


@dataclass(slots=True)
class _Serving:
    """A request that has no answer yet."""

    transaction: ServerTransaction
    sender: str
    #: What its answer is to have.
    protection: Protection | None = None
    #: The records that hold it.
    subjects: Sequence[Subject] = ()
    #: Gives it up, once it has been held for longer than any transition holds one.
    limit: asyncio.TimerHandle | None = None


class Peer:
    def __init__(self, place: Endpoint, shared: Shared) -> None:
        lab, name = shared.lab, place.name
        self.name = name
        self.node = Node(name, place.role, place.system, lab, shared.model, shared.edition)
        self._shared = shared
        self._loop = asyncio.get_running_loop()
        self._log = Log(name, shared.report, shared.served)
        # A gateway's record holds only open transactions, and those end with the process.
        self._store = shared.store if place.role == "server" else None
        self.node.before_change = self._store.lock if self._store else None
        # Longer than any transition holds a request. Only edited tables leave one unanswered.
        self._patience = 2 * shared.settings.lifetime + lab.systems[place.system].primary_wait
        self._serving: dict[str, _Serving] = {}
        # The name of a request stands in records, so it must differ from those of an earlier run.
        self._names = map(f"{secrets.token_hex(6)}-{{}}".format, count())
        self._timers = Timers(self._expire)
        self._sends = Outbox(shared.settings, self._transmit, self._take_answer)
        self._uploads = Uploads(
            self.node.keys.ring, partial(lab.keyring, name), shared.openers, shared.settings.uploads
        )
        self._challenger = Challenger(place.system, place.challenge, place.credentials)
        self._closed = False
        self.endpoint = SipEndpoint(
            name,
            place.host,
            place.port,
            self._take_request,
            shared.settings,
            shared.tap,
            shared.own,
            tls=Tls(lab, lab.end(name)),
            on_refusal=lambda source, cause: self._log.note(f"{source} is refused: {cause}"),
        )
        self._requester = Requester(self.endpoint, shared, self._log)

    def close(self) -> None:
        self._closed = True
        self.endpoint.close()
        self._timers.close()
        for name in list(self._serving):
            self._stop_serving(name)

    def restore(self) -> None:
        """Take up where the last run stopped. What ran out meanwhile does so now, before any request is read."""
        if not self._store:
            return
        now, stored = time.time(), self._store.load(self.name)
        for subject, saved in stored:
            if problem := misfit(saved, self._shared.model):
                advice = "use the tables and the proposal that wrote this file"
                raise InputError(f"{self._store.path}: {saved.record.user_id} {problem}; {advice}")
            self.node.restore(subject, saved.record, saved.timers)
        for subject, saved in stored:
            for timer, deadline in saved.timers:
                self._timers.start(subject, timer, deadline)
            # A request that was made for a transaction of the last run has nobody left to answer.
            ended = [send for send, deadline in saved.sends if deadline <= now or send.ref is not None]
            for send, deadline in saved.sends:
                if send not in ended:
                    self._sends.add(subject, send, deadline)
            self._sends.start(subject)
            for timer, deadline in sorted(saved.timers, key=lambda pair: pair[1]):
                # A REGISTER that was held can no longer be answered, and must not keep its repeat out.
                over = deadline <= now or timer.event == "primary-silent"
                if over and timer in self._timers.of(subject):
                    self._expire(subject, timer)
            for send in ended:
                self._take_answer(subject, send, None)

    # Requests

    def _take_request(self, transaction: ServerTransaction) -> None:
        sip, name = transaction.request, next(self._names)
        sender = self._shared.directory.sender(transaction.source, transaction.via)
        self._serving[name] = _Serving(transaction, sender)
        if self._shared.lab.end(sender) == CLIENT and (challenge := self._challenger.challenge(sip)):
            self._log.arrived(sender, f"{sip.method}, challenged: {challenge.cause}")
            self._respond(name, [(None, Answer(status=401))], challenge.headers)
        else:
            self._uploads.run(
                partial(self.node.read, sip), partial(self._serve, name), partial(self._fail, [name])
            )

    def _serve(self, name: str, reading: Reading) -> None:
        if not (serving := self._serving.get(name)):
            return
        transaction, sender = serving.transaction, serving.sender
        if refusal := self.node.inspect(reading, transaction.names_a_transaction):
            self._log.arrived(sender, transaction.request.method, reading)
            self._respond(name, [(None, refusal[0])], refusal[1], keep=False)
            return
        serving.protection = self.node.keys.for_answer(sender, reading)
        reaction = self.node.take(reading, sender, name)
        self._log.arrived(sender, reading.messages[0][1], reading, reaction)
        self._react(reaction)
        if name in self._serving:
            serving.subjects = [subject for subject, _ in reaction.steps]
            serving.limit = self._loop.call_later(self._patience, self._give_up, name)

    def _respond(
        self,
        name: str,
        answers: Sequence[tuple[ServiceName | None, Answer]],
        extra: Sequence[Header] = (),
        keep: bool = True,
    ) -> None:
        if serving := self._serving.get(name):
            serving.transaction.answer(answers, self._shared.edition, serving.protection, extra, keep)
            self._stop_serving(name)
            self._log.left(serving.sender, deciding(answers)[1], serving.transaction.request.method)

    def _fail(self, names: Sequence[str], error: Exception) -> None:
        """One request, or one mistake in edited tables, must not stop the service for everyone else."""
        if self._store:
            self._store.unlock()
        if cause := _PASSING.get(type(error)):
            answer, extra = Answer(status=503), [RETRY_AFTER]
        elif isinstance(error, StoreError):
            return self._stop(error)
        else:
            self._loop.call_exception_handler({"message": f"{self.name} answers 500", "exception": error})
            answer, extra = Answer(status=500), []
        for name in names:
            if cause and (serving := self._serving.get(name)):
                self._log.arrived(serving.sender, f"{serving.transaction.request.method}, put off: {cause}")
            self.node.abandon(name)
            self._respond(name, [(None, answer)], extra)
        return None

    def _give_up(self, name: str) -> None:
        self.node.abandon(name)
        if serving := self._stop_serving(name):
            serving.transaction.abandon()

    def _stop_serving(self, name: str) -> _Serving | None:
        serving = self._serving.pop(name, None)
        if serving and serving.limit:
            serving.limit.cancel()
        return serving

    # Our own requests, and timers. Nobody can be told to try these again, so they wait while the store is locked.

    def _transmit(self, subject: Subject, send: Send, seconds: float, finish: Finish) -> None:
        def leave(protection: Protection | None) -> None:
            serving = self._serving.get(send.ref or "") if self.node.role == "gateway" else None
            relayed = serving.transaction.request if serving else None
            self._requester.send(subject.service, send, protection, relayed, seconds, finish)

        def failed(error: Exception) -> None:
            if isinstance(error, asyncio.QueueFull):
                self._loop.call_later(
                    self._shared.settings.t1, self._transmit, subject, send, seconds, finish
                )
            else:
                self._fail([send.ref or ""], error)
                self._loop.call_soon(finish, None)

        if not self._closed:
            self._uploads.run(partial(self.node.protection, subject, send), leave, failed)

    def _take_answer(self, subject: Subject, send: Send, sip: SipMessage | None) -> None:
        def take(reading: Reading | None) -> None:
            if reading is None:
                self.happen(subject, Answered(send), f"no answer from {shown(send.to)}")
            elif not self._closed:
                answer = reading.messages[0][1]
                assert isinstance(answer, Answer)
                reaction = self._handle(subject, Answered(send, answer))
                self._log.arrived(send.to, answer, reading, reaction)
                self._react(reaction, subject)

        def failed(error: Exception) -> None:
            if type(error) in _PASSING:
                self._loop.call_later(self._shared.settings.t1, self._take_answer, subject, send, sip)
                return
            self._fail([send.ref or ""], error)
            # The record must still learn that its request is over, and the user's next one must leave.
            self._take_answer(subject, send, None) if sip else self._sends.start(subject)

        def read() -> Reading | None:
            return self.node.read(sip, subject.service) if sip else None

        self._uploads.run(read, take, failed)

    def _expire(self, subject: Subject, timer: Timer) -> None:
        self._timers.stop(subject, timer)
        try:
            self.happen(subject, timer, f"timer: {timer.event.replace('-', ' ')}")
        except StoreBusy:
            self._timers.start(subject, timer, time.time() + self._shared.settings.t1)
        except Exception as error:
            self._fail([name for name, held in self._serving.items() if subject in held.subjects], error)

    def happen(self, subject: Subject, event: Event, what: str) -> None:
        if not self._closed:
            reaction = self._handle(subject, event)
            self._log.note(what, reaction)
            self._react(reaction, subject)

    def _handle(self, subject: Subject, event: Event) -> Reaction:
        # Even if the record stays as it is, the timer or the request that has ended must leave the store.
        if self._store:
            self._store.lock()
        return self.node.handle(subject, event)

    # Reactions

    def _react(self, reaction: Reaction, *touched: Subject) -> None:
        now = time.time()
        for subject, timer, seconds in reaction.timers:
            if seconds is None:
                self._timers.stop(subject, timer)
            else:
                self._timers.start(subject, timer, now + seconds)
        for subject, send in reaction.sends:
            self._sends.add(subject, send)
        if self._store:
            outputs = [timer[0] for timer in reaction.timers] + [send[0] for send in reaction.sends]
            if subjects := {*touched, *reaction.changes, *outputs}:
                self._store.save(self.name, [(subject, self._saved(subject)) for subject in subjects])
        for name, answers in reaction.answers:
            try:
                self._respond(name, answers)
            except Exception as error:
                self._fail([name], error)
        for subject in (*touched, *(subject for subject, _ in reaction.sends)):
            self._sends.start(subject)

    def _saved(self, subject: Subject) -> Saved | None:
        timers = list(self._timers.of(subject).items())
        record, sends = self.node.record(subject), self._sends.of(subject)
        assert isinstance(record, ServerRecord)
        return Saved(record, timers, sends) if subject in self.node.records or timers or sends else None

    def _stop(self, error: StoreError) -> None:
        """To go on would be to acknowledge what a restart would lose."""
        self.close()
        self._shared.fail(error)
