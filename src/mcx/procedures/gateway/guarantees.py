"""What a gateway owes: it carries the MESSAGEs of a migration on to the next hop, as they are."""

from typing import Literal, Self

from msgspec.structs import replace

from mcx.messages.base import Answer
from mcx.model.records import gateway_of, server_of
from mcx.model.routing import systems
from mcx.outcomes.guarantee import Breach, Facts, Guarantee
from mcx.outcomes.seen import Failed, Got, Replied, Seen, Sent, Waited
from mcx.procedures.migration.guarantees import altered_ids
from mcx.procedures.migration.messages import Migration, NotifyRequest


class MessagesAreCarried(Guarantee, frozen=True):
    #: The last MESSAGE that is to be passed on, and its next hop.
    message: Migration | None = None
    hop: str = ""

    @classmethod
    def applies(cls, facts: Facts) -> bool:
        return facts.is_whole and facts.place.role == "gateway"

    def breach(self, seen: Seen, facts: Facts) -> Breach | None:
        if not (self.message and isinstance(seen, Sent) and isinstance(seen.request, Migration)):
            return None
        if way := altered_ids(self.message, seen.request):
            return Breach("good-path/altered", "passes a MESSAGE on with {}", way)
        if replace(seen.request, extras=()) != replace(self.message, extras=()):
            return Breach(
                "good-path/altered", "passes a MESSAGE on with {}", "another verdict, profile or kind"
            )
        return (
            None
            if seen.to == self.hop
            else Breach("good-path/misrouted", "passes a MESSAGE on to the wrong node")
        )

    def owed(self, facts: Facts) -> Breach | None:
        if not self.message:
            return None
        direction = "out of" if self.hop != server_of(facts.place.system) else "into"
        way = f"a {self.message.event.replace('-', ' ')} {direction} its system"
        return Breach("good-path/not-carried", "does not carry {}", way)

    def after(self, seen: Seen, facts: Facts) -> Self:
        match seen:
            case Got(Migration() as message) if hop := _next_hop(seen, message, facts):
                return type(self)(message, hop)
            case Got() | Sent():
                return type(self)()
        return self


class RefusalIsPassedBack(Guarantee, frozen=True):
    """A gateway may answer at once, and then knows of no refusal. Only a wait shows that this one has not."""

    request: Got | None = None
    stage: Literal["got", "waited", "refused"] = "got"

    @classmethod
    def applies(cls, facts: Facts) -> bool:
        return facts.is_whole and facts.place.role == "gateway"

    def breach(self, seen: Seen, facts: Facts) -> Breach | None:
        match seen:
            case Replied(self.request, Answer(status=200)) if self.stage == "refused":
                return Breach(
                    "refusal-passed-back/hidden", "answers 200 to a MESSAGE that the next hop has refused"
                )
        return None

    def after(self, seen: Seen, facts: Facts) -> Self:
        match seen:
            case Got(Migration()):
                # With two open, it is not plain which one a refusal is for.
                return type(self)(None if self.request else seen)
            case Waited() if self.request:
                return replace(self, stage="waited")
            case Failed() if self.stage == "waited":
                return replace(self, stage="refused")
            case Replied():
                return type(self)()
        return self


def _next_hop(seen: Got, message: Migration, facts: Facts) -> str:
    """It is "" if the gateway may refuse the MESSAGE."""
    here, env = facts.place.system, facts.env
    is_listed = facts.place.edition == "published" or not isinstance(message, NotifyRequest)
    if not (env and is_listed and seen.is_plain) or seen.flaw:
        return ""
    origin, destination = systems(message, env)
    if (origin, seen.sender) == (here, server_of(here)) and env.interconnects(destination):
        return gateway_of(destination)
    if (destination, seen.sender) == (here, gateway_of(origin)) and env.interconnects(origin):
        return server_of(here)
    return ""
