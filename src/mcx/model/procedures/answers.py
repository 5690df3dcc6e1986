"""The plain answers, which any role may give."""

from mcx.messages.protocol import Message, Undecryptable
from mcx.model.context import Context, action, decided_action, guard
from mcx.model.records import Record


@guard
def request_is_publish(ctx: Context[Record, Undecryptable]) -> bool:
    """The request that cannot be read is a PUBLISH (7.3.3 step 2)."""
    return ctx.cause.method == "PUBLISH"


@decided_action("acknowledgement")
def acknowledge(ctx: Context[Record, Message]) -> None:
    """Answer 200."""
    ctx.answer(200)


@action
def refuse(ctx: Context[Record, Message]) -> None:
    """Answer 403."""
    ctx.answer(403)


@action
def refuse_authorisation(ctx: Context[Record, Message]) -> None:
    """Answer 403 with warning 101 (7.3.3 step 6)."""
    ctx.answer(403, "authorisation-failed")


@action
def refuse_undecryptable(ctx: Context[Record, Message]) -> None:
    """Answer 403 with warning 140 (7.3.3 step 3)."""
    ctx.answer(403, "cannot-decrypt")


@action
def refuse_invalid(ctx: Context[Record, Message]) -> None:
    """Answer 400."""
    ctx.answer(400)


@action
def refuse_unimplemented(ctx: Context[Record, Message]) -> None:
    """Answer 501."""
    ctx.answer(501)
