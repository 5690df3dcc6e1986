"""The shape of a guarantee: a small memory of one user at one node, and the events that it then forbids."""

from typing import NamedTuple, Self

from mcx.identity import Identity
from mcx.messages.base import Value
from mcx.model.environment import Environment
from mcx.model.records import Place
from mcx.outcomes.seen import Seen


class Facts(NamedTuple):
    """What an observer knows besides the events. A guarantee accuses nobody on what is not known."""

    place: Place
    #: The user's ID in the node's system. For a gateway and a client it is the primary ID.
    user: Identity
    #: The lab's answers, if there is a lab.
    env: Environment | None = None
    #: No event is missing, from a time when the node knew nothing of the user, and no operator has acted.
    is_whole: bool = False
    #: The node is declared to end a binding when its client removes the publication.
    has_log_off: bool = False
    #: With no lab to say, whether the user may be a visitor at the node.
    may_be_visitor: bool = True

    @property
    def is_at_partner(self) -> bool:
        return self.place.role == "server" and (
            self.env.is_visitor(self.user) if self.env else self.may_be_visitor
        )


class Breach(Value, frozen=True):
    #: An id in spec/guarantees.toml, a slash, and a word for this way to break it. Waivers quote it, so it stays.
    id: str
    #: What the node does, such as "serves a client that shows {}". The braces stand for the `way`.
    says: str
    #: Which of several ways it is. Breaches that differ only in this are told as one fault.
    way: str = ""
    #: Those of the standard's requirements that say the same, such as "7.3.3/4".
    requirements: tuple[str, ...] = ()
    #: A sentence on what was seen this time.
    detail: str = ""

    @property
    def guarantee(self) -> str:
        return self.id.partition("/")[0]

    @property
    def text(self) -> str:
        return self.says.replace("{}", self.way)


class Guarantee(Value, frozen=True):
    """A subclass's fields are its memory, each with a default. It must stay small, so that a search ends."""

    @classmethod
    def applies(cls, facts: Facts) -> bool:
        return facts.place.role == "server"

    def breach(self, seen: Seen, facts: Facts) -> Breach | None:
        """How this event breaks the guarantee."""
        return None

    def owed(self, facts: Facts) -> Breach | None:
        """How the node breaks it by sending nothing more, once its neighbours have answered everything."""
        return None

    def after(self, seen: Seen, facts: Facts) -> Self:
        """The memory once this event has happened."""
        return self
