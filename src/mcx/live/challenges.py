"""Challenges clients for Digest credentials (RFC 3261 22.2, RFC 8760), so that a client can be tried against that."""

import hmac
import re
import secrets
import time
from collections.abc import Sequence
from typing import NamedTuple

from mcx.identity import same_uri
from mcx.sip.digest import (
    Algorithm,
    Credentials,
    Fields,
    algorithm_of,
    credentials_for,
    read_fields,
    response_to,
    sender_of,
)
from mcx.sip.faults import quote
from mcx.sip.message import SipMessage
from mcx.sip.values import quoted

#: RFC 3261 22.1 forbids challenging the first two, and the third is how others see that a node is up.
_UNCHALLENGED = ("ACK", "CANCEL", "OPTIONS")
_NEEDED = ("username", "nonce", "uri", "response", "qop", "nc", "cnonce")
_NONCE_SECONDS = 300
_MOST_NONCES = 100_000
_STALE = "its nonce is stale"


class Challenge(NamedTuple):
    """Why a request gets a 401, and that response's headers."""

    cause: str
    headers: list[tuple[str, str]]


class Challenger:
    """A nonce carries its own time and proof, so nothing is remembered of a sender who has no password."""

    def __init__(self, realm: str, algorithms: Sequence[Algorithm], known: Sequence[Credentials]) -> None:
        self._realm, self._algorithms, self._known = realm, algorithms, known
        self._secret = secrets.token_bytes(16)
        #: The highest count with which each nonce was used, in the order of first use.
        self._counts: dict[str, int] = {}
        #: A nonce from before this time is stale, since its count may have been forgotten.
        self._oldest = 0
        self._newest = 0

    def challenge(self, request: SipMessage) -> Challenge | None:
        """None if the request may go on, as any may if there is no algorithm."""
        if not self._algorithms or request.method in _UNCHALLENGED or not (cause := self._fault(request)):
            return None
        # A coarse clock would give two clients one nonce.
        self._newest = max(self._newest + 1, time.monotonic_ns())
        nonce = self._nonce(self._newest)
        start = f'Digest realm={quoted(self._realm)}, nonce="{nonce}", qop="auth"'
        stale = ", stale=true" if cause == _STALE else ""
        return Challenge(
            cause, [("WWW-Authenticate", f"{start}, algorithm={name}{stale}") for name in self._algorithms]
        )

    def _fault(self, request: SipMessage) -> str | None:
        given = map(read_fields, request.fields.get("authorization", ()))
        fields = next((one for one in given if one.get("realm") == self._realm and one.get("response")), None)
        if fields is None:
            return f"it has no credentials for the realm {self._realm}"
        if lacking := [name for name in _NEEDED if name not in fields]:
            return f"its credentials lack {', '.join(lacking)}"
        if algorithm_of(fields) not in self._algorithms or fields["qop"] != "auth":
            return "its algorithm or qop was not offered"
        if not same_uri(fields["uri"], request.uri):
            return "the uri in its credentials is not its Request-URI"
        sender = sender_of(request)
        credentials = credentials_for(self._known, self._realm, sender)
        if credentials is None or credentials.username_for(sender) != fields["username"]:
            return f"the lab has no username {quote(fields['username'])} for {quote(sender)}"
        if not _same(fields["response"], response_to(fields, credentials.password, request.method)):
            return "its password is wrong"
        return self._nonce_fault(fields)

    def _nonce_fault(self, fields: Fields) -> str | None:
        nonce = fields["nonce"]
        if not re.fullmatch("[0-9a-fA-F]{8}", fields["nc"]):
            return "its nc is not eight hex digits"
        made, count = _time_of(nonce), int(fields["nc"], 16)
        is_current = made > max(self._oldest, time.monotonic_ns() - _NONCE_SECONDS * 10**9)
        # A count that was used may be a replay, or a request that another overtook. Only the owner can try again.
        if not (is_current and _same(nonce, self._nonce(made))) or count <= self._counts.get(nonce, 0):
            return _STALE
        self._counts[nonce] = count
        if len(self._counts) > _MOST_NONCES:
            forgotten = next(iter(self._counts))
            del self._counts[forgotten]
            self._oldest = max(self._oldest, _time_of(forgotten))
        return None

    def _nonce(self, made: int) -> str:
        stamp = f"{made:016x}"
        return stamp + hmac.digest(self._secret, stamp.encode(), "sha256")[:12].hex()


def _time_of(nonce: str) -> int:
    return int(nonce[:16], 16) if re.match("[0-9a-f]{16}", nonce) else 0


def _same(given: str, expected: str) -> bool:
    return given.isascii() and hmac.compare_digest(given.lower(), expected)
