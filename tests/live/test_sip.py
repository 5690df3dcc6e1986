"""Non-INVITE transactions and transport, against RFC 3261, RFC 3428, RFC 3581, RFC 3903 and RFC 5626."""

import re
import socket

import pytest
from msgspec.structs import replace

from mcx.live.settings import Settings
from mcx.messages.protocol import MigrationRequest, PublishRefresh
from tests.live.phone import GATEWAY_A, GATEWAY_B, ROAMER, SERVER_A, SERVER_B, VISITOR, eventually, response
from tests.peers import HOST, any_port_lab, serving

REQUEST = MigrationRequest(primary_id=ROAMER, partner_id=VISITOR, profile_index=1)
EITHER = pytest.mark.parametrize("transport", ["udp", "tcp"])


@pytest.fixture
def entries():
    return []


@pytest.fixture
def lab(entries):
    with serving(report=entries.append) as peers:
        yield peers.lab


def fired(entries):
    return [transition.id for entry in entries for transition in entry.transitions]


def stand_in(peers, phones, name, towards, **options):
    """A socket in the place of one of the lab's nodes."""
    phone = phones(peers.lab.endpoint(towards).port, **options)
    peers.move(name, HOST, phone.port)
    return phone


@EITHER
def test_a_repeated_request_gets_the_same_answer_and_fires_nothing(lab, entries, phones, transport):
    phone = phones(lab.endpoint(SERVER_A).port, transport)
    request = phone.publish(lab)
    assert phone.ask(request).raw == phone.ask(request).raw
    assert fired(entries) == ["publish-first", "user-never-left", "implicitly-affiliated", "now-affiliated"]


def test_an_answer_is_kept_only_until_timer_j(phones):
    with serving(settings=Settings(t1=0.002)) as peers:
        phone = phones(peers.lab.endpoint(SERVER_A).port)
        request = phone.publish(peers.lab)
        first = phone.ask(request).header("sip-etag")
        eventually(lambda: phone.ask(request).header("sip-etag") != first)


def test_timer_e_doubles_up_to_t2_and_timer_f_ends_the_request(phones):
    with serving(any_port_lab(external=[GATEWAY_B]), settings=Settings(t1=0.02, t2=0.16)) as peers:
        gateway = stand_in(peers, phones, GATEWAY_B, SERVER_B)
        phone = phones(peers.lab.endpoint(SERVER_B).port)
        assert phone.ask(phone.migrate(peers.lab)).status == 403
        gateway.socket.setblocking(False)
        copies = []
        with pytest.raises(BlockingIOError):
            while True:
                copies.append(gateway.receive().raw)
    # RFC 3261 17.1.2.2 gives 11 with these timers; a busy machine can only make them fewer.
    assert 2 <= len(copies) <= 11 and len(set(copies)) == 1


def test_a_provisional_answer_ends_nothing_and_a_repeated_final_one_fires_nothing(phones, entries):
    with serving(any_port_lab(external=[GATEWAY_B]), report=entries.append) as peers:
        gateway = stand_in(peers, phones, GATEWAY_B, SERVER_B)
        phone = phones(peers.lab.endpoint(SERVER_B).port)
        register = phone.migrate(peers.lab)
        phone.send(register), phone.send(register)
        request = gateway.receive()
        for status in ("100 Trying", "480 Temporarily Unavailable", "480 Temporarily Unavailable"):
            gateway.answer(request, status)
        assert (phone.receive().status, phone.ask(phone.bare()).status) == (403, 200)
    assert fired(entries) == ["primary-asked", "request-failed"]


def test_with_rport_the_answer_goes_to_the_source_port(lab, phones):
    phone = phones(lab.endpoint(SERVER_A).port)
    via = phone.ask(phone.bare(via="SIP/2.0/UDP behind.nat.invalid:9;rport;branch=z9hG4bK1")).via
    assert (via.parameters["received"], via.parameters["rport"]) == (HOST, str(phone.port))


def test_without_rport_it_goes_to_the_port_in_the_via(lab, phones):
    listening = phones(lab.endpoint(SERVER_A).port)
    sending = phones(lab.endpoint(SERVER_A).port, via_port=listening.port)
    sending.send(sending.bare())
    assert "received" not in listening.receive().via.parameters


@pytest.mark.parametrize(
    ("method", "headers", "status", "header", "value"),
    [
        ("OPTIONS", [], 200, "allow", "MESSAGE"),
        ("INVITE", [], 405, "allow", "PUBLISH"),
        ("PUBLISH", ["Event: presence"], 489, "allow-events", "poc-settings"),
        ("MESSAGE", ["Require: 100rel"], 420, "unsupported", "100rel"),
        ("CANCEL", [], 481, "cseq", "1 CANCEL"),
    ],
)
def test_sip_answers_what_no_machine_takes(lab, entries, phones, method, headers, status, header, value):
    phone = phones(lab.endpoint(SERVER_A).port)
    phone.send(phone.bare("ACK"))
    answer = phone.ask(phone.bare(method, *headers))
    assert (answer.status, fired(entries)) == (status, [])
    assert value in answer.headers(header) and "tag" in answer.address("to").parameters


