"""What goes into a step, and what comes out of it."""

from typing import Any, NamedTuple

from mcx.identity import Identity
from mcx.messages.base import Answer, AnyRequest, Request, Value

#: Released names. Each procedure declares its own timers, commands and signals.
TimerName = str
CommandName = str
SignalName = str


class Timer(Value, frozen=True, tag="timer"):
    """A timer of one record. As an event, it has run out."""

    event: str
    client_id: Identity | None = None
    #: The name of the `Subscriber` that it is for.
    subscriber: str | None = None
    #: Anything else that tells it from the record's other timers of that name, such as a group.
    about: str | None = None


class Send(Value, frozen=True, tag="send"):
    """Start a transaction. Its outcome comes back to `machine` as an `Answered` event."""

    machine: str
    to: str
    message: AnyRequest
    uri: str
    #: Who the request says it is from.
    identity: str
    #: Lets the machine tell this request from its others.
    ref: str | None = None
    #: For a request to a client: the upload of that client's key.
    csk: str | None = None
    #: For a request that is passed on: the elements that were encrypted when it came.
    encrypted: tuple[str, ...] = ()


class Reply(Value, frozen=True, tag="reply"):
    transaction: str
    answer: Answer


class StartTimer(Value, frozen=True, tag="start-timer"):
    """Start a timer, or start it again."""

    timer: Timer
    seconds: float


class StopTimer(Value, frozen=True, tag="stop-timer"):
    timer: Timer


class NoteUe(Value, frozen=True, tag="note-ue"):
    """Tell the environment which UE a public identity is registered on. It belongs to no user's record yet."""

    public_id: Identity
    ue: str | None


Output = Send | Reply | StartTimer | StopTimer | NoteUe


class Received(Value, frozen=True, tag="received"):
    """A validated request. `transaction` is any text that tells it from the other open ones."""

    message: Request
    sender: str = ""
    transaction: str = ""

    @property
    def event(self) -> str:
        return self.message.event


class Answered(Value, frozen=True, tag="answered"):
    """The end of a transaction that this record started. With no `answer`, it timed out."""

    send: Send
    answer: Answer | None = None

    @property
    def event(self) -> str:
        return self.answer.event if self.answer else "no-answer"


#: For each command that any procedure has declared, the words that follow "the user".
WORDS: dict[str, str] = {}


class Command(Value, frozen=True, tag="command"):
    """What a user asks of their client."""

    event: str
    system: str | None = None
    profile_index: int | None = None
    #: Whatever else the command takes.
    arguments: tuple[str, ...] = ()

    @property
    def label(self) -> str:
        """What the user did, for a chart."""
        what = WORDS.get(self.event, self.event).format(
            system=self.system, arguments=", ".join(self.arguments)
        )
        return f"the user {what}" + (
            "" if self.profile_index is None else f", with profile {self.profile_index}"
        )


class Signal(Value, frozen=True, tag="signal"):
    """One machine of a server tells another, within one step."""

    event: str


Event = Received | Answered | Timer | Command | Signal


class Watched(NamedTuple):
    """What a step has done so far. See `Adds.watches`."""

    event: Event
    before: Any
    after: Any
    outputs: tuple[Output, ...]


#: Every event that the standard's tables may name, and what its guards and actions then find in `ctx.cause`.
#: `standard_vocabulary` adds those of the procedures.
CAUSES: dict[str, type] = {"accepted": Answered, "refused": Answered, "no-answer": Answered}
