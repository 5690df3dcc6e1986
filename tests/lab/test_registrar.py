"""RFC 3261 10.3 at a server, and what it means for the bindings of 7.3."""

import gc
import tracemalloc
from email.utils import parsedate_to_datetime

import pytest

from mcx.lab import registrar
from mcx.lab.node import Subject
from mcx.model.events import Timer
from tests.lab.wire import TAGS, Server, U, client_id, credentials, info, migration, request
from tests.sip.text import INFO_TYPE, multipart, wrapped

ONE, TWO = "<sip:u1@192.0.2.1>", "<sip:u1@192.0.2.2>"
GONE = ";expires=0"
STRANGER = "sip:stranger@b.example"


@pytest.fixture
def server():
    return Server()


@pytest.fixture
def bound(server):
    assert server.register(ONE + TAGS, body=credentials(), call="c", cseq=5).status == 200
    return server


def through_core(server, inner, expires=600, parameters="", core="sip:scscf.b.example", **rest):
    headers = [f"Expires: {expires}"]
    contact = f"<{core}>{parameters}"
    return server.register(
        contact, headers=headers, body=inner, media_type="message/sip", sender=core, **rest
    )


@pytest.mark.parametrize("order", [1, -1])
def test_steps_7_and_8_take_each_contact_by_itself_and_list_what_is_left(bound, order):
    bound.publish(credentials())
    answer = bound.register(*[ONE + TAGS + GONE, TWO + TAGS + ";expires=600"][::order], body=credentials())
    assert (answer.status, answer.headers("contact")) == (200, [TWO + ";expires=600"])
    (binding,) = bound.bindings()
    assert (f"<{binding.device.contact}>", binding.publication.answer_mode) == (TWO, "manual")


def test_step_7_changes_nothing_if_any_part_fails(bound):
    assert bound.register(ONE + GONE, TWO, body=credentials(token="forged")).status == 403
    assert (bound.clients(), bound.register().headers("contact")) == ([1], [ONE + ";expires=3600"])


def test_step_8_lists_every_contact_with_the_time_that_it_has_left(bound):
    bound.simulator.pass_time(600)
    answer = bound.register(TWO + ";expires=60")
    assert answer.headers("contact") == [ONE + ";expires=3000", TWO + ";expires=60"]
    assert parsedate_to_datetime(answer.header("date")).tzname() == "UTC"
    bound.simulator.pass_time(60)
    assert bound.register().headers("contact") == [ONE + ";expires=2940"]


def test_one_request_can_end_several_clients_contacts(bound):
    bound.register(TWO, body=credentials(2))
    assert (bound.register(ONE, TWO, headers=["Expires: 0"]).headers("contact"), bound.clients()) == ([], [])


@pytest.mark.parametrize(("ended", "left"), [(ONE, [2]), (TWO, [1])])
def test_10_2_2_ends_only_the_named_contacts_client_though_the_other_came_by_publish(bound, ended, left):
    bound.register(TWO)
    bound.publish(credentials(2))
    assert (bound.register(ended + GONE).status, bound.clients()) == (200, left)


def test_clients_whose_contacts_cannot_be_told_apart_stay_until_the_last_one_ends(server):
    server.register(ONE, TWO)
    server.publish(credentials(1))
    server.publish(credentials(2))
    assert (server.register(ONE + GONE).status, server.clients()) == (200, [1, 2])
    assert (server.register(TWO + GONE).status, server.clients()) == (200, [])


def test_an_instance_id_of_rfc_5626_tells_them_apart(server):
    server.register(ONE, f'{TWO};+sip.instance="<{client_id(2).upper()}>"')
    server.publish(credentials(2))
    server.publish(credentials(1))
    assert (server.register(TWO + GONE).status, server.clients()) == (200, [1])


@pytest.mark.parametrize(
    ("spelling", "left"),
    [("<SIP:%751@192.0.2.1;lr>", []), ("<sip:U1@192.0.2.1>", [1]), ("<sip:u1@192.0.2.1:5060>", [1])],
)
def test_contacts_compare_by_19_1_4(bound, spelling, left):
    assert (bound.register(spelling + GONE).status, bound.clients()) == (200, left)


