import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mcx.catalog.elements import elements
from mcx.catalog.services import SERVICES
from mcx.wire.xml.info import read_info
from tests.wire.xml.bodies import (
    CLIENT,
    DEAUTHORISATION,
    TOKEN,
    USER,
    any_ext,
    body,
    plain,
    read,
    verdicts,
    wrapped,
)

CLEAN = body(TOKEN + USER + CLIENT)
VALUES = {
    "mcptt-access-token": "token",
    "mcptt-request-uri": "sip:alice@a.example",
    "mcptt-client-id": "urn:uuid:1",
}
XMLNS = b' xmlns="urn:3gpp:ns:mcpttInfo:1.0"'
FOREIGN = '<note xmlns="urn:other"/>'
PARTNER = wrapped("partner-X-id", "URI", "sip:alice@b.example")
PERIL = wrapped("imminentperil-ind", "Boolean", "true")


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        (CLEAN, []),
        (b'<?xml version="1.0"?><!-- a comment -->' + CLEAN, []),
        (CLEAN.replace(b"<m", b"<p:m").replace(b"</m", b"</p:m").replace(b"xmlns", b"xmlns:p"), []),
        (CLEAN.replace(b"><", b">\r\n\t<").replace(b">token<", b">\n token\n<"), []),
        (CLEAN.replace(b">token<", b">to<!-- a comment --><![CDATA[ken]]><"), []),
        (CLEAN.decode().encode("utf-16"), []),
        (CLEAN.replace(b" type=", b' colour="red" type='), []),
        (body(TOKEN + USER + CLIENT + FOREIGN * 2, root=FOREIGN + any_ext(FOREIGN + "<mine/>")), []),
        (CLEAN.replace(b' type="Normal"', b""), ["note type-attribute-optional"] * 3),
        (CLEAN.replace(XMLNS, b""), ["error namespace"]),
        (CLEAN.replace(b"mcpttInfo", b"mcpttinfo"), ["error namespace"]),
        (CLEAN.replace(b"mcpttinfo", b"p:mcpttinfo").replace(b"xmlns", b"xmlns:p"), ["error namespace"] * 7),
        (CLEAN.replace(b"<mcpttString>token</mcpttString>", b"token"), ["error bare-text"]),
        (body(USER + TOKEN + CLIENT), ["error order"]),
    ],
)
def test_a_body_as_people_write_it_gives_the_same_values(data, expected):
    info = read_info(data)
    assert (info.values, verdicts(info)) == (VALUES, expected)


def test_every_fault_is_reported_at_once_with_its_line_and_clause():
    info = read(f"{USER}\n{TOKEN}\n<broadcast-ind>yes</broadcast-ind>\n<X-client-id>1</X-client-id>")
    assert [(finding.line, finding.message) for finding in info.findings] == [
        (4, "<mcptt-access-token> is out of order; move it before <mcptt-request-uri> (TS 24.379 F.1.2)"),
        (5, 'in <broadcast-ind>, "yes" is not true or false (TS 24.379 F.1.2)'),
        (6, "<mcptt-client-id> holds bare text; wrap it in <mcpttString> (TS 24.379 F.1.3, item 2c)"),
    ]


def test_mcdata_cites_its_own_annex():
    (finding,) = read(plain("request-type", "group-sd"), "mcdata").findings
    assert finding.clause == "D.1.3"
    assert "did you mean group-sds" in finding.message
    assert finding.message.endswith("(TS 24.282 D.1.3, item 2)")


