"""The owner of a group (9.2.2.3). Its record is the group's, and holds the clients of each user who is affiliated."""

from mcx.identity import Identity
from mcx.messages.base import FOR_EVER, Subscription, Value
from mcx.model.context import Context, action, guard, sends
from mcx.model.environment import Query
from mcx.model.fields import Field
from mcx.model.records import ServerRecord
from mcx.procedures.affiliation.bodies import Affiliation
from mcx.procedures.affiliation.messages import (
    WATCHERS,
    AboutMember,
    GroupNotification,
    GroupPublish,
    GroupSubscribe,
    Watcher,
)
from mcx.procedures.affiliation.notifier import named, notify, start
from mcx.procedures.subscription.rules import MOST_SUBSCRIBERS


class Member(Value, frozen=True, order=True):
    user_id: Identity
    clients: tuple[Identity, ...]
    #: In seconds since 1970.
    expires: int


MEMBERS = Field[tuple[Member, ...]](
    "members", (), "The users who are affiliated to this group, with their clients."
)
#: Of a group and a user: whether this system owns the group, and the user may affiliate to it.
IS_MEMBER = Query("is-member", False)


def tell(
    ctx: Context[ServerRecord, object], watcher: Watcher, p_id: str | None = None, ended: str | None = None
) -> None:
    user_id = watcher.only or Identity("")
    members = (one for one in MEMBERS.of(ctx.record) if one.user_id == user_id)
    listed = tuple(
        Affiliation(client=client, expires=one.expires) for one in members for client in one.clients
    )
    content = GroupNotification(group_id=ctx.record.user_id, user_id=user_id, affiliations=listed, p_id=p_id)
    notify(ctx, watcher, content, ended)


def _others(ctx: Context[ServerRecord, GroupPublish]) -> tuple[Member, ...]:
    return tuple(one for one in MEMBERS.of(ctx.record) if one.user_id != ctx.cause.user_id)


@guard
def user_is_member(ctx: Context[ServerRecord, AboutMember]) -> bool:
    """This system owns the group, and the calling user is a member of it."""
    return IS_MEMBER.ask(ctx.env, ctx.cause.group_id, ctx.cause.user_id)


@guard
def pidf_is_astray(ctx: Context[ServerRecord, GroupPublish]) -> bool:
    """The pidf's entity is not the group, or its tuple is not the calling user."""
    return ctx.cause.astray is not None


@guard
def filter_names_the_user(ctx: Context[ServerRecord, GroupSubscribe]) -> bool:
    """The filter includes the calling user's tuple."""
    return ctx.cause.only == ctx.cause.user_id


@guard
def another_user_is_affiliated(ctx: Context[ServerRecord, GroupPublish]) -> bool:
    """The group has an entry for some other user."""
    return bool(_others(ctx))


@action
def replace_clients(ctx: Context[ServerRecord, GroupPublish]) -> None:
    """Put the listed clients in place of those that the user had."""
    member = Member(ctx.cause.user_id, ctx.cause.kept, round(ctx.env.now()) + FOR_EVER)
    MEMBERS.set(ctx, tuple(sorted((*_others(ctx), member))))


@action
def remove_member(ctx: Context[ServerRecord, GroupPublish]) -> None:
    """Delete the user's whole entry, whichever clients the pidf lists."""
    MEMBERS.set(ctx, _others(ctx))


@action
@sends("group-notification")
def notify_serving_server(ctx: Context[ServerRecord, GroupPublish]) -> None:
    """Send the user's clients to the subscription for that user, with the p-id of the PUBLISH."""
    for watcher in WATCHERS.of(ctx.record):
        if watcher.only == ctx.cause.user_id:
            tell(ctx, watcher, ctx.cause.p_id)


@action
@sends("group-notification")
def add_serving_server(ctx: Context[ServerRecord, GroupSubscribe]) -> None:
    """Keep the subscription. If there are now more than 32 for this user, end the oldest."""
    start(ctx, ctx.cause.user_id)
    for watcher in [held for held in WATCHERS.of(ctx.record) if held.only == ctx.cause.user_id][
        :-MOST_SUBSCRIBERS
    ]:
        tell(ctx, watcher, ended="rejected")


@action
@sends("group-notification")
def send_member(ctx: Context[ServerRecord, Subscription]) -> None:
    """Send this subscriber the user's clients. After `Expires: 0` that NOTIFY is the last."""
    for watcher in named(ctx):
        tell(ctx, watcher, ended=None if ctx.cause.expires else "timeout")
