"""What a gateway and a partner server pass on, in each direction."""

import pytest
from msgspec.structs import replace

from mcx.catalog.findings import spec_findings
from mcx.lab.loading import load_lab
from mcx.procedures.migration.messages import Deauthorisation, MigrationResponse
from mcx.security.keys import Protection
from mcx.wire.reading import read
from tests.live.phone import GATEWAY_A, GATEWAY_B, ROAMER, SERVER_A, SERVER_B, VISITOR
from tests.live.test_sip import REQUEST, stand_in
from tests.peers import any_port_lab, serving


@pytest.fixture
def relayed(phones):
    """Sends a request through a gateway, and gives what the next hop got and what came of its answer."""
    with serving(any_port_lab(external=[GATEWAY_B, SERVER_A])) as peers:
        far, server = (stand_in(peers, phones, name, GATEWAY_A) for name in (GATEWAY_B, SERVER_A))

        def relayed(*answer, header=""):
            far.send(far.write(REQUEST).replace(b"Call-ID", f"{header}Call-ID".encode()))
            server.answer(request := server.receive(), "\r\n".join(answer))
            return request, far.receive()

        yield relayed


WARNINGS = [
    '399 {} "100 function not allowed due to local policy"',
    '399 {} "987 a \\"quoted\\" text, \\\\ and more"',
    '399 {} "no code at all"',
    '370 {} "Insufficient bandwidth"',
    '399 {} "101 service authorisation failed"',
]


def test_a_gateway_passes_any_warning_back_under_its_own_name(relayed):
    for warning in WARNINGS:
        _, answer = relayed("403 No", f"Warning: {warning.format('hidden.example')}")
        assert (answer.status, answer.fields["warning"]) == (403, (warning.format(GATEWAY_A),))


def test_a_partner_passes_any_warning_to_the_client(phones):
    with serving(any_port_lab(external=[GATEWAY_B])) as peers:
        gateway, phone = (
            stand_in(peers, phones, GATEWAY_B, SERVER_B),
            phones(peers.lab.endpoint(SERVER_B).port),
        )
        for warning in WARNINGS:
            phone.send(phone.migrate(peers.lab))
            gateway.answer(gateway.receive(), f"403 No\r\nWarning: {warning.format('hidden.example')}")
            assert phone.receive().fields["warning"] == (warning.format(SERVER_B),)


def test_a_status_goes_back_with_the_header_that_it_needs_or_else_as_500(relayed):
    """RFC 3261 21.4."""
    needs = {
        405: ("Allow", "INVITE, ACK"),
        407: ("Proxy-Authenticate", 'Digest realm="a", nonce="1"'),
        401: ("WWW-Authenticate", 'Digest realm="a", nonce="1"'),
        415: ("Accept", "text/plain"),
        420: ("Unsupported", "pref"),
    }
    for status, (name, value) in needs.items():
        _, answer = relayed(f"{status} No", f"{name}: {value}")
        assert (answer.status, answer.header(name), relayed(f"{status} No")[1].status) == (status, value, 500)
    request, _ = relayed("200 OK", header='Proxy-Authorization: Digest realm="a"\r\n')
    assert request.header("proxy-authorization") == 'Digest realm="a"'


def test_a_gateway_never_sends_408_503_or_a_redirection(relayed):
    """RFC 4320 4.2 and RFC 3261 16.7."""
    statuses = [relayed(f"{status} No")[1].status for status in (408, 503, 302, 486)]
    assert statuses == [504, 500, 500, 486]


@pytest.mark.parametrize(
    ("server", "gateway", "message", "own"),
    [
        (SERVER_A, GATEWAY_A, REQUEST, "sip:mcptt@a.example"),
        (
            SERVER_B,
            GATEWAY_B,
            MigrationResponse(primary_id=ROAMER, partner_id=VISITOR, granted=True),
            "sip:mcptt@b.example",
        ),
    ],
)
def test_6_3_1_3_knows_a_migration_message_by_the_public_service_identity(
    phones, server, gateway, message, own
):
    entries = []
    with serving(any_port_lab(external=[gateway]), report=entries.append) as peers:
        sender = stand_in(peers, phones, gateway, server)
        for uri in ("sip:nobody@elsewhere.invalid", own.replace("mcptt", "mcdata")):
            assert sender.ask(sender.write(message, uri=uri)).status == 403
        sender.ask(sender.write(message, uri=own.replace("example", "EXAMPLE;transport=udp")))
    fired = [one.id for entry in entries for one in entry.transitions]
    assert fired[:2] == ["request-unlisted"] * 2 and fired[2] != "request-unlisted"
    assert f"not {own}" in entries[0].findings[0].message


@pytest.mark.parametrize(
    ("message", "edition", "names"),
    [
        (REQUEST, "cr", {"selected-user-profile-index"}),
        (REQUEST, "published", {"selected-user-profile-index", "req-type"}),
        (REQUEST, "published", set()),
        (Deauthorisation(primary_id=VISITOR, partner_id=ROAMER), "cr", {"req-type"}),
    ],
)
def test_what_came_encrypted_leaves_encrypted(phones, message, edition, names):
    lab = replace(load_lab(), protected=load_lab().hops)
    with serving(any_port_lab(lab, external=[GATEWAY_B, SERVER_A]), edition=edition) as peers:
        far, server = (stand_in(peers, phones, name, GATEWAY_A) for name in (GATEWAY_B, SERVER_A))
        key = Protection(lab.server_key(GATEWAY_B, GATEWAY_A, "mcptt"), also=tuple(names))
        far.send(came := far.write(message, edition=edition, key=key))
        passed = server.receive()
    reading = read(passed, lab.keyring(SERVER_A))
    assert reading.messages == (("mcptt", message),) and reading.valid
    assert reading.bodies[0].encrypted == read(came, lab.keyring(GATEWAY_A)).bodies[0].encrypted >= names
    assert (b"user-profile-index>1<" in passed.body or b"migration-service" in passed.body) == (not names)


def test_the_refusal_of_an_unlisted_partner_id_is_filed_as_a_departure_from_the_text():
    finding = spec_findings()["ids-belong-together"]
    assert "7A.6.1 step 2" in finding.title and 'departs from that "shall"' in finding.model
