"""What the checker asks of the composed system."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal, NamedTuple

from mcx.lab.deployment import host_of
from mcx.messages.protocol import Migration, MigrationResponse
from mcx.model.events import Event, Received, Send
from mcx.model.inquiry import Answers
from mcx.model.procedures.peers import ends
from mcx.model.records import ClientRecord, Place, Record, ServerRecord, gateway_of, server_of, states_of
from mcx.model.stepping import Step
from mcx.verify.configuration import PARTNERS, PRIMARY, Configuration
from mcx.verify.parts import Local

#: `always` is asked of every step, `at-rest` of every state with nothing in flight, and `progress` of how runs end.
#: A `witness` holds if some run shows it.
Kind = Literal["always", "at-rest", "progress", "witness"]

_WAITING_STATES = {
    "client": ("authorising", "migrating", "authorising-at-partner", "logging-off"),
    "partner-server": ("awaiting-primary",),
    "gateway": ("relaying",),
}


class Change(NamedTuple):
    """One step of one node."""

    node: str
    place: Place
    before: Record
    event: Event
    answers: Answers
    step: Step


class Facts(NamedTuple):
    """All that the properties of a state read in one node."""

    #: The system that a client believes serves it.
    served_by: str | None
    client_id: str | None
    #: The clients that a server has bound.
    bound: frozenset[str]
    #: The system where a primary takes its user to be.
    whereabouts: str | None
    hosts_visitor: bool
    visitor_has_left: bool
    is_waiting: bool
    owes_answer: bool


World = Mapping[str, Facts]


def facts_of(local: Local) -> Facts:
    record, states = local.record, states_of(local.record)
    client = record if isinstance(record, ClientRecord) else None
    whereabouts = None
    if isinstance(record, ServerRecord):
        away = record.mapping.partner_system if record.mapping else None
        whereabouts = PRIMARY if record.primary == "at-home" else away
    return Facts(
        served_by=client.system if client and client.state in ("authorised", "migrated") else None,
        client_id=client.client_id if client else None,
        bound=_bound(record),
        whereabouts=whereabouts,
        hosts_visitor=states.get("partner-server") in ("migration-authorised", "migrated"),
        visitor_has_left=states.get("partner-server") == "deauthorised",
        is_waiting=any(state in _WAITING_STATES.get(machine, ()) for machine, state in states.items()),
        owes_answer=bool(local.held),
    )


def _bound(record: Record) -> frozenset[str]:
    bindings = record.bindings if isinstance(record, ServerRecord) else ()
    return frozenset(binding.device.client_id for binding in bindings)


def _sends(change: Change) -> list[Send]:
    return [output for output in change.step.outputs if isinstance(output, Send)]


def _is_grant(message: object) -> bool:
    return isinstance(message, MigrationResponse) and message.granted


def _binds_without_token(change: Change) -> bool:
    binds = _bound(change.step.record) - _bound(change.before)
    return bool(binds) and not change.answers.get("token-is-good")


def _exceeds_limit(change: Change) -> bool:
    # A table that does not ask for the limit must be right even if it is 1.
    limit = change.answers.get("limit") or 1
    return len(_bound(change.step.record)) > max(limit, len(_bound(change.before)))


def _maps_without_grant(change: Change) -> bool:
    before, after = change.before, change.step.record
    if not (isinstance(before, ServerRecord) and isinstance(after, ServerRecord)):
        return False
    grants = after.mapping not in (None, before.mapping) or any(_is_grant(s.message) for s in _sends(change))
    if change.place.system == PRIMARY:
        return grants and not change.answers.get("may-migrate")
    return grants and not (isinstance(change.event, Received) and _is_grant(change.event.message))


def _serves_stranger(change: Change) -> bool:
    record = change.step.record
    is_visitor = isinstance(record, ServerRecord) and change.place.system != PRIMARY
    return is_visitor and bool(_bound(record)) and states_of(record)["partner-server"] != "migrated"


def _leaves_route(change: Change) -> bool:
    for send in _sends(change):
        if (
            change.place.gateways
            and isinstance(send.message, Migration)
            and not send.to.startswith("client.")
        ):
            origin, destination = map(host_of, ends(send.message))
            route = (server_of(origin), gateway_of(origin), gateway_of(destination), server_of(destination))
            if (change.node, send.to) not in pairwise(route):
                return True
    return False


def _cuts_off(change: Change) -> bool:
    was_served, is_served = (facts_of(Local(r)).served_by for r in (change.before, change.step.record))
    return bool(isinstance(change.event, Received) and was_served and not is_served)


def _servers_disagree(world: World) -> Iterator[str]:
    whereabouts = world[server_of(PRIMARY)].whereabouts
    for partner in PARTNERS:
        hosts = world[server_of(partner)].hosts_visitor
        if hosts and whereabouts != partner:
            yield "mapping-after-return" if whereabouts == PRIMARY else "mapping-after-move"
        elif not hosts and whereabouts == partner:
            yield "mapping-missing"


def _client_disagrees(world: World) -> Iterator[str]:
    for client in world.values():
        if client.served_by and client.client_id not in world[server_of(client.served_by)].bound:
            yield "not-bound"
        elif client.served_by and world[server_of(PRIMARY)].whereabouts != client.served_by:
            yield "marked-away" if client.served_by == PRIMARY else "marked-elsewhere"


#: The ways in which a property can fail, where there are several. Each gets a counterexample of its own.
WAYS = {
    "mapping-after-return": "a partner holds a user whom the primary has at home",
    "mapping-after-move": "a partner holds a user whom the primary has at another partner",
    "mapping-missing": "the partner on record does not hold the user",
    "not-bound": "a client counts on a server that has no binding for it",
    "marked-away": "a client is served at home, and the primary has its user as migrated",
    "marked-elsewhere": "a client is served by a partner that the primary does not have on record",
}


def _served(world: World) -> set[str]:
    """The systems that serve a client, with every node in agreement."""
    if any(_servers_disagree(world)) or any(_client_disagrees(world)):
        return set()
    return {facts.served_by for facts in world.values() if facts.served_by}


def _left_a_partner(world: World) -> bool:
    return any(facts.visitor_has_left for facts in world.values())


def _when(test: Callable[[World], object]) -> Callable[[World], list[str]]:
    return lambda world: [""] if test(world) else []


@dataclass(frozen=True)
class Property:
    id: str
    kind: Kind
    statement: str
    #: An id in spec/clauses.toml.
    clause: str
    #: Whether a step violates it.
    in_step: Callable[[Change], bool] | None = None
    #: The ways in which a state at rest violates it or, for a witness, shows it.
    at_rest: Callable[[World], Iterator[str] | list[str]] | None = None
    #: Whether it can be asked within these bounds.
    applies: Callable[[Configuration], bool] = lambda _: True


NO_LIVELOCK = Property("no-livelock", "progress", "Once the user stops, the messages stop too.", "10.6.3.3.1")
PROPERTIES = (
    Property(
        "token-first", "always", "No binding is made without a good token.", "7.3.3", _binds_without_token
    ),
    Property("within-limit", "always", "No binding takes a user past the limit.", "7.3.3", _exceeds_limit),
    Property(
        "mapping-granted",
        "always",
        "No mapping is stored that the primary did not grant from the user's profile.",
        "7A.3.5",
        _maps_without_grant,
    ),
    Property(
        "migration-first",
        "always",
        "No visitor is served who has not migrated.",
        "10.6.3.3.1",
        _serves_stranger,
    ),
    Property(
        "through-gateways",
        "always",
        "A message for another system goes by both gateways, and by no other way.",
        "7A.5.2",
        _leaves_route,
        applies=lambda configuration: configuration.gateways,
    ),
    Property(
        "no-cut-off",
        "always",
        "No client is deauthorised by the system that it still uses.",
        "7A.6.2",
        _cuts_off,
    ),
    Property(
        "servers-agree",
        "at-rest",
        "Exactly the partner that the primary has on record holds the user as migrated.",
        "7A.6.2",
        at_rest=_servers_disagree,
    ),
    Property(
        "client-agrees",
        "at-rest",
        "A client that believes it is served somewhere is served there, and the primary knows.",
        "7A.6.1",
        at_rest=_client_disagrees,
    ),
    Property(
        "no-deadlock",
        "progress",
        "No machine is left waiting when nothing more can come.",
        "10.6.3.3.1",
        at_rest=_when(lambda world: any(facts.is_waiting for facts in world.values())),
    ),
    Property(
        "requests-end",
        "progress",
        "Every request is answered, or times out because a message was lost.",
        "message",
        at_rest=_when(lambda world: any(facts.owes_answer for facts in world.values())),
    ),
    NO_LIVELOCK,
    Property(
        "can-migrate",
        "witness",
        "A client can come to be served by a partner.",
        "10.6.3.3.1",
        at_rest=_when(lambda world: _served(world) - {PRIMARY}),
    ),
    Property(
        "can-return",
        "witness",
        "A client can be served at home after a partner has deauthorised the user.",
        "7A.6.2",
        at_rest=_when(lambda world: _left_a_partner(world) and PRIMARY in _served(world)),
        applies=lambda configuration: configuration.moves > 1,
    ),
    Property(
        "can-move-on",
        "witness",
        "A client can be served by one partner after the other has deauthorised the user.",
        "7A.6.2",
        at_rest=_when(lambda world: _left_a_partner(world) and _served(world) - {PRIMARY}),
        applies=lambda configuration: configuration.moves > 1,
    ),
)


def properties_for(configuration: Configuration) -> list[Property]:
    return [claim for claim in PROPERTIES if claim.applies(configuration)]


def broken_by(change: Change) -> tuple[str, ...]:
    return tuple(claim.id for claim in PROPERTIES if claim.in_step and claim.in_step(change))


def shown_by(world: World) -> list[tuple[str, str]]:
    """Each property that a state at rest violates, with the way in which it does, and each witness that it shows."""
    return [(claim.id, way) for claim in PROPERTIES if claim.at_rest for way in claim.at_rest(world)]