def test_a_gateway_counts_hops_down_and_answers_483_at_none(phones):
    with serving(any_port_lab(external=[GATEWAY_B, SERVER_A])) as peers:
        far, server = (stand_in(peers, phones, name, GATEWAY_A) for name in (GATEWAY_B, SERVER_A))
        assert far.ask(far.write(REQUEST).replace(b"Forwards: 70", b"Forwards: 0")).status == 483
        far.send(far.write(REQUEST).replace(b"Forwards: 70", b"Forwards: 5"))
        assert server.receive().header("max-forwards") == "4"


def test_a_request_that_comes_by_two_paths_is_taken_once(lab, phones):
    phone = phones(lab.endpoint(SERVER_A).port)
    request = phone.publish(lab)
    copies = [
        request.replace(b"Via:", f"Via: {phone.via};branch=z9hG4bK{n}\r\nVia:".encode(), 1) for n in "12"
    ]
    assert [phone.ask(copy).status for copy in copies] == [200, 482]


def test_a_copy_that_differs_only_in_its_branch_is_a_merged_request(lab, phones):
    """RFC 3261 8.2.2.2 goes by the From tag, Call-ID and CSeq alone, and leaves out a request with a To tag."""
    phone = phones(lab.endpoint(SERVER_A).port)
    request = phone.register(lab)
    branch = b"branch=z9hG4bK"
    copy = request.replace(branch, branch + b"2")
    later = request.replace(branch, branch + b"3").replace(b"CSeq: 1 ", b"CSeq: 2 ")
    in_dialog = re.sub(rb"\nTo: [^\r]*", rb"\g<0>;tag=x", later.replace(branch, branch + b"4"))
    statuses = [phone.ask(data).status for data in (request, copy, copy, request, later)]
    assert statuses == [200, 482, 482, 200, 200]
    assert phone.ask(in_dialog).status != 482


def test_a_cancel_that_matches_gets_200_and_changes_nothing(phones):
    """RFC 3261 9.2."""
    with serving(any_port_lab(external=[GATEWAY_B])) as peers:
        gateway = stand_in(peers, phones, GATEWAY_B, SERVER_B)
        phone = phones(peers.lab.endpoint(SERVER_B).port)
        phone.send(register := phone.migrate(peers.lab))
        request = gateway.receive()
        head = register.partition(b"\r\nContent-")[0].replace(b"REGISTER", b"CANCEL")
        cancel = head + b"\r\nContent-Length: 0\r\n\r\n"
        answer = phone.ask(cancel)
        assert (answer.status, answer.method) == (200, "CANCEL")
        assert phone.ask(cancel.replace(b"z9hG4bK", b"z9hG4bK2")).status == 481
        gateway.answer(request, "404 Not Found")
        final = phone.receive()
        assert (final.status, final.header("to")) == (403, answer.header("to"))


def test_an_answer_with_another_address_in_its_via_is_not_ours(phones, entries):
    """RFC 3261 18.1.2."""
    with serving(any_port_lab(external=[GATEWAY_B]), report=entries.append) as peers:
        gateway = stand_in(peers, phones, GATEWAY_B, SERVER_B)
        phone = phones(peers.lab.endpoint(SERVER_B).port)
        phone.send(phone.migrate(peers.lab))
        refusal = response(gateway.receive(), "404 Not Found")
        gateway.send(refusal.replace(HOST.encode(), b"other.invalid", 1))
        assert phone.ask(phone.bare()).status == 200 and fired(entries) == ["primary-asked"]
        gateway.send(refusal)
        assert phone.receive().status == 403


def test_a_users_second_message_to_a_uri_waits_for_the_first_and_another_users_does_not(phones):
    """RFC 3428 8, kept for each user."""
    with serving(any_port_lab(external=[GATEWAY_A])) as peers:
        gateway = stand_in(peers, phones, GATEWAY_A, SERVER_A)
        other = replace(REQUEST, primary_id="sip:resident@a.example", partner_id="sip:resident@b.example")
        seen = {}

        def next_message():
            while (message := gateway.receive()).status or message.branch in seen:
                pass
            return seen.setdefault(message.branch, message)

        for request in (REQUEST, REQUEST, other):
            gateway.send(gateway.write(request))
        first, second = next_message(), next_message()
        assert b"roamer" in first.body and b"resident" in second.body
        gateway.answer(first)
        assert b"roamer" in next_message().body


