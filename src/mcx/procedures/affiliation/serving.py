"""The serving server (9.2.2.2): what each of a user's clients has asked for, and what the owners have said of it."""

from collections.abc import Callable, Iterable

from msgspec.structs import replace

from mcx.identity import Identity, identity
from mcx.messages.base import FOR_EVER, Dialog, Publishing, Subscription, Value
from mcx.model.addressing import concerns
from mcx.model.context import Context, action, decided_action, guard, replies, sends
from mcx.model.environment import Profile
from mcx.model.events import Answered, Signal, StartTimer, StopTimer, Timer
from mcx.model.fields import Field
from mcx.model.records import Binding, ServerRecord
from mcx.model.routing import send_across
from mcx.procedures.affiliation.bodies import Affiliation, Status
from mcx.procedures.affiliation.messages import (
    SERVING,
    WATCHERS,
    AboutMember,
    AffiliationNotification,
    AffiliationPublish,
    AffiliationSubscribe,
    GroupNotification,
    GroupPublish,
    GroupResubscribe,
    GroupSubscribe,
    Watcher,
)
from mcx.procedures.affiliation.notifier import named, notify, start
from mcx.procedures.affiliation.owner import IS_MEMBER
from mcx.procedures.subscription.rules import MOST_SUBSCRIBERS
from mcx.sip.values import TRANSACTION_SECONDS

#: N2 for a user whose profile gives none, as a visitor's does not.
USUAL_N2 = 128


class Entry(Value, frozen=True):
    """One client in one group. One that is deaffiliated is not kept."""

    group: Identity
    client: Identity
    status: Status
    p_id: str | None = None

    @property
    def is_wanted(self) -> bool:
        return self.status != "deaffiliating"


ENTRIES = Field[tuple[Entry, ...]]("affiliations", (), "Each client's groups, with their status.")
#: Each has a group for its notifier, and the CSeq of the last NOTIFY.
OWNERS = Field[tuple[Dialog, ...]](
    "owners", (), "The dialogs of the server's subscriptions to groups' owners."
)

Serving = Context[ServerRecord, object]


def store(ctx: Serving, entries: Iterable[Entry]) -> None:
    """Keep these entries, with the timers that they need, and raise `affiliations-altered` if they differ."""
    before, after = ENTRIES.of(ctx.record), tuple(sorted(entries, key=lambda one: (one.group, one.client)))
    were, are = ({(one.client, one.group) for one in some if not one.is_wanted} for some in (before, after))
    for client, group in sorted(pair for pair in were ^ are if is_foreign(ctx, pair[1])):
        timer = Timer("deaffiliation-over", client, about=group)
        ctx.emit(StartTimer(timer, 2 * TRANSACTION_SECONDS) if (client, group) in are else StopTimer(timer))
    for group in sorted(_groups(before) - _groups(after)):
        ctx.emit(StopTimer(Timer("republication-due", about=group)))
    ENTRIES.set(ctx, after)
    if after != before:
        announce_affiliations(ctx)


def _drop(ctx: Serving, goes: Callable[[Entry], bool]) -> None:
    store(ctx, (one for one in ENTRIES.of(ctx.record) if not goes(one)))


def _groups(entries: Iterable[Entry]) -> set[Identity]:
    return {one.group for one in entries if one.is_wanted}


def clients_in(record: ServerRecord, group: Identity) -> tuple[Identity, ...]:
    return tuple(one.client for one in ENTRIES.of(record) if one.group == group and one.is_wanted)


def is_foreign(ctx: Serving, group: Identity) -> bool:
    return ctx.env.system_of(group) != ctx.place.system


def _profile(ctx: Serving, binding: Binding) -> Profile:
    """The active one or, for a client that has given no settings, the one that would be."""
    profiles = ctx.env.profiles(ctx.record.user_id)
    active = [
        one for one in profiles if binding.publication and one.index == binding.publication.profile_index
    ]
    return next(iter(active + [one for one in profiles if one.preselected or len(profiles) == 1]), Profile(0))


