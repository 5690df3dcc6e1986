"""The primary server (7A.6): it decides whether its user may migrate, and says when they have left."""

from mcx.model.context import Context, action, decided_action, guard, sends
from mcx.model.records import Mapping, ServerRecord
from mcx.model.routing import send_across
from mcx.procedures.migration.messages import Deauthorisation, Migration, MigrationRequest, MigrationResponse


def _mapping_in(ctx: Context[ServerRecord, Migration]) -> Mapping:
    return Mapping(ctx.cause.primary_id, ctx.cause.partner_id, ctx.env.system_of(ctx.cause.partner_id))


def _respond(ctx: Context[ServerRecord, MigrationRequest], granted: bool) -> None:
    ids = ctx.cause
    send_across(ctx, MigrationResponse(primary_id=ids.primary_id, partner_id=ids.partner_id, granted=granted))


def _deauthorise(ctx: Context[ServerRecord, object], *mappings: Mapping | None) -> None:
    for mapping in filter(None, mappings):
        send_across(ctx, Deauthorisation(primary_id=mapping.primary_id, partner_id=mapping.partner_id))


@guard
def migration_is_permitted(ctx: Context[ServerRecord, MigrationRequest]) -> bool:
    """The selected profile lets the user migrate to the partner ID's system (7A.6.1 step 1; 10.6.3.3.1 step 6)."""
    request = ctx.cause
    return ctx.env.may_migrate(
        request.primary_id, ctx.env.system_of(request.partner_id), request.profile_index
    )


@guard
def ids_belong_together(ctx: Context[ServerRecord, MigrationRequest]) -> bool:
    """The partner ID is one of those that the primary holds for the user."""
    return ctx.env.ids_belong_together(ctx.cause.primary_id, ctx.cause.partner_id)


@guard
def partner_is_on_record(ctx: Context[ServerRecord, Migration]) -> bool:
    """The message names the partner that the user is recorded at."""
    return ctx.record.mapping == _mapping_in(ctx)


@action
def record_migration(ctx: Context[ServerRecord, MigrationRequest]) -> None:
    """Record the partner system and the user's two IDs (7A.6.1 steps 2b and 2c; 10.6.3.3.1 step 7)."""
    mapping = _mapping_in(ctx)
    ctx.update(mapping=mapping, former=tuple(left for left in ctx.record.former if left != mapping))


@action
@sends("migration-response")
def send_grant(ctx: Context[ServerRecord, MigrationRequest]) -> None:
    """Send the partner a response with both IDs and `true` (7A.6.1 steps 2d, 2e, 2f and 2g; 10.6.3.3.1 step 8)."""
    _respond(ctx, granted=True)


@action
@sends("migration-response")
def send_refusal(ctx: Context[ServerRecord, MigrationRequest]) -> None:
    """Send the partner a response with both IDs and `false`."""
    _respond(ctx, granted=False)


@action
@sends("deauthorisation")
def deauthorise_partner(ctx: Context[ServerRecord, object]) -> None:
    """Send the partner on record a notification with both IDs (7A.6.2 steps 1, 2, 3 and 4; 10.6.3.3.2.1 step 1)."""
    _deauthorise(ctx, ctx.record.mapping)


@decided_action("deauthorisation-timing")
@sends("deauthorisation")
def deauthorise_partner_early(ctx: Context[ServerRecord, MigrationRequest]) -> None:
    """Notify the partner on record now, since no message will say that the user is authorised at the next."""
    _deauthorise(ctx, ctx.record.mapping)


@action
def remember_former_partner(ctx: Context[ServerRecord, MigrationRequest]) -> None:
    """Put off the notification to the partner on record, until the next one serves the user."""
    ctx.update(former=tuple(sorted(filter(None, (*ctx.record.former, ctx.record.mapping)))))


@decided_action("former-partners")
@sends("deauthorisation")
def deauthorise_unconfirmed_partners(ctx: Context[ServerRecord, object]) -> None:
    """Also notify each partner that the user left by a move that was never confirmed."""
    deauthorise_former_partners(ctx)


@action
@sends("deauthorisation")
def deauthorise_former_partners(ctx: Context[ServerRecord, object]) -> None:
    """Notify each partner that the user has left and that has not been told (7A.6.2 steps 1, 2, 3 and 4)."""
    _deauthorise(ctx, *ctx.record.former)
    ctx.update(former=())


@decided_action("after-deauthorisation")
def forget_partner(ctx: Context[ServerRecord, object]) -> None:
    """Forget the partner on record, and the user's ID there."""
    ctx.update(mapping=None)
