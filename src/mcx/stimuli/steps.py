"""What a tester can do to an implementation. Tokens and entity tags are words here, made real at run time."""

from mcx.identity import Identity
from mcx.messages.base import (
    Answer,
    AnyRequest,
    Deregister,
    Message,
    Notification,
    Publishing,
    Unusable,
    Value,
)
from mcx.model.events import Command
from mcx.model.records import Method

#: Stands for the tester's own address, in a contact or an identity.
TESTER_HOST = "tester.invalid"
#: In front of an entity tag: the value that it had before its latest.
FORMER = "former-"
#: How the name of each of the tester's clients begins.
DEVICE = "device-"

#: A request of the node's, by its receiver and its event.
Kind = tuple[str, str]


class Stimulus(Value, frozen=True, tag_field="do", rename="kebab"):
    pass


class Ask(Stimulus, frozen=True, kw_only=True, tag="request"):
    """The node `sender` sends a request."""

    says: str
    sender: str
    uri: str
    #: Who the request says it is from.
    identity: str
    message: AnyRequest
    #: A REGISTER travels inside the SIP core's third-party REGISTER.
    wrapped: bool = False
    #: A change made to the message once it is written, such as "compact-headers" or "without:X-client-id".
    variation: str | None = None
    #: What the changed message amounts to, if that is no longer `message`.
    taken_as: AnyRequest | None = None


class Respond(Stimulus, frozen=True, tag="answer"):
    """The tester answers one of the implementation's open requests. The oldest is number 0."""

    request: int
    answer: Answer


class Wait(Stimulus, frozen=True, tag="wait"):
    """Time passes. Afterwards no request of the implementation is open that had less than this to run."""

    seconds: float


class Instruct(Stimulus, frozen=True, kw_only=True, tag="command"):
    """The user asks something of a client that authorises by `method`."""

    command: str
    user: Identity
    method: Method
    system: str | None = None
    profile_index: int | None = None
    arguments: tuple[str, ...] = ()

    @property
    def event(self) -> Command:
        return Command(self.command, self.system, self.profile_index, self.arguments)


AnyStimulus = Ask | Respond | Wait | Instruct


class Exchange(Value, frozen=True):
    """A stimulus among willing neighbours: each request that the node then sends is accepted at once.

    So it does not matter whether a node answers before it asks others, or after they have answered.
    """

    stimulus: AnyStimulus
    #: The exceptions, each used once: another answer, or None to leave the request open.
    answers: tuple[tuple[Kind, Answer | None], ...] = ()


def answer_to(to: str, request: Message, exceptions: list[tuple[Kind, Answer | None]]) -> Answer | None:
    """What a neighbour answers in an `Exchange`. The exception that applies is taken off the list."""
    for place, (kind, answer) in enumerate(exceptions):
        if kind == (to, request.event):
            del exceptions[place]
            return answer
    return acceptance(to, request)


def acceptance(to: str, request: Message | None) -> Answer:
    """The 200 of the node that the tester plays, to a request that it has got."""
    if isinstance(request, Publishing):
        return Answer(status=200, entity_tag=f"tag-from-{to}", expires=request.lifetime)
    if isinstance(request, Unusable | Notification):
        return Answer(status=200)
    return Answer(
        status=200, expires=0 if isinstance(request, Deregister) else getattr(request, "expires", None)
    )


def describe(stimulus: AnyStimulus) -> str:
    match stimulus:
        case Ask():
            return stimulus.says
        case Respond():
            which = "oldest open request" if stimulus.request == 0 else f"open request {stimulus.request + 1}"
            return f"its {which} is answered with {stimulus.answer.label}"
        case Wait():
            return f"{stimulus.seconds:g} s pass"
    return f"{stimulus.event.label}, on a client that uses {stimulus.method.upper()}"


def tag_of(public_id: str, client_id: str) -> str:
    """The word for the entity tag that a client was last given. Clients may share a public identity of the lab's."""
    name = public_id.partition(":")[2].partition("@")[0]
    return f"tag-{name if name.startswith(DEVICE) else client_id[-6:]}"


def tag_in(request: Message) -> str:
    """The word for the entity tag that the answer to this request gives."""
    if isinstance(request, Publishing) and not request.HOLDS_BINDING:
        return f"tag-of-{request.event}"
    if client_id := getattr(request, "client_id", None):
        return tag_of(getattr(request, "public_id", ""), client_id)
    return (getattr(request, "if_match", None) or "").removeprefix(FORMER)
