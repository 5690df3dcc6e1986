"""The settings subscription (7.3.6, RFC 6665): how a server shows its clients the settings that it holds."""

from msgspec.structs import replace

from mcx.messages.base import FOR_EVER, ClientSettings, Notification, Settings, Subscription
from mcx.model.context import Context, action, answering, decided_action, guard, replies, sends
from mcx.model.events import Answered, Command, Send, Signal, StartTimer, StopTimer, Timer
from mcx.model.records import ClientRecord, Device, ServerRecord, Subscriber, server_of
from mcx.model.vocabulary import Adds
from mcx.procedures.authorisation.client import local_id, local_public_id, system_asked
from mcx.procedures.subscription.messages import Resubscribe, SettingsNotification, Subscribe

ADDS = Adds(
    timers=["subscription-expired"],
    signals=["settings-altered"],
    commands={"subscribe-to-settings": "subscribes to the settings", "unsubscribe": "ends the subscription"},
    on_request=True,
)
#: How many subscriptions one user may hold.
MOST_SUBSCRIBERS = 32
#: The answers to a NOTIFY that end its subscription (RFC 6665 4.2.2).
_FINAL_FAILURES = frozenset({404, 405, 410, 416, *range(480, 486), 489, 501, 604})

AboutOne = Subscription | Timer | Answered


def name_of(cause: AboutOne) -> str | None:
    """The name of the subscriber that an event is about."""
    match cause:
        case Timer():
            return cause.subscriber
        case Answered():
            return cause.send.ref
    return cause.name


def _named(ctx: Context[ServerRecord, AboutOne]) -> list[Subscriber]:
    return [held for held in ctx.record.subscribers if held.name == name_of(ctx.cause)]


def _devices(ctx: Context[ServerRecord, Subscribe]) -> list[Device]:
    """Those that are bound to the request's public identity, with any behind its sender first."""
    bound = (b.device for b in ctx.record.bindings if b.device.public_id == ctx.cause.public_id)
    return sorted(bound, key=lambda device: device.hop != ctx.sender)


def _keep(ctx: Context[ServerRecord, object], subscriber: Subscriber) -> None:
    held = {other.name: other for other in ctx.record.subscribers} | {subscriber.name: subscriber}
    ctx.update(subscribers=tuple(held.values()))


def _forget(ctx: Context[ServerRecord, object], subscriber: Subscriber) -> None:
    ctx.update(subscribers=tuple(held for held in ctx.record.subscribers if held.name != subscriber.name))
    ctx.emit(StopTimer(Timer("subscription-expired", subscriber=subscriber.name)))


def _start(ctx: Context[ServerRecord, Subscription], subscriber: Subscriber) -> None:
    request = ctx.cause
    device = replace(subscriber.device, hop=ctx.sender, contact=request.contact or subscriber.device.contact)
    deadline = ctx.env.now() + request.expires if subscriber.dialog else None
    received = request.dialog.cseq if request.dialog else 0
    _keep(ctx, replace(subscriber, device=device, deadline=deadline, received=received))
    ctx.emit(StartTimer(Timer("subscription-expired", subscriber=subscriber.name), request.expires))


def _notify(ctx: Context[ServerRecord, object], subscriber: Subscriber, ended: str | None = None) -> None:
    """With `ended` it is the last NOTIFY, and gives that reason."""
    device, expires = subscriber.device, None
    if subscriber.dialog:
        subscriber = replace(subscriber, dialog=replace(subscriber.dialog, cseq=subscriber.dialog.cseq + 1))
    if subscriber.deadline and not ended:
        expires = min(max(round(subscriber.deadline - ctx.env.now()), 1), FOR_EVER)
    clients = tuple(
        ClientSettings(binding.device.client_id, Settings(kept.answer_mode, kept.profile_index))
        for binding in ctx.record.bindings
        # A client that has lost its binding is told nothing more of the others.
        if (kept := binding.publication) and ended != "rejected"
    )
    message = SettingsNotification(clients=clients, expires=expires, ended=ended, dialog=subscriber.dialog)
    # The client may have uploaded another key since it subscribed.
    keys = (b.device.csk for b in ctx.record.bindings if b.device.client_id == device.client_id)
    uri, identity = device.contact or device.public_id, ctx.env.service_identity(ctx.place.system)
    ctx.emit(Send(ctx.machine, device.hop, message, uri, identity, subscriber.name, next(keys, device.csk)))
    (_forget if ended else _keep)(ctx, subscriber)


@guard
def subscriber_is_bound(ctx: Context[ServerRecord, Subscribe]) -> bool:
    """The user that the body names is bound to the public identity that the request comes from."""
    return bool(_devices(ctx))


@guard
def subscription_is_known(ctx: Context[ServerRecord, Resubscribe]) -> bool:
    """The request is in the dialog of a subscription that the same public identity holds."""
    return any(held.device.public_id == ctx.cause.public_id for held in _named(ctx))


@guard
def lifetime_is_zero(ctx: Context[ServerRecord, Subscription]) -> bool:
    """The SUBSCRIBE has `Expires: 0`."""
    return ctx.cause.expires == 0


