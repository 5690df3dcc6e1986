"""What a server owes with a user's settings."""

from typing import Self

from msgspec.structs import replace

from mcx.identity import Identity
from mcx.outcomes.guarantee import Breach, Facts, Guarantee
from mcx.outcomes.seen import Got, Seen, Sent
from mcx.procedures.subscription.messages import Resubscribe, SettingsNotification, Subscribe


class SettingsGoToTheirUser(Guarantee, frozen=True):
    def breach(self, seen: Seen, facts: Facts) -> Breach | None:
        match seen:
            case Sent(SettingsNotification(clients=[_, *_]), _, addressee) if addressee not in (
                None,
                facts.user,
            ):
                says = "sends one user's settings to a client of another user, so another user is concerned"
                return Breach("users-independent/settings", says, "", ("7.3.6",))
        return None


class EndedSubscriptionIsEnded(Guarantee, frozen=True):
    """A NOTIFY does not say here whose it is, so this waits until every subscriber has unsubscribed."""

    subscribers: frozenset[Identity] = frozenset()
    is_terminated: bool = False

    @classmethod
    def applies(cls, facts: Facts) -> bool:
        return facts.is_whole and facts.place.role == "server"

    def breach(self, seen: Seen, facts: Facts) -> Breach | None:
        match seen:
            case Sent(SettingsNotification(ended=None)) if self.is_terminated:
                says = "goes on notifying a client after it has terminated its subscription"
                return Breach("ended-is-ended/subscription", says)
        return None

    def after(self, seen: Seen, facts: Facts) -> Self:
        match seen:
            case Got(Subscribe() | Resubscribe() as request) if request.expires:
                return type(self)(self.subscribers | {request.public_id})
            case Got(Resubscribe() as request):
                return replace(self, subscribers=self.subscribers - {request.public_id})
            case Got(Subscribe()):
                return replace(self, is_terminated=False)
            case Sent(SettingsNotification(ended=str())):
                return replace(self, is_terminated=not self.subscribers)
        return self