def test_step_5_leaves_the_parameters_out_of_the_address_of_record(bound):
    assert (bound.register(ONE + GONE, to="sip:u1@B.example;user=phone").status, bound.clients()) == (200, [])


@pytest.mark.parametrize("contact", [ONE, "*"])
@pytest.mark.parametrize(
    ("call", "cseq", "fails"), [("c", 4, True), ("c", 5, True), ("c", 6, False), ("d", 1, False)]
)
def test_steps_6_and_7_fail_a_request_that_is_out_of_order(bound, contact, call, cseq, fails):
    answer = bound.register(contact, headers=["Expires: 0"], call=call, cseq=cseq)
    assert (answer.status >= 400, bound.clients()) == (fails, [1] if fails else [])


@pytest.mark.parametrize("contacts", [["*"], [ONE], [f"<{STRANGER}>"], []])
@pytest.mark.parametrize(
    ("sender", "headers"),
    [
        (STRANGER, []),
        (STRANGER, [f"P-Asserted-Identity: <{STRANGER}>"]),
        (U, [f"P-Asserted-Identity: <{STRANGER}>"]),
    ],
)
def test_step_4_lets_no_other_user_change_a_registration(bound, contacts, sender, headers):
    assert bound.register(*contacts, headers=[*headers, "Expires: 0"], sender=sender).status == 403
    assert bound.clients() == [1]
    assert (bound.register("*", headers=["Expires: 0"]).status, bound.clients()) == (200, [])


def test_step_4_guards_a_binding_that_a_publish_made_and_looks_inside_a_third_party_register(server):
    server.publish(credentials())
    inner = request("REGISTER", "Contact: *", "Expires: 0", sender=STRANGER)
    assert (server.gets(inner).status, through_core(server, inner, 0).status, server.clients()) == (
        403,
        403,
        [1],
    )


def test_step_4_does_not_believe_a_request_that_another_user_has_wrapped(bound):
    forged = request("REGISTER", "Contact: *", "Expires: 0")
    headers = ["Expires: 0", f"P-Asserted-Identity: <{STRANGER}>"]
    answer = bound.register(ONE, headers=headers, body=forged, media_type="message/sip", sender=STRANGER)
    assert (answer.status, bound.clients()) == (403, [1])


@pytest.mark.parametrize("core", ["sip:scscf.b.example", "sip:scscf@core.b.example"])
def test_the_sip_core_may_end_what_it_registered(server, core):
    inner = request("REGISTER", f"Contact: {ONE}", body=credentials())
    assert through_core(server, inner, core=core).headers("contact") == [f"<{core}>;expires=600"]
    assert (through_core(server, b"", 0, core=core).status, server.clients()) == (200, [])


def both_services(server):
    video = (INFO_TYPE.replace("mcptt", "mcvideo"), credentials(service="mcvideo"))
    server.register(
        ONE + TAGS + ";+g.3gpp.mcvideo;expires=60", **multipart((INFO_TYPE, credentials()), video)
    )
    assert server.clients() == server.clients(service="mcvideo") == [1]


@pytest.mark.parametrize(
    ("tags", "left"), [(TAGS, ([1], [])), (";+g.3gpp.mcvideo", ([], [1])), ("", ([], []))]
)
def test_ts_24_379_7_1_a_client_leaves_a_service_by_registering_without_its_tags(server, tags, left):
    both_services(server)
    assert server.register(ONE + tags).status == 200
    assert (server.clients(), server.clients(service="mcvideo")) == left


def test_a_client_that_never_gave_tags_leaves_nothing(server):
    server.register(ONE, body=credentials())
    assert (server.register(ONE).status, server.clients()) == (200, [1])


