"""Where a message came from or goes to, and which node of the lab that is."""

import re
import socket
from functools import lru_cache
from ipaddress import ip_address
from typing import NamedTuple, cast

from mcx.errors import InputError
from mcx.lab.deployment import Endpoint, Lab, Transport
from mcx.sip.values import DEFAULT_PORT, DEFAULT_TLS_PORT, Via, host_port

_HOP = re.compile(r"(udp|tcp|tls):\[?([0-9A-Fa-f:.]+)\]?:([0-9]+)(?:;listens=([0-9]+))?")


class Hop(NamedTuple):
    """A neighbour's IP address and port. As text it can be stored in a record."""

    transport: Transport
    host: str
    port: int
    #: For a connection that the neighbour opened: the port to call if that connection has gone.
    listens: int | None = None
    #: Over TLS: the lab's node, or `CLIENT`, whose certificate it has shown or must show.
    node: str | None = None

    def __str__(self) -> str:
        listens = f";listens={self.listens}" if self.listens else ""
        return f"{self.transport}:{host_port(self.host, self.port)}{listens}"


def parse_hop(text: str) -> Hop | None:
    found = _HOP.fullmatch(text)
    if found is None:
        return None
    return Hop(cast(Transport, found[1]), found[2], int(found[3]), int(found[4]) if found[4] else None)


def shown(name: str) -> str:
    """A neighbour as a person reads it: without the port that we would call if its connection went."""
    return name.partition(";listens=")[0]


@lru_cache(maxsize=1024)
def is_loopback(host: str) -> bool:
    return ip_address(host).is_loopback


def resolve(host: str) -> str:
    """The IP address of a host: its IPv4 one, if it has both kinds."""
    try:
        found = socket.getaddrinfo(host, None, type=socket.SOCK_DGRAM)
    except (OSError, UnicodeError):
        raise InputError(f"the host {host} has no address") from None
    return str(min(found, key=lambda entry: entry[0] != socket.AF_INET)[4][0])


def way_back(source: Hop, via: Via | None) -> Hop:
    """Where the answer to a request goes (RFC 3261 18.2.2, RFC 3581 4), and any later request to its sender.

    The host is always the one that the request came from, so no header can aim us at a third party.
    """
    port = _port_in(via) if via else 0
    if via is None or not 0 < port <= 65_535:
        return source
    if source.transport != "udp":
        return source._replace(listens=port)
    return source if port == source.port or "rport" in via.parameters else source._replace(port=port)


def _port_in(via: Via) -> int:
    return via.port or (DEFAULT_TLS_PORT if via.transport == "TLS" else DEFAULT_PORT)


class Directory:
    """The addresses of a lab's nodes. Names are looked up once, so that no request waits for DNS."""

    def __init__(self, lab: Lab) -> None:
        self._nodes: dict[str, tuple[Endpoint, Hop]] = {}
        self._names: dict[tuple[str, int], str] = {}
        for node in lab.endpoints.values():
            self.place(node)

    def place(self, node: Endpoint) -> None:
        """Learn where a node is, or where it is now."""
        try:
            host = resolve(node.host)
        except InputError as error:
            raise InputError(f"{node.name}: {error}") from None
        # A node that listens on every address is on this machine.
        host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
        self._nodes[node.name] = (node, Hop(node.transport, host, node.port, node=node.name))
        self._names = {(hop.host, hop.port): name for name, (_, hop) in self._nodes.items()}

    def hop(self, name: str) -> Hop | None:
        """The way to a node of the lab, or to a neighbour that `sender` could not name."""
        return self._nodes[name][1] if name in self._nodes else parse_hop(name)

    def sender(self, source: Hop, via: Via | None) -> str:
        """The lab's name for the sender of a request if the trust rule holds, and else the way back to it."""
        if source.node:
            name = source.node if source.node in self._nodes else None
        elif source.transport == "udp":
            name = self._names.get((source.host, source.port))
        elif via and (name := self._names.get((source.host, _port_in(via)))):
            # A connection comes from any port, so the Via must say which node at that address this is.
            known = (source.host, self._nodes[name][0].host.lower(), name)
            name = name if via.host.strip("[]").lower() in known else None
        else:
            name = None
        return name or str(way_back(source, via))
