"""The independent nodes against each other. Expected values are the standard's and the RFCs'."""

import pytest

from tests.independent.bodies import Info
from tests.independent.later_switches import LATER_BUGS, LATER_CHOICES
from tests.independent.network import ANN, BOB, CORE, A, B, C, D, Network, write_lab
from tests.independent.switches import AFFILIATION, BUGS, CHOICES

ANN_AT_B, BOB_AT_B = "sip:ann@b.example", "sip:bob@b.example"


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    folder = tmp_path_factory.mktemp("independent")
    write_lab(folder)
    return folder


def heard(net, client):
    return [each.status or each.method for each in net.received(client.address)]


def outcome(response):
    return response.status, response.get("Warning", "").partition('"')[2][:3]


def journey(net, method="publish"):
    ann = net.client()
    net.command(ann, "authorise", method=method)
    net.command(ann, "migrate", method=method, system=B)
    net.command(ann, "migrate", method=method, system=C)
    net.command(ann, "authorise", method=method)
    net.command(ann, "log-off")
    return heard(net, ann)


@pytest.mark.parametrize("method", ["publish", "register"])
@pytest.mark.parametrize("service", ["mcptt", "mcvideo", "mcdata"])
def test_a_user_migrates_twice_and_returns_home(lab, service, method):
    net = Network(lab, service)
    assert journey(net, method) == [200, 200, 200, 200, "MESSAGE", 200, 200, "MESSAGE", 200]
    notifications = [each for each in net.received(("127.0.0.1", 6000)) if each.method]
    assert [net.home.info.read(each).partner_id for each in notifications] == [ANN_AT_B, "sip:ann@c.example"]


def refusals(net):
    """By a profile without partners, by a gateway's policy, and for want of a migration."""
    ann = net.client()
    net.command(ann, "migrate", system=B, profile=2)
    net.command(ann, "migrate", system=D)
    net.command(ann, "authorise", system=C)
    return heard(net, ann)


def test_a_refused_user_gets_no_service(lab):
    assert refusals(Network(lab)) == [403, 403, 403]


def bad_tokens(net):
    changes = [{"algorithm": "none"}, {"iss": "other"}, {"scope": "openid"}, {"exp": 1}, {"signer": C}]
    net.command(net.client(), "migrate", system=B)
    answers = [net.publish(Info(token=net.token(**each), client="one")) for each in changes]
    forged = Info(net.token(BOB_AT_B, signer=C), BOB, "one", partner_id=BOB_AT_B, profile=1)
    return [*answers, net.register(forged, B)]


def test_bad_tokens_are_refused_and_end_no_migration(lab):
    net = Network(lab)
    assert [outcome(each) for each in bad_tokens(net)] == [(403, "101")] * 6
    assert "MESSAGE" not in [each.method for each in net.received(("127.0.0.1", 6000))]


def limit(net):
    answers = [net.register(Info(net.token(), client=each)) for each in ("one", "two", "three", "one")]
    net.publish(Info(net.token(signer=C), client="four"))
    return answers


@pytest.mark.parametrize(("service", "code"), [("mcptt", "164"), ("mcvideo", "166"), ("mcdata", "228")])
def test_the_limit_counts_clients(lab, service, code):
    net = Network(lab, service)
    answers = limit(net)
    assert [outcome(each) for each in answers] == [(200, ""), (200, ""), (486, code), (200, "")]
    assert [net.home.info.read(each).multiple_devices for each in answers[:2]] == [None, True]


def settings(net):
    own = Info(request_uri=ANN, client="one")
    answers = [net.publish(own), net.publish(Info(net.token(), client="one"), {"Expires": "30"})]
    answers += [net.subscribe(), net.subscribe(sender="sip:other@core.example")]
    net.wait(31)
    answers += [net.publish(own), net.publish(own, {"SIP-If-Match": "stale"})]
    answers += [net.publish(None, {"Expires": "0", "SIP-If-Match": answers[-2].get("SIP-ETag", "none")})]
    return [*answers, net.publish(own)]


def test_settings_need_a_binding_and_are_notified(lab):
    net = Network(lab)
    assert [each.status for each in settings(net)] == [404, 200, 200, 403, 200, 412, 200, 404]
    notified = [b"manual" in each.body for each in net.received(CORE) if each.method == "NOTIFY"]
    assert notified == [True, False, True, False]


def silent_primary(net):
    """Ann asks while the primary is down, and Bob just after it is back; then it is down for good."""
    ann, bob = net.client(), net.client(BOB, 6001)
    net.down = {net.home.address}
    net.command(ann, "migrate", system=B)
    net.down = set()
    net.command(bob, "migrate", system=B)
    net.down = {net.home.address}
    net.wait(17)
    return heard(net, ann), heard(net, bob)


