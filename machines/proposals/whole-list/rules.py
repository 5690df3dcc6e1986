"""The guards and actions of the proposal whole-list."""

from msgspec.structs import replace

from mcx.messages.base import FOR_EVER, Subscription
from mcx.model.context import Context, action, guard, sends
from mcx.model.fields import Field
from mcx.model.records import ServerRecord
from mcx.procedures.affiliation import notifier, owner, serving
from mcx.procedures.affiliation.messages import GroupNotification, GroupPublish

LAST = Field[dict[str, str]](
    "last-p-ids", {}, "The p-id of the last PUBLISH for each user who is affiliated."
)


@action
@sends("group-publish")
def publish_whole_lists(ctx: Context[ServerRecord, object]) -> None:
    """Publish each group whose clients have changed, with those that it now has, and store the p-id in its entries."""
    for group in serving.changed_groups(ctx):
        p_id = serving.publish(ctx, group, FOR_EVER if serving.clients_in(ctx.record, group) else 0)
        entries = serving.ENTRIES.of(ctx.record)
        serving.ENTRIES.set(
            ctx, tuple(replace(one, p_id=p_id) if one.group == group else one for one in entries)
        )


@guard
def another_p_id_is_awaited(ctx: Context[ServerRecord, GroupNotification]) -> bool:
    """An entry of the group holds a p-id that is not the NOTIFY's."""
    entries = (one for one in serving.ENTRIES.of(ctx.record) if one.group == ctx.cause.group_id)
    return any(one.p_id not in (None, ctx.cause.p_id) for one in entries)


@action
def keep_p_id(ctx: Context[ServerRecord, GroupPublish]) -> None:
    """Keep the p-id for as long as the user is affiliated."""
    request = ctx.cause
    kept = {user: p_id for user, p_id in LAST.of(ctx.record).items() if user != request.user_id}
    LAST.set(ctx, kept | {request.user_id: request.p_id} if request.expires and request.p_id else kept)


@action
@sends("group-notification")
def send_member_with_p_id(ctx: Context[ServerRecord, Subscription]) -> None:
    """Send this subscriber the user's clients, with the p-id of the last PUBLISH."""
    for watcher in notifier.named(ctx):
        p_id = LAST.of(ctx.record).get(watcher.only or "")
        owner.tell(ctx, watcher, p_id, None if ctx.cause.expires else "timeout")
