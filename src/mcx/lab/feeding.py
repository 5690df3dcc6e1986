"""Feeds someone's own saved SIP messages to a node of the simulator."""

from pathlib import Path

from mcx.errors import InputError
from mcx.files import read_bytes
from mcx.lab.deployment import CLIENT
from mcx.lab.simulator import Simulator
from mcx.messages.protocol import Migration
from mcx.messages.trace import Entry
from mcx.model.procedures.peers import neighbour, systems
from mcx.model.records import gateway_of, server_of
from mcx.wire.reading import Reading, read
from mcx.wire.saved import restore


def feed(simulator: Simulator, paths: list[Path], to: str) -> list[Entry]:
    """Sends each in turn, and gives their entries. Nothing is sent unless every file holds a SIP request."""
    keys = simulator.lab.keys_of(simulator.lab.endpoint(to).name)
    requests = []
    for path in paths:
        data = restore(read_bytes(path))
        reading = read(data, keys)
        if reading.sip is None or reading.sip.status:
            cause = "it is a response" if reading.sip else reading.findings[0].message
            raise InputError(f"{path}: this is not a SIP request: {cause}")
        requests.append((usual_sender(simulator, to, reading), data))
    entries = []
    for sender, data in requests:
        entries.append(simulator.inject(sender, to, data))
        simulator.settle()
    return entries


def usual_sender(simulator: Simulator, to: str, reading: Reading) -> str:
    """Who would send this: the node that was asked, the right neighbour for clause 7A, or else a client."""
    node = simulator.nodes[to]
    if (
        reading.sip
        and (answered := simulator.transactions.get(reading.sip.branch or ""))
        and reading.sip.status
    ):
        return answered.receiver
    for service, message in reading.messages:
        if service and isinstance(message, Migration):
            place, (origin, _) = node.places[service], systems(message, node.envs[service])
            if node.role == "server":
                return neighbour(place, origin)
            return server_of(origin) if origin == place.system else gateway_of(origin)
    return CLIENT