@pytest.mark.parametrize(
    ("params", "expected"),
    [
        (wrapped("X-request-uri", "String", "sip:a@b"), "error wrapper"),
        (wrapped("X-client-id", "URI", "urn:uuid:1"), "error wrapper"),
        (wrapped("alert-ind", "String", "true"), "error wrapper"),
        (wrapped("required", "String", "true"), "note wrapper"),
        (wrapped("required", "Flag", "true"), "error wrapper"),
        ('<X-client-id type="Normal"/>', "error wrapper"),
        (f'<X-client-id type="Normal">{FOREIGN}</X-client-id>', "error wrapper"),
        (CLIENT.replace("</XString>", "</XString><XString/>"), "error wrapper"),
        (CLIENT.replace("</XString>", "</XString>more"), "error stray-text"),
        (wrapped("broadcast-ind", "Boolean", "true", ""), "error wrapper"),
        (CLIENT.replace("Normal", "Encrypted"), "error type-mismatch"),
        (CLIENT.replace("Normal", "normal"), "error type-mismatch"),
        ('<X-client-id type="Encrypted">AAAA</X-client-id>', "error type-mismatch"),
        ('<associated-group-id type="Normal">g</associated-group-id>', "error bare-text,note tie"),
        (wrapped("X-request-uri", "URI", "a#b#c"), "error value"),
        (wrapped("alert-ind", "Boolean", "TRUE"), "error value"),
        (plain("session-type", "ambient-viewing"), "error unlisted-value"),
        (plain("floor-state", " floor-idle"), "error unlisted-value"),
        (any_ext(plain("urgency-ind", "urgent")), "error value"),
        (any_ext(plain("user-requested-priority", "-1")), "error value"),
        (any_ext(plain("user-requested-priority", "9" * 5000)), "error value"),
        (any_ext(plain("time-of-request", "2024-02-30T12:00:00")), "error value"),
        (any_ext(plain("time-of-request", "2024-01-31T12:00:00Z")), "error value"),
        (any_ext(plain("replaces-header-value", "call-id")), "error value"),
        (any_ext(wrapped("req-type", "String", "something-new")), "warning unlisted-value"),
        (any_ext(plain("forwarding-other-list", "<entry/>")), "error structure"),
        (any_ext("<selected-user-profile-index/>"), "error structure"),
        (
            any_ext(plain("selected-user-profile-index", "a" + plain("user-profile-index", 1))),
            "error stray-text",
        ),
        (CLIENT + CLIENT, "error repeated"),
        (any_ext("") + any_ext(""), "error repeated"),
        (any_ext(plain("binding-ind", "true") * 2), "warning repeated"),
        (FOREIGN + CLIENT, "warning unknown-elements"),
        (any_ext("") + FOREIGN, "warning unknown-elements"),
        (plain("binding-ind", "true"), "error misplaced"),
        (any_ext(CLIENT), "warning misplaced"),
        ("words", "error stray-text"),
        (any_ext("words"), "error stray-text"),
        ('<mc-org lang="en">Fire</mc-org>', "warning unknown-attribute"),
        ('<anyExt lang="en"/>', "warning unknown-attribute"),
        (any_ext("<bindng-ind/>"), "note unknown-elements"),
        (plain("session-type", "private") + PERIL, "note tie"),
        (plain("associated-group-id", "sip:g@a.example"), "note tie"),
        (
            any_ext(plain("request-type", "fa-group-binding-req") + plain("affiliation-required", 1)),
            "note tie",
        ),
        (PARTNER + plain("gw-X-usage", "true"), "error mixed-editions"),
        (PARTNER + any_ext(plain("adhoc-alert-ind", "true")), "note mixed-editions"),
    ],
)
def test_each_rule_has_a_body_that_breaks_it(params, expected):
    assert verdicts(read(params)) == expected.split(",")


@pytest.mark.parametrize(
    "params",
    [
        plain("session-type", "chat") + PERIL,
        plain("session-type", "private") + PERIL.replace("true", "false"),
        PERIL,
        wrapped("X-request-uri", "URI", "tel:+15550100"),
        wrapped("X-request-uri", "URI", "sip:alice@[2001:db8::1]:5060"),
        plain("MKFC-GKTPs", "<anything/>"),
    ],
)
def test_right_bodies_close_to_a_rule_pass(params):
    assert verdicts(read(params)) == []


def test_mcdata_imminent_peril_needs_a_request_uri():
    peril = any_ext(plain("imminentperil-ind", "true"))
    assert verdicts(read(peril, "mcdata")) == ["note tie"]
    assert verdicts(read(USER + peril, "mcdata")) == []


REQ_TYPE = wrapped("req-type", "String", DEAUTHORISATION)
PRIMARY = wrapped("primary-X-id", "URI", "sip:a@b")
INDEX = "selected-user-profile-index"
GROUP = "associated-group-id"
STATUS = "functional-alias-status-determination"
SETTINGS = "forward-private-call-settings-response"


# fmt: off
EXCUSED = [
    ("mcvideo", plain("transmission-state", "transmit-idle"), "transmission-state", "transmit-idle",
     "warning old-mcvideo-schema"),
    ("mcvideo", wrapped("multiple-devices-ind", "Boolean", "true"), "multiple-devices-ind", True, None),
    ("mcvideo", plain("multiple-devices-ind", "true"), "multiple-devices-ind", True,
     "warning multiple-devices-type"),
    ("mcvideo", any_ext(plain("request-type", STATUS)), "request-type", STATUS, None),
    ("mcvideo", any_ext(plain("release-reason", "not selected for call")), "release-reason",
     "not selected for call", None),
    ("mcvideo", wrapped("migration-auth-result", "Boolean", "1"), "migration-auth-result", True,
     "note auth-result-undeclared"),
    ("mcptt", wrapped("migration-autho-result", "Boolean", "false"), "migration-auth-result", False,
     "warning auth-result-misspelt"),
    ("mcptt", USER + plain(GROUP, "sip:g@a"), GROUP, "sip:g@a", None),
    ("mcptt", USER + wrapped(GROUP, "URI", "sip:g@a"), GROUP, "sip:g@a", None),
    ("mcptt", any_ext(plain("group-geo-area-ind", "true")), "group-geo-area-ind", True, None),
    ("mcptt", any_ext(wrapped("group-geo-area-ind", "Boolean", "true")), "group-geo-area-ind", True,
     "note unencryptable-types"),
    ("mcptt", any_ext(plain("request-type", SETTINGS)), "request-type", SETTINGS, None),
    ("mcptt", any_ext(REQ_TYPE), "request-type", DEAUTHORISATION, None),
    ("mcptt", REQ_TYPE + USER, "request-type", DEAUTHORISATION, "note req-type-undeclared"),
    ("mcvideo", any_ext(plain("req-type", DEAUTHORISATION)), "req-type", DEAUTHORISATION,
     "note req-type-undeclared"),
    ("mcptt", any_ext(REQ_TYPE.replace(">mig", "> mig")), "req-type", DEAUTHORISATION,
     "note req-type-undeclared"),
    ("mcptt", any_ext(PRIMARY), "primary-X-id", "sip:a@b", None),
    ("mcvideo", PRIMARY + PARTNER, "primary-X-id", "sip:a@b", "note primary-id-place"),
    ("mcdata", any_ext(plain(INDEX, plain("user-profile-index", 2))), INDEX, 2, None),
    ("mcdata", any_ext(plain(INDEX, 2)), INDEX, 2, "note profile-index-undeclared"),
    ("mcdata", plain(INDEX, plain("user-profile-index", 0)), INDEX, 0, "note profile-index-undeclared"),
    ("mcdata", any_ext(plain("request-type", "notify")), "request-type", "notify",
     "note mcdata-kinds-misplace-elements"),
    ("mcdata", plain("emergency-ind", "true"), "emergency-ind", True, "note mcdata-kinds-misplace-elements"),
    ("mcdata", wrapped("X-controller-psi", "URI", "sip:c@a"), "X-controller-psi", "sip:c@a", None),
    ("mcdata", "<vendor>1</vendor>" + CLIENT, "X-client-id", "urn:uuid:1", "warning unknown-elements"),
]
# fmt: on


