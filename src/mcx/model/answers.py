"""The plain answers, which any role may give."""

from mcx.messages.base import Message
from mcx.model.context import Context, answering, decided_action, replies
from mcx.model.records import Record


@decided_action("acknowledgement")
@replies(200)
def acknowledge(ctx: Context[Record, Message]) -> None:
    """Answer 200."""
    ctx.answer(200)


@answering(403)
def refuse(ctx: Context[Record, Message]) -> None:
    """Answer 403."""


@answering(403, "authorisation-failed")
def refuse_authorisation(ctx: Context[Record, Message]) -> None:
    """Answer 403 with warning 101 (7.3.3 step 6)."""


@answering(400)
def refuse_invalid(ctx: Context[Record, Message]) -> None:
    """Answer 400."""


@answering(501)
def refuse_unimplemented(ctx: Context[Record, Message]) -> None:
    """Answer 501."""
