"""The REGISTER that asks for service. The other kinds of REGISTER are SIP's own."""

from mcx.identity import Identity
from mcx.messages.base import Authorising, Registration, Request
from mcx.wire.incoming import Incoming, reads


class Register(Registration, Authorising, frozen=True, kw_only=True):
    """A REGISTER for service authorisation (7.3.2)."""

    LABEL = "REGISTER with token"

    token: str
    client_id: Identity
    csk: str | None = None
    aliases: tuple[Identity, ...] = ()


@reads("REGISTER")
def read_register(request: Incoming) -> Request | None:
    return request.build(Register, **request.registration()) if request.has("X-access-token") else None
