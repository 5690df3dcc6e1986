"""Access tokens (RFC 7519, TS 33.180 annex B). Their times are compared with the node's, not the machine's."""

import contextlib
from functools import cache

import jwt
from cryptography.hazmat.primitives.serialization import load_pem_private_key

LEEWAY = 30
# Checking an RSA key takes a sixth of a second.
_private_key = cache(load_pem_private_key)


def mint(system, service, user, now):
    if system.signing_key is None:
        raise ValueError(f"the lab has no signing key for {system.name}")
    claims = {
        "iss": system.issuer,
        "sub": user,
        f"{service.name}_id": user,
        "scope": f"openid {service.scope}",
        "client_id": "independent",
        "iat": int(now),
        "exp": int(now) + 3600,
    }
    if system.audience:
        claims["aud"] = system.audience
    private = _private_key(system.signing_key.read_bytes(), None)
    for algorithm in ("ES256", "RS256"):
        with contextlib.suppress(jwt.PyJWTError, TypeError):
            token = jwt.encode(claims, private, algorithm)
            # The key's ID is that of the published key which verifies it.
            key = _signer(token, system.trusts.get(system.issuer, [])) or {}
            return jwt.encode(claims, private, algorithm, {"kid": key["kid"]} if "kid" in key else None)
    raise ValueError(f"the signing key of {system.name} is neither P-256 nor RSA")


def _claims(token):
    try:
        return jwt.decode(token or "", options={"verify_signature": False})
    except jwt.PyJWTError:
        return {}


def _signer(token, keys):
    for key in keys:
        with contextlib.suppress(jwt.PyJWTError):
            public = jwt.PyJWK(key)
            jwt.PyJWS().decode(token, public.key, [public.algorithm_name])
            return key
    return None


def claimed_user(token, service):
    """Whom the token names (7.3.1A), whether or not it is genuine."""
    user = _claims(token).get(f"{service.name}_id")
    return user if isinstance(user, str) else None


def is_valid(token, system, service, now, on):
    claims = _claims(token)
    return (
        bool(claims)
        and _is_genuine(token, system.trusts.get(str(claims.get("iss"))), on)
        and (_is_current(claims, now) or on("accepts-expired-token"))
        and (service.scope in _words(claims.get("scope")) or on("accepts-wrong-scope"))
        and (not system.audience or "aud" not in claims or system.audience in _words(claims["aud"]))
    )


def _is_genuine(token, keys, on):
    if jwt.get_unverified_header(token).get("alg") == "none":
        return on("accepts-unsigned-token")
    if keys is None:
        return on("accepts-unknown-issuer")
    return _signer(token, keys) is not None or on("accepts-bad-signature")


def _is_current(claims, now):
    start, end = claims.get("nbf", now), claims.get("exp")
    return (
        all(isinstance(each, int | float) for each in (start, end)) and start - LEEWAY <= now < end + LEEWAY
    )


def _words(claim):
    return claim if isinstance(claim, list) else str(claim).split()