def test_a_contact_is_renewed_and_ended_for_every_service_on_it(server):
    both_services(server)
    server.register(ONE + TAGS + ";+g.3gpp.mcvideo;expires=600", body=credentials())
    server.simulator.pass_time(599)
    assert server.clients(service="mcvideo") == [1]
    server.register(ONE + TAGS + GONE)
    assert server.node.records == {}


@pytest.mark.parametrize(("wait", "ends", "ue"), [(599, False, "ue-7"), (600, False, None), (0, True, None)])
def test_7_3_3_step_5c_takes_the_ue_for_as_long_as_its_registration_lasts(server, wait, ends, ue):
    inner = request("REGISTER", f"Contact: {ONE}", "Resource-Share: supported")
    through_core(server, inner, parameters=';+g.3gpp.registration-token="ue-7"')
    server.simulator.pass_time(wait)
    if ends:
        through_core(server, b"", 0)
    server.publish(credentials())
    assert server.bindings()[0].ue == ue


def test_26_1_5_what_strangers_leave_is_bounded_in_bytes_and_ends_with_the_registration(bound, monkeypatch):
    monkeypatch.setattr(registrar, "STRANGERS_BYTES", 200_000)

    def flood(first):
        for number in range(first, first + 60):
            to = f"sip:{number}@b.example"
            inner = request("REGISTER", f"Contact: {ONE}", "Resource-Share: supported", to=to)
            through_core(bound, inner, 100, f';+g.3gpp.registration-token="{number:08000}"', to=to)
        gc.collect()
        return sum(block.size for block in tracemalloc.take_snapshot().traces if block.size >= 8000)

    tracemalloc.start()
    try:
        # Sixty more tokens would take 480 kB.
        assert -flood(0) + flood(60) < 100_000
    finally:
        tracemalloc.stop()
    bound.simulator.pass_time(100)
    assert bound.register(ONE + TAGS).headers("contact") == [ONE + ";expires=3600"]
    assert bound.node.registrar.unused_bytes == 0


def test_a_flood_at_one_address_neither_pushes_out_its_client_nor_outgrows_a_datagram(bound):
    for batch in range(3):
        answer = bound.register(*(f"<sip:{batch}-{n:0100}@host>" for n in range(100)))
    assert len(answer.raw) < 16_000
    assert bound.register(ONE + GONE, call="c", cseq=4).status == 500
    assert bound.register(*(f"<sip:{n}@host>" for n in range(129))).status == 403


@pytest.mark.parametrize(("tags", "left"), [("", [1]), (";+g.3gpp.mcvideo", [])])
def test_a_restored_record_brings_back_its_contact(bound, tags, left):
    again, subject = Server(), Subject("mcptt", U)
    deadline = again.simulator.clock() + 50
    again.node.restore(
        subject, bound.node.record(subject), [(Timer("registration-expired", client_id(1)), deadline)]
    )
    assert again.register().headers("contact") == [ONE + ";expires=50"]
    assert (again.register(ONE + tags).status, again.clients()) == (200, left)


@pytest.mark.parametrize(("order", "left"), [(1, []), (-1, [1])])
def test_step_7_takes_contacts_in_turn_so_the_last_for_a_uri_stands(bound, order, left):
    answer = bound.register(*[ONE, "<SIP:u1@192.0.2.1>" + GONE][::order], body=credentials())
    assert (len(answer.headers("contact")), bound.clients()) == (len(left), left)


def test_a_client_with_two_contacts_is_bound_while_one_of_them_lasts(server):
    server.register(ONE + ";expires=60", TWO + ";expires=600", body=credentials())
    server.simulator.pass_time(599)
    assert server.clients() == [1]


@pytest.mark.parametrize(
    ("sender", "status", "left"), [(STRANGER, 403, [1]), ("sip:scscf.b.example", 200, [])]
)
def test_step_4_lets_only_a_core_pass_on_one_identitys_request_for_another(bound, sender, status, left):
    inner = request("REGISTER", "Contact: *", "Expires: 0", to=STRANGER)
    assert (through_core(bound, inner, 0, core=sender).status, bound.clients()) == (status, left)


