"""What the primary server, the partner server and the client each owe in a migration."""

from typing import Literal, Self

from msgspec.structs import replace

from mcx.identity import Identity
from mcx.lab.deployment import CLIENT
from mcx.messages.base import Message
from mcx.model.addressing import NOBODY
from mcx.model.routing import neighbour
from mcx.outcomes.guarantee import Breach, Facts, Guarantee
from mcx.outcomes.seen import Accepted, Commanded, Failed, Got, Probed, Replied, Seen, Sent, Waited
from mcx.procedures.authorisation.guarantees import PermittedUserIsServed, may_end_service, shows_service
from mcx.procedures.authorisation.messages import Register
from mcx.procedures.migration.messages import (
    Deauthorisation,
    Migration,
    MigrationRegister,
    MigrationRequest,
    MigrationResponse,
)
from mcx.procedures.publication.messages import Publish

_Standing = Literal["unknown", "granted", "refused", "deauthorised"]
_UNSERVED: dict[_Standing, str] = {
    "unknown": "for whom no migration was granted",
    "refused": "whom the primary has refused",
    "deauthorised": "who has been deauthorised (if it keeps the mapping on purpose, declare `retention` in the lab)",
}
_STEPS: dict[_Standing, tuple[str, ...]] = {"refused": ("migration-result",), "deauthorised": ("7A.3.6/1",)}


def altered_ids(wanted: Migration | MigrationRegister, sent: Message) -> str:
    """How a message's two IDs differ from those that were wanted, or ""."""
    primary_id, partner_id = getattr(sent, "primary_id", None), getattr(sent, "partner_id", None)
    if primary_id == wanted.primary_id and partner_id in (wanted.partner_id, None):
        return ""
    if primary_id == wanted.partner_id and partner_id in (wanted.primary_id, None):
        return "the primary and partner IDs swapped"
    return "a wrong primary ID" if primary_id != wanted.primary_id else "a wrong partner ID"


def _is_permitted(request: MigrationRequest, facts: Facts) -> bool | None:
    """None if there is no lab to say."""
    if (env := facts.env) is None:
        return None
    return env.may_migrate(request.primary_id, env.system_of(request.partner_id), request.profile_index)


def _is_in_order(seen: Got, origin: Identity, facts: Facts) -> bool:
    """Whether a MESSAGE is sound, and comes from the neighbour that should send it."""
    is_sound = seen.is_plain and not seen.flaw
    return is_sound and bool(facts.env and seen.sender == neighbour(facts.place, facts.env.system_of(origin)))


# The primary


class OneTrueVerdict(Guarantee, frozen=True):
    #: The partner ID in the last request.
    partner_id: Identity | None = None
    #: Whether that request, or an earlier one that has had no verdict, is permitted.
    may_be_true: bool = True
    #: An earlier request has had no verdict, so two verdicts may rightly differ.
    is_shared: bool = False
    verdict: bool | None = None

    @classmethod
    def applies(cls, facts: Facts) -> bool:
        return facts.is_whole and facts.place.role == "server"

    def breach(self, seen: Seen, facts: Facts) -> Breach | None:
        match seen:
            case Sent(MigrationResponse(partner_id=self.partner_id, granted=granted)):
                if self.verdict == (not granted) and not self.is_shared:
                    way = "false and then true" if granted else "true and then false"
                    return Breach(
                        "one-true-verdict/two", "sends two verdicts on one migration request, {}", way
                    )
                if granted and not self.may_be_true:
                    says = "grants a migration to a partner that the user's selected profile does not list"
                    return Breach("one-true-verdict/unlisted", says, "", ("7A.6.1/1",))
        return None

    def after(self, seen: Seen, facts: Facts) -> Self:
        match seen:
            case Got(MigrationRequest(primary_id=facts.user) as request):
                is_shared = request.partner_id == self.partner_id and self.verdict is None
                may_be_true = _is_permitted(request, facts) is not False or (is_shared and self.may_be_true)
                return type(self)(request.partner_id, may_be_true, is_shared)
            case Sent(MigrationResponse(partner_id=self.partner_id, granted=granted)):
                return replace(self, verdict=granted)
        return self


class PermittedMigrationIsGranted(Guarantee, frozen=True):
    request: MigrationRequest | None = None

    @classmethod
    def applies(cls, facts: Facts) -> bool:
        return facts.is_whole and facts.place.role == "server"

    def breach(self, seen: Seen, facts: Facts) -> Breach | None:
        match seen:
            case Sent(MigrationResponse() as response) if self.request:
                if way := altered_ids(self.request, response):
                    return Breach("good-path/verdict-ids", "sends its verdict with {}", way, ("7A.6.1/2f",))
                if not response.granted:
                    says = "sends the verdict false on a migration that the user's selected profile permits"
                    return Breach("good-path/refused", says, "", ("7A.6.1/1", "7A.6.1/2f"))
        return None

    def owed(self, facts: Facts) -> Breach | None:
        says = "sends no verdict on a migration request that the user's selected profile permits"
        return Breach("good-path/no-verdict", says, "", ("7A.6.1/2g",)) if self.request else None

    def after(self, seen: Seen, facts: Facts) -> Self:
        match seen:
            case Got(MigrationRequest(primary_id=facts.user) as request) if facts.env:
                is_own = facts.env.ids_belong_together(request.primary_id, request.partner_id)
                is_due = (
                    is_own and _is_in_order(seen, request.partner_id, facts) and _is_permitted(request, facts)
                )
                return type(self)(request if is_due else None)
            case Sent(MigrationResponse()):
                return type(self)()
        return self


