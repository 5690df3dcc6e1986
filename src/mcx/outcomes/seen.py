"""What the neighbours of one node can see of it, one event at a time."""

from mcx.identity import Identity
from mcx.messages.base import Answer, Message, Request, Value


class Got(Value, frozen=True):
    """A request reaches the node."""

    request: Request
    sender: str = ""
    #: What is known to be wrong with its credentials, such as "an expired token".
    flaw: str = ""
    #: It is written in the usual way, so that the node has no excuse for refusing it.
    is_plain: bool = True


class Replied(Value, frozen=True):
    """The node gives a request its final answer."""

    to: Got
    answer: Answer


class Sent(Value, frozen=True):
    """The node sends a request of its own. A retransmission is no new request."""

    request: Message
    #: The lab's name for the receiver, "client" for any client, or "" if it is not known.
    to: str = ""
    #: For a request to a client: that client's user, if known, by their ID in the node's system.
    addressee: Identity | None = None


class Accepted(Value, frozen=True):
    """One of the node's own requests gets a 2xx."""

    request: Message
    by: str = ""
    entity_tag: str | None = None


class Failed(Value, frozen=True):
    """One of the node's own requests is refused."""

    request: Message


class Commanded(Value, frozen=True):
    """The node is a client, and its user asks something of it."""

    command: str
    system: str | None = None


class Probed(Value, frozen=True):
    """A probe shows whether a client is served. This comes just before the answer that shows it."""

    client_id: Identity
    is_served: bool


class Waited(Value, frozen=True):
    """At least so much time has passed since the last event."""

    seconds: float


Seen = Got | Replied | Sent | Accepted | Failed | Commanded | Probed | Waited


def outcome_of(request: Message, receiver: str, answer: Answer) -> Accepted | Failed:
    return Accepted(request, receiver, answer.entity_tag) if answer.accepted else Failed(request)
