import pytest

from mcx.sip.message import parse_sip
from mcx.wire.inspection import inspect_request
from tests.sip.text import publish, register, request

ALLOW = {"Allow": "REGISTER, PUBLISH, MESSAGE, OPTIONS, SUBSCRIBE, NOTIFY, CANCEL"}
NO_HOPS = request("MESSAGE").replace(b"Forwards: 70", b"Forwards: 0")


@pytest.mark.parametrize(
    ("data", "status", "headers"),
    [
        (request("OPTIONS").replace(b"Forwards: 70", b"Forwards: 0"), 200, ALLOW),
        (request("INVITE"), 405, ALLOW),
        (request("CANCEL"), 481, {}),
        (request("PUBLISH", "Event: dialog"), 489, {"Allow-Events": "presence, poc-settings"}),
        (request("PUBLISH"), 489, {"Allow-Events": "presence, poc-settings"}),
        (
            request("SUBSCRIBE", "Event: dialog"),
            489,
            {"Allow-Events": "presence, poc-settings"},
        ),  # RFC 6665 4.2.1.1
        (request("SUBSCRIBE", "Event: poc-settings", "Accept: text/plain"), 406, {}),  # RFC 3261 21.4.7
        (NO_HOPS, 483, {}),
        (register("Require: pref, sec-agree", "Require: 100rel"), 420, {"Unsupported": "sec-agree, 100rel"}),
        (register().replace(b"R sip:", b"R http:"), 416, {}),
        (register().replace(b"SIP/2.0\r", b"SIP/7.0\r"), 505, {}),
    ],
    ids=lambda value: value if isinstance(value, int) else "",
)
def test_sip_answers_before_any_machine(data, status, headers):
    answer, extra = inspect_request(parse_sip(data))
    assert answer.status == status
    assert headers.items() <= dict(extra).items()


def test_the_rest_goes_through():
    assert [inspect_request(parse_sip(data)) for data in (register(), publish(), request("ACK"))] == [
        None
    ] * 3
    assert inspect_request(parse_sip(NO_HOPS), forwards=False) is None
