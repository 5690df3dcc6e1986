import json

import jwt
import pytest
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa

from mcx.errors import InputError
from mcx.security.claims import claimed_user
from mcx.security.tokens import Issuer, new_signing_key, token_fault
from mcx.security.trust import TrustedIssuer


def trust(name, jwks):
    return TrustedIssuer(name, lambda: jwks)


NOW, USER = 1_800_000_000, "sip:u@a.example"
CLAIMS = {"iss": "idp", "exp": NOW + 60, "scope": "openid 3gpp:mc:ptt_service", "mcptt_id": USER}
KEYS = {algorithm: new_signing_key(algorithm) for algorithm in ("ES256", "RS256")}
TRUSTED = [trust("idp", Issuer("idp", pem).jwks()) for pem in KEYS.values()]


def fault(token):
    return token_fault(token, "mcptt", TRUSTED, NOW)


@pytest.mark.parametrize("algorithm", KEYS)
def test_another_library_reads_our_tokens_and_we_read_its(algorithm):
    issuer = Issuer("idp", KEYS[algorithm])
    key = jwt.PyJWK(json.loads(issuer.jwks())["keys"][0])
    claims = jwt.decode(issuer.issue(USER, NOW), key, [algorithm], options={"verify_exp": False})
    assert (claims["mcptt_id"], claims["mcvideo_id"], claims["mcdata_id"]) == (USER,) * 3
    assert claims["scope"] == "3gpp:mc:ptt_service 3gpp:mc:video_service 3gpp:mc:data_service"
    assert fault(jwt.encode(CLAIMS, KEYS[algorithm], algorithm)) is None


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"exp": NOW - 30}, None),
        ({"scope": ["3gpp:mc:ptt_service"]}, None),
        ({"exp": NOW - 31}, "expired"),
        ({"exp": None}, "no expiry"),
        ({"exp": float("nan")}, "no expiry"),
        ({"exp": float("inf")}, "no expiry"),  # RFC 8259 6
        ({"nbf": True}, "not valid yet"),  # RFC 7519 4.1.5
        ({"mcptt_id": "sip:\ud800@a.example"}, "no ID"),  # RFC 8259 8.2
        ({"nbf": NOW + 31}, "not valid yet"),
        ({"scope": "3gpp:mc:video_service"}, "scope"),
        ({"scope": "3gpp:mc:ptt_service_x"}, "scope"),
        ({"iss": "other"}, "issuer"),
        ({"mcptt_id": 7}, "no ID"),
    ],
)
def test_each_claim_is_checked(change, cause):
    found = fault(jwt.encode(CLAIMS | change, KEYS["ES256"], "ES256"))
    assert cause in found if cause else found is None


@pytest.mark.parametrize(
    ("key", "algorithm"),
    [(None, "none"), ("s" * 32, "HS256"), (new_signing_key("ES256"), "ES256")],
    ids=range(3),
)
def test_a_token_that_the_issuer_did_not_sign_is_bad_but_still_names_its_user(key, algorithm):
    token = jwt.encode(CLAIMS, key, algorithm)
    assert "signature" in fault(token)
    assert claimed_user(token, "mcptt") == USER


@pytest.mark.parametrize(
    "token", ["", "a.b.c", "é.é.é", "a.W10.c", "a." + "W1tb" * 9999 + ".c"], ids=range(5)
)
def test_garbage_names_nobody(token):
    assert claimed_user(token, "mcptt") is None
    assert fault(token)


def test_any_negative_lifetime_has_expired_in_spite_of_the_leeway():
    assert "expired" in fault(Issuer("idp", KEYS["ES256"]).issue(USER, NOW, -1))


def test_unusable_keys_are_refused():
    other = ed25519.Ed25519PrivateKey.generate().private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    for make, cause in [
        (lambda: Issuer("i", b"text"), "PEM"),
        (lambda: Issuer("i", other), "P-256"),
        (lambda: trust("i", b"[]"), "not a JWKS"),
        (lambda: trust("i", b'{"keys": [{"kty": "oct", "k": "c2VjcmV0"}]}'), "has no key"),
    ]:
        with pytest.raises(InputError, match=cause):
            make()


