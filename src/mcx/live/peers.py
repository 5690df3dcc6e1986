"""Runs a lab's servers and gateways in this process."""

import asyncio
from collections.abc import Callable, Iterable
from pathlib import Path

from mcx.catalog.services import Edition
from mcx.errors import InputError, located
from mcx.lab.deployment import Lab, Transport
from mcx.lab.hops import Directory
from mcx.live.peer import Peer
from mcx.live.settings import Settings
from mcx.live.shared import Shared
from mcx.live.store import Store
from mcx.live.transport import Tap
from mcx.messages.trace import Entry
from mcx.model.stepping import Model, builtin_model
from mcx.sip.values import host_port


class Peers:
    """The reference peers, for use with `async with`. Without `names`, every node that is not external."""

    def __init__(
        self,
        lab: Lab,
        model: Model | None = None,
        names: Iterable[str] = (),
        *,
        edition: Edition = "cr",
        state: Path | None = None,
        settings: Settings | None = None,
        report: Callable[[Entry], None] | None = None,
        tap: Tap | None = None,
    ) -> None:
        #: Once the peers are started, it has the ports that they were given in place of 0.
        self.lab = lab
        self.peers: dict[str, Peer] = {}
        self._names = _chosen(lab, names)
        self._state = state
        self._stopped = asyncio.Event()
        self._failure: InputError | None = None
        self._shared = Shared(
            lab=lab,
            model=model or builtin_model(),
            edition=edition,
            directory=Directory(lab),
            settings=settings or Settings(),
            store=None,
            report=report,
            tap=tap,
            fail=self.stop,
            served=frozenset(self._names),
        )

    @property
    def addresses(self) -> dict[str, str]:
        return {name: host_port(peer.endpoint.host, peer.endpoint.port) for name, peer in self.peers.items()}

    def move(self, name: str, host: str, port: int, transport: Transport | None = None) -> None:
        """Say where a node is, such as one that someone else runs on a port that was not known before."""
        self.lab = self.lab.with_node(
            name, host=host, port=port, transport=transport or self.lab.endpoint(name).transport
        )
        self._shared.directory.place(self.lab.endpoint(name))

    async def __aenter__(self) -> "Peers":
        try:
            self._shared.store = Store(self._state) if self._state else None
            for name in self._names:
                place = self.lab.endpoint(name)
                with located(name):
                    peer = self.peers[name] = Peer(place, self._shared)
                self.move(name, place.host, peer.endpoint.port)
            for peer in self.peers.values():
                peer.restore()
            if self._failure:
                raise self._failure
            for peer in self.peers.values():
                await peer.endpoint.start()
        except BaseException:
            await self.__aexit__()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        for peer in self.peers.values():
            peer.close()
        self._shared.openers.close()
        # A connection's socket is closed in the loop's next turn.
        await asyncio.sleep(0)
        if self._shared.store:
            self._shared.store.close()

    def stop(self, failure: InputError | None = None) -> None:
        self._failure = self._failure or failure
        self._stopped.set()

    async def wait(self) -> None:
        """Serve until `stop`. Raises `InputError` if the state could not be saved."""
        await self._stopped.wait()
        if self._failure:
            raise self._failure


def _chosen(lab: Lab, names: Iterable[str]) -> list[str]:
    named = [lab.endpoint(name) for name in dict.fromkeys(names)]
    for node in named:
        if node.external:
            raise InputError(f"the lab marks {node.name} as external, so it is yours to run")
    own = [n for n in lab.endpoints.values() if not n.external and (lab.gateways or n.role != "gateway")]
    if not (named or own):
        raise InputError("every node of the lab is external, so there is nothing to serve")
    return [node.name for node in named or own]
