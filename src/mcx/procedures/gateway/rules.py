"""The gateway's guards and actions. It passes on any `Crossing` that its table lists."""

from mcx.messages.base import STATUS_HEADERS, Answer, Crossing
from mcx.model.context import RECEIVED, Context, action, answering, guard, replies, sends
from mcx.model.events import Answered, Reply
from mcx.model.records import GatewayRecord, gateway_of, server_of
from mcx.model.routing import systems


def _forward(ctx: Context[GatewayRecord, Crossing], to: str) -> None:
    _, destination = systems(ctx.cause, ctx.env)
    own_identity = f"sip:{gateway_of(ctx.place.system)}"
    ctx.send(to, ctx.cause.relayed(), ctx.env.service_identity(destination), own_identity, ctx.transaction)
    ctx.update(waiting=tuple(sorted((*ctx.record.waiting, ctx.transaction))))


def _pass_back(ctx: Context[GatewayRecord, Answered], answer: Answer) -> None:
    transaction = ctx.cause.send.ref or ""
    ctx.emit(Reply(transaction, answer))
    ctx.update(waiting=tuple(other for other in ctx.record.waiting if other != transaction))


def _status_to_pass(answer: Answer) -> int:
    if answer.status == 408:
        return 504  # RFC 4320 4.2
    names = STATUS_HEADERS.get(answer.status)
    is_incomplete = names is not None and not any(name in names for name, _ in answer.headers)
    # A 503 would say that this gateway serves nobody (RFC 3261 16.7), and a redirection would show the topology.
    return 500 if is_incomplete or answer.status == 503 or 300 <= answer.status < 400 else answer.status


@guard
def request_is_leaving(ctx: Context[GatewayRecord, Crossing]) -> bool:
    """The request comes from this system's server, speaks for this system, and is for another."""
    origin, destination = systems(ctx.cause, ctx.env)
    return ctx.sender == server_of(origin) and origin == ctx.place.system != destination


@guard
def request_is_entering(ctx: Context[GatewayRecord, Crossing]) -> bool:
    """The request comes from the gateway of the other system that it speaks for, and is for this one."""
    origin, destination = systems(ctx.cause, ctx.env)
    return ctx.sender == gateway_of(origin) and origin != ctx.place.system == destination


@guard
def policy_allows(ctx: Context[GatewayRecord, Crossing]) -> bool:
    """Local policy allows traffic with the other system."""
    origin, destination = systems(ctx.cause, ctx.env)
    return ctx.env.interconnects(destination if origin == ctx.place.system else origin)


@guard
def others_are_waiting(ctx: Context[GatewayRecord, Answered]) -> bool:
    """Another request for this user still has no answer."""
    return any(transaction != ctx.cause.send.ref for transaction in ctx.record.waiting)


@action
@sends(RECEIVED)
def forward_out(ctx: Context[GatewayRecord, Crossing]) -> None:
    """Send the request to the other system's gateway, under this gateway's own identity.

    That hides the topology (10.6.3.3.1 step 9; 10.6.3.3.2.1 step 2).
    """
    _, destination = systems(ctx.cause, ctx.env)
    _forward(ctx, gateway_of(destination))


@action
@sends(RECEIVED)
def forward_in(ctx: Context[GatewayRecord, Crossing]) -> None:
    """Send the request to this system's server (10.6.3.3.1 step 10; 10.6.3.3.2.1 step 3)."""
    _forward(ctx, server_of(ctx.place.system))


@answering(403, "exit-refused")
def refuse_exit(ctx: Context[GatewayRecord, Crossing]) -> None:
    """Answer 403 with warning 179."""


@answering(403, "entry-refused")
def refuse_entry(ctx: Context[GatewayRecord, Crossing]) -> None:
    """Answer 403 with warning 180."""


@action
@replies(None)
def pass_answer_back(ctx: Context[GatewayRecord, Answered]) -> None:
    """Give the sender the next hop's status and warnings, with the headers that the status needs."""
    answer = ctx.cause.answer or Answer(status=504)
    passed = Answer(
        status=_status_to_pass(answer),
        warning=answer.warning,
        entity_tag=answer.entity_tag,
        expires=answer.expires if answer.status == 423 or ctx.cause.send.message.PACKAGE else None,
        other_warnings=answer.other_warnings,
        headers=answer.headers,
    )
    _pass_back(ctx, passed)


@action
@replies(504)
def report_timeout(ctx: Context[GatewayRecord, Answered]) -> None:
    """Answer the sender with 504."""
    _pass_back(ctx, Answer(status=504))
