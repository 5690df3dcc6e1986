"""What the serving server and the owner do alike: take a PUBLISH, and keep and notify their subscribers (RFC 6665)."""

from msgspec.structs import replace

from mcx.identity import Identity
from mcx.messages.base import FOR_EVER, Notification, Publishing, Subscription
from mcx.model.context import Context, action, guard, replies
from mcx.model.events import Answered, Send, StartTimer, StopTimer, Timer
from mcx.model.records import ServerRecord
from mcx.procedures.affiliation.messages import WATCHERS, Renewal, Watcher


def named(ctx: Context[ServerRecord, Subscription | Timer]) -> list[Watcher]:
    name = ctx.cause.subscriber if isinstance(ctx.cause, Timer) else ctx.cause.name
    return [held for held in WATCHERS.of(ctx.record) if held.name == name]


def keep(ctx: Context[ServerRecord, object], watcher: Watcher) -> None:
    held = {other.name: other for other in WATCHERS.of(ctx.record)} | {watcher.name: watcher}
    WATCHERS.set(ctx, tuple(held.values()))


def forget(ctx: Context[ServerRecord, object], watcher: Watcher) -> None:
    WATCHERS.set(ctx, tuple(held for held in WATCHERS.of(ctx.record) if held.name != watcher.name))
    if watcher.deadline is not None:
        ctx.emit(StopTimer(Timer("watch-expired", subscriber=watcher.name)))


def start(ctx: Context[ServerRecord, Subscription], only: Identity | None) -> None:
    """Keep the subscription that the request starts or renews. One that lasts for ever has no timer."""
    request, earlier = ctx.cause, next(iter(named(ctx)), None)
    if earlier:
        forget(ctx, earlier)
    is_brief = 0 < request.expires < FOR_EVER
    watcher = Watcher(
        name=request.name,
        public_id=request.public_id,
        hop=ctx.sender,
        uri=request.contact or (earlier.uri if earlier else request.public_id),
        only=only,
        dialog=earlier.dialog if earlier else request.dialog and replace(request.dialog, cseq=0),
        received=request.dialog.cseq if request.dialog else 0,
        deadline=round(ctx.env.now()) + request.expires if is_brief else None,
    )
    keep(ctx, watcher)
    if is_brief:
        ctx.emit(StartTimer(Timer("watch-expired", subscriber=watcher.name), request.expires))


def notify(
    ctx: Context[ServerRecord, object], watcher: Watcher, content: Notification, ended: str | None = None
) -> None:
    """With `ended` it is the last NOTIFY, and gives that reason."""
    dialog = watcher.dialog and replace(watcher.dialog, cseq=watcher.dialog.cseq + 1)
    left = FOR_EVER if watcher.deadline is None else max(round(watcher.deadline - ctx.env.now()), 1)
    message = replace(content, dialog=dialog, expires=None if ended else left, ended=ended)
    keys = (one.device.csk for one in ctx.record.bindings if one.device.public_id == watcher.public_id)
    own_identity = ctx.env.service_identity(ctx.place.system)
    ctx.emit(Send(ctx.machine, watcher.hop, message, watcher.uri, own_identity, csk=next(keys, None)))
    (forget if ended else keep)(ctx, replace(watcher, dialog=dialog))


@guard
def lifetime_is_limited(ctx: Context[ServerRecord, Publishing | Subscription]) -> bool:
    """Expires is missing, or is neither 0 nor 4294967295."""
    return 0 < (ctx.cause.lifetime if isinstance(ctx.cause, Publishing) else ctx.cause.expires) < FOR_EVER


@guard
def publication_is_removed(ctx: Context[ServerRecord, Publishing]) -> bool:
    """The PUBLISH has `Expires: 0`."""
    return ctx.cause.lifetime == 0


@guard
def watcher_is_known(ctx: Context[ServerRecord, Renewal]) -> bool:
    """The request is in the dialog of a subscription that the same identity holds."""
    return any(held.public_id == ctx.cause.public_id for held in named(ctx))


@action
@replies(423)
def refuse_lifetime(ctx: Context[ServerRecord, Publishing | Subscription]) -> None:
    """Answer 423, with `Min-Expires: 4294967295`."""
    ctx.answer(423, expires=FOR_EVER)


@action
@replies(200)
def accept_presence(ctx: Context[ServerRecord, Publishing]) -> None:
    """Answer 200, with the lifetime and a new entity tag."""
    ctx.answer(200, entity_tag=ctx.env.new_entity_tag(()), expires=ctx.cause.lifetime)


@action
def renew_watcher(ctx: Context[ServerRecord, Renewal]) -> None:
    """Give the subscription the new lifetime. Its filter stays."""
    for watcher in named(ctx):
        start(ctx, watcher.only)


@action
def forget_watcher(ctx: Context[ServerRecord, Answered]) -> None:
    """Forget the subscription that the NOTIFY was for, and send nothing more."""
    send = ctx.cause.send
    dialog = getattr(send.message, "dialog", None)
    for held in WATCHERS.of(ctx.record):
        if held.name == dialog.name if dialog else held.uri == send.uri:
            forget(ctx, held)
