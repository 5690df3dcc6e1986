"""What a peer does when its neighbours, its keys or its own code let it down."""

import socket
import time

import pytest
from msgspec.structs import replace

from mcx.live import endpoint, uploads
from mcx.live.settings import Settings
from mcx.model.events import Answered, Received, Timer
from mcx.procedures.publication.messages import Publish
from mcx.security.tokens import Issuer, new_signing_key
from tests.live.phone import GATEWAY_B, ROAMER, SERVER_A, SERVER_B
from tests.peers import HOST, PATIENCE, any_port_lab, free_port, lab_on_disk, serving


@pytest.fixture
def held(phones):
    """Starts peers whose partner server has a silent gateway, and has a phone ask it to migrate."""

    def hold(peers, transport="udp", **options):
        gateway = phones(peers.lab.endpoint(SERVER_B).port)
        peers.move(GATEWAY_B, HOST, gateway.port)
        phone = phones(peers.lab.endpoint(SERVER_B).port, transport, **options)
        phone.request = phone.migrate(peers.lab)
        phone.sent_at = time.monotonic()
        phone.send(phone.request)
        return phone, gateway

    return hold


def no_gateway():
    return any_port_lab(external=[GATEWAY_B])


@pytest.mark.parametrize("transport", ["udp", "tcp"])
def test_a_held_request_gets_100_when_timer_e_has_grown_to_t2_and_no_earlier(held, transport):
    """RFC 4320 4.1, and RFC 3261 17.2.2 for a repeat."""
    assert Settings().trying == 3.5
    with serving(no_gateway(), settings=Settings(t1=0.05, t2=0.4)) as peers:
        phone, gateway = held(peers, transport)
        phone.send(phone.request)
        trying = phone.receive()
        assert trying.status == 100 and time.monotonic() - phone.sent_at >= 0.35
        phone.send(phone.request)
        assert phone.receive().raw == trying.raw
        gateway.answer(gateway.receive(), "404 Not Found")
        assert phone.receive().status == 403


def test_a_closed_udp_port_fails_the_request_at_once_and_no_other(phones):
    """RFC 3261 18.4. Timer E is too long here to have any part in it."""
    entries = []
    with serving(no_gateway(), settings=Settings(t1=2 * PATIENCE), report=entries.append) as peers:
        peers.move(GATEWAY_B, HOST, free_port())
        phone, other = (phones(peers.lab.endpoint(SERVER_B).port, name=name) for name in ("one", "other"))
        phone.send(phone.migrate(peers.lab))
        assert (other.ask(other.bare()).status, phone.receive().status) == (200, 403)
    assert any(f"{GATEWAY_B} cannot be reached: Connection refused" in entry.label for entry in entries)


def test_an_error_about_one_destination_loses_no_datagram_to_another(phones):
    with serving() as peers:
        phone = phones(peers.lab.endpoint(SERVER_A).port)
        for _ in range(20):
            phone.send(phone.bare(via=f"SIP/2.0/UDP {HOST}:{free_port()};branch=z9hG4bK1"))
            phone.send(phone.bare())
        assert [phone.receive().status for _ in range(20)] == [200] * 20


def test_a_client_that_half_closes_is_answered_on_its_connection(held):
    with serving(no_gateway()) as peers:
        phone, gateway = held(peers, "tcp")
        phone.socket.shutdown(socket.SHUT_WR)
        request = gateway.receive()
        gateway.send(gateway.bare())
        assert gateway.receive().status == 200
        gateway.answer(request, "404 Not Found")
        assert (phone.receive().status, phone.receive()) == (403, None)


def test_a_client_that_has_closed_is_answered_on_a_new_one(held, phones):
    """RFC 3261 18.2.2."""
    with serving(no_gateway()) as peers, socket.create_server((HOST, 0)) as listener:
        listener.settimeout(PATIENCE)
        phone, gateway = held(peers, "tcp", via_port=listener.getsockname()[1])
        phone.close()
        gateway.answer(gateway.receive(), "404 Not Found")
        assert phones.accepted(listener).receive().status == 403


