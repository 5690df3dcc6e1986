"""Each fault gives the one finding that fits, at its frame, against the node that made it."""

import re

import pytest
from msgspec.structs import replace

from mcx.catalog.findings import spec_findings
from mcx.lab.loading import load_lab
from mcx.lab.scenario import Authorise, Client, Migrate
from tests.monitor.captures import (
    GATEWAY_A,
    GATEWAY_B,
    PHONE,
    A,
    B,
    address,
    capture,
    checked,
    edited,
    errors,
    findings,
    messages,
    told,
    without,
)  # fmt: skip
from tests.monitor.planted import breaches
from tests.tester.suites import NODES, mutant

ROAMER = Client(user="sip:roamer@a.example")
AUTHORISATION, PRIMARY, PARTNER = "service-authorisation/", "primary-server/", "partner-server/"


def is_notification(entry):
    return "deauthorisation" in entry.label


def swapped(entries, where):
    entries = edited(entries, b"roamer@a.", b"roamer@x.", where)
    return edited(edited(entries, b"roamer@b.", b"roamer@a.", where), b"roamer@x.", b"roamer@b.", where)


@pytest.mark.parametrize(
    ("name", "scenario", "rule", "clause", "node"),
    [
        (
            PRIMARY + "user-returns/drop-action/deauthorise-partner",
            "migrate-and-return",
            "missing-message",
            "7A.6.2",
            A,
        ),
        (
            PRIMARY + "migration-granted/drop-action/send-grant",
            "migrate-and-return",
            "missing-message",
            "7A.6.1",
            A,
        ),
        (
            PARTNER + "visitor-deauthorised/drop-action/tell-clients",
            "migrate-and-return",
            "missing-message",
            "7A.3.6",
            B,
        ),
        (
            PARTNER + "migration-granted/status/accept-register",
            "migrate-and-return",
            "wrong-answer",
            "7A.3.5",
            B,
        ),
        (
            PARTNER + "migration-granted/drop-guard/result-is-true",
            "migration-refused",
            "forbidden-success",
            "F.1.3",
            B,
        ),
        (
            AUTHORISATION + "publish-bad-token/status/refuse-authorisation",
            "bad-token",
            "wrong-answer",
            "7.3.3",
            A,
        ),
        (
            AUTHORISATION + "publish-over-limit/status/refuse-at-limit",
            "limit-reached",
            "wrong-answer",
            "7.3.3",
            A,
        ),
    ],
)
@pytest.mark.parametrize("gateways", [True, False])
def test_a_mutant_gives_one_error_against_its_node(name, scenario, rule, clause, node, gateways):
    found = errors(messages(scenario, "mcvideo", gateways=gateways, model=mutant(name)))
    assert set(told(found)) == {("error", rule, clause)} and len(found) == len({f.frame for f in found}) <= 2
    assert found[0].message.startswith(f"{address(node)[0]}:5060, for sip:roamer@")


def test_a_missing_response_is_an_error_only_if_its_request_is_repeated():
    entries = messages(model=mutant(PARTNER + "migration-granted/drop-action/accept-register"))
    assert ("warning", "missing-message", "7A.3.5") in told(findings(entries)) and not errors(entries)
    register = next(entry for entry in entries if entry.receiver == B)
    repeats = [replace(register, time=entries[-1].time + seconds) for seconds in (0.5, 1.5, 3.5)]
    assert told(errors(entries + repeats)) == [("error", "missing-message", "7A.3.5")]


def test_a_missing_message_is_only_a_note_in_a_short_capture_or_on_an_unseen_link():
    entries = without(messages(), is_notification)
    (error,) = findings(entries)
    assert entries[error.frame - 1].label == "PUBLISH with token" and error.severity == "error"
    assert told(findings(entries, goes_on=5)) == [("note", "missing-message", "7A.6.2")]
    at_the_client = [entry for entry in entries if PHONE in (entry.sender, entry.receiver)]
    assert {finding.severity for finding in findings(at_the_client)} <= {"note"}


