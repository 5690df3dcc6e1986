"""Which check a request has failed, and how that is answered."""

from mcx.identity import identity
from mcx.messages.base import KeyDownload, Message, Undecryptable
from mcx.model.context import Context, answering, guard
from mcx.model.records import ClientRecord, Record


@guard
def request_is_publish(ctx: Context[Record, Undecryptable]) -> bool:
    """The request that cannot be read is a PUBLISH (7.3.3 step 2)."""
    return ctx.cause.method == "PUBLISH"


@guard
def integrity_fails(ctx: Context[Record, Undecryptable]) -> bool:
    """A digest or a signature is wrong, or a body that must be signed is not."""
    return ctx.cause.cause in ("bad-signature", "unsigned")


@guard
def protection_is_missing(ctx: Context[Record, Undecryptable]) -> bool:
    """The hop requires protection, and the request has a body that is not signed or an ID that is in clear."""
    return ctx.cause.cause in ("unsigned", "clear")


@guard
def key_transport_fails(ctx: Context[Record, Undecryptable]) -> bool:
    """The MIKEY-SAKKE message is malformed, wrongly signed, another user's, or cannot be opened."""
    return ctx.cause.cause == "bad-upload"


@guard
def key_is_from_own_server(ctx: Context[ClientRecord, KeyDownload]) -> bool:
    """The new key is signed by the public service identity of the system that serves the client."""
    system = ctx.record.system
    return system is not None and ctx.cause.signer == identity(ctx.env.service_identity(system))


@answering(403, "cannot-decrypt")
def refuse_undecryptable(ctx: Context[Record, Message]) -> None:
    """Answer 403 with warning 140 (7.3.3 step 3)."""


@answering(403, "integrity-failed")
def refuse_signature(ctx: Context[Record, Undecryptable]) -> None:
    """Answer 403 with warning 139."""


@answering(488, "mikey-failed")
def refuse_key(ctx: Context[ClientRecord, Undecryptable | KeyDownload]) -> None:
    """Answer 488 with warning 136."""
