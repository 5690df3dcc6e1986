"""A run of the checker as a scenario, which the simulator plays through real bytes."""

from collections import defaultdict
from collections.abc import Iterator

import msgspec

from mcx.catalog.services import ServiceName
from mcx.lab import scenario as steps
from mcx.lab.loading import load_lab
from mcx.lab.node import client_record
from mcx.lab.runner import Outcome, run_scenario
from mcx.model.events import Command, Timer
from mcx.model.records import GatewayRecord, ServerRecord
from mcx.model.stepping import Model
from mcx.verify.claims import Property
from mcx.verify.configuration import INTRUDER, PRIMARY, USER, Configuration
from mcx.verify.nodes import CHOICES, INTRUDING_CLIENT, host_node
from mcx.verify.parts import Answering, Asking, Flight, Move, Run


def scenario_of(run: Run, claim: Property, configuration: Configuration, model: Model) -> steps.Scenario:
    """It expects the bad state, so it passes for as long as the tables have the fault."""
    script = _Script(configuration)
    clients = {name: steps.Client(user=USER, by=method) for name, method in configuration.methods.items()}
    if configuration.intruder:
        clients[INTRUDING_CLIENT.removeprefix("client.")] = steps.Client(user=INTRUDER, claims=USER)
    return steps.Scenario(
        format=steps.FORMAT,
        title=f"{claim.id} fails{f': {claim.ways[run.way]}' if run.way else ''}",
        summary=f"{claim.statement} This is the shortest run against that, with: {configuration}.",
        edition=configuration.edition,
        gateways=configuration.gateways,
        manual=True,
        legacy=configuration.legacy,
        procedures=configuration.procedures,
        clients=clients,
        steps=tuple(step for move in run.moves for step in script.steps_for(move)),
        expectations=tuple(_expectations(run, configuration.applied_to(model))),
    )


def replay(scenario: steps.Scenario, model: Model, service: ServiceName = "mcptt") -> Outcome:
    return run_scenario(scenario, load_lab(), model, service)


def _expectations(run: Run, model: Model) -> Iterator[steps.Expectation]:
    for node, local in run.end.items():
        record = local.record
        # A gateway's state may be travelling with a request: see `reduction`.
        if not isinstance(record, GatewayRecord):
            bindings = len(record.bindings) if isinstance(record, ServerRecord) else None
            user = record.user_id if node != host_node(node) else None
            yield steps.Expectation(
                node=host_node(node), user=user, states=model.states(record), bindings=bindings
            )


class _Script:
    """Keeps each link in the simulator's order, since a step names a message by its place there."""

    def __init__(self, configuration: Configuration) -> None:
        self._clients: dict[str, str] = {
            client_record(name, USER, PRIMARY).client_id: name for name in configuration.methods
        }
        self._in_flight: dict[tuple[str, str], list[Flight]] = defaultdict(list)
        self._unanswered: dict[tuple[str, str], list[Flight]] = defaultdict(list)

    def steps_for(self, move: Move) -> Iterator[steps.Step]:
        cause = move.cause
        if isinstance(cause, Command):
            yield steps.step_for(cause, move.node.removeprefix("client."))
        elif isinstance(cause, Timer):
            yield steps.Expire(
                node=host_node(move.node), timer=cause.event, client=self._clients.get(cause.client_id or "")
            )
        else:
            yield from self._arrival(move, cause)
        for post in move.made:
            if isinstance(post, Asking):
                self._unanswered[post.sender, post.receiver].append(post)
            if isinstance(post, Asking) or post.answer:
                self._in_flight[post.sender, post.receiver].append(post)

    def _arrival(self, move: Move, flight: Flight) -> Iterator[steps.Step]:
        sender, to = flight.sender, flight.receiver
        exists = isinstance(flight, Asking) or flight.answer is not None
        if exists and move.lost:
            yield steps.Lose(sender=sender, to=to, skip=_take(self._in_flight, flight))
        elif exists:
            unusual = {question: said for question, said in move.answers if said != CHOICES[question][0]}
            assumed = msgspec.convert(unusual, steps.Assumed) if unusual else None
            yield steps.Deliver(sender=sender, to=to, skip=_take(self._in_flight, flight), assume=assumed)
        if isinstance(flight, Answering):
            skip = _take(self._unanswered, flight.request)
            if move.lost or not exists:
                yield steps.TimeOut(sender=to, to=sender, skip=skip)


def _take(links: dict[tuple[str, str], list[Flight]], flight: Flight) -> int:
    link = links[flight.sender, flight.receiver]
    place = link.index(flight)
    del link[place]
    return place
