"""The primary's queue of MESSAGEs for each partner."""

from mcx.messages.protocol import Migration, MigrationResponse
from mcx.model.context import Context, action, guard, sends
from mcx.model.events import Answered, Send, StartTimer, Timer
from mcx.model.proposals.fields import Field
from mcx.model.records import ServerRecord

REPEAT_SECONDS = 4
# A partner that goes on asking and takes no answer must not make the record grow without end.
MOST_QUEUED = 64

QUEUE = Field[tuple[Send, ...]](
    "queue",
    (),
    "At the primary: the MESSAGEs that have no lasting answer yet, oldest first for each partner.",
)
FAILED = Field[tuple[str, ...]](
    "failed", (), "At the primary: the partner IDs whose first MESSAGE is to be repeated."
)


def _partner(send: Send) -> str:
    return send.message.partner_id if isinstance(send.message, Migration) else ""


def _queue(ctx: Context[ServerRecord, object], partner_id: str) -> list[Send]:
    return [send for send in QUEUE.of(ctx.record) if _partner(send) == partner_id]


def _store(ctx: Context[ServerRecord, object], partner_id: str, queue: list[Send]) -> None:
    others = [send for send in QUEUE.of(ctx.record) if _partner(send) != partner_id]
    QUEUE.set(ctx, tuple(sorted([*others, *queue], key=_partner)))


@guard
def repeat_may_help(ctx: Context[ServerRecord, Answered]) -> bool:
    """The MESSAGE is a grant or a notification, and it timed out or was answered with 408, 480 or a 5xx."""
    message, answer = ctx.cause.send.message, ctx.cause.answer
    if isinstance(message, MigrationResponse) and not message.granted:
        return False
    return answer is None or answer.status in (408, 480) or 500 <= answer.status < 600


@guard
def grant_is_for_visitor(ctx: Context[ServerRecord, MigrationResponse]) -> bool:
    """The response is `true`, and its partner ID is a visitor's and is mapped to no other primary ID."""
    mapping = ctx.record.mapping
    is_own = mapping is None or mapping.primary_id == ctx.cause.primary_id
    return ctx.cause.granted and is_own and ctx.env.is_visitor(ctx.record.user_id)


@action
def send_in_order(ctx: Context[ServerRecord, object]) -> None:
    """Queue each MESSAGE of this transition for its partner, and let it go only if it is the first."""

    def goes_now(send: Send) -> bool:
        queue = _queue(ctx, _partner(send))
        # Only the last of several equal MESSAGEs matters.
        waiting = [earlier for earlier in queue[1:] if earlier != send][-MOST_QUEUED:]
        _store(ctx, _partner(send), [*queue[:1], *waiting, send])
        return not queue

    ctx.filter_requests(goes_now)


@action
@sends("migration-response", "deauthorisation")
def send_next(ctx: Context[ServerRecord, Answered]) -> None:
    """Take the MESSAGE off its partner's queue, and send the one behind it."""
    partner_id = _partner(ctx.cause.send)
    rest = _queue(ctx, partner_id)[1:]
    _store(ctx, partner_id, rest)
    for send in rest[:1]:
        ctx.emit(send)


@action
def plan_repeat(ctx: Context[ServerRecord, Answered]) -> None:
    """Note that the MESSAGE failed, and start the timer for repeats unless it is running."""
    failed = FAILED.of(ctx.record)
    FAILED.set(ctx, tuple(sorted({*failed, _partner(ctx.cause.send)})))
    if not failed:
        ctx.emit(StartTimer(Timer("repeat-due"), REPEAT_SECONDS))


@action
@sends("migration-response", "deauthorisation")
def repeat_messages(ctx: Context[ServerRecord, Timer]) -> None:
    """Send each MESSAGE that failed again."""
    for partner_id in FAILED.of(ctx.record):
        for send in _queue(ctx, partner_id)[:1]:
            ctx.emit(send)
    FAILED.set(ctx, ())
