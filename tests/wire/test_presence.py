"""The requests and bodies of affiliation (9.3, RFC 3863)."""

import pytest
from lxml import etree

import mcx
from mcx.catalog.services import SERVICES
from mcx.files import data_path
from mcx.wire.reading import read

USER, GROUP, CLIENT = "sip:roamer@a.example", "sip:south@b.example", "urn:uuid:1"
LISTED = {"client": CLIENT, "group": GROUP, "status": "affiliated", "expires": 6_000_000_000}
REQUESTS = {
    "affiliation-publish": {"groups": [GROUP], "p_id": "a<b"},
    "affiliation-subscribe": {"only": CLIENT},
    "affiliation-notification": {"affiliations": [LISTED], "p_id": "1"},
    "group-publish": {"group_id": GROUP, "client_ids": [CLIENT], "p_id": "1"},
    "group-subscribe": {"group_id": GROUP, "only": USER},
    "group-notification": {"group_id": GROUP, "affiliations": [{"client": CLIENT, "expires": 1}]},
}


def built(event="affiliation-publish", service="mcptt", **more):
    builder = mcx.Builder("sip:phone@ims.a.example", f"sip:{service}@a.example", service=service)
    return builder.request(event, user_id=USER, **REQUESTS[event] | more)


def edited(old, new, data=None):
    head, _, body = (data or built()).replace(old, new).partition(b"\r\n\r\n")
    return b"%b %d\r\n\r\n%b" % (head.rpartition(b" ")[0], len(body), body)


@pytest.mark.parametrize("service", SERVICES)
@pytest.mark.parametrize("event", REQUESTS)
def test_each_request_is_read_as_it_was_built_and_fits_the_schema(event, service):
    data = built(event, service)
    ((named, message),) = (reading := read(data)).messages
    assert (named, message.event, message.user_id, reading.findings) == (service, event, USER, ())
    if b"</presence>" in data:
        schema = etree.XMLSchema(etree.parse(data_path("spec", "schemas", "presence", f"{service}.xsd")))
        root = etree.fromstring(data[data.index(b"<presence") : data.index(b"</presence>") + 11])
        added = list(root.iter(f"{{urn:3gpp:ns:{service}PresInfo:1.0}}*"))
        assert added and all(map(schema.validate, added))


@pytest.mark.parametrize(
    ("old", "new", "found"),
    [
        (b"</tuple>", b"", ("error", "xml-syntax")),
        (b' entity="' + USER.encode() + b'"', b"", ("error", "structure")),
        (b'entity="sip:roamer', b'entity="sip:other', ("warning", "entity-mismatch")),
        (b"Expires: 4294967295", b"Expires: 3600", ("warning", "lifetime-brief")),
        (b'group="sip:', b'status="in" group="sip:', ("warning", "value")),
        (b'group="sip:', b'expires="soon" group="sip:', ("warning", "value")),
        (b'group="sip:', b'group="', ("warning", "value")),
        (b"PresInfo", b"presInfo", ("warning", "namespace")),
        (b"status>", b"note>", ("warning", "misplaced")),
    ],
)
def test_an_rfc_makes_an_error_and_a_report_a_warning(old, new, found):
    assert found in [(one.severity, one.rule) for one in mcx.parse(edited(old, new)).findings]


def test_functional_aliases_are_left_alone():
    reading = read(edited(b"mc:affiliation", b"mc:functionalAlias"))
    assert (reading.messages, reading.unsupported) == ((), "event")


@pytest.mark.parametrize("moment", [b"9999-12-31T23:59:59-14:00", b"0001-01-01T00:00:00+14:00"])
def test_any_expiry_that_is_read_can_be_written_again(moment):
    ((_, message),) = read(edited(b"1970-01-01T00:00:01Z", moment, built("group-notification"))).messages
    assert b' expires="' in message.bodies("mcptt")[0][1]
