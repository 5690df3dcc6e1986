"""Service authorisation (7.3.2, 7.3.3): who is bound, and when a binding ends."""

from bisect import bisect_left
from operator import attrgetter

from msgspec.structs import replace

from mcx.messages.base import Authorising, Deregister, Message, PlainRegister, Registration, WithToken
from mcx.model.addressing import concerns
from mcx.model.context import Context, action, answering, guard, replies
from mcx.model.events import NoteUe, Signal, StartTimer, StopTimer, Timer
from mcx.model.records import Binding, Device, ServerRecord
from mcx.model.vocabulary import Adds
from mcx.procedures.authorisation import client  # noqa: F401
from mcx.procedures.authorisation.messages import Register
from mcx.procedures.publication.messages import Publish, PublishRemoval, PublishSettings

ADDS = Adds(
    timers=["registration-expired"],
    signals=["authorised-at-home", "visitor-authorised"],
    commands={"authorise": "authorises at home", "log-off": "logs off"},
)


def concerned(ctx: Context[ServerRecord, object]) -> list[Binding]:
    cause, bindings = ctx.cause, ctx.record.bindings
    if isinstance(cause, Authorising | Timer):
        client_id = cause.client_id
        return [binding for binding in bindings if binding.device.client_id == client_id]
    found = [binding for binding in bindings if concerns(cause, binding)]
    if isinstance(cause, Deregister) and cause.contact:
        # A contact that is known to be one client's is not also that of a client whose contact is unknown.
        return [binding for binding in found if binding.device.contact] or found
    # A PUBLISH is about one publication (RFC 3903 6), so one that fits several clients names none.
    return [] if isinstance(cause, PublishSettings | PublishRemoval) and len(found) > 1 else found


def _count_of_others(ctx: Context[ServerRecord, object]) -> int:
    return len(ctx.record.bindings) - len(concerned(ctx))


def store(ctx: Context[ServerRecord, object], binding: Binding) -> None:
    """Bindings are kept in the order of their client IDs, so that equal records are written alike."""
    bindings, client_id = ctx.record.bindings, binding.device.client_id
    others = [held for held in bindings if held.device.client_id != client_id]
    others.insert(bisect_left(others, client_id, key=attrgetter("device.client_id")), binding)
    ctx.update(bindings=tuple(others))


def drop(ctx: Context[ServerRecord, object], bindings: list[Binding]) -> None:
    for binding in bindings:
        ctx.emit(StopTimer(Timer("registration-expired", binding.device.client_id)))
        if binding.publication:
            ctx.emit(StopTimer(Timer("publication-expired", binding.device.client_id)))
        announce_settings(ctx)
    gone = {binding.device.client_id for binding in bindings}
    ctx.update(bindings=tuple(held for held in ctx.record.bindings if held.device.client_id not in gone))


def announce_settings(ctx: Context[ServerRecord, object]) -> None:
    """Raise `settings-altered`, once in a step, if anyone has subscribed to hear of it."""
    if ctx.record.subscribers and Signal("settings-altered") not in ctx.signals:
        ctx.signal("settings-altered")


def _shared_ue(request: Registration) -> str | None:
    return request.registration_token if request.resource_share else None


@guard
def limit_is_reached(ctx: Context[ServerRecord, Authorising]) -> bool:
    """The user has as many clients authorised as they may (7.3.2 step 2a; 7.3.3 step 3a).

    That a profile's limit comes before the service configuration's is our decision, limit-source.
    """
    selected = ctx.cause.settings.profile_index if isinstance(ctx.cause, Publish) else None
    limit = ctx.env.limit(ctx.record.user_id, selected)
    if limit is None or len(ctx.record.bindings) < limit:
        return False
    return _count_of_others(ctx) >= limit or ctx.env.counts_bound_client()


@guard
def token_is_good(ctx: Context[ServerRecord, WithToken]) -> bool:
    """The access token is this system's, for this service, and in date (7.3.2 step 3; 7.3.3 step 4).

    The user's ID is the one in the token (7.3.2 step 2; 7.3.3 step 2).
    """
    return ctx.env.token_is_good(ctx.cause.token)


@guard
def user_may_be_served(ctx: Context[ServerRecord, Authorising]) -> bool:
    """The user is at home here, or is a visitor whose migration has been granted (10.6.3.3.1 step 13)."""
    return "granted" in ctx.tags_of("partner-server") or not ctx.env.is_visitor(ctx.record.user_id)


@guard
def migration_was_refused(ctx: Context[ServerRecord, Authorising]) -> bool:
    """The primary's last word on this visitor was `false`."""
    return "refused" in ctx.tags_of("partner-server")


@guard
def client_is_bound(ctx: Context[ServerRecord, Message | Timer]) -> bool:
    """The client that this event is about has a binding."""
    return bool(concerned(ctx))


