"""Affiliation (9.2). Expected values are those of the clauses as reported, or of the decision that is named."""

import pytest
from msgspec.structs import replace

from mcx.messages.base import FOR_EVER, Answer, Deregister
from mcx.model.events import Answered, Command, Timer
from mcx.model.records import ClientRecord, GatewayRecord, ServerRecord
from mcx.model.stepping import load_model
from mcx.procedures.affiliation import messages as m
from mcx.procedures.affiliation.bodies import Affiliation
from mcx.procedures.affiliation.owner import MEMBERS
from mcx.procedures.affiliation.serving import ENTRIES, OWNERS
from mcx.procedures.migration.messages import Deauthorisation, MigrationResponse
from mcx.procedures.publication.messages import PublishRemoval
from tests.model import steps
from tests.model.steps import AT_B, B_ID, HOME_ID, Actor, device, migration_register, publish, register

NORTH, SOUTH, WARDENS = "sip:north@a.example", "sip:south@b.example", "sip:wardens@a.example"
IMPLICIT = {"sip:dispatch@a.example": "affiliated", "sip:incident@a.example": "affiliated"}
PHONE, TABLET, GATEWAY = "urn:uuid:phone", "urn:uuid:tablet", "gateway.a.example"
PUBLIC = {"public_id": device("phone")["public_id"]}
ABOUT = {"group_id": SOUTH, "user_id": HOME_ID}


def wants(*groups, name="phone", **more):
    fields = {"user_id": HOME_ID, "p_id": "own", "expires": FOR_EVER if groups else 0} | device(name) | more
    return m.AffiliationPublish(groups=groups, **fields)


def lists(*clients, **more):
    listed = tuple(Affiliation(client=client, expires=1000) for client in clients)
    return m.GroupNotification(**ABOUT | {"affiliations": listed} | more)


def groups(server, client=PHONE):
    return {one.group: one.status for one in ENTRIES.of(server.record) if one.client == client}


def sent(actor, kind):
    return [send for send in actor.sends if isinstance(send.message, kind)]


def answer(actor, kind, status=200):
    return actor.on(Answered(sent(actor, kind)[0], status and Answer(status=status)))


@pytest.fixture
def server():
    server = Actor("server", "a.example", ServerRecord(HOME_ID))
    server.gets(publish())
    return server


@pytest.fixture
def asking(server):
    """The phone is affiliating to another system's group, and the server has just subscribed there."""
    server.gets(wants(SOUTH))
    return answer(server, m.GroupPublish)


@pytest.fixture
def joined(asking):
    asking.gets(lists(PHONE), GATEWAY)
    return asking


@pytest.mark.parametrize("request_", [publish(), register()], ids=["PUBLISH", "REGISTER"])
def test_authorisation_brings_the_implicit_groups(request_):
    server = Actor("server", "a.example", ServerRecord(HOME_ID))
    server.gets(request_)
    assert groups(server) == IMPLICIT


def test_a_client_is_in_just_the_listed_groups_of_which_its_user_is_a_member(server):
    assert server.gets(wants(NORTH, WARDENS, SOUTH)).expires == FOR_EVER
    assert groups(server) == {NORTH: "affiliated", SOUTH: "affiliating"}
    ((to, request),) = server.sent
    assert (to, request.group_id, request.client_ids, request.expires) == (GATEWAY, SOUTH, (PHONE,), FOR_EVER)


@pytest.mark.parametrize(
    ("request_", "status"),
    [
        (wants(NORTH, name="tablet", expires=60), 403),
        (wants(NORTH, expires=60), 423),
        (wants(NORTH, entity=B_ID), 200),
        (wants(NORTH, client_id=TABLET), 403),
        (m.AffiliationRefresh(**PUBLIC, if_match="tag-1"), 412),
        (m.AffiliationSubscribe(public_id="sip:other@ims.a.example", user_id=HOME_ID), 403),
        (m.AffiliationResubscribe(**PUBLIC), 481),
        (lists(PHONE), 403),
    ],
)
def test_these_requests_change_nothing(server, request_, status):
    assert server.gets(request_).status == status
    assert (server.record, server.sends) == (server.before, [])


def test_n2_counts_the_distinct_groups_of_all_the_users_clients(server):
    many = [f"sip:{number}@b.example" for number in range(9)]
    server.gets(wants(*many))
    assert list(groups(server)) == many[:8]
    server.gets(publish("tablet"))
    server.gets(wants(many[8], many[0], name="tablet"))
    assert list(groups(server, TABLET)) == [many[0]]