def test_a_request_is_atomic_across_services_unless_a_core_has_accepted_it_already(server):
    video = (INFO_TYPE.replace("mcptt", "mcvideo"), credentials(service="mcvideo", token="forged"))
    shared = request("REGISTER", f"Contact: {ONE}", **multipart((INFO_TYPE, credentials()), video))
    assert (server.gets(shared).status, server.clients()) == (403, [])
    # TS 24.281 7.3.2 step 4 is each service's own.
    assert (through_core(server, shared).status, server.clients()) == (403, [1])


def test_step_7_keeps_what_a_later_request_set_while_a_migration_waited(server):
    visitor = "sip:roamer@b.example"
    server.gets(migration(visitor, "sip:roamer@a.example", call="c", cseq=1))
    (waiting,) = server.simulator.in_flight
    server.register("<sip:phone@host>;expires=60", to=visitor, call="c", cseq=2)
    server.simulator.in_flight.append(waiting)
    server.simulator.settle()
    assert server.node.states(Subject("mcptt", visitor))["partner-server"] == "migration-authorised"
    assert server.register(to=visitor).headers("contact") == ["<sip:phone@host>;expires=60"]


INSTANCE = ';+sip.instance="<urn:gsma:imei:90420156-025763-0>"'


def authorised(server, method, contact):
    server.register(contact, body=credentials() if method == "REGISTER" else b"")
    return server.publish(credentials(), "Expires: 4294967295").header("sip-etag")


def refresh(server, tag, *headers, **rest):
    return server.gets(
        request("PUBLISH", "Event: poc-settings", f"SIP-If-Match: {tag}", *headers, **rest)
    ).status


def test_clients_that_published_and_went_silent_make_room_when_their_registrations_lapse(server):
    for number in (1, 2, 3):
        to = f"sip:phone{number}@b.example"
        server.register(ONE + ";expires=2", to=to)
        assert server.publish(credentials(number), "Expires: 4294967295", to=to).status == (
            486 if number == 3 else 200
        )
    server.simulator.pass_time(2)
    assert (server.publish(credentials(3), to=to).status, server.clients()) == (200, [3])


@pytest.mark.parametrize("contacts", [[ONE], [ONE, TWO]])
@pytest.mark.parametrize("publishes_first", [False, True])
def test_a_binding_that_a_publish_made_lasts_as_long_as_the_registration(server, contacts, publishes_first):
    steps = [
        lambda: server.register(*contacts, headers=["Expires: 60"]),
        lambda: server.publish(credentials()),
    ]
    for step in steps[:: -1 if publishes_first else 1]:
        step()
    server.simulator.pass_time(50)
    server.register(*contacts, headers=["Expires: 60"])
    server.simulator.pass_time(59)
    assert server.clients() == [1]
    server.simulator.pass_time(1)
    assert server.node.records == {}


def test_a_binding_with_no_registration_inherits_no_earlier_deadline(server):
    tag = authorised(server, "PUBLISH", ONE + ";expires=60")
    assert refresh(server, tag, "Expires: 0") == 200
    server.publish(credentials(), to="sip:other@b.example")
    server.simulator.pass_time(100)
    assert server.clients() == [1]


@pytest.mark.parametrize("method", ["REGISTER", "PUBLISH"])
@pytest.mark.parametrize(
    ("parameters", "registers", "is_at_once"),
    [
        ("", [[ONE + GONE, TWO]], True),
        ("", [[TWO], [ONE + GONE]], True),
        (INSTANCE + ";reg-id=1", [[TWO + INSTANCE + ";reg-id=1"]], True),
        (INSTANCE + ";reg-id=1", [[TWO + INSTANCE + ";reg-id=2"]], False),
        ("", [[TWO]], False),
    ],
)
def test_7_3_3_binds_to_the_public_identity_so_a_binding_follows_its_contact(
    server, method, parameters, registers, is_at_once
):
    tag = authorised(server, method, ONE + parameters + ";expires=60")
    for contacts in registers:
        answer = server.gets(
            request("REGISTER", *(f"Contact: {one}" for one in contacts), "Expires: 600"), "moved"
        )
    if "reg-id=1" in registers[0][0]:
        assert answer.headers("contact") == [TWO + ";expires=600"]  # RFC 5626 6
    assert (server.bindings()[0].device.hop == "moved") == is_at_once
    server.simulator.pass_time(599)
    device = server.bindings()[0].device
    assert (f"<{device.contact}>", device.hop, refresh(server, tag)) == (TWO, "moved", 200)
    server.simulator.pass_time(1)
    assert server.clients() == []


