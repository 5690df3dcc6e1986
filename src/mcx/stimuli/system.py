"""One node as a tester sees it: a pure function from a state and a stimulus to what it sends and the next state."""

from collections.abc import Callable, Iterable, Iterator
from functools import cache
from typing import NamedTuple

from msgspec.structs import replace

from mcx.errors import InputError
from mcx.identity import Identity
from mcx.lab.deployment import Lab
from mcx.lab.symbolic import SymbolicEnvironment
from mcx.messages.base import DEFAULT_EXPIRES, Answer, Message, Request, Value
from mcx.model.addressing import blank_record, owner
from mcx.model.effects import interpret
from mcx.model.events import Answered, Event, Received, Reply, Send, Timer
from mcx.model.records import ClientRecord, GatewayRecord, Place, Record, ServerRecord
from mcx.model.stepping import Model, Step
from mcx.model.transactions import Transactions
from mcx.sip.values import TRANSACTION_SECONDS
from mcx.stimuli.steps import AnyStimulus, Ask, Exchange, Instruct, Kind, Respond, Wait, answer_to, tag_in

#: Edited tables could have a node send a new request for each answer.
MOST_ANSWERS = 64


class State(Value, frozen=True):
    #: Those that are not blank, by user.
    records: tuple[Record, ...] = ()
    #: The node's own open requests, oldest first, each with the user whose record sent it. None is one
    #: that it sent for no reason that the tables know.
    sends: tuple[tuple[Identity, Send | None], ...] = ()
    #: The tester's open requests, oldest first, as (transaction, sender).
    serving: tuple[tuple[str, str], ...] = ()
    #: The timers that a test could wait for, as (seconds, user, timer).
    timers: tuple[tuple[float, Identity, Timer], ...] = ()


class Sent(NamedTuple):
    """All that a tester can see of one message."""

    to: str
    message: Message
    #: For an answer: its request's place among the tester's open ones, as they stood when the move began.
    answers: int | None = None
    uri: str = ""


class Turn(NamedTuple):
    """One event at one record."""

    record: Record
    event: Event
    step: Step


#: How a node takes an event. With None it falls silent.
Taking = Callable[[Record, Event], Turn | None]


class Move(NamedTuple):
    target: State
    sent: tuple[Sent, ...]
    turns: tuple[Turn, ...]
    #: The tester's open requests, with the one that this move made.
    serving: tuple[tuple[str, str], ...]
    #: What each of `sent` was made from.
    outputs: tuple[Send | Reply, ...]
    #: The places in `sent` of the requests that are still open.
    held: tuple[int, ...]


class _Environment(SymbolicEnvironment):
    """Names each entity tag after its client, so that states do not differ by tags alone."""

    tag = ""

    def new_entity_tag(self, in_use: tuple[str, ...]) -> str:
        return self.tag


class System:
    def __init__(self, model: Model, lab: Lab, place: Place) -> None:
        self.model, self.lab, self.place = model, lab, place
        self.env = _Environment(lab, place.system, place.service)
        self.candidates = cache(
            lambda machine, state, event: model.tables[machine].candidates(state, event, place.edition)
        )
        # Many states differ only in open requests, which a step does not see.
        self.turn = cache(self._turn)

    def _turn(self, record: Record, event: Event) -> Turn | None:
        try:
            return Turn(record, event, self.model.step(self.place, record, event, self.env_for(event)))
        except (InputError, LookupError, AssertionError):
            # A broken table can ask the lab or the record for what it lacks. Such a node falls silent.
            return None

    def env_for(self, event: Event) -> SymbolicEnvironment:
        self.env.tag = tag_in(event.message) if isinstance(event, Received) else ""
        return self.env

    def move(self, state: State, stimulus: AnyStimulus | Exchange, taking: Taking | None = None) -> Move:
        """Timers start afresh at each move: only a `Wait` takes time."""
        work = _Work(self, state, taking or self.turn)
        match step := stimulus.stimulus if isinstance(stimulus, Exchange) else stimulus:
            case Ask():
                work.ask(step.taken_as or step.message, step.sender)
            case Respond() if step.request < len(work.sends):
                user, send = work.sends.pop(step.request)
                if send:
                    work.step(user, Answered(send, step.answer))
            case Wait():
                work.wait(step.seconds)
            case Instruct():
                work.step(step.user, step.event)
        if isinstance(stimulus, Exchange):
            work.answer_all(list(stimulus.answers))
        return work.finish()

    def kept(self, records: Iterable[Record]) -> tuple[Record, ...]:
        """As a state holds them."""
        return tuple(sorted((r for r in records if r != self.blank(r.user_id)), key=lambda r: r.user_id))

    def blank(self, user: Identity) -> Record:
        return blank_record(self.place.role, user)


