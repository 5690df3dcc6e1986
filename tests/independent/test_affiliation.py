"""Affiliation between the independent nodes. Expected values are those of 9.2.2, as reported."""

import pytest

from tests.independent import sip
from tests.independent.bodies import Info
from tests.independent.network import (
    ANN,
    CLOSED,
    CORE,
    FAR,
    FAR_CLOSED,
    HOME,
    NORTH,
    SOUTH,
    A,
    B,
    Network,
    write_lab,
)
from tests.independent.presence import Affiliation, Presence, read_presence, write_filter, write_presence
from tests.independent.switches import AFFILIATION, BUGS, CHOICES

MAX = "4294967295"
ANN_AT_B = "sip:ann@b.example"


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    folder = tmp_path_factory.mktemp("affiliation")
    write_lab(folder, affiliation=True)
    return folder


def authorise(net, client="one", user=ANN, system=A):
    return net.publish(Info(net.token(user), client=client), system=system)


def watch(net, user=ANN, only=None, **options):
    parts = [net.home.info.write(Info(request_uri=user))] + (
        [write_filter(only, net.home.on)] if only else []
    )
    headers = {"Event": "presence", "Expires": MAX, "Contact": f"<sip:127.0.0.1:{CORE[1]}>"}
    return net.ask("SUBSCRIBE", headers, sip.multipart(parts), **options)


def affiliate(net, *groups, client="one", user=ANN, expires=MAX, **options):
    presence = Presence(user, {client: [Affiliation(each) for each in groups]}, "mine")
    parts = (
        net.home.info.write(Info(request_uri=user)),
        write_presence(presence, net.lab.service, net.home.on),
    )
    headers = {"Event": "presence"} | ({"Expires": expires} if expires else {})
    return net.ask("PUBLISH", headers, sip.multipart(parts), **options)


def notified(net):
    return [read_presence(each, net.lab.service) for each in net.received(CORE) if each.method == "NOTIFY"]


def statuses(presence):
    return {
        (client, each.group): each.status for client, listed in presence.tuples.items() for each in listed
    }


def held(net):
    """What the last NOTIFY lists, all of which must be settled."""
    last = statuses(notified(net)[-1])
    assert set(last.values()) <= {"affiliated"}
    return set(last)


def published_to(net, system):
    requests = net.received(net.lab.systems[system].server)
    return [
        each.get("Expires")
        for each in requests
        if each.method == "PUBLISH" and each.get("Event") == "presence"
    ]


def joining(net):
    authorise(net)
    watch(net)
    affiliate(net, NORTH, FAR)
    affiliate(net, NORTH, CLOSED, FAR_CLOSED)


@pytest.mark.parametrize("service", ["mcptt", "mcvideo", "mcdata"])
def test_a_client_joins_and_leaves_groups_of_two_systems(lab, service):
    net = Network(lab, service)
    joining(net)
    first, asked, _, settled, *_ = notified(net)
    assert statuses(first) == {("one", HOME): "affiliated"}
    assert asked.p_id == "mine"
    assert statuses(asked) == {
        ("one", HOME): "deaffiliating",
        ("one", NORTH): "affiliating",
        ("one", FAR): "affiliating",
    }
    assert statuses(settled) == {("one", NORTH): "affiliated", ("one", FAR): "affiliated"}
    assert held(net) == {("one", NORTH)}
    assert published_to(net, B) == [MAX, "0", MAX]
    assert {source for source, target, _ in net.log if target == net.lab.systems[B].server} == {
        net.lab.systems[B].gateway
    }


def refusals(net):
    authorise(net)
    other = {"sender": "sip:other@core.example"}
    answers = [affiliate(net, NORTH, expires="3600"), affiliate(net, NORTH, expires=None)]
    return [*answers, affiliate(net, NORTH, **other), watch(net, **other)]


def test_a_short_lifetime_and_a_stranger_are_refused(lab):
    answers = [(each.status, each.get("Min-Expires")) for each in refusals(Network(lab))]
    assert answers == [(423, MAX), (423, MAX), (403, None), (403, None)]


def test_a_lab_without_affiliation_has_no_presence_event(tmp_path):
    write_lab(tmp_path)
    assert {(each.status, each.get("Allow-Events")) for each in refusals(Network(tmp_path))} == {
        (489, "poc-settings")
    }


def two_clients(net):
    authorise(net)
    authorise(net, "two")
    watch(net, only="two")
    affiliate(net, HOME, NORTH, FAR)
    affiliate(net, FAR, SOUTH, client="two")
    affiliate(net, expires="0")


def test_n2_counts_all_clients_and_one_leaves_without_the_other(lab):
    net = Network(lab)
    two_clients(net)
    assert held(net) == {("two", FAR)}
    assert published_to(net, B) == [MAX, MAX, MAX]


def log_off(net):
    etag = authorise(net).get("SIP-ETag")
    watch(net)
    affiliate(net, NORTH, FAR)
    net.publish(None, {"Expires": "0", "SIP-If-Match": etag})


def deregistration(net):
    net.register(Info(net.token(), client="one"))
    watch(net)
    affiliate(net, NORTH, FAR)
    net.ask("REGISTER", {"Expires": "0"}, None, sender="sip:core.example", to="sip:ue@core.example")


def deauthorisation(net):
    net.register(Info(net.token(ANN_AT_B), ANN, "one", partner_id=ANN_AT_B, profile=1), B)
    authorise(net, user=ANN_AT_B, system=B)
    watch(net, ANN_AT_B, system=B)
    affiliate(net, NORTH, FAR, user=ANN_AT_B, system=B)
    authorise(net)


@pytest.mark.parametrize(("scenario", "owner"), [(log_off, B), (deregistration, B), (deauthorisation, A)])
def test_affiliations_end_with_the_binding(lab, scenario, owner):
    net = Network(lab)
    scenario(net)
    assert {("one", NORTH): "affiliated", ("one", FAR): "affiliated"} in map(statuses, notified(net))
    assert held(net) == set()
    assert published_to(net, owner) == [MAX, "0"]


def test_a_silent_owners_group_is_dropped_at_timer_f(lab):
    net = Network(lab)
    net.down = {net.lab.systems[A].gateway}
    authorise(net)
    watch(net)
    affiliate(net, FAR)
    net.wait(31)
    assert statuses(notified(net)[-1]) == {("one", FAR): "affiliating"}
    net.wait(2)
    assert held(net) == set()


# The scenario in which a switch shows, where that is not joining.
SHOWN_BY = {
    refusals: "affiliation-takes-any-expires anyone-may-affiliate",
    two_clients: "n2-counted-per-client n2-drops-oldest one-client-leaves-with-expires-0",
    log_off: "affiliations-survive-log-off",
    deregistration: "register-affiliates-implicitly",
    deauthorisation: "affiliations-survive-deauthorisation",
}


@pytest.mark.parametrize(
    "name", [name for name, each in (BUGS | CHOICES).items() if AFFILIATION in each.machines]
)
def test_a_switch_changes_what_is_said(lab, name):
    scenario = next((each for each, names in SHOWN_BY.items() if name in names.split()), joining)

    def said(**switches):
        net = Network(lab, **switches)
        scenario(net)
        return net.transcript()

    assert said() == said() != said(**{"bugs" if name in BUGS else "choices": [name]})