def _add(ctx: Serving, binding: Binding, groups: Iterable[Identity], p_id: str | None) -> None:
    """The groups that the user has stay, and new ones are taken in their order until there are N2."""
    entries = {(one.group, one.client): one for one in ENTRIES.of(ctx.record)}
    client, counted, n2 = (
        binding.device.client_id,
        _groups(entries.values()),
        _profile(ctx, binding).max_affiliations,
    )
    for group in groups:
        held = entries.get((group, client))
        if not (held and held.is_wanted) and (
            group in counted or len(counted) < (USUAL_N2 if n2 is None else n2)
        ):
            entries[group, client] = Entry(group, client, "affiliating", p_id)
            counted.add(group)
    store(ctx, entries.values())


def _asking(ctx: Serving) -> list[Binding]:
    """The client that the request names or, if it names none, each one at the sender's public identity."""
    request = replace(ctx.request, if_match=None) if isinstance(ctx.request, Publishing) else ctx.request
    return [binding for binding in ctx.record.bindings if concerns(request, binding)]


# A client's PUBLISH, and what authorisation brings about


@guard
def sender_is_the_user(ctx: Context[ServerRecord, AffiliationPublish | AffiliationSubscribe]) -> bool:
    """The user that the info body names is bound to the public identity that the request comes from."""
    return any(binding.device.public_id == ctx.cause.public_id for binding in ctx.record.bindings)


@guard
def entity_is_the_user(ctx: Context[ServerRecord, AffiliationPublish]) -> bool:
    """The pidf's entity is the user that the info body names (9.2.2.2.3 step 9)."""
    return ctx.cause.entity is None


@guard
def tuple_is_the_sender(ctx: Context[ServerRecord, AffiliationPublish]) -> bool:
    """The tuple's id is a client that is bound to the sender's public identity (9.2.2.2.3 steps 10-13)."""
    return bool(_asking(ctx))


@guard
def cause_is_publish(ctx: Context[ServerRecord, Signal]) -> bool:
    """The step began with a PUBLISH: one that authorises or gives settings, or one that logs off."""
    return isinstance(ctx.request, Publishing)


@action
def withdraw_unlisted(ctx: Context[ServerRecord, AffiliationPublish]) -> None:
    """Each of the client's groups that is not listed becomes deaffiliating, for twice Timer F (9.2.2.2.3 step 14a-ii).

    With `Expires: 0` none counts as listed (9.2.2.2.3 step 15).
    """
    clients, listed = (
        {one.device.client_id for one in _asking(ctx)},
        set(ctx.cause.groups if ctx.cause.expires else ()),
    )
    store(
        ctx,
        (
            Entry(one.group, one.client, "deaffiliating")
            if one.client in clients and one.group not in listed
            else one
            for one in ENTRIES.of(ctx.record)
        ),
    )


@action
def add_listed(ctx: Context[ServerRecord, AffiliationPublish]) -> None:
    """Each listed group that is new or deaffiliating becomes affiliating (9.2.2.2.3 steps 14a-i and 14a-iii).

    It gets the client's p-id. Those that would take the user past N2 are left out (9.2.2.2.3 step 14b-c).
    """
    for binding in _asking(ctx):
        _add(ctx, binding, ctx.cause.groups, ctx.cause.p_id)


@action
def add_implicit_groups(ctx: Context[ServerRecord, Signal]) -> None:
    """Each implicit group of the client's profile that it lacks becomes affiliating, up to N2 (7.3.3 step 13).

    For how long is our decision, implicit-lifetime.
    """
    for binding in _asking(ctx):
        groups = binding.publication.affiliations if binding.publication else _profile(ctx, binding).groups
        _add(ctx, binding, map(identity, groups), None)


@decided_action("own-groups")
def settle_own_groups(ctx: Serving) -> None:
    """In a group of this system, a member who is affiliating is affiliated at once. Any other change is a removal."""
    entries = []
    for one in ENTRIES.of(ctx.record):
        if is_foreign(ctx, one.group) or one.status == "affiliated":
            entries.append(one)
        elif one.is_wanted and IS_MEMBER.ask(ctx.env, one.group, ctx.record.user_id):
            entries.append(Entry(one.group, one.client, "affiliated"))
    store(ctx, entries)


@action
def drop_unbound_clients(ctx: Context[ServerRecord, Signal]) -> None:
    """Delete the entries of each client that has no binding."""
    bound = {binding.device.client_id for binding in ctx.record.bindings}
    _drop(ctx, lambda one: one.client not in bound)


