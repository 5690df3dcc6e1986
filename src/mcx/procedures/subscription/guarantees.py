"""What a server owes with a user's settings."""

from mcx.outcomes.guarantee import Breach, Facts, Guarantee
from mcx.outcomes.seen import Seen, Sent
from mcx.procedures.subscription.messages import SettingsNotification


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
