"""The identity servers that a system trusts, with the public keys in their JWKS (RFC 7517)."""

import json
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jwt
from cryptography.hazmat.primitives.asymmetric import ec, ed448, ed25519, rsa

from mcx.errors import InputError

#: RFC 7518 3.3
RSA_BITS = 2048
#: The algorithms of each kind of key (RFC 7518 3.1, RFC 8037 3.1): by its curve, or else by its type.
_BY_KIND = {
    "RSA": ("RS256", "RS384", "RS512", "PS256", "PS384", "PS512"),
    "P-256": ("ES256",),
    "P-384": ("ES384",),
    "P-521": ("ES512",),
    "Ed25519": ("EdDSA",),
    "Ed448": ("EdDSA",),
}
ALGORITHMS = {name: jwt.get_algorithm_by_name(name) for names in _BY_KIND.values() for name in names}
_PUBLIC = (rsa.RSAPublicKey, ec.EllipticCurvePublicKey, ed25519.Ed25519PublicKey, ed448.Ed448PublicKey)
#: Anyone can send a token that no key verifies, so the JWKS is read no more often than this.
_REREAD_SECONDS = 1.0


class VerifyingKey(NamedTuple):
    id: object
    #: Those of its kind, or the one that its `alg` names.
    algorithms: tuple[str, ...]
    key: Any


class TrustedIssuer:
    """`read` gives its JWKS as it is now."""

    def __init__(self, name: str, read: Callable[[], bytes]) -> None:
        self.name, self._read = name, read
        self._jwks = read()
        self.keys = _keys_in(self._jwks)
        #: Why the JWKS could not be used when it was last read. The keys from before then stay.
        self.problem: str | None = None
        self._next_read = 0.0

    def has_new_keys(self) -> bool:
        """Reads the JWKS again, unless it has just been read."""
        if time.monotonic() < self._next_read:
            return False
        self._next_read, self.problem = time.monotonic() + _REREAD_SECONDS, None
        try:
            if (jwks := self._read()) == self._jwks:
                return False
            self.keys, self._jwks = _keys_in(jwks), jwks
        except InputError as error:
            self.problem = str(error)
        return self.problem is None


def _keys_in(jwks: bytes) -> tuple[VerifyingKey, ...]:
    try:
        listed = json.loads(jwks)["keys"]
    except (ValueError, TypeError, KeyError, RecursionError):
        listed = None
    if not isinstance(listed, list):
        raise InputError('this is not a JWKS; expected JSON with a list of public keys under "keys"')
    if not (usable := tuple(filter(None, map(_verifying_key, listed)))):
        raise InputError(
            "the JWKS has no key that is public and meant for verifying signatures; "
            f"mcx takes {', '.join(_BY_KIND)}, and RSA from {RSA_BITS} bits"
        )
    return usable


def _verifying_key(jwk: object) -> VerifyingKey | None:
    """None for a key that has another use (RFC 7517 4.2 to 4.4) or is not understood, which a set may hold (5)."""
    if not isinstance(jwk, dict) or jwk.get("use", "sig") != "sig":
        return None
    operations = jwk.get("key_ops", ["verify"])
    if not isinstance(operations, list) or "verify" not in operations:
        return None
    possible = _BY_KIND.get(str(jwk.get("crv", jwk.get("kty"))), ())
    if not (algorithms := tuple(name for name in possible if jwk.get("alg", name) == name)):
        return None
    try:
        key = jwt.PyJWK(jwk, algorithms[0]).key
    except (ValueError, TypeError, jwt.PyJWTError):
        return None
    is_weak = isinstance(key, rsa.RSAPublicKey) and key.key_size < RSA_BITS
    return VerifyingKey(jwk.get("kid"), algorithms, key) if isinstance(key, _PUBLIC) and not is_weak else None
