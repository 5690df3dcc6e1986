"""The traffic of one case: sends each stimulus, answers as a willing neighbour, and shows it all to the guarantees."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from mcx.errors import InputError
from mcx.identity import Identity
from mcx.lab.deployment import CLIENT
from mcx.messages.base import Answer
from mcx.messages.trace import Entry
from mcx.outcomes.guarantee import Breach
from mcx.outcomes.seen import Commanded, Replied, Seen, Sent, outcome_of
from mcx.stimuli.steps import Ask, Instruct, Kind, answer_to, describe
from mcx.stimuli.watching import Watches
from mcx.tester.run.names import Names
from mcx.tester.run.neighbours import Asked, Heard, Neighbours, is_outside_model
from mcx.tester.run.pace import Awaited, Pace, Patience
from mcx.tester.run.transactions import ServerTransaction
from mcx.wire.writing import write_options

#: How many messages a tester takes in one step from an implementation that does not stop sending.
_MOST_ARRIVALS = 64
#: The tester's own requests are retransmitted after this (RFC 3261 17.1.2.2).
_T1 = 0.5
#: How far an adapter's clock is moved on for a message that may be late. It is well under any lifetime.
_VIRTUAL_PATIENCE = 0.5


@dataclass
class Log:
    """What has happened in one step."""

    entries: list[Entry] = field(default_factory=list)
    heard: list[Heard] = field(default_factory=list)
    breaches: list[Breach] = field(default_factory=list)


class Held(NamedTuple):
    """A request of the node's that has no answer yet."""

    heard: Heard
    users: list[Identity]


