"""Each way in which a real network differs from a lab's, once with correct traffic and once with a fault."""

import random
import time

import pytest
from msgspec.structs import replace

from mcx.lab.loading import load_lab
from tests.independent.test_independent import two_visitors
from tests.monitor import disturbances
from tests.monitor.captures import PHONE, A, B, checked, edited, errors, findings, mcx, messages
from tests.monitor.disturbances import Message, frames, written
from tests.monitor.publications import publication, registration, unsigned_token
from tests.monitor.test_disturbed import independent, rules
from tests.tester.suites import mutant

TOKEN = unsigned_token("sip:ann@b.example")
FIRST, SECOND = ({"identity": f"sip:{name}@ims.b.example", "sender": name} for name in ("first", "second"))


def graded(found):
    return [(finding.severity, finding.rule) for finding in found]


def sent(entries):
    return [Message(entry.time or 0, entry.sender, entry.receiver, entry.sip) for entry in entries]


def judged(some_frames):
    return graded(checked(written(some_frames)).findings)


def later(entries, seconds):
    return [replace(entry, time=seconds) for entry in entries]


def with_access_clock(entries, offset):
    """The client's links are captured apart from the others, and the two files are merged."""
    seen = frames(sent(entries))
    shifted = (
        one._replace(time=one.time + offset) if one.message and PHONE in one.message.link else one
        for one in seen
    )
    return sorted(shifted, key=lambda frame: frame.time)


def test_a_response_proves_its_request_and_one_note_says_so():
    entries = messages(gateways=False)
    kept = [entry for entry in entries if not ("deauthorisation" in entry.label and entry.sender == A)]
    assert len(kept) == len(entries) - 1
    assert graded(findings(kept)) == [("note", "lost-frames")]


def test_a_link_that_is_seen_in_one_direction_shows_nothing_missing():
    entries = [entry for entry in messages(gateways=False) if (entry.sender, entry.receiver) != (A, B)]
    assert errors(entries) == []


@pytest.mark.parametrize("offset", [-3600, -0.1, 0.1, 3600])
def test_two_clocks_give_one_note(offset):
    assert judged(with_access_clock(messages(), offset)) == [("note", "clock-skew")]


@pytest.mark.parametrize("offset", [-2, 2])
def test_two_clocks_do_not_hide_a_partner_that_admits_a_refused_user(offset):
    model = mutant("partner-server/migration-granted/drop-guard/result-is-true")
    found = judged(with_access_clock(messages("migration-refused", model=model), offset))
    assert {"forbidden-success"} == {rule for severity, rule in found if severity != "note"}


def test_two_devices_may_have_been_served_in_the_other_order():
    entries = [entry for entry in messages("limit-reached") if entry.label != "486"][:4]
    assert b"multiple-devices-ind" in entries[3].sip
    assert graded(findings(entries[2:] + entries[:2])) == [("note", "clock-skew")]


@pytest.mark.parametrize("seconds", [86_400, -86_400])
def test_a_misdated_frame_ends_no_transaction(seconds):
    *seen, other = frames(sent(messages(gateways=False)))
    for at in range(1, len(seen)):
        assert judged([*seen[:at], other._replace(time=seen[at].time + seconds), *seen[at:]]) == []


@pytest.mark.parametrize("seconds", [60, -60])
def test_a_clock_may_step_at_any_frame(seconds):
    seen = frames(sent(messages(gateways=False)))
    for at in range(1, len(seen)):
        stepped = [*seen[:at], *(frame._replace(time=frame.time + seconds) for frame in seen[at:])]
        assert {severity for severity, _ in judged(stepped)} <= {"note"}


@pytest.mark.parametrize("relay", [disturbances.add_b2bua, disturbances.add_proxy])
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("quotes", "expected"), [("t2", []), ("t1", [("error", "wrong-answer")])])
def test_a_refresh_that_is_relayed_is_one_request(relay, seed, quotes, expected):
    entries = publication(TOKEN) + publication(quotes="t1", tag="t2") + publication(quotes=quotes, tag="t3")
    assert judged(relay(sent(entries), random.Random(seed)).frames) == expected


def test_of_two_clients_with_one_public_identity_each_has_its_own_publication():
    second = messages("limit-reached")[3].sip.partition(b"Content-Type")[2]
    entries = publication(TOKEN) + publication(TOKEN, client="urn:uuid:2", tag="u1")
    answer = entries[3].sip.partition(b"Content-Length")[0] + b"Content-Type" + second
    entries[3] = replace(entries[3], sip=answer)
    assert findings(entries + publication(quotes="t1", expires=0) + publication(quotes="u1", tag="u2")) == []


@pytest.mark.parametrize(("seconds", "has_lapsed"), [(100, False), (700, True)])
def test_a_binding_may_lapse_with_its_registration(seconds, has_lapsed):
    entries = registration(expires=600, **FIRST) + publication(TOKEN, expires=9000, **FIRST)
    entries += later(publication(TOKEN, client="urn:uuid:2", tag="u1", **SECOND), seconds)
    assert graded(findings(entries)) == [("error", "wrong-multiple-devices")] * (not has_lapsed)