def test_the_owners_notify_confirms_and_sets_the_next_time_to_publish(joined):
    assert (groups(joined), joined.timers) == ({SOUTH: "affiliated"}, {"republication-due": 500})
    joined.on(Timer("republication-due", about=SOUTH))
    assert not answer(joined, m.GroupPublish).sends


@pytest.mark.parametrize("pidf", [True, False])
def test_leaving_is_published_and_ends_the_subscription_once_it_is_confirmed(joined, pidf):
    joined.gets(wants() if pidf else wants(client_id=None))
    assert (groups(joined), joined.timers) == ({SOUTH: "deaffiliating"}, {"deaffiliation-over": 64})
    assert [request.expires for _, request in joined.sent] == [0]
    joined.gets(lists(), GATEWAY)
    assert (groups(joined), OWNERS.of(joined.record)) == ({}, ())
    assert not answer(joined, m.GroupResubscribe, 481).sends
    assert joined.gets(lists(ended="timeout"), GATEWAY).status == 200
    assert joined.gets(lists(), GATEWAY).status == 481


def test_a_notify_with_no_pidf_or_an_old_cseq_removes_nobody(joined):
    (dialog,) = OWNERS.of(joined.record)
    assert joined.gets(lists(affiliations=None, dialog=replace(dialog, cseq=5)), GATEWAY).status == 200
    assert joined.gets(lists(dialog=replace(dialog, cseq=4)), GATEWAY).status == 500
    assert groups(joined) == {SOUTH: "affiliated"}


@pytest.mark.parametrize(("proposal", "left"), [(None, {SOUTH: "affiliating"}), ("whole-list", {})])
def test_an_owner_that_echoes_the_p_id_and_omits_the_client(monkeypatch, proposal, left):
    """The finding unmatched-p-id."""
    monkeypatch.setattr(steps, "builtin_model", lambda model=load_model(proposal=proposal): model)  # noqa: B008
    server = Actor("server", "a.example", ServerRecord(HOME_ID))
    server.gets(publish())
    server.gets(wants(SOUTH))
    p_id = server.sends[0].message.p_id
    answer(server, m.GroupPublish).gets(lists(p_id=p_id), GATEWAY)
    assert groups(server) == left


@pytest.mark.parametrize("status", [403, None])
def test_a_group_is_dropped_if_the_publish_fails(server, status):
    server.gets(wants(SOUTH))
    assert groups(answer(server, m.GroupPublish, status)) == {}


def test_a_group_is_given_up_if_the_subscribe_fails(asking):
    assert groups(answer(asking, m.GroupSubscribe, 403)) == {}
    assert [request.kept for _, request in asking.sent] == [()]


@pytest.mark.parametrize("leaving", [PublishRemoval(**device("phone")), Deregister(**device("phone"))])
def test_the_owner_is_sent_the_remaining_clients_when_a_binding_ends(joined, leaving):
    joined.gets(publish("tablet"))
    joined.gets(wants(SOUTH, name="tablet"))
    joined.gets(leaving)
    assert (groups(joined), [request.kept for _, request in joined.sent]) == ({}, [(TABLET,)])


def test_deauthorisation_ends_a_visitors_affiliations_at_the_owner_too():
    partner = Actor("server", "b.example", ServerRecord(B_ID))
    for request in migration_register(), MigrationResponse(**AT_B, granted=True), publish(user=B_ID):
        partner.gets(request)
    partner.gets(wants(NORTH, user_id=B_ID))
    partner.gets(Deauthorisation(**AT_B))
    assert (groups(partner), [send.message.expires for send in sent(partner, m.GroupPublish)]) == ({}, [0])


def test_a_subscriber_is_told_what_its_filter_lets_through_until_the_subscription_ends(server):
    server.gets(publish("tablet"))
    subscribe = m.AffiliationSubscribe(**PUBLIC, user_id=HOME_ID, only=PHONE, expires=60)
    server.gets(subscribe)
    server.gets(wants(NORTH))
    (notify,) = server.sends
    assert (notify.message.affiliations, notify.message.p_id) == (
        (Affiliation(NORTH, PHONE, "affiliated"),),
        "own",
    )
    server.on(Answered(notify, Answer(status=500)))
    assert server.gets(m.AffiliationResubscribe(**PUBLIC, expires=30)).status == 200
    assert server.on(Timer("watch-expired", subscriber=subscribe.name)).sends[0].message.ended == "timeout"
    server.gets(subscribe)
    answer(server, m.AffiliationNotification, 481).gets(wants())
    assert not server.sends
    server.gets(subscribe)
    server.gets(PublishRemoval(**device("phone")))
    assert [(one.ended, one.affiliations) for _, one in server.sent] == [("rejected", ())]


