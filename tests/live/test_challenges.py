"""The peers as a server that challenges (RFC 3261 22.2), and as a client that is challenged."""

import hashlib
import re

import pytest

from mcx.errors import InputError
from tests.live.phone import GATEWAY_B, SERVER_A, SERVER_B, response
from tests.peers import lab_on_disk, lab_with, serving

CHALLENGING = 'challenge = true, credentials = { password = "open sesame" }'
HASHES = {"SHA-512-256": "sha512_256", "SHA-256": "sha256", "MD5": "md5"}


@pytest.fixture
def lab(tmp_path):
    lab_on_disk(tmp_path)
    lab_with(tmp_path, SERVER_A, CHALLENGING)
    return lab_with(tmp_path, SERVER_B, CHALLENGING)


def signed(request, refusal, algorithm="MD5", password="open sesame", user="phone", count=1, uri=None):
    """RFC 7616 3.4.1, written out."""

    def hashed(text):
        return hashlib.new(HASHES[algorithm], text.encode()).hexdigest()

    realm, nonce = re.search('realm="(.*?)", nonce="(.*?)"', refusal.header("www-authenticate")).groups()
    method, uri = request.decode().split()[0], uri or request.decode().split()[1]
    proof = hashed(
        f"{hashed(f'{user}:{realm}:{password}')}:{nonce}:{count:08x}:c:auth:{hashed(f'{method}:{uri}')}"
    )
    header = (
        f'Authorization: Digest username="{user}", realm="{realm}", nonce="{nonce}", uri="{uri}", qop=auth, '
        f'nc={count:08x}, cnonce="c", algorithm={algorithm}, response="{proof}"\r\n'
    )
    return request.replace(b"Call-ID", header.encode() + b"Call-ID", 1)


@pytest.mark.parametrize("algorithm", HASHES)
def test_a_client_is_challenged_and_the_labs_own_nodes_are_not(lab, phones, algorithm):
    with serving(lab):
        phone = phones(lab.endpoint(SERVER_B).port)
        refusal = phone.ask(phone.migrate(lab))
        assert [one.rpartition("=")[2] for one in refusal.fields["www-authenticate"]] == list(HASHES)
        assert (refusal.status, phone.ask(signed(phone.migrate(lab), refusal, algorithm)).status) == (
            401,
            200,
        )
        assert phone.ask(phone.bare()).status == 200


@pytest.mark.parametrize(
    ("wrong", "cause"),
    [
        ({"password": "guess"}, "its password is wrong"),
        ({"user": "another"}, 'no username "another"'),
        ({"uri": "sip:elsewhere@a.example"}, "not its Request-URI"),
    ],
)
def test_wrong_credentials_gain_nothing_and_the_log_says_why(lab, phones, wrong, cause):
    entries = []
    with serving(lab, report=entries.append):
        phone = phones(lab.endpoint(SERVER_A).port)
        again = phone.ask(signed(phone.publish(lab), phone.ask(phone.publish(lab)), **wrong))
    assert again.status == 401 and "stale" not in again.header("www-authenticate")
    assert any(cause in entry.label for entry in entries) and not any(entry.transitions for entry in entries)


def test_a_nonce_serves_again_only_with_a_higher_count_and_only_where_it_was_made(lab, phones):
    with serving(lab):
        phone = phones(lab.endpoint(SERVER_A).port)
        refusal = phone.ask(phone.publish(lab))
        answers = [phone.ask(signed(phone.publish(lab), refusal, count=count)) for count in (1, 1, 2)]
        assert [answer.status for answer in answers] == [200, 401, 200]
    with serving(lab):
        assert "stale=true" in phone.ask(signed(phone.publish(lab), refusal, count=3)).header(
            "www-authenticate"
        )


def test_a_peer_sends_the_labs_headers_and_answers_its_neighbours_challenge(phones, tmp_path):
    lab_on_disk(tmp_path)
    keys = 'headers = { Route = "<sip:edge;lr>" }, credentials = { username = "b", password = "p" }'
    lab = lab_with(tmp_path, GATEWAY_B, keys, external=True)
    with serving(lab):
        gateway = phones(lab.endpoint(SERVER_B).port, own_port=lab.endpoint(GATEWAY_B).port)
        phone = phones(lab.endpoint(SERVER_B).port)
        phone.send(phone.migrate(lab))
        first = gateway.receive()
        gateway.send(response(first, '407 No\r\nProxy-Authenticate: Digest realm="edge", nonce="1"'))
        second = gateway.receive()
    assert (first.header("route"), second.header("route"), second.body) == ("<sip:edge;lr>",) * 2 + (
        first.body,
    )
    assert 'username="b"' in second.header("proxy-authorization")


@pytest.mark.parametrize(
    ("keys", "problem"),
    [
        ("challenge = true", "challenge: this needs `credentials"),
        ('headers = { "No name" = "x" }', "is not the name of a header"),
        ('headers = { v = "x" }', "each request has its own v"),
        ('headers = { Subject = "a\\r\\nVia: b" }', "a header is one line"),
        ('credentials = { username = "x" }', "password"),
    ],
)
def test_a_mistake_in_these_keys_is_named(tmp_path, keys, problem):
    lab_on_disk(tmp_path)
    with pytest.raises(InputError, match=f"lab.toml:[0-9]+: .*{problem}"):
        lab_with(tmp_path, SERVER_A, keys)
