"""What a state of the composed system is made of: each node's own state, and the messages in flight."""

from mcx.messages.base import Answer, Crossing, Value
from mcx.model.events import Command, Send, Timer
from mcx.model.inquiry import Question
from mcx.model.records import Record
from mcx.model.stepping import Step

Reading = bool | int | float | None
#: The standard's one timer that waits for a message. Its others measure lifetimes.
WAIT_FOR_VERDICT = Timer("primary-silent")


def is_crossing_message(send: Send) -> bool:
    """Whether it is a MESSAGE between two servers, or one that a partner passes on to its client."""
    return isinstance(send.message, Crossing) and send.message.METHOD == "MESSAGE"


def goes_in_turn(send: Send, one_open_message: bool) -> bool:
    """Whether it waits for the last one to its URI. RFC 3903 4 asks that of a PUBLISH, and RFC 3428 8 of a MESSAGE."""
    is_publish = isinstance(send.message, Crossing) and send.message.METHOD == "PUBLISH"
    return is_publish or (one_open_message and is_crossing_message(send))


class Local(Value, frozen=True):
    """One node's record of the user, and what its transport and its environment remember beside it."""

    record: Record
    timers: tuple[Timer, ...] = ()
    #: The requests that it has taken and not answered, by transaction handle.
    held: tuple[tuple[str, "Asking"], ...] = ()
    #: The `ref` of each of its own requests that is still open.
    refs: tuple[str, ...] = ()
    #: The answers that the environment must stand by: the question, what it was about, and the answer.
    settled: tuple[tuple[Question, str, Reading], ...] = ()
    #: How many entity tags it has given out, where an old one could come back.
    tags: int = 0
    #: How many of its steps have asked for a new name.
    names: int = 0
    #: The commands that a client has yet to give before any other.
    first: tuple[Command, ...] = ()
    #: A user logs off at most once for each move, so that the moves bound the run.
    may_log_off: bool = False
    #: For `last-move-served`: where a client's user last asked to be, and whose bindings a server has let run out.
    wanted: str | None = None
    expired: tuple[str, ...] = ()
    #: Its requests that go in turn and have no final answer, oldest first. Only the first to each URI has left.
    messages: tuple["Asking", ...] = ()


class Asking(Value, frozen=True):
    """A request in flight."""

    sender: str
    send: Send
    #: The state of the gateway that relayed it, where that travels with the request: see `reduction`.
    relay: Local | None = None
    #: The node that takes the answer, if a record beside the user's has sent it.
    origin_record: str | None = None

    @property
    def receiver(self) -> str:
        return self.send.to

    @property
    def origin(self) -> "Asking":
        """The request as it was first sent."""
        return self.relay.held[0][1].origin if self.relay else self


class Answering(Value, frozen=True):
    """An answer in flight. With no `answer` the request was lost, and this is the timeout that is to come."""

    request: Asking
    answer: Answer | None

    @property
    def sender(self) -> str:
        return self.request.receiver

    @property
    def receiver(self) -> str:
        return self.request.sender


Flight = Asking | Answering
Cause = Flight | Command | Timer


class Move(Value, frozen=True):
    """One thing that can happen at one node."""

    node: str
    cause: Cause
    after: Local
    #: Answers come before requests, as a node's transport sends them.
    posts: tuple[Flight, ...] = ()
    #: What the environment said.
    answers: tuple[tuple[Question, Reading], ...] = ()
    #: The message never arrived.
    lost: bool = False
    #: The properties that this move violates.
    breaks: tuple[str, ...] = ()
    #: None if nothing reached the node.
    step: Step | None = None
    #: What the step made. It differs from `posts` where a MESSAGE waits for an earlier one.
    made: tuple[Flight, ...] = ()
    #: Whether it uses up one of the user's moves.
    is_counted: bool = False

    @property
    def machines(self) -> list[str]:
        return [firing.machine for firing in self.step.firings] if self.step else []


class Run(Value, frozen=True):
    """A way from the start to a state that violates a property, or that shows a witness."""

    #: A key of `Property.ways`, or "" for a property that fails in only one way.
    way: str
    moves: tuple[Move, ...]
    end: dict[str, Local]