class _Work:
    """One move under way."""

    def __init__(self, system: System, state: State, taking: Taking) -> None:
        self.system, self.taking = system, taking
        self.records = {record.user_id: record for record in state.records}
        self.sends = list(state.sends)
        self.serving = state.serving
        self.transactions = Transactions(state.serving)
        self.timers = {(user, timer): seconds for seconds, user, timer in state.timers}
        self.sent: list[Sent] = []
        self.outputs: list[Send | Reply] = []
        self.turns: list[Turn] = []
        #: The places in `sent` of this move's open requests, which are the last of `sends`.
        self.held: list[int] = []

    def ask(self, request: Request, sender: str) -> None:
        handle = self.transactions.free_handle(set(handles_in(self.records.values(), self.sends)))
        self.transactions.open(handle, sender)
        self.serving = self.transactions.held
        self.step(self._user(request), Received(request, sender, handle))

    def wait(self, seconds: float) -> None:
        timers = sorted(
            ((due, *key) for key, due in self.timers.items() if due <= seconds), key=lambda t: t[0]
        )
        sends = list(self.sends) if seconds >= TRANSACTION_SECONDS else []
        self._expire([timer for timer in timers if timer[0] < TRANSACTION_SECONDS])
        for user, send in sends:
            self.sends.remove((user, send))
            if send:
                self.step(user, Answered(send))
        self._expire([timer for timer in timers if timer[0] >= TRANSACTION_SECONDS])

    def answer_all(self, exceptions: list[tuple[Kind, Answer | None]]) -> None:
        """The requests of this move, and those that the answers bring about."""
        passed = 0
        while passed < len(self.held) and len(self.turns) < MOST_ANSWERS:
            at = len(self.sends) - len(self.held) + passed
            user, send = self.sends[at]
            if send and (answer := answer_to(send.to, send.message, exceptions)):
                del self.sends[at], self.held[passed]
                self.step(user, Answered(send, answer))
            else:
                passed += 1

    def step(self, user: Identity, event: Event) -> None:
        turn = self.taking(self.records.get(user) or self.system.blank(user), event)
        if turn is None:
            return
        self.turns.append(turn)
        self.records[user] = turn.step.record
        effects = interpret(turn.step.outputs, self.transactions.close)
        self.outputs += effects.messages
        for output in effects.messages:
            if isinstance(output, Send):
                self.sends.append((user, output))
                self.held.append(len(self.sent))
                self.sent.append(Sent(output.to, output.message, None, output.uri))
            else:
                sender = effects.answered[output.transaction]
                place = self.serving.index((output.transaction, sender))
                self.sent.append(Sent(sender, _visible(output.answer), place))
        for timer, seconds in effects.timers.items():
            if seconds is not None and seconds < DEFAULT_EXPIRES:
                self.timers[user, timer] = seconds
            else:
                self.timers.pop((user, timer), None)

    def finish(self) -> Move:
        target = State(
            self.system.kept(map(self._tidied, self.records.values())),
            tuple(self.sends),
            self.transactions.held,
            tuple((seconds, *key) for key, seconds in self.timers.items()),
        )
        return Move(
            target, tuple(self.sent), tuple(self.turns), self.serving, tuple(self.outputs), tuple(self.held)
        )

    def _expire(self, timers: list[tuple[float, Identity, Timer]]) -> None:
        for _, user, timer in timers:
            if self.timers.pop((user, timer), None) is not None:
                self.step(user, timer)

    def _user(self, request: Request) -> Identity:
        role = self.system.place.role
        if role == "client":
            return next(iter(self.records))
        return owner(role, request, self.records.values(), self.system.env)

    def _tidied(self, record: Record) -> Record:
        """A client that never forgets its ended requests would have endless states that all behave alike."""
        if not isinstance(record, ClientRecord):
            return record
        still_open = {send.ref for _, send in self.sends if send}
        return replace(record, unanswered=tuple(ref for ref in record.unanswered if ref in still_open))


def handles_in(
    records: Iterable[Record], sends: Iterable[tuple[Identity, Send | None]]
) -> Iterator[str | None]:
    """Every handle that the node may still use. On the wire none is ever used twice."""
    yield from (send.ref for _, send in sends if send)
    for record in records:
        if isinstance(record, GatewayRecord):
            yield from record.waiting
        elif isinstance(record, ServerRecord) and record.pending:
            yield record.pending.transaction


def _visible(answer: Answer) -> Answer:
    """The lifetime that a server grants is its own choice."""
    return replace(answer, expires=None) if answer.expires is not None else answer
