from mcx.messages.protocol import MigrationResponse
from mcx.model.context import Context, guard
from mcx.model.events import Answered
from mcx.model.records import ServerRecord


@guard
def current_grant_failed(ctx: Context[ServerRecord, Answered]) -> bool:
    """The MESSAGE that failed is a grant for the partner on record."""
    message, mapping = ctx.cause.send.message, ctx.record.mapping
    is_grant = isinstance(message, MigrationResponse) and message.granted
    return is_grant and mapping is not None and message.partner_id == mapping.partner_id
