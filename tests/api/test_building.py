"""Built messages, sent over a plain socket to the peers that the pytest fixture starts."""

import re
import socket

import pytest

import mcx
from mcx.api.pytest_plugin import mcx_peers  # noqa: F401
from tests.peers import HOST, PATIENCE

HOME, VISITOR = "sip:roamer@a.example", "sip:roamer@b.example"


@pytest.fixture
def udp():
    with socket.socket(type=socket.SOCK_DGRAM) as opened:
        opened.bind((HOST, 0))
        opened.settimeout(PATIENCE)
        yield opened


def client(udp, system, **options):
    service = options.get("service", "mcptt")
    return mcx.Builder(
        f"sip:phone@ims.{system}", f"sip:{service}@{system}", address=udp.getsockname(), **options
    )


def ask(udp, address, request):
    assert mcx.parse(request).findings == ()
    udp.sendto(request, address)
    return udp.recv(65_535)


def status(answer):
    return int(answer.split()[1])


def entity_tag(answer):
    return re.search(r"SIP-ETag: (\S+)", answer.decode())[1]


@pytest.mark.parametrize("service", ["mcptt", "mcvideo", "mcdata"])
def test_a_client_migrates_and_returns(mcx_peers, udp, service):  # noqa: F811
    away, home = client(udp, "b.example", service=service), client(udp, "a.example", service=service)
    partner, primary = (mcx_peers.addresses[f"server.{name}.example"] for name in "ba")
    token = mcx_peers.token(VISITOR)
    assert status(ask(udp, partner, away.migration_register(token, HOME, VISITOR))) == 200
    assert status(ask(udp, partner, away.publish(token))) == 200
    assert status(ask(udp, primary, home.register(mcx_peers.token(HOME)))) == 200
    notification = udp.recv(65_535)
    assert mcx.parse(notification).events == ("deauthorisation",)
    udp.sendto(away.answer(notification), partner)
    assert status(ask(udp, primary, home.deregister())) == 200
    fired = [transition.id for entry in mcx_peers.trace.entries for transition in entry.transitions]
    assert "user-returns" in fired
    first = mcx_peers.trace.entries[0]
    assert (first.method, first.bodies[0].service) == ("REGISTER", service)
    assert ("REGISTER", 200) in [(entry.method, entry.status) for entry in mcx_peers.trace.entries]


@pytest.mark.parametrize("mcx_peers", [{"gateways": False}], indirect=True)
def test_a_publication_is_changed_watched_and_removed(mcx_peers, udp):  # noqa: F811
    """RFC 3903 4, and RFC 6665 4.1.2.3 for the last NOTIFY."""
    assert "gateway.a.example" not in mcx_peers.addresses
    phone, server = client(udp, "a.example"), mcx_peers.addresses["server.a.example"]
    tag = entity_tag(ask(udp, server, phone.publish(mcx_peers.token(HOME), answer_mode="manual")))
    tag = entity_tag(ask(udp, server, phone.publish_settings(HOME, answer_mode="automatic", if_match=tag)))
    tag = entity_tag(ask(udp, server, phone.refresh(tag)))
    assert status(ask(udp, server, phone.subscribe(HOME))) == 200
    notify = udp.recv(65_535)
    assert b">automatic<" in notify
    udp.sendto(phone.answer(notify), server)
    assert status(ask(udp, server, phone.resubscribe(notify, expires=0))) == 200
    notify = udp.recv(65_535)
    assert b"Subscription-State: terminated" in notify
    udp.sendto(phone.answer(notify), server)
    assert [status(ask(udp, server, phone.log_off(tag))) for _ in range(2)] == [200, 412]


def test_a_node_that_is_ours_gets_the_peers_requests(udp):
    with mcx.Peers(external={"server.a.example": udp.getsockname()}, gateways=False) as peers:
        partner = peers.addresses["server.b.example"]
        udp.sendto(client(udp, "b.example").migration_register(peers.token(VISITOR), HOME, VISITOR), partner)
        primary = mcx.Builder("sip:mcptt@a.example", "sip:mcptt@b.example", address=udp.getsockname())
        udp.sendto(primary.answer(udp.recv(65_535)), partner)
        udp.sendto(primary.migration_response(HOME, VISITOR, granted=False), partner)
        assert sorted(status(udp.recv(65_535)) for _ in range(2)) == [200, 403]


def test_each_other_message_is_valid_and_fires_its_event():
    server = mcx.Builder("sip:mcptt@b.example", "sip:mcptt@a.example", edition="published")
    phone = mcx.Builder("sip:phone@ims.a.example", "sip:mcptt@a.example", asserted=False)
    built = {
        "migration-request": server.migration_request(HOME, VISITOR),
        "notify-request": server.notify_request(HOME, VISITOR),
        "deauthorisation": server.deauthorisation(HOME, VISITOR),
        "register": server.third_party_register(phone.register("token")),
        "settings-notification": server.notify(phone.subscribe(HOME), {"urn:x:1": ("manual", 2)}),
        "refused": server.answer(phone.publish("token"), 403, warning=101),
    }
    assert {event: (mcx.parse(data).valid, *mcx.parse(data).events) for event, data in built.items()} == {
        event: (True, event) for event in built
    }


@pytest.mark.parametrize(
    "call",
    [
        lambda _: mcx.Builder("sip:a@b", "tel:+1"),
        lambda _: mcx.Builder("sip:a@b\r\nX: y", "sip:a@b").register("token"),
        lambda phone: phone.refresh("tag\r\nX: y"),
        lambda phone: phone.publish("token", answer_mode="auto"),
        lambda phone: phone.register("token", expires=-1),
        lambda phone: phone.migration_request("roamer", VISITOR),
        lambda phone: phone.notify_request(HOME, VISITOR),
        lambda phone: phone.answer(b"junk"),
        lambda phone: phone.answer(phone.deregister(), 99),
        lambda phone: phone.resubscribe(phone.deregister()),
    ],
)
def test_a_wrong_argument_raises_input_error(call):
    with pytest.raises(mcx.InputError):
        call(mcx.Builder("sip:phone@ims.a.example", "sip:mcptt@a.example"))


def test_any_request_is_built_by_its_event():
    phone = mcx.Builder("sip:phone@ims.a.example", "sip:mcptt@a.example")
    written = phone.request(
        "publish-settings", user_id="sip:roamer@A.example", settings={"answer_mode": "manual"}
    )
    assert mcx.parse(written).events == ("publish-settings",)
    assert b">manual<" in written and b">sip:roamer@a.example<" in written
    with pytest.raises(mcx.InputError, match=r"publish: .*token"):
        phone.request("publish")
