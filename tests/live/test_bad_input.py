"""Nothing that one neighbour sends, or fails to send, stops the service for another."""

import random

import pytest

from mcx.live.journal import Journal
from mcx.live.settings import Settings
from tests.live.phone import GATEWAY_B, SERVER_A, SERVER_B
from tests.peers import HOST, any_port_lab, serving


def is_served(peers, phones):
    phone = phones(peers.lab.endpoint(SERVER_A).port, name="bystander")
    return phone.ask(phone.publish(peers.lab, "sip:bystander@a.example")).status == 200


def test_garbage_and_damaged_requests_disturb_nobody(phones):
    chance = random.Random(3261)
    with serving() as peers:
        phone = phones(peers.lab.endpoint(SERVER_A).port)
        for _ in range(300):
            damaged = bytearray(phone.publish(peers.lab))
            # The start line and the Via stay whole, so that every answer comes back to this socket.
            for _ in range(chance.randrange(1, 9)):
                damaged[chance.randrange(150, len(damaged))] = chance.randrange(256)
            phone.send(chance.choice([damaged, damaged[: chance.randrange(150, 900)], chance.randbytes(500)]))
        assert is_served(peers, phones)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda request: request.replace(b"Length: 0", b"Length: 3000000"),
        lambda request: request.replace(b"Content-Length", b"X: 1\r\n" * 2000 + b"Content-Length"),
    ],
)
def test_a_message_past_a_limit_gets_513(phones, spoil):
    with serving() as peers:
        phone = phones(peers.lab.endpoint(SERVER_A).port, "tcp")
        assert phone.ask(spoil(phone.bare())).status == 513
        assert is_served(peers, phones)


def test_a_half_sent_message_loses_its_connection_in_the_end(phones):
    with serving(settings=Settings(t1=0.005)) as peers:
        phone = phones(peers.lab.endpoint(SERVER_A).port, "tcp")
        assert phone.ask(phone.publish(peers.lab)[:-20]) is None
        assert is_served(peers, phones)


def test_idle_connections_make_way_for_new_ones(phones):
    with serving(settings=Settings(silent_connections=3)) as peers:
        first, *_, last = [phones(peers.lab.endpoint(SERVER_A).port, "tcp") for _ in range(5)]
        assert (last.ask(last.bare()).status, first.receive()) == (200, None)


@pytest.mark.parametrize(
    ("bound", "transport"),
    [({"transactions": 2}, "udp"), ({"transaction_bytes": 2500}, "udp"), ({"connections": 2}, "tcp")],
)
def test_past_a_bound_the_answer_is_503(phones, bound, transport):
    with serving(settings=Settings(**bound)) as peers:
        several = [phones(peers.lab.endpoint(SERVER_A).port, transport) for _ in range(5)]
        first, *_, last = [phone.ask(phone.publish(peers.lab)) for phone in several]
        assert (first.status, last.status, last.header("retry-after")) == (200, 503, "5")


def test_half_received_messages_share_one_bound(phones):
    with serving(settings=Settings(buffered_bytes=1000)) as peers:
        phone = phones(peers.lab.endpoint(SERVER_A).port, "tcp")
        assert phone.ask(phone.publish(peers.lab)[:-20]).status == 503


def test_a_silent_peer_holds_up_only_the_user_who_needs_it(phones):
    with serving(any_port_lab(external=[GATEWAY_B])) as peers:
        silent, visitor = (phones(peers.lab.endpoint(SERVER_B).port) for _ in range(2))
        peers.move(GATEWAY_B, HOST, silent.port)
        visitor.send(visitor.migrate(peers.lab))
        assert silent.receive().method == "MESSAGE"
        assert visitor.ask(visitor.publish(peers.lab, "sip:local@b.example")).status == 200


def test_lines_that_nobody_reads_in_time_are_counted(tmp_path):
    with (tmp_path / "log").open("wb") as file:
        journal = Journal(file.fileno(), most_waiting=0)
        journal.write("one"), journal.write("two")
        journal.close()
    assert (tmp_path / "log").read_text().startswith("... 2 entries were not shown")
