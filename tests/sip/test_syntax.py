import pytest

from mcx.sip.message import parse_sip
from mcx.sip.syntax import check_headers
from tests.sip.text import request, response

CONTACT = "Contact: <sip:192.0.2.7>"


def faults(data):
    return [(found.severity, found.clause) for found in check_headers(parse_sip(data))]


@pytest.mark.parametrize(
    ("data", "clause"),
    [
        (request("OPTIONS").replace(b";branch=z9hG4bK1", b""), "RFC 3261 8.1.1.7"),
        (request("OPTIONS").replace(b";tag=1", b""), "RFC 3261 8.1.1.3"),
        (request("OPTIONS").replace(b">;tag=1", b";tag=1>"), "RFC 3261 8.1.1.3"),
        (response(404, "OPTIONS").replace(b";tag=2", b""), "RFC 3261 8.2.6.2"),
        (response(405, "INVITE"), "RFC 3261 8.2.1"),
        (request("MESSAGE", CONTACT), "RFC 3428 4"),
        (response(202, "MESSAGE", CONTACT), "RFC 3428 7"),
        (response(200, "MESSAGE", body=b"text"), "RFC 3428 7"),
    ],
)
def test_what_receivers_overlook_is_a_warning(data, clause):
    assert faults(data) == [("warning", clause)]


@pytest.mark.parametrize(
    "data",
    [
        request("OPTIONS", CONTACT).replace(b";branch=", b" ; BRANCH = ").replace(b";tag=", b"; Tag ="),
        response(100, "OPTIONS").replace(b";tag=2", b""),
        response(405, "INVITE", "Allow: OPTIONS"),
        response(302, "MESSAGE", CONTACT),
        response(403, "MESSAGE", body=b"text"),
    ],
)
def test_what_the_rfcs_allow_is_none(data):
    assert faults(data) == []


@pytest.mark.parametrize("method", ["PUBLISH", "SUBSCRIBE", "NOTIFY"])
def test_a_request_for_an_event_must_name_it(method):
    assert [severity for severity, _ in faults(request(method))] == ["error"]
    assert faults(request(method, "Event: reg")) == []