def test_a_silent_primary_is_asked_once_and_then_given_up(lab):
    net = Network(lab)
    assert silent_primary(net) == ([504], [200, 200])
    assert len({each.get("Call-ID") for each in net.received(net.home.address) if each.method}) == 2


def two_visitors(net):
    """Ann has a second client at B, which did not migrate."""
    ann, second, bob = net.client(), net.client(port=6002), net.client(BOB, 6001)
    net.command(ann, "migrate", system=B)
    net.command(bob, "migrate", system=B)
    net.command(second, "authorise", system=B)
    net.command(ann, "authorise")
    net.command(second, "authorise", system=B)
    return heard(net, second), heard(net, bob)


def test_a_deauthorisation_reaches_that_users_clients_only(lab):
    assert two_visitors(Network(lab)) == ([200, "MESSAGE", 403], [200, 200])


def oddities(net):
    own = Info(net.token(), client="one")
    net.publish(own, {"SIP-If-Match": "stale"})
    net.publish(Info(request_uri=ANN, client="one"))
    net.publish(own, sender="sip:other@core.example")
    net.ask("MESSAGE", {}, net.home.info.write(Info(request_uri=ANN, partner_id=ANN_AT_B, result=True)), B)
    net.register(Info(net.token(BOB_AT_B), ANN, "two", partner_id=BOB_AT_B, profile=1), B)
    net.publish(Info(net.token(BOB_AT_B), client="three"), system=B)
    net.publish(Info(request_uri=ANN, client="one"), system=A, sender="sip:other@core.example")


def bound_at_home(net):
    net.publish(Info(net.token(), client="one"))
    net.command(net.client(), "migrate", system=B)
    net.publish(Info(request_uri=ANN, client="one"))


def refused_at_entry(net):
    """A's gateway passes the verdict on, and D's refuses it."""
    net.ask(
        "MESSAGE", {}, net.home.info.write(Info(request_uri=ANN, partner_id="sip:ann@d.example", profile=1))
    )


# The scenario in which a switch shows, where that is not the journey.
SHOWN_BY = {
    bad_tokens: """accepts-unsigned-token accepts-unknown-issuer accepts-wrong-scope accepts-expired-token
        accepts-bad-signature deauthorises-on-forged-token asks-primary-on-forged-token""",
    refusals: """refuses-migration-with-403 grants-unlisted-partner ignores-profile-index false-then-true
        refusal-taken-as-grant serves-visitor-without-migration gateway-ignores-policy client-ignores-refusal""",
    limit: """third-party-register-always-200 register-only-as-multipart subscribes-to-reg-event
        token-checked-before-limit limit-applies-to-renewals limit-warning-as-in-7-3-2 register-binds-nobody
        limit-off-by-one limit-answered-403 multiple-devices-not-indicated""",
    settings: """minimum-lifetime 404-without-warning binding-ends-with-publication notify-overtakes-200
        subscription-ends-with-binding publication-never-expires log-off-keeps-binding accepts-any-entity-tag
        settings-create-binding anyone-may-subscribe changes-not-notified""",
    silent_primary: """silent-primary-gives-480 acts-twice-on-retransmission never-retransmits
        verdict-given-to-wrong-user""",
    two_visitors: "notifies-only-migrated-clients notification-sent-to-wrong-user serves-after-deauthorisation",
    oddities: """binding-keyed-by-client-and-public-id entity-tag-checked-first stray-message-refused
        admits-only-known-pairs binds-at-migration""",
    bound_at_home: "migration-ends-home-bindings",
    refused_at_entry: "gateway-hides-refusal",
}


@pytest.fixture(scope="module")
def plain():
    return {}


@pytest.mark.parametrize(
    "name",
    [
        name
        for name, each in (BUGS | CHOICES).items()
        if AFFILIATION not in each.machines and name not in LATER_BUGS | LATER_CHOICES
    ],
)
def test_a_switch_changes_what_is_said(lab, plain, name):
    scenario = next((each for each, names in SHOWN_BY.items() if name in names.split()), journey)
    service = "mcvideo" if scenario is limit else "mcptt"

    def said(**switches):
        net = Network(lab, service, **switches)
        scenario(net)
        return net.transcript()

    if scenario not in plain:
        plain[scenario] = said()
        assert said() == plain[scenario]
    assert said(**{"bugs" if name in BUGS else "choices": [name]}) != plain[scenario]
