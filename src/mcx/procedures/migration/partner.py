"""The partner server (7A.3): it asks the primary about a visitor, and serves them until told to stop."""

from mcx.messages.base import Answer
from mcx.model.context import RECEIVED, Context, action, answering, decided_action, guard, replies, sends
from mcx.model.events import Answered, Reply, Send, Signal, StartTimer, StopTimer, Timer
from mcx.model.records import Device, Mapping, Pending, ServerRecord
from mcx.model.routing import send_across
from mcx.procedures.migration.messages import (
    Deauthorisation,
    Migration,
    MigrationRegister,
    MigrationRequest,
    MigrationResponse,
    NotifyRequest,
)

# A visitor who invents client IDs, or keeps asking a silent primary, must not make their record grow without end.
_MOST_REMEMBERED = 32


def _answer_pending(
    ctx: Context[ServerRecord, object],
    status: int,
    warning: int | None = None,
    others: tuple[tuple[str, str], ...] = (),
) -> None:
    if pending := ctx.record.pending:
        expires = pending.expires if status == 200 else None
        answer = Answer(status=status, warning=warning, expires=expires, other_warnings=others)
        ctx.emit(Reply(pending.transaction, answer))


@guard
def partner_id_is_the_tokens(ctx: Context[ServerRecord, MigrationRegister]) -> bool:
    """The REGISTER gives no partner ID, or the one that its token is for."""
    return ctx.cause.partner_id in (None, ctx.record.user_id)


@guard
def visitor_is_admitted(ctx: Context[ServerRecord, MigrationRegister]) -> bool:
    """The token is for a visitor, and this server takes visitors from their system (10.6.3.3.1 steps 1-5)."""
    return ctx.env.is_visitor(ctx.record.user_id) and ctx.env.admits(ctx.env.system_of(ctx.cause.primary_id))


@guard
def register_is_pending(ctx: Context[ServerRecord, object]) -> bool:
    """A migration REGISTER of this user waits for the primary."""
    return ctx.record.pending is not None


@guard
def response_is_awaited(ctx: Context[ServerRecord, MigrationResponse]) -> bool:
    """The response names the two IDs of the REGISTER that waits."""
    return ctx.record.pending is not None and ctx.record.pending.primary_id == ctx.cause.primary_id


@guard
def grant_is_overdue(ctx: Context[ServerRecord, MigrationResponse]) -> bool:
    """The response is `true`, and answers a request that this server stopped waiting for."""
    return ctx.cause.granted and ctx.cause.primary_id in ctx.record.overdue


@guard
def result_is_true(ctx: Context[ServerRecord, MigrationResponse]) -> bool:
    """`migration-auth-result` is true."""
    return ctx.cause.granted


@guard
def register_depends_on_it(ctx: Context[ServerRecord, Answered]) -> bool:
    """The MESSAGE that failed is the request for the REGISTER that waits."""
    return ctx.record.pending is not None and ctx.record.pending.transaction == ctx.cause.send.ref


@guard
def ids_match_mapping(ctx: Context[ServerRecord, Migration]) -> bool:
    """The notification names the two IDs of the stored mapping."""
    return ctx.record.mapping is not None and ctx.record.mapping.primary_id == ctx.cause.primary_id


@guard
def mappings_are_kept(ctx: Context[ServerRecord, object]) -> bool:
    """This server keeps a mapping for a time after deauthorisation, as the note to 7A.3.6 step 1 allows."""
    return ctx.env.retention() > 0


@action
def hold_register(ctx: Context[ServerRecord, MigrationRegister]) -> None:
    """Leave the REGISTER unanswered, and start to wait for the primary."""
    request = ctx.cause
    device = Device(request.client_id, request.public_id, ctx.sender, request.contact, request.csk)
    ctx.update(pending=Pending(ctx.transaction, request.primary_id, device, request.expires))
    ctx.emit(StartTimer(Timer("primary-silent"), ctx.env.primary_wait()))


@action
@sends("migration-request")
def ask_primary(ctx: Context[ServerRecord, MigrationRegister]) -> None:
    """Send the primary a request with both IDs and the selected profile (10.6.3.3.1 steps 1-5)."""
    request = MigrationRequest(
        primary_id=ctx.cause.primary_id, partner_id=ctx.record.user_id, profile_index=ctx.cause.profile_index
    )
    send_across(ctx, request, ref=ctx.transaction)


@answering(500)
def refuse_while_busy(ctx: Context[ServerRecord, MigrationRegister]) -> None:
    """Answer 500, which tells the client to try again."""