def test_it_is_a_note_too_if_packets_of_that_node_could_not_be_read():
    entries = messages(gateways=False)
    cut_short = [replace(e, sip=e.sip[:300]) if is_notification(e) and e.sender == A else e for e in entries]
    data = capture(
        [entry for entry in cut_short if not (is_notification(entry) and entry.sender == B)], transport="tcp"
    )
    assert "error" not in checked(data).counts


def test_a_servers_200_to_a_register_proves_nothing_unless_a_lab_says_that_the_token_is_good():
    clients = {"phone": replace(ROAMER, by="register")}
    entries = without(messages(clients=clients, core=True), is_notification)
    assert errors(entries) == []
    assert told(errors(entries, lab=load_lab())) == [("error", "missing-message", "7A.6.2")]


@pytest.mark.parametrize(
    ("kind", "senders", "clause"),
    [
        ("migration response", [A, GATEWAY_A, GATEWAY_B], "7A.6.1"),
        ("migration response", [GATEWAY_A, GATEWAY_B], "7A.5.2"),
        ("migration request", [B, GATEWAY_B, GATEWAY_A], "TS 23.280 10.6.3.3.1"),
        ("deauthorisation", [A, GATEWAY_A, GATEWAY_B], "7A.6.2"),
        ("deauthorisation", [GATEWAY_B], "7A.6.2"),
        ("deauthorisation", [B], "7A.3.6"),
    ],
)
def test_swapped_ids_are_one_finding_against_the_first_node_that_sent_them(kind, senders, clause):
    entries = swapped(messages(), lambda entry: kind in entry.label and entry.sender in senders)
    (error,) = (finding for finding in findings(entries) if finding.rule != "missing-message")
    assert (error.rule, error.clause, entries[error.frame - 1].sender) == ("swapped-ids", clause, senders[0])


def test_a_gateway_that_turns_a_refusal_into_a_grant_is_found():
    entries = edited(
        messages("migration-refused"), b">false<", b">true<", lambda entry: entry.sender == GATEWAY_B
    )
    assert {finding.rule for finding in errors(entries)} == {"wrong-content"}


def test_a_faulty_body_is_one_finding_over_all_its_hops_and_is_not_missed_as_well():
    entries = edited(messages(), b"<mcpttBoolean>true</mcpttBoolean>", b"true")
    (error,) = errors(entries)
    assert (error.rule, entries[error.frame - 1].sender) == ("bare-text", A) and len(error.frames) == 3


def test_after_a_fault_the_next_one_is_found_too():
    entries = swapped(messages(), lambda entry: "migration response" in entry.label)
    entries = without(entries, lambda entry: is_notification(entry) and entry.receiver == PHONE)
    assert [finding.rule for finding in errors(entries)] == ["swapped-ids", "missing-message"]


def test_rfc_3903_wants_an_entity_tag_and_the_end_of_an_old_one():
    entries = messages("authorise-by-publish")
    assert told(errors(edited(entries, b"SIP-ETag", b"X-Tag"))) == [("error", "header-missing", "RFC 3903 6")]
    entries = messages("log-off")
    removal = next(number for number, entry in enumerate(entries) if entry.label == "PUBLISH, expires 0")
    again = edited(entries[removal : removal + 2], b"z9hG4bK", b"z9hG4bKagain")
    assert told(errors(entries + again)) == [("error", "wrong-answer", "RFC 3903 6")]


def test_a_second_device_must_be_told_while_the_first_is_known_to_be_bound():
    model = mutant(AUTHORISATION + "publish-further-device/drop-action/indicate-multiple-devices")
    clients = {"phone": ROAMER, "tablet": ROAMER}
    steps = [Authorise(client="phone"), Authorise(client="tablet")]
    entries = messages(model=model, clients=clients, steps=steps)
    assert [finding.rule for finding in errors(entries)] == ["wrong-multiple-devices"]
    brief = edited(entries, b"Expires: 4294967295", b"Expires: 10", lambda entry: entry is entries[1])
    assert errors([*brief[:2], *(replace(entry, time=20) for entry in brief[2:])]) == []
    assert errors([entries[0], entries[2], entries[3], entries[1]]) == []