def test_a_method_that_sip_does_not_define_gets_501(phones):
    """RFC 3261 8.2.1. A method's name is case-sensitive (7.1)."""
    with serving() as peers:
        phone = phones(peers.lab.endpoint(SERVER_A).port)
        statuses = [phone.ask(phone.bare(method)).status for method in ("FROB", "options", "REFER", "UPDATE")]
    assert statuses == [501, 501, 405, 405]


@pytest.mark.parametrize("where", [Received, Answered, Timer, "request", "response"])
def test_whatever_goes_wrong_the_request_gets_500_and_the_error_is_told(held, monkeypatch, where):
    lab = no_gateway()
    lab = replace(
        lab, systems={**lab.systems, "b.example": replace(lab.systems["b.example"], primary_wait=0.3)}
    )

    def spoil(owner, name, when):
        sound = getattr(owner, name)

        def spoilt(*arguments):
            if when(*arguments):
                raise ZeroDivisionError
            return sound(*arguments)

        monkeypatch.setattr(owner, name, spoilt)

    with pytest.raises(ZeroDivisionError), serving(lab) as peers:
        node = peers.peers[SERVER_B].node
        if where == "request":
            spoil(node, "protection", lambda *_: True)
        elif where == "response":
            spoil(endpoint, "write_response", lambda _, answers, *__: answers[0][1].status != 500)
        else:
            spoil(node, "_try", lambda _, event: isinstance(event, where))
        phone, gateway = held(peers)
        if where is Answered:
            gateway.answer(gateway.receive(), "404 Not Found")
        status = phone.receive().status
    assert status == 500


def test_the_log_says_why_a_token_is_refused_and_a_new_jwks_counts_at_once(phones, tmp_path):
    lab, entries = lab_on_disk(tmp_path), []
    issuer = Issuer("https://id.a.example", new_signing_key("ES256"))
    with serving(lab, report=entries.append):
        phone = phones(lab.endpoint(SERVER_A).port)

        def publish(lifetime):
            token = issuer.issue(ROAMER, time.time(), lifetime)
            return phone.ask(
                phone.write(Publish(public_id=phone.public_id, client_id=phone.client_id, token=token))
            )

        (tmp_path / "a.example/jwks.json").write_bytes(issuer.jwks())
        assert (publish(60).status, publish(-1).status) == (200, 403)
    (said,) = [finding.message for entry in entries for finding in entry.findings]
    assert "does not take this access token: it has expired" in said


def uploading(lab, phone, user):
    message = Publish(
        public_id=phone.public_id, client_id=phone.client_id, token=lab.token_for(user, "mcptt", time.time())
    )
    return phone.write(message, key=lab.keyring().new_upload(user, "sip:mcptt@a.example", time.time()))


def test_other_requests_pass_the_uploads_that_wait_and_those_are_bounded(phones):
    with serving(settings=Settings(uploads=2, t1=PATIENCE)) as peers:
        lab = peers.lab
        phone = phones(lab.endpoint(SERVER_A).port)
        requests = [uploading(lab, phone, f"sip:user{n}@a.example") for n in range(3)] + [phone.publish(lab)]
        for request in requests:
            phone.send(request)
        answers = [phone.receive() for _ in requests]
    order = [next(n for n, data in enumerate(requests) if one.call_id.encode() in data) for one in answers]
    assert (order[:2], [answer.status for answer in answers]) == ([2, 3], [503, 200, 200, 200])


def test_an_opener_that_dies_fails_one_request(phones, monkeypatch):
    statuses = []
    with pytest.raises(ChildProcessError), serving() as peers:
        phone = phones(peers.lab.endpoint(SERVER_A).port)
        with monkeypatch.context() as patched:
            patched.setattr(uploads, "_COMMAND", ("-c", "pass"))
            statuses.append(phone.ask(uploading(peers.lab, phone, ROAMER)).status)
        statuses.append(phone.ask(uploading(peers.lab, phone, ROAMER)).status)
    assert statuses == [500, 200]
