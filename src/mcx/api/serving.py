"""`mcx.Peers`: the reference peers on free loopback ports."""

import ssl
import time
from collections.abc import Mapping
from typing import Self

from mcx.api.arguments import Location, lab_at
from mcx.catalog.services import EDITIONS, Edition
from mcx.errors import one_of
from mcx.lab.deployment import CLIENT, TRANSPORTS, Transport
from mcx.live import peers as live
from mcx.live.background import Background
from mcx.live.tls import Tls
from mcx.messages.trace import Entry, Trace
from mcx.model.stepping import load_model
from mcx.security.tokens import LIFETIME

_LOOPBACK = "127.0.0.1"


class Peers:
    """A lab's servers and gateways, in a thread of this process. Close it, or use `with`.

    `external` has the host and port of each node that you run yourself. `transport` is that of the nodes that run
    here, in place of the lab's: with "tls" they take nothing else.
    """

    def __init__(
        self,
        *,
        external: Mapping[str, tuple[str, int]] | None = None,
        edition: Edition = "cr",
        gateways: bool = True,
        lab: Location | None = None,
        machines: Location | None = None,
        proposal: Location | None = None,
        transport: Transport | None = None,
    ) -> None:
        deployment = lab_at(lab, gateways)
        for name, (host, port) in (external or {}).items():
            deployment = deployment.with_node(name, host=host, port=port, external=True)
        for name, node in deployment.endpoints.items():
            if not node.external:
                over = one_of("transport", transport or node.transport, TRANSPORTS)
                deployment = deployment.with_node(name, host=_LOOPBACK, port=0, transport=over)
        self._entries: list[Entry] = []
        one_of("edition", edition, EDITIONS)
        self._peers = live.Peers(
            deployment, load_model(machines, proposal), edition=edition, report=self._entries.append
        )
        self._background = Background(self._peers)

    @property
    def addresses(self) -> dict[str, tuple[str, int]]:
        """The host and port of each node that runs here, by its name."""
        return {name: (peer.endpoint.host, peer.endpoint.port) for name, peer in self._peers.peers.items()}

    @property
    def trace(self) -> Trace:
        """Each message and timer so far, with what it fired. No entry has bytes; those that arrived have bodies."""
        return Trace(title="Reference peers", entries=list(self._entries))

    def token(self, user_id: str, *, expires_in: float = LIFETIME) -> str:
        """An access token that these peers accept, from the system that the ID belongs to."""
        return self._peers.lab.issuer_of(user_id).issue(user_id, time.time(), expires_in)

    def tls_context(self) -> ssl.SSLContext:
        """For a client of these peers: it trusts their certificates, and shows the lab's one for clients."""
        return Tls(self._peers.lab, CLIENT).client_context()

    def close(self) -> None:
        self._background.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
