import pytest

from mcx.catalog.services import EDITIONS, SERVICES
from tests.live.phone import migrate_and_return
from tests.peers import any_port_lab, serving


@pytest.mark.parametrize("transport", ["udp", "tcp"])
@pytest.mark.parametrize("edition", EDITIONS)
def test_a_user_migrates_and_returns_in_every_service(phones, transport, edition):
    with serving(any_port_lab(transport=transport), edition=edition) as peers:
        for service in SERVICES:
            migrate_and_return(peers.lab, phones, transport, service, edition)