class DeauthorisedForAReason(Guarantee, frozen=True):
    #: The partner ID of the last permitted request, until the user is authorised at home.
    current: Identity | None = None

    @classmethod
    def applies(cls, facts: Facts) -> bool:
        return facts.is_whole and facts.place.role == "server"

    def breach(self, seen: Seen, facts: Facts) -> Breach | None:
        match seen:
            case Sent(Deauthorisation(partner_id=self.current), to) if to != CLIENT:
                says = (
                    "deauthorises a user at the partner although they have gone nowhere else since the grant"
                )
                return Breach("deauthorised-for-a-reason/no-move", says)
        return None

    def after(self, seen: Seen, facts: Facts) -> Self:
        match seen:
            case Got(MigrationRequest(primary_id=facts.user) as request) if _is_permitted(request, facts):
                return type(self)()
            case Sent(MigrationResponse(granted=True, partner_id=partner_id)):
                return type(self)(partner_id)
            case Got(Register() | Publish(), flaw="") | Failed():
                return type(self)()
        return self


# The partner


class GrantedFirst(Guarantee, frozen=True):
    standing: _Standing = "unknown"
    #: That of the last grant. A notification with another ends nothing.
    primary_id: Identity | None = None
    #: For how long a deauthorised visitor may still be authorised.
    retained: float = 0
    #: The clients that a probe has found unserved since the visitor last might be served.
    unserved: frozenset[Identity] = frozenset()

    @classmethod
    def applies(cls, facts: Facts) -> bool:
        return facts.is_at_partner

    def breach(self, seen: Seen, facts: Facts) -> Breach | None:
        is_newly_served = isinstance(seen, Probed) and seen.is_served and seen.client_id in self.unserved
        if self._may_be_served(facts) or not (is_newly_served or shows_service(seen)):
            return None
        way, steps = _UNSERVED[self.standing], _STEPS.get(self.standing, ())
        return Breach("granted-first/served", "serves a visitor {}", way, steps)

    def after(self, seen: Seen, facts: Facts) -> Self:
        match seen:
            case Got(MigrationResponse(partner_id=facts.user) as response, flaw=""):
                if response.granted:
                    is_other = self.standing == "granted" and response.primary_id != self.primary_id
                    return type(self)("granted", None if is_other else response.primary_id)
                # The refusal of a second request need not end what the first was granted.
                is_known = facts.is_whole or self.standing != "unknown"
                return self if self._may_be_served(facts) and is_known else replace(self, standing="refused")
            case Got(Deauthorisation(partner_id=facts.user) as notice, flaw="") if self._is_ended_by(notice):
                is_heeded = facts.env and _is_in_order(seen, notice.primary_id, facts)
                return (
                    type(self)("deauthorised", None, facts.env.retention())
                    if facts.env and is_heeded
                    else self
                )
            case Waited(seconds):
                return replace(self, retained=max(self.retained - seconds, 0))
            case Probed(client_id, False) if not self._may_be_served(facts):
                return replace(self, unserved=self.unserved | {client_id})
        return self

    def _is_ended_by(self, notice: Deauthorisation) -> bool:
        return self.standing == "granted" and notice.primary_id == self.primary_id

    def _may_be_served(self, facts: Facts) -> bool:
        return (
            self.standing == "granted"
            or self.retained > 0
            or (self.standing == "unknown" and not facts.is_whole)
        )


class PrimaryIsAsked(Guarantee, frozen=True):
    """That the partner asks at all hangs on the form of the REGISTER, which is our guess. What it asks does not."""

    register: MigrationRegister | None = None

    @classmethod
    def applies(cls, facts: Facts) -> bool:
        return facts.is_whole and facts.place.role == "server"

    def breach(self, seen: Seen, facts: Facts) -> Breach | None:
        match seen:
            case Sent(MigrationRequest() as request) if self.register:
                is_same = request.profile_index == self.register.profile_index
                way = altered_ids(self.register, request) or (
                    "" if is_same else "another profile than the client's"
                )
                return Breach("good-path/request", "asks the primary with {}", way) if way else None
        return None

    def after(self, seen: Seen, facts: Facts) -> Self:
        match seen:
            case Got(MigrationRegister() as register):
                return type(self)(register if seen.is_plain and register.partner_id == facts.user else None)
            case Sent(MigrationRequest()):
                return type(self)()
        return self


