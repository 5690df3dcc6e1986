"""The four kinds of PUBLISH for the event package poc-settings (7.3.3 to 7.3.5, RFC 3903 4.1)."""

from msgspec.structs import replace

from mcx.catalog.services import ServiceName
from mcx.identity import Identity
from mcx.messages.base import FOR_EVER, Authorising, BodyPart, EventPackage, Publishing, Request, Settings
from mcx.security.claims import claimed_user
from mcx.sip.faults import rfc_finding
from mcx.wire.bodies import SETTINGS_TYPE
from mcx.wire.incoming import Incoming, reads
from mcx.wire.xml.settings import write_settings

POC_SETTINGS = EventPackage("poc-settings", SETTINGS_TYPE)
_TOKEN = "X-access-token"


class Publish(Publishing, Authorising, frozen=True, kw_only=True):
    """A PUBLISH for service authorisation and service settings (7.3.3)."""

    LABEL = "PUBLISH with token"
    PACKAGE = POC_SETTINGS

    token: str
    client_id: Identity
    settings: Settings = Settings()
    expires: int = FOR_EVER
    if_match: str | None = None
    #: Set by a registrar that can tell which of its contacts is this client's.
    contact: str | None = None
    csk: str | None = None
    aliases: tuple[Identity, ...] = ()
    #: Set by a registrar: how many seconds the client's registration has left, if it has one.
    registered_for: float | None = None

    def bodies(self, service: ServiceName) -> list[BodyPart]:
        return [(SETTINGS_TYPE, write_settings(self.client_id, self.settings))]


class PublishSettings(Publishing, frozen=True, kw_only=True):
    """A PUBLISH with settings but no token (7.3.4)."""

    LABEL = "PUBLISH settings"
    PACKAGE = POC_SETTINGS

    user_id: Identity | None = None
    client_id: Identity | None = None
    settings: Settings = Settings()
    expires: int = FOR_EVER
    if_match: str | None = None

    def owner(self) -> Identity | None:
        return self.user_id

    def bodies(self, service: ServiceName) -> list[BodyPart]:
        return [(SETTINGS_TYPE, write_settings(self.client_id or self.public_id, self.settings))]


class PublishRefresh(Publishing, frozen=True, kw_only=True):
    """A PUBLISH with no body, which only prolongs a publication (RFC 3903 4.3)."""

    LABEL = "PUBLISH refresh"
    PACKAGE = POC_SETTINGS

    if_match: str
    expires: int = FOR_EVER


class PublishRemoval(Publishing, frozen=True, kw_only=True):
    """A PUBLISH with `Expires: 0`: the client logs off (7.3.5). It has an entity tag, a body or both."""

    LABEL = "PUBLISH, expires 0"
    PACKAGE = POC_SETTINGS
    UNBINDS = True

    if_match: str | None = None
    user_id: Identity | None = None
    client_id: Identity | None = None

    def owner(self) -> Identity | None:
        return self.user_id


@reads("PUBLISH", POC_SETTINGS)
def read_publish(request: Incoming) -> Request:
    sip, settings, expires = request.sip, request.bodies.settings, request.lifetime
    if_match = sip.header("sip-if-match")
    common = {"public_id": request.public_id, "if_match": if_match}
    has_body = bool(sip.body) and not request.bodies.are_ignored
    if not has_body and if_match is None:
        problem = "this PUBLISH has neither a body nor SIP-If-Match; it needs one of them"
        return request.refuse([rfc_finding("publish-empty", "RFC 3903 6", problem, sip.line)])
    if expires == 0:
        return _with_token_user(request.build(PublishRemoval, **common), request)
    if not has_body:
        return request.build(PublishRefresh, **common, expires=expires)
    kind = Publish if request.has(_TOKEN) else PublishSettings
    if settings is None:
        return request.refuse_for_lack(kind, f"{SETTINGS_TYPE} body")
    return request.build(kind, **common, expires=expires, settings=settings)


def _with_token_user(message: Request, request: Incoming) -> Request:
    """A log-off may repeat the body that authorised, in which only the token names the user."""
    if isinstance(message, PublishRemoval) and not message.user_id and (body := request.info):
        return replace(message, user_id=claimed_user(str(body.info.get(_TOKEN) or ""), body.service))
    return message
