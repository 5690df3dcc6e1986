"""Puts a peer's own requests on the wire, with what the lab says of the neighbour."""

import asyncio
from collections.abc import Sequence

from msgspec.structs import replace

from mcx.catalog.services import ServiceName
from mcx.errors import InputError
from mcx.lab.hops import Hop, shown
from mcx.live.endpoint import Finish, SipEndpoint
from mcx.live.log import Log
from mcx.live.shared import Shared
from mcx.model.events import Send
from mcx.security.keys import Protection
from mcx.sip.digest import CHALLENGES, Credentials, authorised
from mcx.sip.editing import with_headers
from mcx.sip.message import SipMessage, parse_sip
from mcx.sip.values import parse_number
from mcx.wire.writing import write_request

#: A gateway passes a challenge back, so it passes the answer to one on (RFC 3261 22.3).
_PASSED_ON = ("Authorization", "Proxy-Authorization")


class Requester:
    def __init__(self, endpoint: SipEndpoint, shared: Shared, log: Log) -> None:
        self._endpoint, self._shared, self._log = endpoint, shared, log
        self._loop = asyncio.get_running_loop()

    def send(
        self,
        service: ServiceName,
        send: Send,
        protection: Protection | None,
        relayed: SipMessage | None,
        seconds: float,
        finish: Finish,
    ) -> None:
        """`relayed` is the request that a gateway passes on. `finish` is never called from within this call."""
        place = self._shared.lab.endpoints.get(send.to)
        try:
            if (to := self._shared.directory.hop(send.to)) is None:
                raise InputError("the lab has no such node")
            envelope = self._endpoint.envelope(to, send.uri, send.identity)
            if relayed and (hops := parse_number(relayed.header("max-forwards"))):
                envelope = replace(envelope, max_forwards=hops - 1)
            data = write_request([(service, send.message)], envelope, self._shared.edition, protection)
        except InputError as error:
            self._log.note(f"nothing can be sent to {shown(send.to)}: {error}")
            self._loop.call_soon(finish, None)
            return
        fields = relayed.fields if relayed else {}
        headers = [(name, value) for name in _PASSED_ON for value in fields.get(name.lower(), ())]
        data = with_headers(data, [*headers, *(place.headers if place else ())])
        self._log.left(send.to, send.message, send.message.method)
        self._request(to, data, place.credentials if place else (), self._loop.time() + seconds, finish)

    def _request(
        self, to: Hop, data: bytes, known: Sequence[Credentials], until: float, finish: Finish
    ) -> None:
        """Send a request, and send it again with credentials if it is challenged."""
        name = to.node or shown(str(to))

        def take(response: SipMessage | None) -> None:
            if transaction.failure:
                self._log.note(f"{name} cannot be reached: {transaction.failure}")
            if response and response.status in CHALLENGES:
                try:
                    again = authorised(parse_sip(data), response, known)
                except InputError as error:
                    self._log.note(f"at {name}, {error}")
                else:
                    return self._request(to, again, known, until, finish)
            return finish(response)

        transaction = self._endpoint.request(to, data, take, until - self._loop.time())