@pytest.mark.parametrize("other", ["authorised", "another instance", "another service", "there before"])
def test_a_binding_does_not_pass_to_another_devices_contact(server, other):
    server.register(ONE + INSTANCE + ";expires=60", body=credentials())
    parameters = {"another instance": INSTANCE.replace("-0>", "-1>"), "another service": ";+g.3gpp.mcvideo"}
    server.register(TWO + parameters.get(other, ""), body=credentials(2) if other == "authorised" else b"")
    if other == "there before":
        server.register(ONE + INSTANCE + ";expires=60")
    server.simulator.pass_time(60)
    assert 1 not in server.clients()


def test_a_client_whose_contact_stays_is_reached_where_its_last_register_came_from(bound):
    bound.gets(request("REGISTER", f"Contact: {ONE}{TAGS}"), "moved")
    assert bound.bindings()[0].device.hop == "moved"


TEL, ALIAS = "tel:+15550100", "sip:alias@b.example"


def settings(server, *asserted):
    body = info(wrapped("X-request-uri", "URI", U), wrapped("X-client-id", "String", client_id(1)))
    return server.publish(body, f"P-Asserted-Identity: {', '.join(f'<{one}>' for one in asserted)}").status


def restarted(server):
    again, subject = Server(), Subject("mcptt", U)
    again.node.restore(subject, server.node.record(subject), [])
    return again


def test_rfc_3325_9_1_a_client_is_known_by_either_asserted_identity(server):
    server.register(ONE, body=credentials(), to=TEL)
    assert [settings(server, *one) for one in ([U, TEL], [TEL, U], [U], [STRANGER])] == [200, 200, 404, 404]
    server.publish(credentials(), f"P-Asserted-Identity: <{U}>, <{TEL}>")
    assert [settings(one, name) for one in (server, restarted(server)) for name in (U, TEL)] == [200] * 4
    assert (server.register(ONE + GONE, to=TEL).status, server.clients()) == (200, [])


@pytest.mark.parametrize("method", ["REGISTER", "PUBLISH"])
def test_a_client_is_known_by_every_identity_of_its_implicit_set(server, method):
    inner = request("REGISTER", f"Contact: {ONE}", body=credentials() if method == "REGISTER" else b"")
    accepted = f"SIP/2.0 200 OK\r\nP-Associated-URI: <{U}>, <{TEL}>, <{ALIAS}>\r\nContent-Length: 0\r\n\r\n"
    core, parts = "sip:scscf.b.example", multipart(("message/sip", inner), ("message/sip", accepted.encode()))
    assert server.register(f"<{core}>;expires=600", sender=core, **parts).status == 200
    tag = server.publish(credentials(), f"P-Asserted-Identity: <{TEL}>").header("sip-etag")
    assert refresh(server, tag, f"P-Asserted-Identity: <{ALIAS}>") == 200
    assert [settings(restarted(server), one) for one in (U, TEL, ALIAS, STRANGER)] == [200, 200, 200, 404]
    assert (through_core(server, b"", 0, to=ALIAS).status, server.clients()) == (200, [])
    assert server.node.registrar.sets.around([TEL]) == [TEL]


def test_a_client_cannot_add_to_its_own_set(bound):
    bound.register(TWO, headers=[f"P-Associated-URI: <{U}>"], to=STRANGER)
    bound.register("*", headers=["Expires: 0", f"P-Associated-URI: <{U}>"], to=STRANGER)
    assert (settings(bound, STRANGER), bound.clients()) == (404, [1])