@action
def drop_deaffiliating(ctx: Context[ServerRecord, Timer]) -> None:
    """Delete the entry, if it is still deaffiliating."""
    _drop(
        ctx,
        lambda one: (one.client, one.group) == (ctx.cause.client_id, ctx.cause.about) and not one.is_wanted,
    )


# Towards the owners


def publish(ctx: Serving, group: Identity, expires: int) -> str:
    """Gives the new p-id, which is stored in each of the group's affiliating entries that has none."""
    record, p_id = ctx.record, ctx.env.new_name()
    own_identity, clients = identity(ctx.env.service_identity(ctx.place.system)), clients_in(record, group)
    request = GroupPublish(
        public_id=own_identity,
        group_id=group,
        user_id=record.user_id,
        client_ids=clients,
        p_id=p_id,
        expires=expires,
    )
    send_across(ctx, request)
    waiting = [
        one for one in ENTRIES.of(record) if (one.group, one.status, one.p_id) == (group, "affiliating", None)
    ]
    ENTRIES.set(ctx, tuple(replace(one, p_id=p_id) if one in waiting else one for one in ENTRIES.of(record)))
    return p_id


def changed_groups(ctx: Serving) -> list[Identity]:
    """Those of other systems that a client has joined or left, or has been deleted from, in this transition."""
    before, after = (
        {(one.group, one.client, one.is_wanted) for one in ENTRIES.of(record)}
        for record in (ctx.before, ctx.record)
    )
    return sorted({group for group, _, _ in before ^ after if is_foreign(ctx, group)})


@action
@sends("group-publish")
def publish_changes(ctx: Serving) -> None:
    """Publish each group in which a client is newly affiliating (9.2.2.2.3 steps 16-17).

    Publish with `Expires: 0` each one in which a client has gone from affiliated to deaffiliating.
    """
    were = {(one.group, one.client): one.status for one in ENTRIES.of(ctx.before)}
    moves = {(one.group, were.get((one.group, one.client)), one.status) for one in ENTRIES.of(ctx.record)}
    for group in changed_groups(ctx):
        if (group, "affiliated", "deaffiliating") in moves:
            publish(ctx, group, 0)
        elif moves & {(group, None, "affiliating"), (group, "deaffiliating", "affiliating")}:
            publish(ctx, group, FOR_EVER)


@action
@sends("group-publish")
def publish_remaining_clients(ctx: Serving) -> None:
    """Publish each group whose clients have changed, with those that it now has. If it has none, Expires is 0."""
    for group in changed_groups(ctx):
        publish(ctx, group, FOR_EVER if clients_in(ctx.record, group) else 0)


@decided_action("affiliation-after-leaving")
@sends("group-publish")
def publish_log_off(ctx: Serving) -> None:
    """Publish each group that the client was in, with the clients that remain."""
    publish_remaining_clients(ctx)


@action
@sends("group-publish")
def publish_again(ctx: Context[ServerRecord, Timer]) -> None:
    """Publish the group with the clients that it has."""
    publish(ctx, identity(ctx.cause.about or ""), FOR_EVER)


def _group_of(cause: Answered | GroupNotification) -> Identity | None:
    message = cause.send.message if isinstance(cause, Answered) else cause
    return message.group_id if isinstance(message, AboutMember) else None


def _dialog(ctx: Context[ServerRecord, Answered | GroupNotification]) -> Dialog | None:
    return next((held for held in OWNERS.of(ctx.record) if held.notifier == _group_of(ctx.cause)), None)


def _keep_dialog(ctx: Serving, group: str | None, *dialog: Dialog) -> None:
    others = (held for held in OWNERS.of(ctx.record) if held.notifier != group)
    OWNERS.set(ctx, tuple(sorted((*others, *dialog), key=lambda held: held.notifier)))


@guard
def request_was_publish(ctx: Context[ServerRecord, Answered]) -> bool:
    """The request was a PUBLISH to an owner."""
    return isinstance(ctx.cause.send.message, GroupPublish)


@guard
def request_was_notify(ctx: Context[ServerRecord, Answered]) -> bool:
    """The request was a NOTIFY to a client."""
    return isinstance(ctx.cause.send.message, AffiliationNotification)