@guard
def another_client_is_bound(ctx: Context[ServerRecord, Message | Timer]) -> bool:
    """The user has a binding on some other client (7.3.2 step 4a; 7.3.3 step 5b)."""
    return _count_of_others(ctx) > 0


@guard
def client_is_registered(ctx: Context[ServerRecord, Timer]) -> bool:
    """A REGISTER made this client's binding, so it does not hang on the publication."""
    return any(binding.registered for binding in concerned(ctx))


@answering(486, "limit-reached")
def refuse_at_limit(ctx: Context[ServerRecord, Authorising]) -> None:
    """Answer 486 with the service's warning for the limit (7.3.2 step 2a; 7.3.3 step 3a)."""


@action
def bind(ctx: Context[ServerRecord, Authorising]) -> None:
    """Bind the user and the client to the request's public identity (7.3.2 steps 1 and 4; 7.3.3 steps 1 and 5a)."""
    request = ctx.cause
    device = Device(request.client_id, request.public_id, ctx.sender, request.contact, request.csk)
    device = replace(device, aliases=aliases) if (aliases := getattr(request, "aliases", ())) else device
    binding = next(iter(concerned(ctx)), Binding(device))
    before = binding.device
    if isinstance(request, Publish) and before.public_id == device.public_id:
        device = replace(device, contact=before.contact or request.contact)
    # A client need not upload its key again.
    earlier = (one.csk for one in (before, *ctx.record.migrants) if one.client_id == device.client_id)
    store(ctx, replace(binding, device=replace(device, csk=request.csk or next(filter(None, earlier), None))))
    if before.public_id != device.public_id:
        announce_settings(ctx)
    if isinstance(request, Publish) and not binding.registered:
        # Our decision, binding-lifetime: such a binding does not outlast the client's registration.
        lapse = Timer("registration-expired", device.client_id)
        if request.registered_for is not None and request.contact == device.contact:
            ctx.emit(StartTimer(lapse, request.registered_for))
        elif before.public_id != device.public_id:
            ctx.emit(StopTimer(lapse))


@action
def bind_ue(ctx: Context[ServerRecord, Authorising]) -> None:
    """If the client registered with resource sharing, bind its UE too (7.3.2 step 5; 7.3.3 step 5c)."""
    request = ctx.cause
    ue = _shared_ue(request) if isinstance(request, Register) else ctx.env.registered_ue(request.public_id)
    for binding in concerned(ctx):
        store(ctx, replace(binding, ue=ue))


@action
def note_ue(ctx: Context[ServerRecord, Registration]) -> None:
    """Remember the UE behind this public identity, for a PUBLISH to come (7.3.3 step 5c)."""
    ctx.emit(NoteUe(ctx.cause.public_id, _shared_ue(ctx.cause)))


@action
def start_registration(ctx: Context[ServerRecord, Register]) -> None:
    """Let the binding last as long as the registration."""
    for binding in concerned(ctx):
        store(ctx, replace(binding, registered=True))
    ctx.emit(StartTimer(Timer("registration-expired", ctx.cause.client_id), ctx.cause.expires))


@action
def prolong_registration(ctx: Context[ServerRecord, PlainRegister]) -> None:
    """Give the bindings on this contact the new lifetime. A client that has moved is reached where it is now."""
    request = ctx.cause
    for binding in concerned(ctx):
        device = binding.device
        if request.client_id:
            moved = replace(device, contact=request.contact, hop=ctx.sender, aliases=request.aliases)
            store(ctx, replace(binding, device=moved))
        if binding.registered or device.contact or request.client_id:
            ctx.emit(StartTimer(Timer("registration-expired", device.client_id), request.expires))


@action
def indicate_multiple_devices(ctx: Context[ServerRecord, Authorising]) -> None:
    """Set `multiple-devices-ind` in the answer (7.3.2 step 6; 7.3.3 step 9a)."""
    ctx.answer_fields["multiple_devices"] = True


@action
@replies(200)
def accept_registration(ctx: Context[ServerRecord, Registration]) -> None:
    """Answer 200, with the lifetime that was asked for."""
    ctx.answer(200, expires=ctx.cause.expires)


@action
def announce_authorisation(ctx: Context[ServerRecord, Authorising]) -> None:
    """Tell the machine for the role that this server has towards the user: primary or partner."""
    visitor = ctx.env.is_visitor(ctx.record.user_id)
    ctx.signal("visitor-authorised" if visitor else "authorised-at-home")


@action
def unbind(ctx: Context[ServerRecord, Message | Timer]) -> None:
    """Drop the client's binding, with its settings and affiliations."""
    drop(ctx, concerned(ctx))


@action
def unbind_all(ctx: Context[ServerRecord, Signal]) -> None:
    """Drop every binding of the user."""
    drop(ctx, list(ctx.record.bindings))
