"""The REGISTER that asks to migrate, and the MESSAGEs of clause 7A, which spec/kinds.toml tells apart."""

from typing import ClassVar

from mcx.identity import Identity
from mcx.messages.base import Crossing, Registration, Request, WithToken
from mcx.wire.incoming import Incoming, reads


class MigrationRegister(Registration, WithToken, frozen=True, kw_only=True):
    """A REGISTER that asks a partner system to let the user migrate (7A.1)."""

    LABEL = "REGISTER to migrate"
    AGREED = ("primary_id", "partner_id", "profile_index")
    DECISION = "migration-register"
    IS_HELD = True

    token: str
    client_id: Identity
    primary_id: Identity
    partner_id: Identity | None = None
    profile_index: int
    csk: str | None = None

    def owner(self) -> Identity | None:
        return self.partner_id

    def user_ids(self) -> tuple[Identity, ...]:
        return (self.primary_id,)


class Migration(Crossing, frozen=True, kw_only=True):
    """What every SIP MESSAGE of clause 7A has: the user's ID in each of the two systems."""

    AGREED: ClassVar[tuple[str, ...]] = ("primary_id", "partner_id")
    #: Whether the partner sends it to the primary, and not the reverse.
    TO_PRIMARY: ClassVar[bool] = False

    primary_id: Identity
    partner_id: Identity

    def ends(self) -> tuple[Identity, Identity]:
        return (self.partner_id, self.primary_id) if self.TO_PRIMARY else (self.primary_id, self.partner_id)

    def owner_at_gateway(self) -> Identity:
        return self.primary_id

    def user_ids(self) -> tuple[Identity, ...]:
        return self.primary_id, self.partner_id


class MigrationRequest(Migration, frozen=True, kw_only=True):
    """The partner asks the primary whether the user may migrate (7A.6.1)."""

    LABEL = "MESSAGE migration request"
    AGREED = (*Migration.AGREED, "profile_index")
    ASKS_VERDICT = True
    TO_PRIMARY = True

    profile_index: int


class MigrationResponse(Migration, frozen=True, kw_only=True):
    """The primary's verdict, in a MESSAGE of its own (7A.3.5)."""

    LABEL = "MESSAGE migration response"
    AGREED = (*Migration.AGREED, "granted")

    granted: bool

    @property
    def verdict(self) -> bool:
        return self.granted

    @property
    def label(self) -> str:
        return f"{self.LABEL}: {str(self.granted).lower()}"


class NotifyRequest(Migration, frozen=True, kw_only=True):
    """The partner tells the primary that it now serves the visitor. Only the `published` edition has it."""

    LABEL = "MESSAGE notify request"
    TO_PRIMARY = True


class Deauthorisation(Migration, frozen=True, kw_only=True):
    """The primary ends a migration (7A.6.2), and the partner passes it to the client (7A.3.6)."""

    LABEL = "MESSAGE deauthorisation"
    REACHES_CLIENT = True


@reads("REGISTER", first=True)
def read_migration_register(request: Incoming) -> Request | None:
    names_a_move = request.has("partner-X-id") or request.has("selected-user-profile-index")
    if names_a_move and request.has("X-access-token") and request.has("X-request-uri"):
        return request.build(MigrationRegister, **request.registration())
    return None
