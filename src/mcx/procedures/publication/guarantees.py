"""What a server owes for a publication that has ended (RFC 3903 6)."""

from typing import Self

from msgspec.structs import replace

from mcx.messages.base import DEFAULT_EXPIRES
from mcx.outcomes.guarantee import Breach, Facts, Guarantee
from mcx.outcomes.seen import Got, Replied, Seen, Waited
from mcx.procedures.publication.messages import Publish, PublishRefresh, PublishRemoval, PublishSettings

_REMOVED, _EXPIRED = "was removed", "has expired"
_STEPS = {_REMOVED: ("publication/removal",), _EXPIRED: ("7.3.3/8",)}


class EndedPublicationIsEnded(Guarantee, frozen=True):
    """It follows the user's last publication that was removed or given a brief lifetime."""

    entity_tag: str | None = None
    #: The seconds that it has left.
    lifetime: float = 0
    ended: str = ""

    def breach(self, seen: Seen, facts: Facts) -> Breach | None:
        match seen:
            case Replied(Got(Publish() | PublishRefresh() | PublishSettings() as request), answer):
                if self.ended and answer.accepted and request.if_match == self.entity_tag:
                    says = "still takes the entity tag of a publication that {}"
                    return Breach("ended-is-ended/publication", says, self.ended, _STEPS[self.ended])
        return None

    def after(self, seen: Seen, facts: Facts) -> Self:
        match seen:
            case Waited(seconds) if self.entity_tag and not self.ended:
                left = self.lifetime - seconds
                return replace(self, lifetime=left) if left > 0 else type(self)(self.entity_tag, 0, _EXPIRED)
            case Replied(Got(PublishRemoval(if_match=str(tag))), answer) if answer.accepted:
                return type(self)(tag, 0, _REMOVED)
            case Replied(Got(Publish() | PublishRefresh() | PublishSettings() as request), answer) if (
                answer.accepted and answer.entity_tag
            ):
                if answer.expires and answer.expires < DEFAULT_EXPIRES:
                    return type(self)(answer.entity_tag, answer.expires)
                if self.entity_tag in (answer.entity_tag, request.if_match):
                    return type(self)()
            case Replied(answer=answer) if answer.entity_tag and answer.entity_tag == self.entity_tag:
                # Given out again, even in a refusal, the tag may be that of a new publication.
                return type(self)()
        return self
