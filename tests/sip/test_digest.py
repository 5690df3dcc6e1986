import pytest

from mcx.errors import InputError
from mcx.security.masking import mask_tokens
from mcx.sip.digest import Credentials, authorised, read_fields, response_to
from mcx.sip.editing import with_headers
from mcx.sip.message import parse_sip

REQUEST = parse_sip(
    b"REGISTER sip:a.example SIP/2.0\r\nVia: SIP/2.0/UDP h;branch=z9hG4bK1\r\nFrom: <sip:ann@ims.example>;tag=1\r\n"
    b"To: <sip:ann@ims.example>\r\nCall-ID: c\r\nCSeq: 7 REGISTER\r\nContent-Length: 4\r\n\r\nbody"
)
KNOWN = [Credentials("secret")]
PLAIN = 'WWW-Authenticate: Digest realm="r", nonce="n"'


def challenge(*headers, status=401):
    return parse_sip("\r\n".join([f"SIP/2.0 {status} No", *headers, "", ""]).encode())


def retry(*headers, request=REQUEST, known=KNOWN):
    return parse_sip(authorised(request, challenge(*headers), known))


@pytest.mark.parametrize(
    ("algorithm", "response"),
    [
        ("MD5", "8ca523f5e9506fed4657c9700eebdbec"),
        ("SHA-256", "753927fa0e85d155564e2e272a28d1802ca10daf4496794697cf8db5856cb6c1"),
    ],
)
def test_the_examples_of_rfc_7616(algorithm, response):
    """Section 3.9.1."""
    fields = read_fields(
        f'Digest username="Mufasa", realm="http-auth@example.org", uri="/dir/index.html", algorithm={algorithm}, '
        'nonce="7ypf/xlj9XXwfDPEoM4URrv/xwf94BcCAzFZH4GiTo0v", nc=00000001, '
        'cnonce="f2/wE4q74E6zIJEtWaHKaf5wv/H5QzzpXusqGemxURZJ", qop=auth'
    )
    assert response_to(fields, "Circle of Life", "GET") == response


def test_the_retry_is_a_new_transaction_of_the_same_request():
    """RFC 3261 8.1.3.5 and 22.2."""
    again = retry('WWW-Authenticate: digest realm="a, \\"b\\"",nonce="n;1", qop="auth-int,auth", opaque="o"')
    assert (again.cseq, again.call_id, again.body) == (8, "c", b"body")
    assert again.branch != REQUEST.branch and again.branch.startswith("z9hG4bK")
    fields = read_fields(again.header("authorization"))
    expected = {"username": "ann", "realm": 'a, "b"', "nonce": "n;1", "opaque": "o", "qop": "auth"}
    assert fields.items() >= {**expected, "uri": "sip:a.example", "nc": "00000001"}.items()
    assert fields["response"] not in mask_tokens(again.raw.decode())


def test_the_topmost_challenge_that_is_understood_is_answered_for_each_realm():
    """RFC 8760 2.4 and RFC 3261 22.3."""
    offers = [f"{PLAIN}, algorithm={name}" for name in ("AKAv1-MD5", "SHA-512-256", "MD5")]
    again = retry(*offers, 'Proxy-Authenticate: Digest realm="p", nonce="n"')
    assert [read_fields(one)["algorithm"] for one in again.fields["authorization"]] == ["SHA-512-256"]
    third = retry('Proxy-Authenticate: Digest realm="q", nonce="n"', request=again)
    assert [read_fields(one)["realm"] for one in third.fields["proxy-authorization"]] == ["p", "q"]


def test_the_credentials_of_the_sender_and_realm_are_chosen():
    known = [
        Credentials("1", "elsewhere", realm="other"),
        Credentials("2", "{user}@{host}"),
        Credentials("3", "bob", identity="sip:bob@ims.example"),
    ]
    assert 'username="ann@ims.example"' in retry(PLAIN, known=known).header("authorization")
    known.append(Credentials("4", "own", identity="sip:ann@IMS.example"))
    assert 'username="own"' in retry(PLAIN, known=known).header("authorization")


def test_a_refused_password_is_not_tried_again_and_a_stale_nonce_only_a_few_times():
    again = retry(PLAIN)
    with pytest.raises(InputError, match='the password of "ann" in the realm "r" was refused'):
        retry(PLAIN, request=again)
    with pytest.raises(InputError, match="was refused"):
        for _ in range(5):
            again = retry(f"{PLAIN}, stale=TRUE", request=again)
    assert again.cseq == 10


@pytest.mark.parametrize(
    ("headers", "known", "problem"),
    [
        ([PLAIN], [], 'Digest, realm "r", MD5.*no `credentials`'),
        ([f"{PLAIN}, algorithm=AKAv1-MD5"], KNOWN, "cannot answer .*AKAV1-MD5"),
        (['WWW-Authenticate: Bearer realm="r"'], KNOWN, "cannot answer .*Bearer"),
        ([], KNOWN, "has no WWW-Authenticate"),
    ],
)
def test_a_challenge_that_cannot_be_answered_is_named(headers, known, problem):
    with pytest.raises(InputError, match=problem):
        retry(*headers, known=known)


def test_further_headers_replace_those_of_their_name():
    edited = parse_sip(
        with_headers(REQUEST.raw, [("t", "<sip:x@y>"), ("Route", "<sip:1>"), ("Route", "<sip:2>")])
    )
    assert (edited.fields["to"], edited.headers("route")) == (("<sip:x@y>",), ["<sip:1>", "<sip:2>"])
    assert edited.body == b"body"