def test_a_critical_header_or_a_bearer_prefix_makes_a_token_bad_and_a_private_jwks_is_refused():
    pem = new_signing_key("ES256")
    issuer = Issuer("https://id.example", pem)
    trusted, token = [trust(issuer.name, issuer.jwks())], issuer.issue("sip:a@example", 0)
    critical = jwt.encode(
        jwt.decode(token, options={"verify_signature": False}), pem, "ES256", {"crit": ["x"], "x": 1}
    )
    assert token_fault(token, "mcptt", trusted, 0) is None
    assert "signature" in token_fault(critical, "mcptt", trusted, 0)
    assert "Bearer" in token_fault(f"Bearer {token}", "mcptt", trusted, 0)
    algorithm = jwt.get_algorithm_by_name("ES256")
    with pytest.raises(InputError, match="that is public"):
        trust(issuer.name, b'{"keys": [%b]}' % algorithm.to_jwk(algorithm.prepare_key(pem)).encode())


GOOD_KEY = json.loads(Issuer("idp", KEYS["ES256"]).jwks())["keys"][0]


def jwks(*keys):
    return json.dumps({"keys": keys}).encode()


@pytest.mark.parametrize(
    "odd",
    [
        {"kty": "oct"},
        {"kty": "XYZ", "alg": "none"},
        {"kty": ["EC"]},
        {"kty": "RSA", "n": 5, "e": None},
        {"kty": "RSA", "n": "AA", "e": "AA"},
        GOOD_KEY | {"x": GOOD_KEY["y"]},
        GOOD_KEY | {"crv": {}},
        {},
        "text",
        None,
    ],
    ids=range(10),
)
def test_a_key_that_is_not_understood_is_passed_over(odd):
    """RFC 7517 5."""
    trusted = [trust("idp", jwks(odd, GOOD_KEY))]
    assert token_fault(jwt.encode(CLAIMS, KEYS["ES256"], "ES256"), "mcptt", trusted, NOW) is None


@pytest.mark.parametrize(
    "key",
    [
        GOOD_KEY | {"use": "enc"},  # RFC 7517 4.2
        GOOD_KEY | {"key_ops": ["deriveKey"]},  # 4.3
        GOOD_KEY | {"alg": "ECDH-ES"},  # 4.4
        # RFC 7518 3.4 and 3.3
        jwt.algorithms.ECAlgorithm.to_jwk(ec.generate_private_key(ec.SECP256K1()).public_key(), True),
        jwt.algorithms.RSAAlgorithm.to_jwk(rsa.generate_private_key(65537, 1024).public_key(), True),
    ],
    ids=range(5),
)
def test_a_key_for_another_use_or_too_weak_verifies_nothing(key):
    with pytest.raises(InputError, match="has no key"):
        trust("idp", jwks(key))


@pytest.mark.parametrize(
    ("claim", "is_good"),
    [
        ({}, True),
        ({"aud": "https://mc.example"}, True),
        ({"aud": ["https://other.example", "https://mc.example"]}, True),
        ({"aud": "https://other.example"}, False),
        ({"aud": "https://MC.example"}, False),
        ({"aud": "https://mc.example.net"}, False),
        ({"aud": []}, False),
    ],
)
def test_a_token_that_names_an_audience_must_name_ours(claim, is_good):
    """RFC 7519 4.1.3."""
    token = jwt.encode(CLAIMS | claim, KEYS["ES256"], "ES256")
    found = token_fault(token, "mcptt", TRUSTED, NOW, ["https://mc.example"])
    assert found == (None if is_good else "it is for another audience")


def test_another_library_reads_the_audience_of_our_tokens():
    token = Issuer("idp", KEYS["ES256"], ["https://mc.example"]).issue(USER, NOW)
    options = {"key": jwt.PyJWK(GOOD_KEY), "options": {"verify_exp": False}}
    assert jwt.decode(token, audience="https://mc.example", **options)["mcptt_id"] == USER
    with pytest.raises(jwt.InvalidAudienceError):
        jwt.decode(token, audience="https://other.example", **options)