@pytest.mark.parametrize(("seconds", "severity"), [(1, "error"), (700, "warning")])
def test_so_may_one_whose_registration_is_older_than_the_capture(seconds, severity):
    entries = publication(TOKEN, expires=9000, **FIRST)
    entries += later(publication(TOKEN, client="urn:uuid:2", tag="u1", **SECOND), seconds)
    assert graded(findings(entries)) == [(severity, "wrong-multiple-devices")]


def test_the_answer_to_a_deregistration_may_list_the_identities_that_it_ends():
    listed = [f"P-Associated-URI: <{FIRST['identity']}>"]
    entries = publication(TOKEN, **FIRST) + registration(expires=0, answered_with=listed)
    assert findings(entries + publication(TOKEN, client="urn:uuid:2", tag="u1", **SECOND)) == []


def test_what_goes_to_two_clients_is_two_requests_though_a_b2bua_relays_one():
    relayed = disturbances.through_b2bua(independent(two_visitors), {"n5101", "n6000"}, ["outside", "inside"])
    assert rules(frames(relayed), "error") == set()


def test_a_partner_need_tell_only_the_client_that_migrated():
    traffic = frames(independent(two_visitors, choices=("notifies-only-migrated-clients",)))
    assert [one for one in judged(traffic) if one[1] == "missing-message"] == [("note", "missing-message")]


@pytest.mark.parametrize("is_listed", [True, False])
def test_a_client_may_deregister_under_any_identity_of_its_set(is_listed):
    alias = "sip:alias@ims.b.example"
    entries = registration(answered_with=[f"P-Associated-URI: <{alias}>"] * is_listed, **FIRST)
    entries += publication(TOKEN, **FIRST) + registration(expires=0, identity=alias, sender="first")
    alone = publication(TOKEN, client="urn:uuid:2", tag="u1", **SECOND)
    assert graded(findings(entries + alone)) == [("error", "wrong-multiple-devices")] * (not is_listed)
    # The header accuses no server that has kept the binding.
    assert findings(entries + publication(quotes="t1", tag="t2", **FIRST)) == []


def test_a_server_chooses_the_lifetime_only_if_the_request_has_none():
    entries = edited(
        publication(TOKEN), b"Expires: 600", b"Expires: 7200", lambda one: one.sender == "server"
    )
    assert graded(errors(entries)) == [("error", "lifetime-extended")]
    assert errors(edited(entries, b"Expires: 600\r\n", b"")) == []


def test_an_entity_tag_may_not_come_back():
    entries = (
        publication(TOKEN, tag="a") + publication(quotes="a", tag="b") + publication(quotes="b", tag="a")
    )
    assert [(one.rule, one.frame) for one in errors(entries)] == [("entity-tag-reused", 6)]


def test_a_notify_with_another_dialogs_tag_is_found_at_its_frame():
    entries = messages("settings-subscription")
    at, notify = next(pair for pair in enumerate(entries) if pair[1].sip.startswith(b"NOTIFY"))
    to = next(line for line in notify.sip.split(b"\r\n") if line.startswith(b"To:"))
    entries[at] = replace(notify, sip=notify.sip.replace(to, to + b"x"))
    assert [(one.rule, one.frame) for one in findings(entries)] == [("dialog-mismatch", at + 1)]


def test_a_message_that_is_past_a_limit_is_still_mission_critical():
    head, _, body = messages()[1].sip.partition(b"\r\n\r\n")
    head, _, kind = head.partition(b"\r\nContent-Length")[0].partition(b"Content-Type: ")
    for depth in range(9):
        body = b"--b%d\r\nContent-Type: %b\r\n\r\n%b\r\n--b%d--\r\n" % (depth, kind, body, depth)
        kind = b"multipart/mixed;boundary=b%d" % depth
    sip = b"%bContent-Type: %b\r\nContent-Length: %d\r\n\r\n%b" % (head, kind, len(body), body)
    result = mcx("check", "-", stdin=sip)
    assert (result.exit_code, "[limit]" in result.stdout) == (1, True)


def test_a_sender_whose_via_cannot_be_read_is_called_unknown():
    sip = publication(TOKEN)[0].sip.replace(b"192.0.2.9:5060", b"192.0.2.9:x")
    assert "error: an unknown sender" in mcx("check", "-", stdin=sip).stdout


@pytest.mark.parametrize(("age", "severity"), [(1800, "warning"), (7200, "error")])
def test_a_token_that_has_just_expired_may_be_good_by_the_servers_clock(age, severity):
    lab, user = load_lab(), "sip:resident@a.example"
    token = lab.issuer_of(user).issue(user, time.time() - age - 3600, scope=["mcptt"])
    entries = edited(publication(token), b"sip:mcptt@b.example", b"sip:mcptt@a.example")
    assert graded(findings(entries, lab=lab)) == [(severity, "wrong-answer")]