@pytest.mark.parametrize(("service", "params", "name", "value", "expected"), EXCUSED)
def test_the_forms_that_defects_in_the_standard_excuse_are_read(service, params, name, value, expected):
    info = read(params, service)
    assert (info.get(name), verdicts(info)) == (value, [expected] if expected else [])


def test_only_the_old_mcvideo_namespace_is_excused():
    info = read_info(body(CLIENT, "mcvideo").replace(b"mcvideoInfo", b"mvideoInfo"))
    assert (info.get("X-client-id"), verdicts(info)) == ("urn:uuid:1", ["warning old-mcvideo-schema"])


@pytest.mark.parametrize("service", SERVICES)
def test_the_place_of_the_partner_id_shows_the_edition(service):
    assert read(CLIENT, service).edition is None
    assert read(PARTNER, service).edition == "cr"
    for info in read(any_ext(PARTNER), service), read("", service, root=any_ext(PARTNER)):
        assert (info.edition, info.get("partner-X-id"), info.findings) == (
            "published",
            "sip:alice@b.example",
            (),
        )


def test_a_kind_that_only_one_edition_has_shows_the_edition():
    assert read(any_ext(REQ_TYPE)).edition is None
    assert read(plain("request-type", DEAUTHORISATION), "mcdata").edition == "published"


def test_the_root_must_be_that_of_the_promised_service():
    assert verdicts(read_info(CLEAN, "mcvideo")) == ["error root"]
    other = read_info(b"<presence/>")
    assert (other.service, other.get("X-client-id"), verdicts(other)) == (None, None, ["error root"])


def test_only_mcvideo_needs_its_params():
    assert verdicts(read_info(b"<mcpttinfo" + XMLNS + b"/>")) == []
    assert verdicts(read_info(b'<mcvideoinfo xmlns="urn:3gpp:ns:mcvideoInfo:1.0"/>')) == ["error structure"]


def test_an_element_outside_params_is_not_read():
    info = read(root=CLIENT)
    assert (info.values, verdicts(info)) == ({}, ["error misplaced"])


def test_absence_has_a_meaning_where_the_clause_gives_one():
    absent = [elements("mcptt")[name].absent for name in ("emergency-ind", "floor-state", "mc-org")]
    assert absent == [False, "floor-idle", None]


def test_a_repeating_element_keeps_every_value():
    users = "".join(wrapped("non-acknowledged-user", "URI", f"sip:{user}@a") for user in "xy")
    assert read(any_ext(users)).values == {"non-acknowledged-user": "sip:x@a sip:y@a"}


def test_a_flood_of_faults_is_cut_short_and_hides_no_error():
    info = read("<unheard-of/>" * 500 + plain("broadcast-ind", "yes") + CLIENT)
    assert verdicts(info) == ["warning unknown-elements"] * 100 + ["warning limit", "error value"]
    assert info.get("X-client-id") == "urn:uuid:1"


def test_findings_show_no_token_and_no_control_character():
    info = read(wrapped("X-access-token", "Boolean", "secret") + plain("session-type", "a\n\x9b2J"))
    messages = "".join(finding.message for finding in info.findings)
    assert len(info.findings) == 3
    assert messages.isprintable()
    assert "secret" not in messages


@settings(derandomize=True, deadline=None, max_examples=300)
@given(st.integers(0, len(CLEAN)), st.integers(0, 20), st.binary(max_size=8))
def test_damage_gives_findings_with_lines_and_no_exception(start, length, patch):
    info = read_info(CLEAN[:start] + patch + CLEAN[start + length :])
    assert info.findings or info.service == "mcptt"
    assert all(finding.line and finding.message.isprintable() for finding in info.findings)
