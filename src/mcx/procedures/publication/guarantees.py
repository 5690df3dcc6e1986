"""What a server owes for the lifetime of a publication, and a client with its entity tag (RFC 3903)."""

from typing import Self

from msgspec.structs import replace

from mcx.messages.base import DEFAULT_EXPIRES, Answer, Publishing
from mcx.outcomes.guarantee import Breach, Facts, Guarantee
from mcx.outcomes.seen import Accepted, Got, Replied, Seen, Sent, Waited
from mcx.procedures.publication.messages import Publish, PublishRefresh, PublishRemoval, PublishSettings

_REMOVED, _EXPIRED = "was removed", "has expired"
#: The seconds that may pass, unseen, between two steps.
_SLOWEST_RUN = 30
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


class RefreshedPublicationLasts(Guarantee, frozen=True):
    """It follows the user's last publication that was refreshed, until its client sends anything else."""

    public_id: str = ""
    entity_tag: str | None = None
    lifetime: float = 0
    #: Only time can show that a refresh has prolonged nothing.
    has_waited: bool = False

    @classmethod
    def applies(cls, facts: Facts) -> bool:
        return facts.is_whole and facts.place.role == "server"

    def breach(self, seen: Seen, facts: Facts) -> Breach | None:
        match seen:
            case Replied(Got(PublishRefresh(if_match=self.entity_tag)), Answer(status=412)) if (
                self.has_waited
            ):
                says = "lets a publication expire before the lifetime that it has granted to a refresh"
                return Breach("good-path/refresh", says, "", ("publication/refresh",))
        return None

    def after(self, seen: Seen, facts: Facts) -> Self:
        match seen:
            case Replied(Got(PublishRefresh() as request), answer) if answer.accepted and answer.expires:
                return type(self)(request.public_id, answer.entity_tag, answer.expires)
            case Waited(seconds) if not self.has_waited and self.lifetime > seconds + _SLOWEST_RUN:
                return replace(self, has_waited=True)
            case Got(PublishRefresh(if_match=self.entity_tag)) | Sent() | Accepted():
                return self
            case Got(Publish() as request) | Replied(Got(Publish() as request)) if (
                request.public_id != self.public_id
            ):
                return self
        return type(self)()


class EntityTagsStayAtHome(Guarantee, frozen=True):
    #: The last one that the client was given, and by whom.
    entity_tag: str | None = None
    giver: str = ""

    @classmethod
    def applies(cls, facts: Facts) -> bool:
        return facts.is_whole and facts.place.role == "client"

    def breach(self, seen: Seen, facts: Facts) -> Breach | None:
        match seen:
            case Sent(Publishing(if_match=self.entity_tag) as request, to) if (
                self.entity_tag and to != self.giver
            ):
                says = "sends a {} to another server than the one that gave it the entity tag"
                return Breach("tokens-at-home/entity-tag", says, request.label)
        return None

    def after(self, seen: Seen, facts: Facts) -> Self:
        return (
            type(self)(seen.entity_tag, seen.by) if isinstance(seen, Accepted) and seen.entity_tag else self
        )