@guard
def subscriber_is_gone(ctx: Context[ServerRecord, Answered]) -> bool:
    """The NOTIFY has timed out, or its answer is one of those that end a subscription, such as 481."""
    return ctx.cause.answer is None or ctx.cause.answer.status in _FINAL_FAILURES


@action
@replies(200)
def accept_subscription(ctx: Context[ServerRecord, Subscription]) -> None:
    """Answer 200, with the lifetime that was asked for."""
    ctx.answer(200, expires=ctx.cause.expires)


@answering(481)
def refuse_unknown_subscription(ctx: Context[ServerRecord, Subscription | Notification]) -> None:
    """Answer 481."""


@action
def add_subscriber(ctx: Context[ServerRecord, Subscribe]) -> None:
    """Keep the subscription until it expires."""
    dialog = ctx.cause.dialog and replace(ctx.cause.dialog, cseq=0)
    _start(ctx, next(iter(_named(ctx)), Subscriber(_devices(ctx)[0], dialog)))


@action
def prolong_subscription(ctx: Context[ServerRecord, Resubscribe]) -> None:
    """Give the subscription the new lifetime."""
    for subscriber in _named(ctx):
        _start(ctx, subscriber)


@action
@sends("settings-notification")
def notify_subscriber(ctx: Context[ServerRecord, Subscription]) -> None:
    """Send this subscriber the settings of each of the user's clients.

    A user who now has more than 32 subscriptions loses the oldest, which is our decision, subscription-lifetime.
    """
    for subscriber in _named(ctx):
        _notify(ctx, subscriber)
    for subscriber in ctx.record.subscribers[:-MOST_SUBSCRIBERS]:
        _notify(ctx, subscriber, ended="rejected")


@action
@sends("settings-notification")
def end_subscription(ctx: Context[ServerRecord, Subscription | Timer]) -> None:
    """Send the settings in a last NOTIFY, which says that the subscription is over, and forget it."""
    for subscriber in _named(ctx):
        _notify(ctx, subscriber, ended="timeout")


@decided_action("subscription-lifetime")
@sends("settings-notification")
def end_unbound_subscriptions(ctx: Context[ServerRecord, Signal]) -> None:
    """End each subscription whose public identity the user is no longer bound to, with a last NOTIFY."""
    bound = {binding.device.public_id for binding in ctx.record.bindings}
    for subscriber in ctx.record.subscribers:
        if subscriber.device.public_id not in bound:
            _notify(ctx, subscriber, ended="rejected")


@action
@sends("settings-notification")
def notify_subscribers(ctx: Context[ServerRecord, Signal]) -> None:
    """Send every subscriber the settings of each of the user's clients."""
    for subscriber in ctx.record.subscribers:
        _notify(ctx, subscriber)


@action
def forget_subscriber(ctx: Context[ServerRecord, Answered]) -> None:
    """Forget the subscription, and send nothing more."""
    for subscriber in _named(ctx):
        _forget(ctx, subscriber)


# The client


@guard
def client_has_subscribed(ctx: Context[ClientRecord, Command]) -> bool:
    """The client has subscribed at the system that serves it, and a NOTIFY has made the dialog."""
    return ctx.record.subscribed == system_asked(ctx) and ctx.record.settings is not None


@guard
def notification_is_expected(ctx: Context[ClientRecord, SettingsNotification]) -> bool:
    """The client has subscribed, and the NOTIFY is the first or is in the dialog of the first."""
    own, theirs = ctx.record.dialog, ctx.cause.dialog
    return ctx.record.subscribed is not None and not (own and theirs and own.name != theirs.name)


@action
@sends("subscribe")
def send_subscribe(ctx: Context[ClientRecord, Command]) -> None:
    """Send a SUBSCRIBE for the settings, with the user's ID in that system."""
    system = system_asked(ctx)
    request = Subscribe(public_id=local_public_id(ctx), contact=ctx.record.contact, user_id=local_id(ctx))
    ctx.send(server_of(system), request, ctx.env.service_identity(system), request.public_id)
    ctx.update(subscribed=system, dialog=None, settings=None)


@action
@sends("resubscribe")
def send_unsubscribe(ctx: Context[ClientRecord, Command]) -> None:
    """Send a SUBSCRIBE with a lifetime of 0, in the subscription's dialog."""
    record, system = ctx.record, system_asked(ctx)
    dialog = record.dialog and replace(record.dialog, cseq=record.dialog.cseq + 1)
    request = Resubscribe(public_id=local_public_id(ctx), contact=record.contact, expires=0, dialog=dialog)
    ctx.send(server_of(system), request, ctx.env.service_identity(system), request.public_id)
    ctx.update(dialog=dialog)


@action
def keep_settings(ctx: Context[ClientRecord, SettingsNotification]) -> None:
    """Keep the answer mode and profile of each client, and the dialog unless the NOTIFY ends it."""
    notification = ctx.cause
    # From here on `cseq` counts the client's own requests, of which the SUBSCRIBE was the first.
    dialog = ctx.record.dialog or (notification.dialog and replace(notification.dialog, cseq=1))
    ctx.update(settings=notification.clients, dialog=dialog)
    if notification.ended is not None:
        ctx.update(subscribed=None, dialog=None)


@answering(481)
def refuse_notification(ctx: Context[ClientRecord, Notification]) -> None:
    """Answer 481."""
