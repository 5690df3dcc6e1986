"""The client (7.2): it asks one system at a time to serve its user."""

from itertools import count
from typing import Any

from mcx.identity import Identity
from mcx.messages.base import Deregister, PlainRegister, Request
from mcx.model.context import Context, action, guard, sends
from mcx.model.events import Answered, Command
from mcx.model.records import ClientRecord, server_of
from mcx.procedures.authorisation.messages import Register

#: The lifetime that an IMS client asks for in a REGISTER.
REGISTRATION_SECONDS = 600_000
#: The profile that a client names if its user selects none, and none is pre-selected or it is migrating.
FIRST_PROFILE = 1


def system_asked(ctx: Context[ClientRecord, object]) -> str:
    return ctx.record.system or ctx.place.system


def local_id(ctx: Context[ClientRecord, object]) -> Identity:
    return ctx.env.id_in(ctx.record.user_id, system_asked(ctx))


def local_public_id(ctx: Context[ClientRecord, object]) -> Identity:
    """A visitor uses a SIP identity of the partner system (TS 23.280 10.1.6.2)."""
    return ctx.env.public_id_in(ctx.record.public_id, system_asked(ctx))


def credentials(ctx: Context[ClientRecord, object]) -> dict[str, Any]:
    """The fields of any request that shows a token, for the system that the client is asking."""
    token = ctx.env.token_for(local_id(ctx))
    return {"public_id": local_public_id(ctx), "token": token, "client_id": ctx.record.client_id}


def ask(ctx: Context[ClientRecord, object], request: Request) -> None:
    record, system = ctx.record, system_asked(ctx)
    # Numbers are used again once answered, which keeps the number of states finite.
    ref = next(ref for ref in map(str, count(1)) if ref not in record.unanswered)
    is_publish = request.METHOD == "PUBLISH"
    uri = ctx.env.service_identity(system) if is_publish else f"sip:{system}"
    ctx.send(server_of(system), request, uri, local_public_id(ctx), ref)
    ctx.update(awaited=ref, unanswered=tuple(sorted((*record.unanswered, ref))))


@guard
def client_uses_publish(ctx: Context[ClientRecord, object]) -> bool:
    """This client authorises by PUBLISH and not by REGISTER."""
    return ctx.record.method == "publish"


@guard
def answer_is_awaited(ctx: Context[ClientRecord, Answered]) -> bool:
    """The answer is to the client's latest request."""
    return ctx.cause.send.ref == ctx.record.awaited


@guard
def client_has_only_registered(ctx: Context[ClientRecord, Answered]) -> bool:
    """The request was a REGISTER with no token."""
    return isinstance(ctx.cause.send.message, PlainRegister)


@action
@sends("plain-register")
def send_plain_register(ctx: Context[ClientRecord, Command]) -> None:
    """Send a REGISTER with the service's feature tags, and no body."""
    ask(
        ctx,
        PlainRegister(
            public_id=local_public_id(ctx), contact=ctx.record.contact, expires=REGISTRATION_SECONDS
        ),
    )


@action
def turn_to_primary(ctx: Context[ClientRecord, Command]) -> None:
    """From now on, deal with the user's primary system."""
    ctx.update(system=ctx.place.system, profile_index=ctx.cause.profile_index, entity_tag=None)


@action
@sends("register")
def send_register(ctx: Context[ClientRecord, object]) -> None:
    """Send a REGISTER with that system's access token and the client ID."""
    ask(ctx, Register(**credentials(ctx), contact=ctx.record.contact, expires=REGISTRATION_SECONDS))


@action
@sends("deregister")
def send_deregister(ctx: Context[ClientRecord, Command]) -> None:
    """Send a REGISTER with a lifetime of 0."""
    ask(ctx, Deregister(public_id=local_public_id(ctx), contact=ctx.record.contact))


@action
def close_request(ctx: Context[ClientRecord, Answered]) -> None:
    """Note that the request has ended."""
    record, ref = ctx.record, ctx.cause.send.ref
    unanswered = tuple(other for other in record.unanswered if other != ref)
    ctx.update(unanswered=unanswered, awaited=None if record.awaited == ref else record.awaited)


@action
def leave_system(ctx: Context[ClientRecord, object]) -> None:
    """Count on no system any more."""
    ctx.update(system=None, profile_index=None, entity_tag=None, awaited=None)