class Traffic:
    def __init__(
        self, neighbours: Neighbours, pace: Pace, watches: Watches, names: Names, patience: Patience
    ) -> None:
        self.neighbours, self.pace, self.watches, self.names = neighbours, pace, watches, names
        self.patience = patience
        self._transactions, self._link = neighbours.transactions, neighbours.transactions.link
        self.log = Log()
        #: Every event of the case, with the users that it is about.
        self.seen: list[Seen] = []
        self.users: list[list[Identity]] = []
        #: The open requests on each side, oldest first.
        self.asked: list[Asked] = []
        self.held: list[Held] = []
        #: The exceptions of the present exchange, and the standing ones by user. None leaves a request open.
        self.exceptions: list[tuple[Kind, Answer | None]] = []
        self.standing: dict[Identity, Answer | None] = {}
        #: The guarantees are not shown a probe's own messages.
        self.is_watched = True
        self.last: Asked | None = None
        self._user = watches.subject
        self._subscriptions: set[str] = set()
        #: Who has sent last, if the node has not been seen to have read that.
        self._unsettled: str | None = None
        self._started = time.perf_counter()

    def next_log(self) -> Log:
        """Ends the step's log and returns it."""
        log, self.log = self.log, Log()
        log.breaches += self._transactions.breaches
        self._transactions.breaches.clear()
        return log

    def ask(self, ask: Ask) -> Asked:
        asked, entry = self.neighbours.ask(ask, self.names)
        if ask.message.IS_HELD:
            # A server may let such a request give way to a later one of its kind, and leave it to a timer.
            for other in (one for one in self.asked if one.got.request.event == ask.message.event):
                other.is_excused = asked.is_excused = True
        self.asked.append(asked)
        self.last, self._user = asked, self.watches.user_of(asked.got)
        self._subscriptions.add(asked.transaction.request.call_id)
        self.see([self._user], asked.got)
        self._note_sent(ask.sender, entry)
        return asked

    def retransmit(self, asked: Asked) -> None:
        self._transactions.retransmit(asked.transaction)
        node, sip = self.neighbours.setup.node, asked.transaction.request.raw
        self._note_sent(
            asked.ask.sender, Entry(sender=asked.ask.sender, receiver=node, label="the same again", sip=sip)
        )

    def respond(self, held: Held, answer: Answer) -> None:
        self.held = [one for one in self.held if one is not held]
        self.see(held.users, outcome_of(held.heard.message, held.heard.to, answer))
        if not answer.accepted and self.neighbours.setup.place.role == "server":
            self.excuse_open_requests()
        self._note_sent(held.heard.to, self.neighbours.respond(held.heard, answer))

    def respond_provisionally(self) -> None:
        for held in list(self.held):
            self._note_sent(held.heard.to, self.neighbours.respond(held.heard, Answer(status=100)))
        self.settle()

    def instruct(self, command: Instruct) -> None:
        self.see([self._user], Commanded(command.command, command.system))
        self._link.instruct(command)
        self._note_sent(CLIENT, Entry(sender=self.neighbours.setup.node, label=describe(command)))

    def excuse_open_requests(self) -> None:
        for asked in self.asked:
            asked.is_excused = True

    def see(self, users: list[Identity], seen: Seen) -> None:
        self.seen.append(seen)
        self.users.append(users if self.is_watched else [])
        for user in users if self.is_watched else ():
            self.log.breaches += filter(None, [self.watches.see(user, seen)])

    def listen(self, seconds: float, until: Callable[[], bool] = bool) -> None:
        """Take whatever comes in so much time, or until something holds."""
        deadline = time.monotonic() + seconds
        while self._receive(max(deadline - time.monotonic(), 0), until):
            pass

    def pass_time(self, seconds: float, slack: float, until: Callable[[], bool] = bool) -> None:
        """Let the node's timers run. A real one may be late by `slack`."""
        self._link.pass_time(seconds)
        self.listen(seconds + slack, until)

    def settle(self) -> None:
        """Take all that the node has sent on what it has been sent so far."""
        while self._unsettled and not self._link.is_synchronous and self._pass_barrier():
            # What was sent before that answer, but to another of the tester's sockets, may be read after it.
            self.listen(0)
        if self._link.is_synchronous and self._unsettled and self.pace.is_concurrent:
            self._link.pass_time(_VIRTUAL_PATIENCE)
            self._unsettled = None
        self.listen(0)

    def wait_for(self, awaited: Awaited) -> bool:
        """False if nothing more comes in time."""
        seconds = 0 if self._link.is_synchronous else self.pace.wait_for(awaited, self.patience)
        has_come = self._receive(min(seconds, _T1))
        if not has_come and self._link.is_synchronous and awaited.standing == "required":
            self._link.pass_time(_VIRTUAL_PATIENCE)
            has_come = self._receive(0)
        if not has_come and seconds > _T1:
            if self.last in self.asked and self.last and not self._link.why_not("retransmission"):
                self._transactions.retransmit(self.last.transaction)
            has_come = self._receive(seconds - _T1)
        if has_come:
            self.pace.note_delay(time.perf_counter() - self._started, awaited)
            return True
        if not self._transactions.has_heard and seconds >= self.pace.timeout:
            raise InputError(self._link.why_unheard())
        self.pace.note_silence(awaited, seconds)
        return False

    def _note_sent(self, sender: str, entry: Entry) -> None:
        self.log.entries.append(entry)
        self._unsettled, self._started = sender, time.perf_counter()

    def _pass_barrier(self) -> bool:
        """An OPTIONS goes the way that the last message went, so its answer shows that the node has read that one."""
        sender, self._unsettled, pace = self._unsettled or CLIENT, None, self.pace
        if pace.answers_options is False:
            return False
        options = self._transactions.request(sender, write_options(self.neighbours.to_node(sender)))
        self.listen(
            pace.timeout if pace.answers_options else pace.pause * 2, lambda: options.answer is not None
        )
        pace.note_options(time.perf_counter() - self._started if options.answer else None)
        return True

    def _receive(self, seconds: float, until: Callable[[], bool] = bool) -> bool:
        """Take the next message of the case. What belongs to none, or to an earlier one, is passed over."""
        for _ in range(_MOST_ARRIVALS - len(self.log.heard)):
            transaction = self._transactions.receive(seconds, until)
            if transaction is None:
                return False
            if isinstance(transaction, ServerTransaction) and self._take_request(transaction):
                return True
            if asked := next((one for one in self.asked if one.transaction is transaction), None):
                self._take_answer(asked)
                return True
        return False

    def _take_answer(self, asked: Asked) -> None:
        self.asked.remove(asked)
        heard = self.neighbours.hear_answer(asked, self.names)
        assert isinstance(heard.real, Answer)
        self._note_heard(heard)
        self.see([self.watches.user_of(asked.got)], Replied(asked.got, heard.real))

    def _take_request(self, transaction: ServerTransaction) -> bool:
        sip = transaction.request
        if is_outside_model(sip, self.neighbours.kinds) or (
            sip.method == "NOTIFY" and sip.call_id not in self._subscriptions
        ):
            self.neighbours.dismiss(transaction)
            return False
        heard = self.neighbours.hear_request(transaction, self.names)
        self._note_heard(heard)
        device = self.neighbours.setup.device_at(sip.uri) if heard.to == CLIENT else None
        sent = Sent(heard.message, heard.to, device.user_id if device else None)
        held = Held(heard, self.watches.concerned(sent, self._user))
        self.see(held.users, sent)
        person = self.watches.person(held.users[0])
        answer = (
            self.standing[person]
            if person in self.standing
            else answer_to(heard.to, heard.message, self.exceptions)
        )
        self.held.append(held)
        if answer:
            self.respond(held, answer)
        return True

    def _note_heard(self, heard: Heard) -> None:
        self.log.heard.append(heard)
        self.log.entries.append(heard.entry)
