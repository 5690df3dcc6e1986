"""`mcx.Builder`: writes each message of the procedures, as the reference roles write it."""

import secrets
import uuid
from collections.abc import Mapping
from itertools import count
from typing import Any, TypeVar, get_args

from msgspec import ValidationError, convert, structs
from msgspec.structs import replace

from mcx.api.arguments import Content, content_of
from mcx.catalog.services import EDITIONS, SERVICES, Edition, ServiceName
from mcx.errors import InputError, one_of
from mcx.identity import host_of, identity
from mcx.lab.deployment import Transport
from mcx.messages import base
from mcx.messages.base import DEFAULT_EXPIRES, FOR_EVER, REQUESTS, AnswerMode, Message, Settings
from mcx.registry import BUILTIN
from mcx.sip.message import parse_sip
from mcx.sip.values import DEFAULT_PORT, host_port
from mcx.wire.reading import read
from mcx.wire.writing import Envelope, wrap_register, write_request, write_response

M = TypeVar("M", bound=Message)


class Builder:
    """Writes what one `sender` sends to one `recipient`. Each call gives the bytes of a new SIP message.

    Both are URIs: a client's public identity, or a server's public service identity. `address` goes in the Via and
    the Contact. With `asserted`, the sender is in P-Asserted-Identity, as behind a SIP core.
    """

    def __init__(
        self,
        sender: str,
        recipient: str,
        *,
        address: tuple[str, int] = ("127.0.0.1", DEFAULT_PORT),
        transport: Transport = "udp",
        client_id: str | None = None,
        asserted: bool = True,
        service: ServiceName = "mcptt",
        edition: Edition = "cr",
    ) -> None:
        if not (domain := host_of(recipient)):
            raise InputError(f"the recipient {recipient!r} must be a SIP URI, such as sip:mcptt@a.example")
        self._sender, self._recipient, self._domain = identity(sender), recipient, domain
        self._client_id = identity(client_id or uuid.uuid5(uuid.NAMESPACE_URL, sender).urn)
        self._via = f"SIP/2.0/{one_of('transport', transport, ('udp', 'tcp')).upper()} {host_port(*address)}"
        self._asserted = asserted
        BUILTIN.load("messages")
        self._service: ServiceName = one_of("service", service, SERVICES)
        self._edition: Edition = one_of("edition", edition, EDITIONS)
        # A client's REGISTERs share a Call-ID, and count upwards (RFC 3261 10.2).
        self._registrations, self._numbers = secrets.token_hex(12), count(1)

    def register(self, token: str, *, expires: int = DEFAULT_EXPIRES) -> bytes:
        """A REGISTER for service authorisation."""
        return self._write("register", token=token, expires=expires)

    def migration_register(
        self,
        token: str,
        primary_id: str,
        partner_id: str,
        *,
        profile_index: int = 1,
        expires: int = DEFAULT_EXPIRES,
    ) -> bytes:
        """A REGISTER that asks a partner to let the user migrate. The token is the partner's."""
        return self._write(
            "migration-register",
            token=token,
            primary_id=primary_id,
            partner_id=partner_id,
            profile_index=profile_index,
            expires=expires,
        )

    def deregister(self) -> bytes:
        """A REGISTER that ends this client's registration."""
        return self._write("deregister", contact=self._envelope().contact, client_id=None)

    def third_party_register(self, register: Content) -> bytes:
        """A client's REGISTER, wrapped as the SIP core that is the sender would."""
        return wrap_register(content_of(register), self._envelope())

    def publish(
        self,
        token: str,
        *,
        answer_mode: AnswerMode | None = None,
        profile_index: int | None = None,
        multiplex_support: bool | None = None,
        expires: int = FOR_EVER,
        if_match: str | None = None,
    ) -> bytes:
        """A PUBLISH for service authorisation, with the client's settings."""
        settings = _settings(answer_mode, profile_index, multiplex_support)
        return self._write("publish", token=token, settings=settings, expires=expires, if_match=if_match)

    def publish_settings(
        self,
        user_id: str,
        *,
        answer_mode: AnswerMode | None = None,
        profile_index: int | None = None,
        multiplex_support: bool | None = None,
        expires: int = FOR_EVER,
        if_match: str | None = None,
    ) -> bytes:
        """A PUBLISH with settings and no token, from a client that is authorised."""
        settings = _settings(answer_mode, profile_index, multiplex_support)
        return self._write(
            "publish-settings", user_id=user_id, settings=settings, expires=expires, if_match=if_match
        )

    def refresh(self, entity_tag: str, *, expires: int = FOR_EVER) -> bytes:
        """A PUBLISH that prolongs a publication. `entity_tag` is the SIP-ETag of the last answer."""
        return self._write("publish-refresh", if_match=entity_tag, expires=expires)

    def log_off(self, entity_tag: str) -> bytes:
        return self._write("publish-removal", if_match=entity_tag, client_id=None)

    def subscribe(self, user_id: str, *, expires: int = FOR_EVER) -> bytes:
        """A SUBSCRIBE for the settings of the user's clients. With `expires=0` it fetches them once."""
        return self._write("subscribe", user_id=user_id, expires=expires)

    def resubscribe(self, notify: Content, *, expires: int = FOR_EVER) -> bytes:
        """A SUBSCRIBE in the dialog of a NOTIFY that has come. With `expires=0` it ends the subscription."""
        dialog = self._next_in(_message_in(notify, base.Notification).dialog)
        return self._write("resubscribe", expires=expires, dialog=dialog)

    def notify(
        self,
        subscribe: Content,
        clients: Mapping[str, tuple[AnswerMode | None, int | None]],
        *,
        expires: int = DEFAULT_EXPIRES,
    ) -> bytes:
        """A NOTIFY for a SUBSCRIBE that has come, with the answer mode and profile index of each client ID."""
        dialog = self._next_in(_message_in(subscribe, base.Subscription).dialog)
        listed = tuple(base.ClientSettings(identity(name), _settings(*own)) for name, own in clients.items())
        ended = None if expires else "timeout"
        return self._write(
            "settings-notification", clients=listed, expires=expires or None, ended=ended, dialog=dialog
        )

    def migration_request(self, primary_id: str, partner_id: str, *, profile_index: int = 1) -> bytes:
        """The MESSAGE in which a partner asks the primary."""
        return self._write(
            "migration-request", primary_id=primary_id, partner_id=partner_id, profile_index=profile_index
        )

    def migration_response(self, primary_id: str, partner_id: str, *, granted: bool) -> bytes:
        """The MESSAGE with the primary's verdict."""
        return self._write(
            "migration-response", primary_id=primary_id, partner_id=partner_id, granted=granted
        )

    def notify_request(self, primary_id: str, partner_id: str) -> bytes:
        """The MESSAGE in which a partner says that it serves the user. Only the `published` edition has it."""
        if self._edition != "published":
            raise InputError('only the published edition has a notify request; give edition="published"')
        return self._write("notify-request", primary_id=primary_id, partner_id=partner_id)

    def deauthorisation(self, primary_id: str, partner_id: str) -> bytes:
        """The MESSAGE that ends a migration, from the primary to the partner or from the partner to the client."""
        return self._write("deauthorisation", primary_id=primary_id, partner_id=partner_id)

    def request(self, event: str, **fields: Any) -> bytes:
        """Any built-in procedure's request, by its event. A nested value is given as JSON would have it."""
        kind = REQUESTS[one_of("request", event, REQUESTS)]
        try:
            return self._write(event, **structs.asdict(convert(self._own_fields(kind) | fields, kind)))
        except ValidationError as error:
            raise InputError(f"{event}: {error}") from None

    def answer(
        self,
        request: Content,
        status: int = 200,
        *,
        warning: int | None = None,
        entity_tag: str | None = None,
        expires: int | None = None,
        multiple_devices: bool = False,
    ) -> bytes:
        """The final response to a request. `warning` is a code such as 101, whose text is added."""
        if not 200 <= status <= 699:
            raise InputError(f"a final status is from 200 to 699, not {status}")
        answer = base.Answer(
            status=status,
            warning=warning,
            entity_tag=entity_tag,
            expires=expires,
            multiple_devices=multiple_devices,
        )
        host, tag = host_of(self._sender) or self._domain, secrets.token_hex(6)
        return write_response(
            parse_sip(content_of(request)), [(self._service, answer)], host, tag, self._edition
        )

    def _next_in(self, dialog: base.Dialog | None) -> base.Dialog | None:
        return dialog and replace(dialog, cseq=next(self._numbers))

    def _envelope(self) -> Envelope:
        branch, call_id, tag = (secrets.token_hex(12) for _ in range(3))
        to, asserted = self._recipient, self._sender if self._asserted else None
        return Envelope(to, self._sender, to, self._via, f"z9hG4bK{branch}", call_id, tag, asserted=asserted)

    def _own_fields(self, kind: type[base.Request]) -> dict[str, Any]:
        own = {"public_id": self._sender, "client_id": self._client_id}
        return {name: value for name, value in own.items() if name in kind.__struct_fields__}

    def _write(self, event: str, **fields: Any) -> bytes:
        """A field that is an ID is put in its canonical spelling. The sender's own need not be given."""
        kind = REQUESTS[event]
        ids = {name: value and identity(value) for name, value in fields.items() if name.endswith("_id")}
        given: dict[str, Any] = self._own_fields(kind) | fields | ids
        message = kind(**given)
        envelope = self._envelope()
        if kind.METHOD == "REGISTER":
            envelope = replace(envelope, uri=f"sip:{self._domain}", call_id=self._registrations)
        if not getattr(message, "dialog", None):
            envelope = replace(envelope, cseq=next(self._numbers))
        written = write_request([(self._service, message)], envelope, self._edition)
        # The validator knows what each argument may be, and names the clause.
        for finding in read(written).findings:
            if finding.severity == "error":
                raise InputError(finding.message)
        return written


def _settings(
    answer_mode: AnswerMode | None, profile_index: int | None, multiplexes: bool | None = None
) -> Settings:
    return Settings(
        answer_mode and one_of("answer mode", answer_mode, get_args(AnswerMode)), profile_index, multiplexes
    )


def _message_in(request: Content, kind: type[M]) -> M:
    reading = read(content_of(request))
    for _, message in reading.messages:
        if isinstance(message, kind):
            return message
    causes = "".join(f": {finding.message}" for finding in reading.findings[:1])
    raise InputError(f"this is not a request of the settings subscription{causes}")