@pytest.mark.parametrize(
    ("name", "scenario", "rule"),
    [
        (AUTHORISATION + "publish-first/drop-guard/token-is-good", "bad-token", "wrong-answer"),
        (
            AUTHORISATION + "publish-further-device/drop-guard/limit-is-reached",
            "limit-reached",
            "wrong-answer",
        ),
        (
            PRIMARY + "migration-granted/drop-guard/migration-is-permitted",
            "migration-refused",
            "forbidden-success",
        ),
    ],
)
def test_a_lab_shows_what_only_its_keys_limits_and_profiles_can(name, scenario, rule):
    entries = messages(scenario, model=mutant(name))
    assert errors(entries) == errors(messages(scenario), lab=load_lab()) == []
    assert {finding.rule for finding in errors(entries, lab=load_lab())} == {rule}


def test_with_a_lab_a_note_says_why_each_token_was_refused():
    expired, forged = findings(messages("bad-token"), lab=load_lab())
    assert {(one.severity, one.rule) for one in (expired, forged)} == {("note", "token-not-good")}
    assert "it has expired" in expired.message and "signature is not the issuer's" in forged.message


def test_with_a_lab_a_finding_says_why_the_token_is_bad():
    entries = messages("bad-token", model=mutant(AUTHORISATION + "publish-first/drop-guard/token-is-good"))
    assert errors(entries, lab=load_lab())[0].message.endswith("the token: it has expired")


@pytest.mark.parametrize(("status", "rules"), [(b"401", []), (b"503", ["refused-by-sip"])])
def test_a_challenge_or_an_overloaded_proxy_is_no_fault(status, rules):
    entries = edited(messages("authorise-by-publish"), b"SIP/2.0 200", b"SIP/2.0 " + status)
    assert [(finding.severity, finding.rule) for finding in findings(entries)] == [
        ("note", rule) for rule in rules
    ]


def test_a_client_that_stops_after_the_grant_and_a_node_that_never_answers_are_no_error():
    stopping = messages(
        model=mutant("client/second-stage-by-publish/drop-action/send-publish"),
        steps=[Migrate(system="b.example")],
    )
    assert told(findings(stopping)) == [("note", "missing-message", "TS 23.280 10.6.3.3.1")]
    assert told(findings(messages("primary-silent"))) == [("warning", "no-answer", "RFC 3261 8.2.6")]


@pytest.mark.parametrize(
    "race",
    [f for f in spec_findings().values() if f.kind == "race" and f.clauses[0][0] != "9"],
    ids=lambda race: race.id,
)
@pytest.mark.parametrize("goes_on", [0, 60])
def test_each_known_race_gets_its_warning(race, goes_on):
    found = findings(messages(race.scenario), goes_on)
    assert [finding.rule for finding in found if finding.severity != "note"] == [f"race-{race.id}"]


def test_a_token_that_is_no_jwt_still_lets_the_answer_be_judged():
    model = mutant(AUTHORISATION + "publish-bad-token/status/refuse-authorisation")
    entries = messages("bad-token", model=model)
    opaque = [
        replace(e, sip=re.sub(rb"eyJ[\w.-]+", lambda token: b"x" * len(token[0]), e.sip)) for e in entries
    ]
    assert told(errors(opaque)) == told(errors(entries)) != []


#: Why a capture alone cannot show what the tester, who knows the state, calls a fault.
EXCUSES = {
    "unseen devices would explain it": lambda text: (
        "sent 486" in text or "sent 200, multiple devices" in text
    ),
    "the tag may be one from before the capture": lambda text: "expected 412" in text and "sent 200" in text,
    "the settings in a NOTIFY are not compared": lambda text: text.startswith("the NOTIFY shows"),
    "a proxy may have refused, or the verdict may have been for another REGISTER": lambda text: (
        "; expected 200. " in text and "REGISTER is accepted" in text
    ),
    "a MESSAGE of no listed kind names no user": lambda text: "of no listed kind" in text,
    "the capture has no answer at all, or only a refusal by a node that may be a gateway": (
        lambda text: re.search(
            "and none came|went to|never answers|does not carry|wrong node|sends no verdict", text
        )
    ),
    "an unseen request or grant would explain it": lambda text: (
        "because of a request with" in text or "no migration was granted" in text
    ),
    "the tester's own verdict is at fault by the lab, so what follows it is not judged": lambda text: (
        "whom the primary has refused" in text
    ),
    "a gateway's policy is not looked up": lambda text: "Policy forbids" in text,
}


