"""The real access token for each word of a suite: a good one, or one that is bad in just one way."""

import time
from base64 import urlsafe_b64encode
from typing import Any

from mcx.catalog.services import SERVICES, ServiceName, services
from mcx.lab.deployment import Lab, System
from mcx.lab.symbolic import TOKEN_FAULTS, claimed_id, fault_of

_DAY = 86_400
#: These can be made from a good token, with no key.
_KEYLESS = ("", "bad", "unsigned")
_NO_ALGORITHM = urlsafe_b64encode(b'{"alg":"none","typ":"JWT"}').decode().rstrip("=")


class Tokens:
    def __init__(self, lab: Lab, service: ServiceName) -> None:
        self._lab, self._service = lab, service
        self._issued: dict[tuple[str, int], str] = {}

    def why_not(self, word: str) -> str | None:
        """Why there is no such token to be had."""
        user_id, fault = claimed_id(word), fault_of(word)
        if not user_id or fault in _KEYLESS:
            return None
        home, wanted = self._lab.home_of(user_id), TOKEN_FAULTS[fault]
        if fault == "foreign":
            return (
                None
                if self._untrusted(home)
                else f"{wanted} needs a system in the lab that {home.name} does not trust"
            )
        if home.tokens:
            return f"the lab takes its tokens from elsewhere, so it cannot make {wanted}"
        return (
            f"{wanted} needs an `audience` for {home.name} in the lab"
            if fault == "misdirected" and not home.audience
            else None
        )

    def real(self, word: str) -> str:
        user_id, fault, now = claimed_id(word) or "", fault_of(word), time.time()
        if self._lab.home_of(user_id).tokens and fault in _KEYLESS:
            token = self._lab.token_for(user_id, self._service, now)
        elif not (token := self._issued.get(key := (word, int(now // 3600)), "")):
            token = self._issued[key] = self._signed(user_id, fault, now)
        signed, dot, signature = token.rpartition(".")
        if fault == "unsigned":
            return f"{_NO_ALGORITHM}.{signed.partition('.')[2]}."
        # A token that is no JWT has no signature to spoil, and loses all its characters.
        return f"{signed}{dot}{'A' * len(signature)}" if fault == "bad" else token

    def _signed(self, user_id: str, fault: str, now: float) -> str:
        other = self._untrusted(self._lab.home_of(user_id)) if fault == "foreign" else None
        issuer = (other and other.issuer) or self._lab.issuer_of(user_id)
        others = [services()[name] for name in SERVICES if name != self._service]
        changes: dict[str, dict[str, Any]] = {
            "expired": {"exp": int(now - _DAY)},
            "early": {"nbf": int(now + _DAY // 2)},
            "unscoped": {"scope": " ".join(service.token_scope for service in others)},
            "unknown": {"iss": "https://id.elsewhere.invalid"},
            "misdirected": {"aud": ["https://elsewhere.invalid"]},
            "nameless": {service.token_claim: None for service in services().values()},
        }
        return issuer.issue(user_id, now, _DAY, changes=changes.get(fault))

    def _untrusted(self, home: System) -> System | None:
        trusted = {issuer.name for issuer in home.trusted}
        return next(
            (one for one in self._lab.systems.values() if one.issuer and one.issuer.name not in trusted), None
        )