@action
def store_mapping(ctx: Context[ServerRecord, MigrationResponse]) -> None:
    """Store the user's two IDs, and which client asked (7A.3.5 step 1; 10.6.3.3.1 step 11)."""
    asking = [ctx.record.pending.device] if ctx.record.pending else []
    migrants = {device.client_id: device for device in (*ctx.record.migrants[-_MOST_REMEMBERED:], *asking)}
    mapping = Mapping(ctx.cause.primary_id, ctx.cause.partner_id, ctx.place.system)
    ctx.update(mapping=mapping, migrants=tuple(migrants.values()))


@action
@replies(200, to="migration-register")
def accept_register(ctx: Context[ServerRecord, object]) -> None:
    """Answer the waiting REGISTER with 200 (7A.3.5 step 2; 10.6.3.3.1 step 12)."""
    _answer_pending(ctx, 200)


@action
@replies(403, "authorisation-failed", to="migration-register")
def refuse_register(ctx: Context[ServerRecord, object]) -> None:
    """Answer the waiting REGISTER with 403 and warning 101."""
    _answer_pending(ctx, 403, ctx.code("authorisation-failed"))


@action
@replies(403, to="migration-register")
def fail_register(ctx: Context[ServerRecord, Answered]) -> None:
    """Answer the waiting REGISTER with 403, and pass on the warning that came back, if any."""
    answer = ctx.cause.answer
    _answer_pending(ctx, 403, *((answer.warning, answer.other_warnings) if answer else ()))


@action
@replies(504, to="migration-register")
def time_out_register(ctx: Context[ServerRecord, Timer]) -> None:
    """Answer the waiting REGISTER with 504."""
    _answer_pending(ctx, 504)


@action
def expect_late_verdict(ctx: Context[ServerRecord, Timer | Answered]) -> None:
    """Remember that the verdict may still come, unless the request was turned away for certain."""
    answer = ctx.cause.answer if isinstance(ctx.cause, Answered) else None
    if ctx.record.pending and (answer is None or answer.status in (408, 504)):
        ctx.update(overdue=(*ctx.record.overdue[-_MOST_REMEMBERED:], ctx.record.pending.primary_id))


@action
def strike_off_verdict(ctx: Context[ServerRecord, MigrationResponse]) -> None:
    """If a verdict with these IDs was overdue, expect one fewer."""
    overdue = list(ctx.record.overdue)
    if ctx.cause.primary_id in overdue:
        overdue.remove(ctx.cause.primary_id)
        ctx.update(overdue=tuple(overdue))


@action
def stop_waiting(ctx: Context[ServerRecord, object]) -> None:
    """Forget the REGISTER, and stop its timer."""
    ctx.update(pending=None)
    ctx.emit(StopTimer(Timer("primary-silent")))


@action
@sends("notify-request")
def notify_primary(ctx: Context[ServerRecord, Signal]) -> None:
    """Tell the primary that this system now serves the user."""
    if mapping := ctx.record.mapping:
        send_across(ctx, NotifyRequest(primary_id=mapping.primary_id, partner_id=mapping.partner_id))


def tell(ctx: Context[ServerRecord, Deauthorisation], devices: list[Device]) -> None:
    for device in devices:
        identity = ctx.env.service_identity(ctx.place.system)
        ctx.emit(Send(ctx.machine, device.hop, ctx.cause, device.public_id, identity, csk=device.csk))


def _bound(record: ServerRecord) -> dict[str, Device]:
    return {binding.device.client_id: binding.device for binding in record.bindings}


@action
@sends(RECEIVED)
def tell_clients(ctx: Context[ServerRecord, Deauthorisation]) -> None:
    """Send the notification on to each client that is served here (7A.3.6 step 2)."""
    tell(ctx, list(_bound(ctx.record).values()))


@decided_action("unserved-clients")
@sends(RECEIVED)
def tell_unserved_clients(ctx: Context[ServerRecord, Deauthorisation]) -> None:
    """Send it also to each client that was let in and has no binding: not yet, or no longer."""
    bound = _bound(ctx.record)
    tell(ctx, [device for device in ctx.record.migrants if device.client_id not in bound])


@action
def end_service(ctx: Context[ServerRecord, Deauthorisation]) -> None:
    """Forget the visitor's clients, and have service authorisation drop their bindings."""
    ctx.update(migrants=())
    ctx.signal("migration-ended")


@action
def start_retention(ctx: Context[ServerRecord, Deauthorisation]) -> None:
    """Start the time for which the mapping is kept."""
    ctx.emit(StartTimer(Timer("retention-over"), ctx.env.retention()))


@action
def stop_retention(ctx: Context[ServerRecord, object]) -> None:
    """Stop the time for which an old mapping is kept."""
    ctx.emit(StopTimer(Timer("retention-over")))


@action
def delete_mapping(ctx: Context[ServerRecord, object]) -> None:
    """Forget the mapping between the user's two IDs (7A.3.6 step 1; 10.6.3.3.2.1 step 4)."""
    ctx.update(mapping=None)