def test_a_user_and_a_member_have_at_most_32_subscriptions(server, owner):
    for actor, request, sender in (
        (server, m.AffiliationSubscribe(**PUBLIC, user_id=HOME_ID), "client"),
        (owner, WATCH, "gateway.b.example"),
    ):
        for number in range(33):
            dialog = m.Dialog(call_id=str(number), subscriber=HOME_ID, subscriber_tag="1", notifier=SOUTH)
            actor.gets(replace(request, dialog=dialog), sender)
        assert [(one.dialog.call_id, one.ended) for _, one in actor.sent] == [("0", "rejected"), ("32", None)]


FROM_A = ABOUT | {"public_id": "sip:mcptt@a.example"}
KEEP, WATCH = (
    m.GroupPublish(**FROM_A, client_ids=(PHONE,), p_id="p"),
    m.GroupSubscribe(**FROM_A, only=HOME_ID),
)
AGAIN, STRANGER = m.GroupResubscribe(**FROM_A), "sip:stranger@a.example"


@pytest.fixture
def owner():
    return Actor("server", "b.example", ServerRecord(SOUTH))


@pytest.mark.parametrize(
    ("request_", "status"),
    [
        *((replace(one, expires=60, user_id=STRANGER), 423) for one in (KEEP, WATCH)),
        *((replace(one, user_id=STRANGER), 403) for one in (KEEP, WATCH)),
        (replace(KEEP, astray=(NORTH, HOME_ID)), 200),
        (replace(WATCH, only=None), 403),
        (AGAIN, 481),
    ],
)
def test_these_change_nothing_at_the_owner(owner, request_, status):
    assert owner.gets(request_, "gateway.b.example").status == status
    assert owner.gets(request_, "client").status == 403
    assert owner.record == ServerRecord(SOUTH)


def test_the_owner_keeps_each_user_apart_and_notifies_with_the_p_id(owner):
    def gets(request):
        return owner.gets(request, "gateway.b.example").status

    gets(WATCH)
    assert gets(replace(KEEP, user_id="sip:resident@a.example")) == 200 and not owner.sends
    gets(KEEP)
    assert [(one.client_ids, one.p_id) for _, one in owner.sent] == [((PHONE,), "p")]
    answer(owner, m.GroupNotification, 500)
    assert (gets(replace(AGAIN, expires=60)), gets(AGAIN)) == (423, 200)
    # Expires 0 deletes the whole entry, whatever it lists.
    gets(replace(KEEP, expires=0))
    assert [one.user_id for one in MEMBERS.of(owner.record)] == ["sip:resident@a.example"]
    answer(owner, m.GroupNotification, 481)
    gets(replace(KEEP, user_id="sip:resident@a.example", expires=0))
    assert owner.record == ServerRecord(SOUTH)


@pytest.mark.parametrize(
    ("system", "sender", "warning"),
    [("a.example", "server.a.example", 179), ("b.example", GATEWAY, 180), ("a.example", "client", None)],
)
def test_a_gateway_applies_its_policy(system, sender, warning):
    gateway = Actor("gateway", system, GatewayRecord(HOME_ID))
    gateway.assumed = {"interconnects": False}
    assert gateway.gets(KEEP, sender) == Answer(status=403, warning=warning)


def test_a_client_affiliates_only_while_it_is_served():
    client = Actor("client", "a.example", ClientRecord(HOME_ID, PHONE, PUBLIC["public_id"], "sip:phone@host"))
    assert not client.on(Command("affiliate", arguments=(NORTH,))).sends
    notification = m.AffiliationNotification(user_id=HOME_ID, ended="timeout")
    assert client.gets(notification).status == 481
    client.on(Answered(client.on(Command("authorise")).sends[0], Answer(status=200)))
    client.on(Command("subscribe-to-affiliations"))
    assert [client.gets(notification).status for _ in range(2)] == [200, 481]
