"""One node's keys: how it protects what it sends, and what it demands of what it gets.

The simulator, the live peers and the tester all use this, so they agree on which key serves which hop.
"""

import binascii
import time
from collections.abc import Callable, Iterable
from functools import cached_property

from msgspec.structs import replace

from mcx.catalog.services import SERVICES, ServiceName
from mcx.identity import Identity, identity
from mcx.lab.deployment import CLIENT, Lab
from mcx.messages.base import Invalid, Message, ProtectionFault, Undecryptable, WithToken
from mcx.security.claims import claimed_user
from mcx.security.keyring import Keyring
from mcx.security.keys import Key, Protection
from mcx.wire.interpreting import Addressed
from mcx.wire.reading import Reading


class NodeKeys:
    """`name` is a server, a gateway, or anything else for a client. So is each neighbour below."""

    def __init__(self, lab: Lab, name: str, clock: Callable[[], float] = time.time) -> None:
        self._lab, self._name, self._clock = lab, name, clock
        #: A client's CSKs, by its user's ID and the server's public service identity.
        self._csks: dict[tuple[Identity, Identity], Protection] = {}

    @cached_property
    def ring(self) -> Keyring:
        """What to read messages with."""
        return self._lab.keyring(self._name)

    def for_request(
        self, to: str, service: ServiceName, message: Message, user_id: Identity, csk: str | None = None
    ) -> Protection | None:
        """`user_id` is the user's ID in the server's system. A server gives the client's `csk`, if it has one."""
        lab = self._lab
        if key := self._key_in(csk) if csk else None:
            return Protection(key)
        if not lab.requires_protection(self._name, to):
            key = lab.key_between(self._name, to)
        elif lab.end(self._name) == CLIENT:
            return self._own_csk(user_id, lab.systems[lab.system_of(user_id)].identities[service], message)
        elif lab.end(to) == CLIENT:
            key = self.ring.csk_of(user_id)
        else:
            key = lab.server_key(self._name, to, service)
        return Protection(key) if key else None

    def for_answer(self, to: str, request: Reading) -> Protection | None:
        """An answer is protected as its request was."""
        key = request.protection.key or self._lab.key_between(self._name, to)
        return Protection(key) if key else None

    def admitted(self, request: Reading, sender: str) -> tuple[Addressed, ...]:
        """The request's messages, each with its client's key, or else what stands for them if this hop refuses it."""
        if request.protection.is_clear and not self._lab.protected:
            return request.messages
        if not request.sip or any(
            isinstance(message, Invalid | Undecryptable) for _, message in request.messages
        ):
            return request.messages
        if cause := self._fault(request, sender):
            refused = Undecryptable(method=request.sip.method, cause=cause)
            return tuple(dict.fromkeys((service, refused) for service, _ in request.messages))
        return tuple((service, _with_csk(request, service, message)) for service, message in request.messages)

    def recall(self, csks: Iterable[str]) -> bool:
        """Open these uploads again, as a server must after a restart. True if any gives a key."""
        return any([self._key_in(csk) for csk in csks])  # noqa: C419

    def adopt(self, download: Reading) -> None:
        """For a client: use the key that its server has sent from now on (7.2.5)."""
        for upload in download.protection.uploads:
            if upload.key and upload.initiator and upload.responder:
                self._csks[identity(upload.responder), identity(upload.initiator)] = Protection(upload.key)

    def _key_in(self, csk: str) -> Key | None:
        return self.ring.learn(binascii.a2b_base64(csk)).key

    def _own_csk(self, user_id: Identity, server: Identity, message: Message) -> Protection:
        uploads = isinstance(message, WithToken | Undecryptable)
        own = self._csks.get((user_id, server))
        if own is None or (uploads and own.upload is None):
            own = self._csks[user_id, server] = self.ring.new_upload(user_id, server, self._clock())
        return own if uploads else replace(own, upload=None)

    def _fault(self, request: Reading, sender: str) -> ProtectionFault | None:
        lab, found = self._lab, request.protection
        is_between_servers = CLIENT not in (lab.end(self._name), lab.end(sender))
        if lab.requires_protection(self._name, sender) and (request.bodies or request.settings):
            if found.exposed or found.unsigned:
                return "clear" if found.exposed else "unsigned"
            # A key that this node shares with someone else proves nothing about this sender.
            if is_between_servers and found.key not in [
                lab.server_key(sender, self._name, s) for s in SERVICES
            ]:
                return "no-key"
        for service, message in () if is_between_servers else request.messages:
            key, user_id = _key_for(request, service), _user_of(service, message)
            if key and key.user and user_id and identity(key.user) != user_id:
                return "bad-upload"
        return None


def _key_for(request: Reading, service: ServiceName | None) -> Key | None:
    """In a REGISTER that services share, each may have a key of its own."""
    return next(
        (body.key for body in request.bodies if body.service == service and body.key), request.protection.key
    )


def _user_of(service: ServiceName | None, message: Message) -> Identity | None:
    if service and isinstance(message, WithToken):
        return claimed_user(message.token, service)
    return getattr(message, "user_id", None)


def _with_csk(request: Reading, service: ServiceName | None, message: Message) -> Message:
    key = _key_for(request, service)
    for upload in request.protection.uploads if isinstance(message, WithToken) else ():
        if key and upload.key == key:
            return replace(message, csk=binascii.b2a_base64(upload.data, newline=False).decode())
    return message
