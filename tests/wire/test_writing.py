import subprocess

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from mcx.catalog.kinds import kinds
from mcx.catalog.services import EDITIONS, SERVICES
from mcx.errors import InputError
from mcx.inputs.saved import read_saved
from mcx.messages import protocol as p
from mcx.security.keys import Key
from mcx.sip.message import parse_sip, salvage_sip
from mcx.wire.reading import read
from mcx.wire.writing import wrap_register, write_request, write_response
from tests.programs import require
from tests.sip.text import (
    CLIENT,
    CONTACT,
    ENVELOPE,
    USER,
    VISITOR,
    publish,
    register,
    request,
    third_party,
)

KEY = Key("AAAAAQ==", bytes(range(16)))
KEYS = {KEY.name: KEY.secret}
SEEDED = settings(derandomize=True, deadline=None, database=None, max_examples=200)

uris = st.sampled_from([USER, VISITOR, "tel:+15550100", "sip:a&b'%3C;c,d@[::1]:5"])
words = st.text("aZ09<>&\"'\\;,=]é中 \n", min_size=1, max_size=12).map(lambda text: f"a{text}z")
tags = st.text("aZ09.!%*_+-", min_size=1, max_size=8)
seconds = st.integers(1, p.FOR_EVER)
indexes = st.integers(0, 255)
chosen = st.builds(p.Settings, st.sampled_from([None, "automatic", "manual"]), st.none() | indexes)
registration = {"public_id": uris, "contact": uris, "expires": seconds, "resource_share": st.booleans()}
relayed = registration | {
    "third_party": st.just(True),
    "registration_token": st.sampled_from([None, 'a"\\;b', "<c>"]),
}
credentials = {"token": words, "client_id": st.sampled_from([CLIENT, "device&7"])}
identities = {"user_id": st.none() | uris, "client_id": st.none() | credentials["client_id"]}
publication = {"public_id": uris, "settings": chosen, "expires": seconds, "if_match": st.none() | tags}
both = {"primary_id": uris, "partner_id": uris}
requests = st.one_of(
    st.builds(p.Register, **registration, **credentials),
    st.builds(p.Register, **relayed, **credentials),
    st.builds(p.MigrationRegister, **relayed, **credentials, **both, profile_index=indexes),
    st.builds(p.MigrationRegister, **registration, **credentials, primary_id=uris, profile_index=indexes),
    st.builds(p.PlainRegister, **registration),
    st.builds(p.Deregister, public_id=uris, contact=uris, client_id=identities["client_id"]),
    st.builds(p.Publish, **publication, **credentials),
    st.builds(p.PublishSettings, **publication, **identities),
    st.builds(p.PublishRefresh, public_id=uris, if_match=tags, expires=seconds),
    st.builds(p.PublishRemoval, public_id=uris, if_match=tags, **identities),
    st.builds(p.MigrationRequest, **both, profile_index=indexes),
    st.builds(p.MigrationResponse, **both, granted=st.booleans()),
    st.builds(p.NotifyRequest, **both),
    st.builds(p.Deauthorisation, **both),
)
REGISTER = p.Register(public_id=USER, contact=CONTACT, token="t", client_id=CLIENT)


@settings(SEEDED, max_examples=400)
@given(requests, st.sampled_from(SERVICES), st.sampled_from(EDITIONS), st.sampled_from([None, KEY]))
def test_any_request_survives_a_round_trip(message, service, edition, key):
    reading = read(write_request([(service, message)], ENVELOPE, edition, key), KEYS)
    assert reading.messages == ((service, message),)
    assert [finding for finding in reading.findings if finding.severity != "note"] == []


@SEEDED
@given(
    st.sampled_from([register(), publish(), third_party(publish()), third_party(register())]),
    st.lists(
        st.tuples(
            st.integers(0, 999),
            st.integers(0, 30),
            st.binary(max_size=4) | st.sampled_from([b"\r\n", b"--b", b'"']),
        ),
        min_size=1,
        max_size=4,
    ),
)
def test_damaged_bytes_give_findings_and_never_an_exception(data, damage):
    for at, length, patch in damage:
        data = data[:at] + patch + data[at + length :]
    arrived = read(data)
    assert arrived.valid or all(isinstance(m, p.Invalid | p.UnlistedRequest) for _, m in arrived.messages)
    for reading in (arrived, read_saved(data)):
        if reading.sip:
            assert (
                parse_sip(write_response(reading.sip, [(None, p.Answer(status=400))], "h", "t", "cr")).status
                == 400
            )


def test_a_request_cut_short_anywhere_is_invalid():
    whole = third_party(register())
    assert not any(read(whole[:length]).valid for length in range(len(whole)))


