"""How a request finds its way between two systems."""

from mcx.identity import Identity
from mcx.messages.base import Crossing as Crossing
from mcx.model.context import Context, guard
from mcx.model.environment import Environment
from mcx.model.records import Place, ServerRecord, gateway_of, server_of


def ends(message: Crossing) -> tuple[Identity, Identity]:
    return message.ends()


def systems(message: Crossing, env: Environment) -> tuple[str, str]:
    """The system that sends this message, and the one that it is for."""
    origin, destination = message.ends()
    return env.system_of(origin), env.system_of(destination)


def neighbour(place: Place, system: str) -> str:
    """The node through which a server deals with another system."""
    return gateway_of(place.system) if place.gateways else server_of(system)


def send_across(ctx: Context[ServerRecord, object], message: Crossing, ref: str | None = None) -> None:
    _, system = systems(message, ctx.env)
    own_identity = ctx.env.service_identity(ctx.place.system)
    ctx.send(neighbour(ctx.place, system), message, ctx.env.service_identity(system), own_identity, ref)


@guard
def sender_is_trusted(ctx: Context[ServerRecord, Crossing]) -> bool:
    """The request came from this server's gateway or, with no gateways, from the server that its IDs name."""
    origin, _ = systems(ctx.cause, ctx.env)
    return ctx.sender == neighbour(ctx.place, origin)
