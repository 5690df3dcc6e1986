from pathlib import Path

import pytest
from msgspec.structs import replace

from mcx.messages import protocol as p
from mcx.sip.message import parse_sip
from mcx.wire.reading import read
from tests.sip.text import (
    AUTHORISATION,
    CLIENT,
    CLIENT_ELEMENT,
    CONTACT,
    INFO_TYPE,
    PARTNER_ELEMENT,
    PROFILE_ELEMENT,
    SETTINGS,
    SETTINGS_TYPE,
    TOKEN_ELEMENT,
    USER,
    USER_ELEMENT,
    VISITOR,
    faults,
    info,
    multipart,
    publish,
    register,
    request,
    response,
    third_party,
    wrapped,
)

REGISTER = p.Register(public_id=USER, contact=CONTACT, token="opaque-secret", client_id=CLIENT)
MANUAL = p.Settings(answer_mode="manual")
DEAUTHORISE = wrapped("req-type", "String", "migration-service-deauthorization-notification")


def only(data, **options):
    ((_, message),) = read(data, **options).messages
    return message


def test_a_register_is_valid_whatever_its_token():
    reading = read(parse_sip(register()))
    assert (reading.messages, reading.findings, reading.is_mc) == ((("mcptt", REGISTER),), (), True)


@pytest.mark.parametrize(
    ("headers", "expires"),
    [
        ([f"m: {CONTACT}"], 3600),
        ([f"Contact: {CONTACT};expires=60"], 60),
        ([f"Contact: <{CONTACT}>", "Expires: 4294967295"], 2**32 - 1),
        ([f"Contact: <{CONTACT}>;EXPIRES=60", "Expires: 0"], 60),
        ([f"Contact: <sip:old@host>;expires=0, <{CONTACT}>;+g.3gpp.mcptt;expires=5"], 5),
    ],
)
def test_the_expiry_is_the_contacts_then_the_headers_then_an_hour(headers, expires):
    first = read(request("REGISTER", *headers, body=AUTHORISATION)).messages[0][1]
    assert first == replace(REGISTER, expires=expires)


def test_one_register_authorises_several_services():
    video = (INFO_TYPE.replace("mcptt", "mcvideo"), info(TOKEN_ELEMENT, CLIENT_ELEMENT, service="mcvideo"))
    reading = read(register(**multipart(video, (INFO_TYPE, AUTHORISATION))))
    assert reading.messages == (("mcvideo", REGISTER), ("mcptt", REGISTER))
    one_broken = read(register(**multipart(video, (INFO_TYPE, b"<"))))
    assert [message.event for _, message in one_broken.messages] == ["invalid", "invalid"]


def test_registers_that_authorise_nothing():
    assert read(register(body=b"")).messages == ((None, p.PlainRegister(public_id=USER, contact=CONTACT)),)
    assert not read(register(body=b"")).is_mc
    assert only(request("REGISTER", body=AUTHORISATION)) == p.RegisterQuery(public_id=USER)
    assert only(request("REGISTER", "Contact: *", "Expires: 0")) == p.Deregister(public_id=USER)
    assert only(register("Expires: 0")) == p.Deregister(public_id=USER, contact=CONTACT, client_id=CLIENT)


def test_a_migration_register_needs_more_than_a_request_uri():
    assert only(register(body=info(TOKEN_ELEMENT, USER_ELEMENT, CLIENT_ELEMENT))) == REGISTER
    message = only(register(body=info(TOKEN_ELEMENT, USER_ELEMENT, CLIENT_ELEMENT, PROFILE_ELEMENT)))
    assert (message.event, message.primary_id, message.profile_index) == ("migration-register", USER, 2)


def test_what_a_migration_register_lacks_is_only_a_note_since_its_content_is_our_decision():
    reading = read(register(body=info(TOKEN_ELEMENT, USER_ELEMENT, CLIENT_ELEMENT, PARTNER_ELEMENT)))
    assert faults(reading) == [("note", "element-missing", 12)]
    assert reading.messages[0][1].event == "invalid"


RELAYED = replace(REGISTER, expires=600, third_party=True, registration_token="ue-1")
ACCEPTED = ("message/sip", response(200, "REGISTER", "Contact: <sip:other@host>;expires=9"))
SERVICE_INFO = ("application/3gpp-ims+xml", b"<ims-3gpp/>")


@pytest.mark.parametrize("event", [(), ("Event: registration",)])
def test_a_third_party_register_is_unwrapped(event):
    assert only(third_party(register(), *event)) == RELAYED
    parts = multipart(SERVICE_INFO, ACCEPTED, ("message/sip", register("Resource-Share: supported")))
    assert only(third_party(parts["body"], *event, media_type=parts["media_type"])) == replace(
        RELAYED, resource_share=True
    )


