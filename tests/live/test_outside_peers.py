"""The peers against real SIP software. The SIPp scenarios are written from the standard's text, not generated."""

import time
import uuid
from pathlib import Path

import pytest

from tests import sipp
from tests.live.phone import GATEWAY_A, GATEWAY_B, ROAMER, SERVER_A, SERVER_B, VISITOR, migrate_and_return
from tests.peers import free_port, kamailio_gateway, lab_on_disk, serving

pytestmark = [pytest.mark.slow, pytest.mark.parametrize("transport", ["udp", "tcp"])]
SCENARIOS = Path(__file__).with_name("sipp")


def test_sipp_goes_through_authorisation_the_limit_migration_and_return(transport, tmp_path):
    lab = lab_on_disk(tmp_path, transport)

    def client(name, node, user, device, port=None):
        issuer, place = lab.issuer_of(user), lab.endpoint(node)
        tokens = {"token": issuer.issue(user, time.time()), "expired": issuer.issue(user, time.time(), -60)}
        ids = {
            "system": place.system,
            "device": device,
            "client_id": uuid.uuid5(uuid.NAMESPACE_URL, device).urn,
        }
        return sipp.passes(
            sipp.start(tmp_path, SCENARIOS / name, place.port, port, transport, **tokens, **ids)
        )

    with serving(lab):
        assert client("publish.xml", SERVER_A, ROAMER, "one")
        assert not client("limit.xml", SERVER_A, ROAMER, "one")
        assert client("second-device.xml", SERVER_A, ROAMER, "two")
        assert client("limit.xml", SERVER_A, ROAMER, "three")
        away = free_port()
        assert client("migrate.xml", SERVER_B, VISITOR, "one", away)
        with sipp.start(tmp_path, SCENARIOS / "deauthorised.xml", None, away, transport) as listening:
            sipp.wait_for(away, transport)
            assert client("publish.xml", SERVER_A, ROAMER, "one")
            assert sipp.passes(listening)


@pytest.mark.parametrize("gateway", [GATEWAY_A, GATEWAY_B])
def test_a_migration_passes_with_kamailio_in_place_of_a_gateway(transport, gateway, tmp_path, phones):
    lab = lab_on_disk(tmp_path, transport, external=[gateway])
    with kamailio_gateway(tmp_path, lab, gateway), serving(lab) as peers:
        assert gateway not in peers.addresses
        migrate_and_return(lab, phones, transport)
