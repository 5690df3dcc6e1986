from mcx.extension import Adds, action, guard, sends, server_of

from .messages import StatusReport

ADDS = Adds(machines=["status"], commands={"go-busy": "is busy"})


@guard
def reporter_is_bound(ctx):
    """The user is bound to the public identity that the report comes from."""
    return any(binding.device.public_id == ctx.cause.public_id for binding in ctx.record.bindings)


@guard
def says_busy(ctx):
    """The body says busy."""
    return ctx.cause.status == "busy"


@action
@sends("status-report")
def send_status(ctx):
    """Tell the primary system's server that the user is busy."""
    client, system = ctx.record, ctx.place.system
    report = StatusReport(public_id=client.public_id, user_id=client.user_id, status="busy")
    ctx.send(server_of(system), report, ctx.env.service_identity(system), client.public_id)
