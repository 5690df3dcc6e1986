"""What migration adds to the tables, and the client's part in it (7A.2). Each server's part has a file of its own."""

from mcx.model.context import Context, action, guard, sends
from mcx.model.events import Command
from mcx.model.records import ClientRecord
from mcx.model.vocabulary import Adds
from mcx.procedures.authorisation.client import (
    FIRST_PROFILE,
    REGISTRATION_SECONDS,
    ask,
    credentials,
    local_id,
)
from mcx.procedures.migration import partner, primary  # noqa: F401
from mcx.procedures.migration.messages import Deauthorisation, MigrationRegister

ADDS = Adds(
    timers=["primary-silent", "retention-over"],
    signals=["migration-ended"],
    commands={"migrate": "migrates to {system}"},
)


@guard
def ids_are_own(ctx: Context[ClientRecord, Deauthorisation]) -> bool:
    """The notification names the user's primary ID, and their ID at the partner that serves them."""
    return (ctx.cause.primary_id, ctx.cause.partner_id) == (ctx.record.user_id, local_id(ctx))


@action
def turn_to_partner(ctx: Context[ClientRecord, Command]) -> None:
    """From now on, deal with the partner system that the user chose."""
    ctx.update(system=ctx.cause.system, profile_index=ctx.cause.profile_index, entity_tag=None)


@action
@sends("migration-register")
def send_migration_register(ctx: Context[ClientRecord, Command]) -> None:
    """Send a REGISTER with the partner's access token, both IDs and the profile (10.6.3.3.1 steps 1-5)."""
    record = ctx.record
    request = MigrationRegister(
        **credentials(ctx),
        contact=record.contact,
        expires=REGISTRATION_SECONDS,
        primary_id=record.user_id,
        partner_id=local_id(ctx),
        profile_index=FIRST_PROFILE if record.profile_index is None else record.profile_index,
    )
    ask(ctx, request)