@guard
def request_began_subscription(ctx: Context[ServerRecord, Answered]) -> bool:
    """The request was the SUBSCRIBE of a subscription that the server still counts on."""
    request, held = ctx.cause.send.message, _dialog(ctx)
    return isinstance(request, GroupSubscribe) and held is not None and held.name == request.name


@guard
def owner_is_unwatched(ctx: Context[ServerRecord, Answered]) -> bool:
    """The user has an entry in the group, and the server has no subscription to its owner."""
    return _dialog(ctx) is None and any(one.group == _group_of(ctx.cause) for one in ENTRIES.of(ctx.record))


@decided_action("owner-subscription")
@sends("group-subscribe")
def subscribe_to_owner(ctx: Context[ServerRecord, Answered]) -> None:
    """Subscribe to the group's owner, with a filter for the user. From is the user, and To is the group."""
    user_id, group, name = ctx.record.user_id, _group_of(ctx.cause) or Identity(""), ctx.env.new_name()
    dialog = Dialog(call_id=name, subscriber=user_id + SERVING, subscriber_tag=name, notifier=group)
    own_identity = identity(ctx.env.service_identity(ctx.place.system))
    request = GroupSubscribe(
        public_id=own_identity, group_id=group, user_id=user_id, only=user_id, dialog=replace(dialog, cseq=1)
    )
    send_across(ctx, request)
    _keep_dialog(ctx, group, dialog)


@decided_action("owner-subscription")
@sends("group-resubscribe")
def leave_unused_owners(ctx: Context[ServerRecord, Signal]) -> None:
    """End the subscription to each group in which the user has no entry any more."""
    own_identity = identity(ctx.env.service_identity(ctx.place.system))
    for dialog in OWNERS.of(ctx.record):
        if all(one.group != dialog.notifier for one in ENTRIES.of(ctx.record)):
            request = GroupResubscribe(
                public_id=own_identity,
                group_id=identity(dialog.notifier),
                user_id=ctx.record.user_id,
                expires=0,
                dialog=replace(dialog, cseq=2),
            )
            send_across(ctx, request)
            _keep_dialog(ctx, dialog.notifier)


@action
def forget_owner(ctx: Context[ServerRecord, Answered]) -> None:
    """Forget the subscription to the group's owner."""
    _keep_dialog(ctx, _group_of(ctx.cause))


@action
def drop_group(ctx: Context[ServerRecord, Answered]) -> None:
    """Delete the group from all the user's clients."""
    _drop(ctx, lambda one: one.group == _group_of(ctx.cause))


# An owner's NOTIFY


@guard
def owner_is_watched(ctx: Context[ServerRecord, GroupNotification]) -> bool:
    """The NOTIFY is in the dialog of the server's subscription to that group."""
    held, dialog = _dialog(ctx), ctx.cause.dialog
    return held is not None and (dialog is None or dialog.name == held.name)


@guard
def notification_is_overtaken(ctx: Context[ServerRecord, GroupNotification]) -> bool:
    """Its CSeq is lower than that of the last NOTIFY in the dialog."""
    held, dialog = _dialog(ctx), ctx.cause.dialog
    return bool(held and dialog and dialog.cseq < held.cseq)


@guard
def notification_is_last(ctx: Context[ServerRecord, GroupNotification]) -> bool:
    """It says that the subscription is over."""
    return ctx.cause.ended is not None


@action
@replies(500)
def refuse_overtaken(ctx: Context[ServerRecord, GroupNotification]) -> None:
    """Answer 500."""
    ctx.answer(500)


@action
def follow_dialog(ctx: Context[ServerRecord, GroupNotification]) -> None:
    """Keep the owner's tag and CSeq, or forget the subscription if it is over."""
    group, dialog = ctx.cause.group_id, ctx.cause.dialog
    if ctx.cause.ended is not None:
        _keep_dialog(ctx, group)
    elif dialog:
        _keep_dialog(ctx, group, replace(dialog, notifier=group))