@pytest.mark.parametrize("body", [b"", ACCEPTED[1]])
def test_without_the_clients_request_its_contact_is_unknown(body):
    plain = p.PlainRegister(public_id=USER, expires=600, third_party=True, registration_token="ue-1")
    assert only(third_party(body)) == plain
    assert only(third_party(body, expires=0)) == p.Deregister(public_id=USER)


def test_either_the_client_or_the_core_can_end_a_registration():
    ended = p.Deregister(public_id=USER, contact=CONTACT, client_id=CLIENT)
    assert only(third_party(register("Expires: 0"))) == only(third_party(register(), expires=0)) == ended


def test_faults_inside_a_third_party_register_have_the_outer_lines():
    inner = register(
        "Expires: soon", body=info(TOKEN_ELEMENT, wrapped("X-request-uri", "URI", "roamer"), CLIENT_ELEMENT)
    )
    assert faults(read(third_party(inner))) == [("error", "header-value", 21), ("error", "id-not-uri", 28)]
    assert faults(read(third_party(b"nonsense"))) == [("error", "start-line", 13)]


@pytest.mark.parametrize(
    ("headers", "public_id"),
    [
        ([], USER),
        (["P-Preferred-Identity: <sip:preferred@a>"], "sip:preferred@a"),
        (["P-Preferred-Identity: <sip:preferred@a>", "P-Asserted-Identity: <tel:+1555>"], "tel:+1555"),
    ],
)
def test_a_publish_is_from_the_best_known_identity(headers, public_id):
    expected = p.Publish(
        public_id=public_id, token="opaque-secret", client_id=CLIENT, settings=MANUAL, expires=3600
    )
    assert only(publish(*headers)) == expected


def test_the_other_publishes_of_rfc_3903():
    event, tag = "o: poc-settings;id=1", "SIP-If-Match: e1"
    assert only(request("PUBLISH", event, tag, "Expires: 9")) == p.PublishRefresh(
        public_id=USER, if_match="e1", expires=9
    )
    assert only(request("PUBLISH", event, tag, "Expires: 0")) == p.PublishRemoval(
        public_id=USER, if_match="e1"
    )
    assert only(publish("Expires: 9", body=info(USER_ELEMENT, CLIENT_ELEMENT))) == p.PublishSettings(
        public_id=USER, user_id=USER, client_id=CLIENT, settings=MANUAL, expires=9
    )
    alone = request(
        "PUBLISH",
        event,
        "P-Preferred-Service: urn:urn-7:3gpp-service.ims.icsi.mcdata",
        body=SETTINGS,
        media_type=SETTINGS_TYPE,
    )
    assert read(alone).messages == (
        ("mcdata", p.PublishSettings(public_id=USER, settings=MANUAL, expires=3600)),
    )


@pytest.mark.parametrize("start", [("INVITE",), ("SUBSCRIBE", "Event: dialog"), ("PUBLISH", "Event: dialog")])
def test_an_info_body_elsewhere_is_checked_but_authorises_nothing(start):
    reading = read(request(*start, body=AUTHORISATION))
    assert (reading.messages, reading.valid, reading.bodies[0].get("X-client-id")) == ((), True, CLIENT)


