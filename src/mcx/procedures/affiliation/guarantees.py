"""What a serving server and an owner owe, whatever the clauses that we have not seen may say."""

from collections.abc import Iterator
from typing import Self

from msgspec.structs import replace

from mcx.identity import Identity
from mcx.messages.base import Message, WithToken
from mcx.outcomes.guarantee import Breach, Facts, Guarantee
from mcx.outcomes.seen import Failed, Got, Probed, Replied, Seen, Sent
from mcx.procedures.affiliation.configuration import IS_STRANGER
from mcx.procedures.affiliation.messages import (
    AffiliationNotification,
    AffiliationPublish,
    GroupNotification,
    GroupPublish,
)

#: A client and a group.
_Pair = tuple[Identity | None, Identity | None]


def _is_stranger(facts: Facts, group: Identity | None, user_id: Identity) -> bool:
    return bool(facts.env and group and IS_STRANGER.ask(facts.env, group, user_id))


def _shown(message: Message, *statuses: str) -> Iterator[_Pair]:
    if isinstance(message, AffiliationNotification):
        yield from ((one.client, one.group) for one in message.affiliations if one.status in statuses)


class OwnerTakesOnlyMembers(Guarantee, frozen=True):
    def breach(self, seen: Seen, facts: Facts) -> Breach | None:
        match seen:
            case Replied(Got(GroupPublish(astray=None) as request), answer) if (
                answer.accepted and request.kept
            ):
                if _is_stranger(facts, request.group_id, request.user_id):
                    return Breach(
                        "members-affiliated/accepted",
                        "lets a user who is no member into a group that it owns",
                    )
            case Sent(GroupNotification() as request) if request.client_ids:
                if _is_stranger(facts, request.group_id, request.user_id):
                    return Breach(
                        "members-affiliated/listed", "lists a user who is no member in a group that it owns"
                    )
        return None


class ServerAffiliatesOnlyMembers(Guarantee, frozen=True):
    """A serving server knows the members of its own groups, and takes the owner's word for any other."""

    #: The groups whose owner has been asked, and has not refused.
    asked: frozenset[Identity] = frozenset()

    def breach(self, seen: Seen, facts: Facts) -> Breach | None:
        for _, group in _shown(seen.request, "affiliated") if isinstance(seen, Sent) else ():
            if not (facts.env and group and _is_stranger(facts, group, facts.user)):
                continue
            is_own = facts.env.system_of(group) == facts.place.system
            if is_own or (facts.is_whole and group not in self.asked):
                way = "of its own" if is_own else "whose owner has not accepted them"
                return Breach(
                    "members-affiliated/shown", "affiliates a user who is no member to a group {}", way
                )
        return None

    def after(self, seen: Seen, facts: Facts) -> Self:
        match seen:
            case Sent(GroupPublish(group_id=group)) if _is_stranger(facts, group, facts.user):
                return replace(self, asked=self.asked | {group})
            case Failed(GroupPublish(group_id=group)):
                return replace(self, asked=self.asked - {group})
        return self


class OnlyAuthorisedClientsAffiliate(Guarantee, frozen=True):
    #: The public identities from which the user has asked for service, and the clients that a probe has found unserved.
    identities: frozenset[Identity] = frozenset()
    unserved: frozenset[Identity] = frozenset()
    #: What the last PUBLISH asked for, if it was not from an authorised client of the user's, and whose it was.
    attempted: frozenset[_Pair] = frozenset()
    sender: str = ""

    @classmethod
    def applies(cls, facts: Facts) -> bool:
        return facts.is_whole and facts.place.role == "server"

    def breach(self, seen: Seen, facts: Facts) -> Breach | None:
        if not (self.attempted and isinstance(seen, Sent)):
            return None
        request, granted = seen.request, set(_shown(seen.request, "affiliating", "affiliated"))
        if isinstance(request, GroupPublish):
            granted = {(client, request.group_id) for client in request.kept}
        if granted.isdisjoint(self.attempted):
            return None
        return Breach(
            "authorised-clients-affiliate/joined", "affiliates a user at the request of {}", self.sender
        )

    def after(self, seen: Seen, facts: Facts) -> Self:
        match seen:
            case Probed(client_id, False):
                return replace(self, unserved=self.unserved | {client_id})
            case Got(WithToken() as request):
                return type(self)(self.identities | {request.public_id}, self.unserved - {request.client_id})
            case Got(AffiliationPublish() as request):
                sender = "a client that is not authorised" if request.client_id in self.unserved else ""
                sender = (
                    sender
                    if request.public_id in self.identities
                    else "someone who has never authorised as that user"
                )
                pairs = frozenset((request.client_id, group) for group in request.groups if sender)
                return replace(self, attempted=pairs, sender=sender)
            case Got(GroupNotification()):
                # What is sent from here on may follow from an earlier request that was in order.
                return replace(self, attempted=frozenset())
        return self


class AffiliationsStayWithTheirUser(Guarantee, frozen=True):
    def breach(self, seen: Seen, facts: Facts) -> Breach | None:
        match seen:
            case Sent(AffiliationNotification() as request, addressee=str(addressee)):
                if request.affiliations and request.user_id != addressee:
                    return Breach(
                        "users-independent/affiliations", "tells a client another user's affiliations"
                    )
        return None