@action
def confirm_listed(ctx: Context[ServerRecord, GroupNotification]) -> None:
    """An affiliating client that is listed with an expiry is affiliated. Publish again halfway to the first expiry."""
    group, entries = ctx.cause.group_id, ENTRIES.of(ctx.record)
    expiries = {one.client: one.expires for one in ctx.cause.affiliations or () if one.expires is not None}
    listed = [one for one in entries if one.group == group and one.is_wanted and one.client in expiries]
    store(ctx, (Entry(group, one.client, "affiliated") if one in listed else one for one in entries))
    if listed:
        halfway = (min(expiries[one.client] for one in listed) - ctx.env.now()) / 2
        ctx.emit(StartTimer(Timer("republication-due", about=group), max(halfway, 1)))


def _drop_omitted(ctx: Context[ServerRecord, GroupNotification], goes: Callable[[Entry], bool]) -> None:
    group, listed = ctx.cause.group_id, ctx.cause.client_ids
    if ctx.cause.affiliations is not None:
        _drop(ctx, lambda one: one.group == group and one.client not in listed and goes(one))


@action
def drop_omitted(ctx: Context[ServerRecord, GroupNotification]) -> None:
    """Delete each affiliated or deaffiliating client that is not listed."""
    _drop_omitted(ctx, lambda one: one.status != "affiliating")


@action
def drop_refused(ctx: Context[ServerRecord, GroupNotification]) -> None:
    """Delete each affiliating client that is not listed, if its entry has the NOTIFY's p-id."""
    _drop_omitted(ctx, lambda one: one.status == "affiliating" and one.p_id == ctx.cause.p_id)


# The clients' subscriptions


def _tell(ctx: Serving, watcher: Watcher, ended: str | None = None) -> None:
    entries = (one for one in ENTRIES.of(ctx.record) if watcher.only in (None, one.client))
    # A client that has lost its binding is told nothing more of the others.
    shown = () if ended == "rejected" else tuple(Affiliation(e.group, e.client, e.status) for e in entries)
    p_id = ctx.request.p_id if isinstance(ctx.request, AffiliationPublish) else None
    notify(
        ctx,
        watcher,
        AffiliationNotification(user_id=ctx.record.user_id, affiliations=shown, p_id=p_id),
        ended,
    )


@guard
def user_has_entries(ctx: Context[ServerRecord, Signal]) -> bool:
    """Some client is affiliating, affiliated or deaffiliating."""
    return bool(ENTRIES.of(ctx.record))


@guard
def owner_is_awaited(ctx: Context[ServerRecord, Signal]) -> bool:
    """Some client is affiliating or deaffiliating."""
    return any(one.status != "affiliated" for one in ENTRIES.of(ctx.record))


@action
def announce_affiliations(ctx: Serving) -> None:
    """Raise `affiliations-altered`, so that the subscribers are notified (9.2.2.2.3 steps 18-19)."""
    if Signal("affiliations-altered") not in ctx.signals:
        ctx.signal("affiliations-altered")


@action
@sends("affiliation-notification")
def notify_watchers(ctx: Context[ServerRecord, Signal]) -> None:
    """Send each subscriber the entries that its filter lets through, with the p-id of any PUBLISH that is the cause."""
    for watcher in WATCHERS.of(ctx.record):
        _tell(ctx, watcher)


@action
@sends("affiliation-notification")
def add_watcher(ctx: Context[ServerRecord, AffiliationSubscribe]) -> None:
    """Keep the subscription and its filter. A user who now has more than 32 loses the oldest."""
    start(ctx, ctx.cause.only)
    for watcher in WATCHERS.of(ctx.record)[:-MOST_SUBSCRIBERS]:
        _tell(ctx, watcher, "rejected")


@action
@sends("affiliation-notification")
def send_affiliations(ctx: Context[ServerRecord, Subscription | Timer]) -> None:
    """Send this subscriber the entries. After `Expires: 0`, or at the end of its lifetime, that NOTIFY is the last."""
    goes_on = isinstance(ctx.cause, Subscription) and ctx.cause.expires
    for watcher in named(ctx):
        _tell(ctx, watcher, None if goes_on else "timeout")


@decided_action("subscription-lifetime")
@sends("affiliation-notification")
def end_unbound_watchers(ctx: Context[ServerRecord, Signal]) -> None:
    """End each subscription whose public identity the user is no longer bound to, with a last NOTIFY."""
    bound = {binding.device.public_id for binding in ctx.record.bindings}
    for watcher in WATCHERS.of(ctx.record):
        if watcher.public_id not in bound:
            _tell(ctx, watcher, "rejected")