@pytest.mark.parametrize("method", ["register", "publish"])
def test_an_unknown_encoding_gets_415_with_the_known_ones(lab, phones, method):
    """RFC 3261 8.2.3."""
    phone = phones(lab.endpoint(SERVER_A).port)
    request = getattr(phone, method)(lab).replace(
        b"Content-Type", b"Content-Encoding: x-odd\r\nContent-Type", 1
    )
    answer = phone.ask(request)
    assert answer.status == 415 and "gzip" in answer.headers("accept-encoding")


def test_an_unknown_type_gets_415_unless_it_is_optional(lab, phones):
    """RFC 3261 8.2.3 and 20.11."""
    phone = phones(lab.endpoint(SERVER_A).port)

    def ask(more):
        request = phone.register(lab).replace(b"mcpttinfo", b"something")
        return phone.ask(request.replace(b"vnd.3gpp.mcptt-info+xml", b"x-unknown" + more))

    refusal = ask(b"")
    assert refusal.status == 415 and "application/vnd.3gpp.mcptt-info+xml" in refusal.headers("accept")
    assert ask(b"\r\nContent-Disposition: render;handling=optional").status == 200


def test_an_ill_formed_body_is_refused_whatever_came_before(lab, phones):
    """XML 1.0 2.5 forbids two hyphens in a comment."""
    phone = phones(lab.endpoint(SERVER_A).port)

    def ask(name):
        head, body = phone.register(lab).split(b"\r\n\r\n", 1)
        body = body.replace(b"<mcptt-Params>", b"<!-- sip:%b@b.example --><mcptt-Params>" % name)
        return phone.ask(re.sub(rb"Length: \d+", b"Length: %d" % len(body), head) + b"\r\n\r\n" + body).status

    assert [ask(name) for name in (b"a-xb", b"a-xb", b"a--b")] == [200, 200, 400]


def test_each_refresh_gives_a_new_entity_tag_and_ends_the_old_one(lab, phones):
    phone = phones(lab.endpoint(SERVER_A).port)
    refresh = PublishRefresh(
        public_id=phone.public_id, if_match=phone.ask(phone.publish(lab)).header("sip-etag")
    )
    answer = phone.ask(phone.write(replace(refresh, expires=60)))
    assert (answer.status, answer.header("expires")) == (200, "60")
    assert phone.ask(phone.write(refresh)).status == 412


def test_tcp_takes_messages_in_any_pieces_and_answers_keep_alives(lab, phones):
    phone = phones(lab.endpoint(SERVER_A).port, "tcp")
    phone.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    phone.send(b"\r\n\r\n")
    assert phone.socket.recv(2) == b"\r\n"
    for byte in phone.publish(lab):
        phone.send(bytes([byte]))
    phone.send(phone.bare() + phone.bare("INFO") + re.sub(rb"Content-Length.*\n", b"", phone.bare()))
    assert [phone.receive().status for _ in range(4)] == [200, 200, 405, 400]


def test_a_node_calls_again_when_its_connection_has_gone(phones):
    with serving(any_port_lab(transport="tcp", external=[GATEWAY_B])) as peers:
        phone = phones(peers.lab.endpoint(SERVER_B).port)
        with socket.create_server((HOST, 0)) as listener:
            listener.settimeout(phone.socket.gettimeout())
            peers.move(GATEWAY_B, HOST, listener.getsockname()[1])
            for _ in range(2):
                phone.send(phone.migrate(peers.lab))
                gateway = phones.accepted(listener)
                gateway.answer(gateway.receive(), "404 Not Found")
                assert phone.receive().status == 403
                gateway.socket.shutdown(socket.SHUT_WR)
                assert gateway.receive() is None
        assert phone.ask(phone.migrate(peers.lab)).status == 403


def test_a_large_request_goes_by_tcp_and_falls_back_to_udp(phones):
    with serving(any_port_lab(external=[GATEWAY_B]), settings=Settings(loopback_datagram=500)) as peers:
        gateway = stand_in(peers, phones, GATEWAY_B, SERVER_B)
        phone = phones(peers.lab.endpoint(SERVER_B).port)
        phone.send(phone.migrate(peers.lab))
        request = gateway.receive()
        assert request.header("via").startswith("SIP/2.0/UDP")
        gateway.answer(request, "404 Not Found")
        assert phone.receive().status == 403
        with socket.create_server((HOST, gateway.port)) as listener:
            listener.settimeout(phone.socket.gettimeout())
            phone.send(phone.migrate(peers.lab))
            assert phones.accepted(listener).receive().header("via").startswith("SIP/2.0/TCP")


@pytest.mark.parametrize(
    ("transport", "names_the_gateway", "status"),
    [("udp", False, 403), ("udp", True, 403), ("tcp", False, 403), ("tcp", True, 200)],
)
def test_a_migration_message_counts_only_from_the_labs_peer(
    lab, phones, transport, names_the_gateway, status
):
    via_port = lab.endpoint(GATEWAY_A).port if names_the_gateway else None
    phone = phones(lab.endpoint(SERVER_A).port, transport, via_port=via_port)
    assert phone.ask(phone.write(REQUEST)).status == status