@pytest.mark.parametrize("message", [p.RegisterQuery(public_id=USER), p.Deregister(public_id=USER)])
def test_a_register_with_no_contact_address_names_no_service(message):
    data = write_request([("mcptt", message)], ENVELOPE, "cr")
    assert read(data).messages == read(wrap_register(data, ENVELOPE)).messages == ((None, message),)


def test_one_register_carries_several_services():
    messages = tuple((service, REGISTER) for service in SERVICES[:2])
    data = write_request(messages, ENVELOPE, "cr")
    assert read(data).messages == messages
    icsi = "urn%3Aurn-7%3A3gpp-service.ims.icsi."
    expected = f'<{CONTACT}>;+g.3gpp.mcptt;+g.3gpp.mcvideo;+g.3gpp.icsi-ref="{icsi}mcptt,{icsi}mcvideo"'
    assert parse_sip(data).header("Contact") == expected


def test_an_mcdata_contact_has_a_tag_and_an_icsi_for_each_sub_service():
    """TS 24.282 7.2.1, as reported."""
    given = parse_sip(write_request([("mcdata", REGISTER)], ENVELOPE, "cr")).address("Contact").parameters
    subs = (".sds", ".fd", ".ipconn")
    assert given.keys() == {"+g.3gpp.icsi-ref", *(f"+g.3gpp.mcdata{sub}" for sub in subs)}
    icsi = "urn%3Aurn-7%3A3gpp-service.ims.icsi.mcdata"
    assert given["+g.3gpp.icsi-ref"].split(",") == [icsi + sub for sub in ("", *subs)]


@pytest.mark.parametrize(
    ("wrapping", "media_type"),
    [("bare", "message/sip"), ("multipart", "multipart/mixed"), ("none", "application/")],
)
def test_each_wrapping_carries_the_same_register(wrapping, media_type):
    reading = read(wrap_register(register(), ENVELOPE, wrapping=wrapping))
    assert reading.sip.header("Content-Type").startswith(media_type)
    assert (reading.findings, reading.messages[0][1].token) == ((), "opaque-secret")


@pytest.mark.parametrize(
    "message",
    [
        REGISTER,
        p.PublishRemoval(public_id=USER, if_match="e"),
        p.Deauthorisation(primary_id=USER, partner_id=VISITOR),
    ],
)
def test_elements_that_a_proposal_adds_survive_a_round_trip(message):
    extended = replace(message, extras=(("a-number", "3"), ("b-text", "<&>")))
    assert read(write_request([("mcptt", extended)], ENVELOPE, "cr")).messages == (("mcptt", extended),)


def test_one_undecryptable_body_does_not_let_an_invalid_one_through():
    closed = p.Undecryptable(method="REGISTER", cause="no-key")
    data = write_request([("mcptt", closed), ("mcvideo", REGISTER)], ENVELOPE, "cr")
    reading = read(data.replace(b"mcvideoInfo:1.0", b"mcvideoInfo:9.9"))
    assert reading.messages == (("mcptt", closed), ("mcvideo", closed))


def samples():
    yield p.UnlistedRequest()
    yield p.ListedMessage(kind="any")
    for method in ("REGISTER", "PUBLISH", "MESSAGE"):
        yield p.Invalid(method=method, reason="")
        yield p.Undecryptable(method=method, cause="no-key")
        yield p.Undecryptable(method=method, cause="wrong-key")
    yield p.Undecryptable(method="REGISTER", cause="mixed")
    yield p.Undecryptable(method="PUBLISH", cause="mixed")


@pytest.mark.parametrize("service", SERVICES)
@pytest.mark.parametrize("edition", EDITIONS)
def test_a_sample_reads_back_as_what_it_stands_for(service, edition):
    listed = [p.ListedMessage(kind=kind.name) for kind in kinds(service)]
    for message in [*samples(), *listed]:
        ((found_service, found),) = read(
            write_request([(service, message)], ENVELOPE, edition, KEY), KEYS
        ).messages
        assert (found_service, type(found)) == (service, type(message))
        assert found == message or isinstance(message, p.Invalid | p.ListedMessage)


def test_only_the_trust_domain_asserts_identity_and_service():
    message = [("mcvideo", p.PublishRefresh(public_id=USER, if_match="e"))]
    own = parse_sip(write_request(message, ENVELOPE, "cr"))
    assert (own.header("P-Preferred-Service"), own.asserted_identity) == (
        "urn:urn-7:3gpp-service.ims.icsi.mcvideo",
        None,
    )
    assert (own.header("Event"), own.header("Expires")) == ("poc-settings", "4294967295")
    relayed = read(write_request(message, replace(ENVELOPE, asserted=USER), "cr"))
    assert (relayed.sip.asserted_identity, relayed.messages) == (USER, tuple(message))