def test_the_user_is_the_same_in_any_spelling():
    """RFC 3261 19.1.4."""
    token = jwt.encode(CLAIMS | {"mcptt_id": "SIP:%75@A.example"}, KEYS["ES256"], "ES256")
    assert claimed_user(token, "mcptt") == USER


@pytest.mark.parametrize("algorithm", ["RS384", "RS512", "PS256", "PS384", "PS512"])
def test_an_rsa_key_verifies_every_rsa_algorithm_unless_its_jwk_names_one(algorithm):
    """RFC 7518 3.3 and 3.5, and RFC 7517 4.4."""
    token = jwt.encode(CLAIMS, KEYS["RS256"], algorithm)
    assert fault(token) is None
    tied = json.loads(Issuer("idp", KEYS["RS256"]).jwks())["keys"][0] | {"alg": "RS256"}
    found = token_fault(token, "mcptt", [trust("idp", jwks(tied))], NOW)
    assert f"algorithm {algorithm}, and the issuer's JWKS allows RS256" in found


@pytest.mark.parametrize(
    ("algorithm", "key"),
    [
        ("ES384", ec.generate_private_key(ec.SECP384R1())),
        ("ES512", ec.generate_private_key(ec.SECP521R1())),
        ("EdDSA", ed25519.Ed25519PrivateKey.generate()),
    ],
    ids=range(3),
)
def test_the_other_curves_verify(algorithm, key):
    trusted = [trust("idp", jwks(jwt.get_algorithm_by_name(algorithm).to_jwk(key.public_key(), True)))]
    assert token_fault(jwt.encode(CLAIMS, key, algorithm), "mcptt", trusted, NOW) is None


@pytest.mark.parametrize(("key", "algorithm"), [(None, "none"), ("s" * 32, "HS256")], ids=range(2))
def test_an_algorithm_that_is_not_taken_is_named(key, algorithm):
    assert f'algorithm "{algorithm}"' in fault(jwt.encode(CLAIMS, key, algorithm))


def test_a_token_with_no_issuer_is_good_if_a_trusted_key_verifies_it():
    claims = {name: value for name, value in CLAIMS.items() if name != "iss"}
    assert fault(jwt.encode(claims, KEYS["RS256"], "RS256")) is None
    assert "signature" in fault(jwt.encode(claims, new_signing_key("ES256"), "ES256"))


def test_the_key_id_chooses_the_key():
    other = new_signing_key("ES256")
    trusted = [trust("idp", jwks(GOOD_KEY, *json.loads(Issuer("idp", other).jwks())["keys"]))]
    found = [
        token_fault(jwt.encode(CLAIMS, other, "ES256", {"kid": kid}), "mcptt", trusted, NOW)
        for kid in (GOOD_KEY["kid"], "unlisted")
    ]
    assert found == ["its signature is not the issuer's", None]


def test_the_jwks_is_read_again_for_an_unknown_key_but_once_a_second_at_most(monkeypatch):
    old, new, reads, clock = Issuer("idp", KEYS["ES256"]), Issuer("idp", new_signing_key("ES256")), [], [9.0]
    monkeypatch.setattr("time.monotonic", lambda: clock[0])
    files = [old.jwks()]
    trusted = [TrustedIssuer("idp", lambda: reads.append(1) or files[-1])]

    def fault_of(issuer):
        return token_fault(issuer.issue(USER, NOW), "mcptt", trusted, NOW)

    assert (fault_of(old), len(reads)) == (None, 1)
    assert all("whose JWKS has no key" in fault_of(new) for _ in range(5)) and len(reads) == 2
    files.append(b'{"keys": [')
    clock[0] += 1
    assert ("cannot be read again" in fault_of(new), fault_of(old)) == (True, None)
    files.append(new.jwks())
    clock[0] += 1
    assert (fault_of(new), "signature" in fault_of(old)) == (None, True)