@pytest.mark.slow
@pytest.mark.parametrize("machine", NODES)
def test_a_mutant_that_fails_the_tester_is_found_in_its_traffic_unless_a_capture_cannot_show_it(machine):
    found = list(breaches(machine))
    excused = [error for _, error, objects in found if not objects]
    assert [error for error in excused if not any(applies(error) for applies in EXCUSES.values())] == []
    assert len(excused) < len(found) * {"gateway": 0.8, "partner-server": 0.4}.get(machine, 0.25)


def later(entries, seconds):
    return [replace(entry, time=seconds) for entry in entries]


def test_a_partner_that_serves_a_visitor_without_asking_is_found_where_its_link_shows():
    unasked = without(messages(steps=[Migrate(system="b.example")]), lambda entry: "MESSAGE" in entry.label)
    assert findings(unasked) == []
    assert told(findings(messages() + later(unasked, 100))) == [
        ("warning", "missing-message", "TS 23.280 10.6.3.3.1")
    ]


def test_a_proxys_own_refusal_is_not_held_against_a_server():
    request, answer = messages("authorise-by-publish")
    via = b"Via: SIP/2.0/UDP p-cscf:5060;branch=z9hG4bKp\r\nVia:"
    refused = [
        replace(request, sip=request.sip.replace(b"Via:", via)),
        replace(answer, sip=answer.sip.replace(b"Via:", via)),
    ]
    assert told(findings(edited(refused, b"200 OK", b"404 Not Found"))) == [("note", "refused-by-sip", "")]


def test_a_lost_publication_is_a_warning_and_a_longer_one_an_error():
    entries = messages("log-off")
    removal = next(number for number, entry in enumerate(entries) if entry.label == "PUBLISH, expires 0")
    lost = edited(entries[: removal + 2], b"200 OK", b"412 Gone", lambda entry: entry is entries[removal + 1])
    assert told(findings(lost)) == [("warning", "wrong-answer", "RFC 3903 6")]
    longer = edited(messages("authorise-by-publish"), b"4294967295", b"60", lambda entry: not entry.is_answer)
    assert told(findings(longer)) == [("error", "lifetime-extended", "RFC 3903 6")]


def test_a_client_that_is_installed_anew_may_replace_its_old_binding():
    again = edited(messages("authorise-by-publish"), b"urn:uuid:f", b"urn:uuid:0")
    assert findings(messages("authorise-by-publish") + later(again, 5)) == []


@pytest.mark.parametrize(("status", "rules"), [(b"403 Forbidden", []), (b"480 Busy", ["wrong-answer"])])
def test_a_refusal_to_decrypt_is_judged_without_the_key(status, rules):
    request, answer = messages("authorise-by-publish", encrypt=True)
    refusal = status + b'\r\nWarning: 399 a.example "140 unable to decrypt XML content"'
    assert [finding.rule for finding in errors(edited([request, answer], b"200 OK", refusal))] == rules


@pytest.mark.parametrize(
    ("goes_on", "expected"), [(60, [("warning", "no-answer", "RFC 3261 8.2.6")]), (5, [])]
)
def test_an_encrypted_request_needs_an_answer_too(goes_on, expected):
    request = messages("encrypted-hops")[0]
    found = findings([*messages("authorise-by-publish", clients={"other": ROAMER}), request], goes_on)
    assert told([finding for finding in found if finding.rule != "no-key"]) == expected


def test_a_request_that_is_still_being_repeated_when_the_capture_ends_gets_a_note():
    request = messages("authorise-by-publish")[0]
    copies = [replace(request, time=seconds) for seconds in (0, 0.5, 1.5)]
    assert findings(copies[:2], goes_on=0) == []
    assert told(findings(copies, goes_on=0)) == [("note", "no-answer", "RFC 3261 8.2.6")]