@pytest.mark.parametrize("text", ["sip:a@b\r\nX: y", "sip:a@b\nX: y", "sip:a@b\rX: y"])
def test_text_never_becomes_a_header_line(text):
    messages = [replace(REGISTER, **{field: text}) for field in ("public_id", "contact")]
    messages += [
        replace(REGISTER, third_party=True, registration_token=text),
        p.PublishRefresh(public_id=USER, if_match=text),
    ]
    for message in messages:
        with pytest.raises(InputError, match="cannot stand in a SIP header"):
            write_request([("mcptt", message)], ENVELOPE, "cr")
    for field in ("uri", "sender", "recipient", "via", "branch", "call_id", "tag", "asserted"):
        with pytest.raises(InputError, match="cannot stand in a SIP header"):
            write_request([("mcptt", p.UnlistedRequest())], replace(ENVELOPE, **{field: text}), "cr")


def respond(data, *answers, **options):
    return write_response(salvage_sip(data), answers, "a.example", "t2", "cr", **options)


@pytest.mark.parametrize(
    ("data", "answer"),
    [
        (publish(), p.Answer(status=200, entity_tag="e1", expires=p.FOR_EVER, multiple_devices=True)),
        (register(), p.Answer(status=200, expires=60)),
        (register(), p.Answer(status=486, warning=166)),
        (register(), p.Answer(status=423, expires=60)),
        (request("MESSAGE"), p.Answer(status=699)),
    ],
    ids=lambda value: getattr(value, "status", ""),
)
def test_an_answer_survives_a_round_trip(data, answer):
    reading = read(respond(data, ("mcvideo", answer), key=KEY), KEYS, service="mcvideo")
    assert (reading.messages, reading.findings) == ((("mcvideo", answer),), ())


def test_any_refusal_wins():
    accepted = p.Answer(status=200, multiple_devices=True)
    sip = parse_sip(respond(register(), ("mcptt", accepted), (None, p.Answer(status=486, warning=228))))
    assert (sip.start_line, sip.body) == ("SIP/2.0 486 Busy Here", b"")
    assert sip.header("Warning") == '399 a.example "228 maximum number of service authorizations reached"'


@pytest.mark.parametrize(
    ("via", "expected"),
    [
        ("SIP/2.0/UDP 10.0.0.1;rport;branch=b", "SIP/2.0/UDP 10.0.0.1;branch=b;received=10.0.0.1;rport=9"),
        ("SIP/2.0/UDP host;received=x;branch=b", "SIP/2.0/UDP host;branch=b;received=10.0.0.1"),
        ("SIP/2.0/UDP 10.0.0.1;branch=b", "SIP/2.0/UDP 10.0.0.1;branch=b"),
        ("broken", "broken"),
    ],
)
def test_a_response_retraces_the_vias(via, expected):
    data = register().replace(b"Via: ", f"Via: {via}, ".encode())
    sip = parse_sip(respond(data, (None, p.Answer(status=200, expires=9)), source=("10.0.0.1", 9)))
    assert sip.headers("Via") == [expected, "SIP/2.0/UDP 192.0.2.7:5062;branch=z9hG4bK1"]
    assert (sip.header("To"), sip.header("Contact")) == (f"<{USER}>;tag=t2", f"<{CONTACT}>;expires=9")


@pytest.mark.slow
def test_tshark_finds_nothing_malformed(tmp_path):
    tshark = require("tshark")
    import dpkt

    messages = [
        *samples(),
        REGISTER,
        replace(REGISTER, third_party=True, registration_token="ue"),
        p.Deregister(public_id=USER),
        p.Publish(public_id=USER, token="t", client_id=CLIENT),
        p.MigrationRequest(primary_id=USER, partner_id=VISITOR, profile_index=1),
    ]
    sent = [write_request([(s, m)], ENVELOPE, e, KEY) for s in SERVICES for e in EDITIONS for m in messages]
    answer = p.Answer(status=200, entity_tag="e", expires=9, multiple_devices=True, warning=101)
    sent += [respond(data, ("mcptt", answer), source=("192.0.2.7", 5062)) for data in sent]
    with (tmp_path / "all.pcap").open("wb") as file:
        writer = dpkt.pcap.Writer(file, snaplen=65535)
        for data in sent:
            udp = dpkt.udp.UDP(sport=5060, dport=5060, ulen=8 + len(data), data=data)
            writer.writepkt(dpkt.ethernet.Ethernet(data=dpkt.ip.IP(p=17, data=udp)), 0)
    sound = "sip && !_ws.malformed && !(_ws.expert.severity >= warning)"
    shown = subprocess.run(
        [tshark, "-nr", file.name, "-Y", sound], capture_output=True, check=True, timeout=60
    )
    assert len(shown.stdout.splitlines()) == len(sent)
