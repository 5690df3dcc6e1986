"""A guard for the other reading of the limit."""

from mcx.judge.alternatives import alternative_guard
from mcx.messages.base import Authorising
from mcx.model.context import Context
from mcx.model.inquiry import assuming
from mcx.model.records import ServerRecord
from mcx.procedures.authorisation.rules import limit_is_reached


@alternative_guard
def bindings_fill_limit(ctx: Context[ServerRecord, Authorising]) -> bool:
    """The user has as many bindings as they may, counting this client's own."""
    env = ctx.env
    ctx.env = assuming(env, {"counts-bound-client": True})
    try:
        return limit_is_reached(ctx)
    finally:
        ctx.env = env
