"""Delivers someone's own SIP message to a node of the simulator."""

from mcx.lab.deployment import CLIENT
from mcx.lab.simulator import Simulator
from mcx.messages.base import Crossing
from mcx.messages.trace import Entry
from mcx.model.records import gateway_of, server_of
from mcx.model.routing import neighbour, systems
from mcx.wire.reading import Reading


def inject(simulator: Simulator, data: bytes, reading: Reading, to: str, sender: str | None = None) -> Entry:
    """Delivers one message."""
    entry = simulator.inject(sender or usual_sender(simulator, to, reading), to, data, reading)
    simulator.deliver(simulator.in_flight[-1])
    return entry


def usual_sender(simulator: Simulator, to: str, reading: Reading) -> str:
    """Who would send this: the node that was asked, the right neighbour between systems, or else a client."""
    node = simulator.nodes[to]
    if (
        reading.sip
        and (answered := simulator.transactions.get(reading.sip.branch or ""))
        and reading.sip.status
    ):
        return answered.receiver
    for service, message in reading.messages:
        if service and isinstance(message, Crossing):
            place, (origin, _) = node.places[service], systems(message, node.envs[service])
            if node.role == "server":
                return neighbour(place, origin)
            return server_of(origin) if origin == place.system else gateway_of(origin)
    return CLIENT
