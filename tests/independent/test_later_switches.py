"""Each later switch changes the traffic, and no later choice keeps a user from service."""

import pytest

from tests.independent import sip
from tests.independent.bodies import Info
from tests.independent.later_switches import LATER_BUGS, LATER_CHOICES
from tests.independent.network import ANN, BOB, CORE, A, B, C, Network, write_lab

ANN_AT_B, BOB_AT_B = "sip:ann@b.example", "sip:bob@b.example"


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    folder = tmp_path_factory.mktemp("later")
    write_lab(folder)
    return folder


def tokens(net):
    forged = net.token(signer=C)
    net.publish(Info(forged, client="one"))
    net.publish(Info(request_uri=ANN, client="one"))
    net.publish(Info(net.token(), client="one"))
    net.publish(Info(forged, client="one"))
    net.publish(Info(net.token(BOB), client="two"), sender="sip:bob@core.example")


def three_clients(net):
    for client in ("one", "two", "three"):
        net.register(Info(net.token(), client=client))
    net.publish(Info(request_uri=ANN, client="one"), {"Expires": "0"})
    net.publish(Info(request_uri=ANN, client="two"))


def refresh(net):
    etag = net.publish(Info(net.token(), client="one"), {"Expires": "1"}).get("SIP-ETag")
    net.subscribe()
    net.publish(None, {"SIP-If-Match": etag})
    net.wait(2)


def unsubscribe(net):
    net.publish(Info(net.token(), client="one"))
    accepted = net.subscribe()
    headers = [(name, accepted.get(name)) for name in ("From", "To", "Call-ID")]
    headers += [
        ("Via", f"SIP/2.0/UDP 127.0.0.1:{CORE[1]};branch=z9hG4bK{sip.unique()}"),
        ("CSeq", "2 SUBSCRIBE"),
    ]
    headers += [("Event", "poc-settings"), ("Expires", "0")]
    request = sip.Message("SUBSCRIBE", sip.uri_of(accepted.get("Contact")), headers=headers)
    net.carry(CORE, [(request.encode(), net.home.address)])
    net.publish(Info(net.token(), client="two"))


def refused_elsewhere(net):
    ann = net.client()
    net.command(ann, "migrate", system=B)
    net.command(ann, "migrate", system=C, profile=2)
    net.command(ann, "authorise")


def two_visitors(net):
    ann, bob = net.client(), net.client(BOB, 6001)
    net.command(ann, "migrate", system=B)
    net.command(bob, "migrate", system=B)
    net.command(ann, "authorise")
    net.command(bob, "authorise", system=B)
    net.command(ann, "migrate", system=B)


def twice(net):
    ann = net.client()
    net.command(ann, "migrate", system=B)
    net.command(ann, "migrate", system=B)
    net.command(ann, "log-off")


def slow_primary(net):
    """Three clients of two users wait together, and one does not wait to authorise."""
    ann = net.client()
    net.down = {net.home.address}
    for client in (ann, net.client(port=6002), net.client(BOB, 6001)):
        net.command(client, "migrate", system=B)
    net.command(ann, "authorise", system=B)
    net.down = set()
    net.wait(1)


def trying(net):
    ann = net.client()
    [(data, server)] = ann.command("migrate", net.now, system=B)
    net.carry(server, [(sip.Message(status=100, headers=sip.parse(data).headers).encode(), ann.address)])


def unavailable_partner(net):
    net.command(net.client(), "migrate", system=B)
    partner = net.nodes[net.lab.systems[B].server]
    partner.handlers["MESSAGE"] = lambda incoming: incoming.respond(480)
    net.publish(Info(net.token(), client="one"))
    net.wait(2)


def oddities(net):
    net.register(Info(net.token(BOB_AT_B), ANN, "one", partner_id=ANN_AT_B, profile=1), B)
    net.ask(
        "MESSAGE",
        {},
        net.home.info.write(Info(request_uri=f"sip:nobody@{A}", partner_id=ANN_AT_B, profile=1)),
    )
    net.home.send_message(f"sip:other@{B}", net.lab.systems[B].server, Info(request_uri=ANN))
    net.home.send_to_system(net.lab.systems[B], Info(request_uri=ANN))
    net.carry(net.home.address, net.home.flush())


def tour(net):
    ann = net.client()
    for name, system in (("authorise", A), ("migrate", B), ("migrate", C), ("authorise", A)):
        net.command(ann, name, system=system)
    net.wait(1)


# The scenario in which a switch shows, where that is not the tour.
SHOWN_BY = {
    tokens: "multiple-devices-counts-all-users refused-client-stays-bound bound-client-token-not-checked",
    three_clients: "register-skips-limit log-off-ends-all-clients",
    refresh: "refresh-keeps-old-expiry refresh-clears-settings",
    unsubscribe: "notifies-after-unsubscribe notify-repeats-cseq subscription-pending-at-first",
    refused_elsewhere: """refused-migration-recorded first-profile-cached always-asks-for-profile-1
        delivery-taken-as-grant""",
    two_visitors: "one-migration-remembered deauthorisation-ends-all-visits deauthorised-for-good",
    twice: """repeated-migration-deauthorises grant-remembered-for-renewal client-repeats-register-cseq
        client-logs-off-at-home""",
    slow_primary: """serves-while-verdict-awaited one-application-remembered gateway-crosses-responses
        equal-applications-share-a-request""",
    trying: "client-takes-100-as-success",
    unavailable_partner: "deauthorisation-tried-again",
    oddities: """token-of-another-visitor-taken unknown-user-answered-404 checks-request-uri
        gateway-passes-migration-only""",
}


@pytest.fixture(scope="module")
def plain():
    return {}


@pytest.mark.parametrize("name", [*LATER_BUGS, *LATER_CHOICES])
def test_a_switch_changes_what_is_said(lab, plain, name):
    scenario = next((each for each, names in SHOWN_BY.items() if name in names.split()), tour)

    def said(**switches):
        net = Network(lab, **switches)
        scenario(net)
        return net.transcript()

    if scenario not in plain:
        plain[scenario] = said()
        assert said() == plain[scenario]
    assert said(**{"bugs" if name in LATER_BUGS else "choices": [name]}) != plain[scenario]


def test_a_user_is_served_and_deauthorised_with_every_choice_made(lab):
    net = Network(lab, choices=list(LATER_CHOICES))
    ann = net.client()
    for name, system in (("authorise", A), ("migrate", B), ("migrate", C), ("authorise", A)):
        net.command(ann, name, system=system)
        net.wait(0.4)
        assert [each.system.name for each in ann.sessions.values() if each.authorised] == [system]