class GrantedVisitorIsServed(PermittedUserIsServed, frozen=True):
    #: The client that has just asked to migrate, and whether the grant has followed.
    migrant: Identity | None = None
    is_granted: bool = False

    @classmethod
    def applies(cls, facts: Facts) -> bool:
        return facts.is_whole and GrantedFirst.applies(facts)

    def may_be_served(self, client_id: Identity) -> bool:
        return self.is_granted and client_id == self.migrant

    def after(self, seen: Seen, facts: Facts) -> Self:
        then = PermittedUserIsServed.after(self, seen, facts)
        match seen:
            case Got(MigrationRegister(client_id=client_id) as register) if facts.env:
                # With two clients waiting, it is open whose the next verdict is.
                is_alone = self.is_granted or self.migrant in (None, client_id)
                # A 200 to the SIP core does not show that the request was taken.
                is_own = register.partner_id == facts.user and facts.env.ids_belong_together(
                    register.primary_id, facts.user
                )
                is_due = is_alone and is_own and seen.is_plain and not seen.flaw
                return replace(then, migrant=client_id if is_due else NOBODY, is_granted=False)
            case Replied(Got(MigrationRegister()), answer) if not answer.accepted:
                return replace(then, migrant=None, is_granted=False)
            case Sent(MigrationRequest()):
                return then
            case Got(MigrationResponse(granted=True) as response) if self.migrant and facts.env:
                is_own = facts.env.ids_belong_together(response.primary_id, facts.user)
                return replace(then, is_granted=is_own and _is_in_order(seen, response.primary_id, facts))
        return type(self)(then.counted) if may_end_service(seen) else then


class OnlyThatUserIsTold(Guarantee, frozen=True):
    is_deauthorised: bool = False

    @classmethod
    def applies(cls, facts: Facts) -> bool:
        return facts.place.role == "server" and facts.may_be_visitor

    def breach(self, seen: Seen, facts: Facts) -> Breach | None:
        match seen:
            case Sent(Deauthorisation(partner_id=facts.user), to, addressee) if to == CLIENT:
                if addressee not in (None, facts.user):
                    says = "sends one user's deauthorisation to a client of another user, so another user is concerned"
                    return Breach("deauthorised-for-a-reason/another-user", says, "", ("7A.3.6/2",))
                if facts.is_whole and not self.is_deauthorised:
                    says = "tells a client that it is deauthorised, although the primary has not said so"
                    return Breach("deauthorised-for-a-reason/untold", says)
        return None

    def after(self, seen: Seen, facts: Facts) -> Self:
        match seen:
            case Got(Deauthorisation(partner_id=facts.user)):
                return type(self)(True)
            case Got(MigrationResponse(granted=True)):
                return type(self)(False)
        return self


# The client


class ClientGivesItsOwnIds(Guarantee, frozen=True):
    #: The partner that the user last chose.
    system: str | None = None

    @classmethod
    def applies(cls, facts: Facts) -> bool:
        return facts.place.role == "client"

    def breach(self, seen: Seen, facts: Facts) -> Breach | None:
        match seen:
            case Sent(MigrationRegister() as register) if self.system and facts.env:
                wanted = replace(
                    register, primary_id=facts.user, partner_id=facts.env.id_in(facts.user, self.system)
                )
                if way := altered_ids(wanted, register):
                    return Breach("good-path/client-ids", "asks to migrate with {}", way)
        return None

    def after(self, seen: Seen, facts: Facts) -> Self:
        return type(self)(seen.system) if isinstance(seen, Commanded) and seen.system else self


class ClientWaitsForTheGrant(Guarantee, frozen=True):
    #: The servers at which it may have service already.
    serving: frozenset[str] = frozenset()
    #: The one that it has last asked for a migration, until that grants it.
    asked: str = ""
    is_refused: bool = False

    @classmethod
    def applies(cls, facts: Facts) -> bool:
        return facts.is_whole and facts.place.role == "client"

    def breach(self, seen: Seen, facts: Facts) -> Breach | None:
        match seen:
            case Sent(Register() | Publish(), self.asked) if self.asked not in self.serving:
                way = "has refused" if self.is_refused else "has given no final answer to"
                return Breach(
                    "granted-first/client", "asks for service at a partner that {} its migration", way
                )
        return None

    def after(self, seen: Seen, facts: Facts) -> Self:
        match seen:
            case Sent(MigrationRegister(), to):
                return type(self)(self.serving, to)
            case Sent(Register() | Publish(), to):
                return replace(self, serving=self.serving | {to})
            case Failed(MigrationRegister()):
                return replace(self, is_refused=True)
            case Accepted(MigrationRegister()):
                return type(self)(self.serving)
            case Commanded(command):
                return type(self)(frozenset() if command == "log-off" else self.serving)
        return self
