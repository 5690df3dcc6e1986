"""Access tokens: signed JWTs that name a user's ID and the services that they may use."""

import hashlib
import json
import math
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, Literal

import jwt
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa

from mcx.catalog.services import SERVICES, ServiceName, services
from mcx.errors import InputError
from mcx.security.claims import claimed_user, claims_of, object_in
from mcx.security.trust import ALGORITHMS, RSA_BITS, TrustedIssuer, VerifyingKey
from mcx.text import printable

#: Those that a lab signs with.
Algorithm = Literal["ES256", "RS256"]
#: How far an issuer's clock may be from ours.
LEEWAY = 30
LIFETIME = 3600

_COMPACT = re.compile(r"(?P<signed>(?P<header>[\w-]++)\.[\w-]++)\.(?P<signature>[\w-]*+)", re.ASCII)


def new_signing_key(algorithm: Algorithm) -> bytes:
    key = (
        ec.generate_private_key(ec.SECP256R1())
        if algorithm == "ES256"
        else rsa.generate_private_key(65537, RSA_BITS)
    )
    return key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )


class Issuer:
    """A system's identity server."""

    def __init__(self, name: str, pem: bytes, audience: Collection[str] = ()) -> None:
        try:
            # The key is the lab's own, and checking an RSA key's primes would slow every command.
            key = serialization.load_pem_private_key(pem, None, unsafe_skip_rsa_key_validation=True)
        except (ValueError, TypeError, UnsupportedAlgorithm):
            raise InputError("this is not an unencrypted private key in PEM form") from None
        is_p256 = isinstance(key, ec.EllipticCurvePrivateKey) and isinstance(key.curve, ec.SECP256R1)
        if not (is_p256 or isinstance(key, rsa.RSAPrivateKey)):
            raise InputError("the key must be P-256, for ES256, or RSA, for RS256")
        self.name, self.audience = name, list(audience)
        self.algorithm: Algorithm = "ES256" if is_p256 else "RS256"
        self._key: Any = key

    @cached_property
    def _jwk(self) -> dict[str, Any]:
        public = jwt.get_algorithm_by_name(self.algorithm).to_jwk(self._key.public_key(), as_dict=True)
        key_id = hashlib.sha256(json.dumps(public, sort_keys=True).encode()).hexdigest()[:16]
        # An `alg` would tie an RSA key to one of its six algorithms.
        return {**public, "kid": key_id, **({"alg": "ES256"} if self.algorithm == "ES256" else {})}

    def jwks(self) -> bytes:
        return json.dumps({"keys": [self._jwk]}, indent=2).encode() + b"\n"

    def issue(
        self,
        user_id: str,
        now: float,
        lifetime: float = LIFETIME,
        scope: Iterable[ServiceName] = SERVICES,
        changes: Mapping[str, Any] | None = None,
    ) -> str:
        """A token that expires `lifetime` after `now`. With a negative one it has expired even by the leeway.

        `changes` has other values for any claims. A claim whose value is None is left out.
        """
        granted = [services()[service] for service in scope]
        expiry = int(now + lifetime) - (LEEWAY + 1 if lifetime < 0 else 0)
        claims = {
            "iss": self.name,
            **({"aud": self.audience} if self.audience else {}),
            "exp": expiry,
            "client_id": "mcx",
            "scope": " ".join(service.token_scope for service in granted),
            **{service.token_claim: user_id for service in granted},
        }
        claims = {name: value for name, value in {**claims, **(changes or {})}.items() if value is not None}
        return jwt.encode(claims, self._key, self.algorithm, {"kid": self._jwk["kid"]})


def token_fault(
    token: str,
    service: ServiceName,
    issuers: Iterable[TrustedIssuer],
    now: float,
    audience: Collection[str] = (),
) -> str | None:
    """Why the token is not good, or None. `audience` has the receiver's names; with none, `aud` is not read."""
    if not (claims := claims_of(token)):
        return "it is not a JWT with claims"
    if token[:7].lower() == "bearer ":
        return 'it begins with "Bearer", which belongs only in an HTTP header'
    # An access token need not say who issued it (TS 33.180 B.2.2.2, as reported). Its signature shows that.
    if not (named := [issuer for issuer in issuers if claims.get("iss", issuer.name) == issuer.name]):
        return "its issuer is not one that this system trusts"
    return (
        _signature_fault(token, named)
        or _claims_fault(claims, service, now, audience)
        or (None if claimed_user(token, service) else "it names no ID for this service")
    )


def _signature_fault(token: str, issuers: Sequence[TrustedIssuer]) -> str | None:
    """RFC 7515 5.2. `jwt.decode` takes as long to split a token as the signature takes to verify."""
    if not (parts := _COMPACT.fullmatch(token)):
        return "its signature cannot be read: it is not three parts in base64url"
    header = object_in(parts["header"])
    if (algorithm := str(header.get("alg"))) not in ALGORITHMS:
        return f"its signature has the algorithm {_shown(algorithm)}, and mcx takes {', '.join(ALGORITHMS)}"
    if "crit" in header:
        return "its signature has a critical extension that mcx does not know"
    keys = [key for issuer in issuers for key in issuer.keys]
    # The key's ID is a hint (RFC 7515 4.1.4). A JWKS that does not use it may still have the key.
    named = [key for key in keys if "kid" in header and key.id == header["kid"]]
    if any(_verifies(key, algorithm, parts) for key in named or keys if algorithm in key.algorithms):
        return None
    if any(issuer.has_new_keys() for issuer in issuers):
        return _signature_fault(token, issuers)
    if problem := next((issuer.problem for issuer in issuers if issuer.problem), None):
        return f"its signature is not by a known key, and the JWKS cannot be read again: {problem}"
    if not any(algorithm in key.algorithms for key in named or keys):
        allowed = dict.fromkeys(name for key in named or keys for name in key.algorithms)
        return (
            f"its signature has the algorithm {algorithm}, and the issuer's JWKS allows {', '.join(allowed)}"
        )
    unknown = f", whose JWKS has no key {_shown(header['kid'])}" if "kid" in header and not named else ""
    return f"its signature is not the issuer's{unknown}"


def _verifies(key: VerifyingKey, algorithm: str, parts: re.Match[str]) -> bool:
    try:
        signature = jwt.utils.base64url_decode(parts["signature"])
    except ValueError:
        return False
    return ALGORITHMS[algorithm].verify(parts["signed"].encode(), key.key, signature)


def _shown(value: object) -> str:
    return f'"{printable(str(value)[:40])}"'


def _claims_fault(
    claims: Mapping[str, Any], service: ServiceName, now: float, audience: Collection[str]
) -> str | None:
    """RFC 7519 4.1, and the scope."""
    expiry, start = _date(claims.get("exp")), _date(claims.get("nbf", 0))
    if expiry is None or now > expiry + LEEWAY:
        return "it has no expiry" if expiry is None else "it has expired"
    if start is None or now < start - LEEWAY:
        return "it is not valid yet"
    if audience and "aud" in claims:
        named = claims["aud"] if isinstance(claims["aud"], list) else [claims["aud"]]
        if not any(name in named for name in audience):
            return "it is for another audience"
    scope = claims.get("scope")
    granted = scope.split() if isinstance(scope, str) else scope if isinstance(scope, list) else []
    return None if services()[service].token_scope in granted else "its scope lacks this service"


def _date(claim: object) -> float | None:
    """A NumericDate is a JSON number, which `true`, NaN and Infinity are not."""
    if isinstance(claim, float):
        return claim if math.isfinite(claim) else None
    return claim if isinstance(claim, int) and not isinstance(claim, bool) else None