@pytest.mark.parametrize(
    ("data", "rule", "line"),
    [
        (b"", "start-line", 1),
        (register().replace(b"Call-ID: call-1\r\n", b""), "header-missing", 1),
        (register("To: <sip:b@c>"), "header-repeated", 9),
        (register("Via: SIP/2.0/UDP a, b"), "header-value", 9),
        (register("Expires: 4294967296"), "header-value", 9),
        (register("Contact: <sip:a@b>;expires=x"), "header-value", 9),
        (register("Contact: *"), "wildcard-contact", 8),
        (register().replace(b"7 REGISTER", b"7 INVITE"), "cseq-method", 7),
        (register().replace(b"7 REGISTER", b"4294967296 REGISTER"), "header-value", 7),
        (register().replace(b"sip:a.example SIP", b"<sip:a.example> SIP"), "request-uri", 1),
        (register().replace(b"SIP/2.0\r", b"SIP/3.0\r"), "sip-version", 1),
        (register().replace(b"Content-Type", b"X"), "content-type", 1),
        (register(body=info(TOKEN_ELEMENT)), "element-missing", 12),
        (request("PUBLISH", "SIP-If-Match: e"), "header-missing", 1),
        (request("PUBLISH", "Event: poc-settings"), "publish-empty", 1),
        (request("PUBLISH", "Event: poc-settings", body=AUTHORISATION), "body-missing", 1),
        (publish("SIP-If-Match: a, b"), "header-value", 9),
        (
            request("MESSAGE", body=info(PARTNER_ELEMENT, f"<anyExt>{DEAUTHORISE}</anyExt>")),
            "element-missing",
            11,
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_fault_makes_the_request_invalid(data, rule, line):
    reading = read(data)
    assert faults(reading) == [("error", rule, line)]
    assert reading.messages[0][1].reason == reading.findings[0].message


def test_all_faults_are_reported_at_once_and_each_only_once():
    body = info(TOKEN_ELEMENT, "<X-client-id>bare</X-client-id>")
    reading = read(register("Expires: x", body=body).replace(b"Max-Forwards", b"Max-Hops"))
    assert [(severity, line) for severity, _, line in faults(reading)] == [
        ("warning", 1),
        ("error", 9),
        ("error", 16),
    ]


def test_a_second_info_body_is_not_read():
    reading = read(register(**multipart((INFO_TYPE, AUTHORISATION), (INFO_TYPE, info()))))
    assert [finding.rule for finding in reading.findings] == ["body-repeated"]
    assert (reading.valid, reading.messages) == (True, (("mcptt", REGISTER),))


def test_a_migration_request_is_for_the_primary():
    data = request("MESSAGE", body=info(USER_ELEMENT, PARTNER_ELEMENT, PROFILE_ELEMENT))
    assert only(data) == p.MigrationRequest(primary_id=USER, partner_id=VISITOR, profile_index=2)
    assert (read(data).edition, [kind.function for kind in read(data).kinds]) == ("cr", ["primary"])
    assert only(data, function="controlling") == p.UnlistedRequest()


def test_an_incomplete_migration_request_is_of_no_kind_and_is_told_why():
    reading = read(request("MESSAGE", body=info(USER_ELEMENT, PROFILE_ELEMENT)))
    assert reading.messages == (("mcptt", p.UnlistedRequest()),)
    assert "<partner-mcptt-id>" in reading.findings[0].message
    assert not reading.valid


def test_only_an_mc_message_is_warned_of_its_403():
    assert faults(read(request("MESSAGE", body=info()))) == [("warning", "kind-unlisted", 1)]
    chat = read(request("MESSAGE", body=b"hello", media_type="text/plain"))
    assert (chat.messages, chat.findings, chat.is_mc) == (((None, p.UnlistedRequest()),), (), False)


def test_responses():
    refusal = read(response(403, "PUBLISH", 'Warning: 399 a.example "101 service authorisation failed"'))
    assert (refusal.messages, refusal.is_mc) == (((None, p.Answer(status=403, warning=101)),), True)
    assert only(response(200, "PUBLISH", "SIP-ETag: e", "Expires: 5")) == p.Answer(
        status=200, entity_tag="e", expires=5
    )
    assert only(response(200, "REGISTER", f"m: <{CONTACT}>;expires=7", "Expires: 9")).expires == 7
    assert only(
        response(200, "REGISTER", body=info(wrapped("multiple-devices-ind", "Boolean", "true")))
    ).multiple_devices
    assert read(response(100, "REGISTER")).messages == ()
    assert read(response(401, "REGISTER", 'WWW-Authenticate: Digest realm="a", nonce="b"')).findings == ()


def test_a_faulty_response_is_still_an_answer():
    reading = read(response(200, "PUBLISH"))
    assert faults(reading) == [("error", "header-missing", 1)] * 2
    assert reading.messages == ((None, p.Answer(status=200)),)
    assert faults(read(response(200, "PUBLISH", "Expires: 0"))) == [("warning", "header-missing", 1)]
    assert only(response(200, "MESSAGE", body=bytes(2**20 + 1))) == p.Answer(status=200)
    wrong_text = response(403, "PUBLISH", 'Warning: 399 a "101 unable to decrypt XML content"')
    assert faults(read(wrong_text, service="mcvideo")) == [("error", "warning-text", 8)]


def test_settings_under_another_event_package_get_a_warning():
    example = (Path(__file__).parents[2] / "docs/examples/publish.sip").read_bytes().replace(b"\n", b"\r\n")
    assert read(example).findings == ()
    (finding,) = read(example.replace(b"Event: poc-", b"Event: poc_")).findings
    assert (finding.severity, finding.rule, finding.line) == ("warning", "event-package", 10)


@pytest.mark.parametrize("header", ["P-Preferred-Service", "P-Asserted-Service"])
@pytest.mark.parametrize(
    ("icsi", "found"), [("mcptt", []), ("mcvideo", [("warning", "service-mismatch", 9)])]
)
def test_a_publish_must_name_the_service_of_its_body(header, icsi, found):
    assert faults(read(publish(f"{header}: urn:urn-7:3gpp-service.ims.icsi.{icsi}"))) == found
