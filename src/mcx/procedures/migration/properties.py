"""What no step of a migration may do, and the ways in which the nodes can disagree once they are at rest."""

from collections.abc import Iterator
from operator import attrgetter

from mcx.model.events import Command, Received
from mcx.model.fields import EVERY_CLIENT
from mcx.model.records import ServerRecord, server_of
from mcx.procedures.migration.messages import Deauthorisation, Migration, MigrationResponse
from mcx.procedures.migration.races import known_race
from mcx.verify.claims import Change, Diagnosis, Exploration, always, at_rest, witness
from mcx.verify.configuration import INTRUDER_AT_PARTNER, PARTNERS, PRIMARY
from mcx.verify.facts import World, bound_clients, migrations, served_by
from mcx.verify.parts import WAIT_FOR_VERDICT

SEARCH = Exploration(
    commands=[Command("migrate", system) for system in PARTNERS], timers=[WAIT_FOR_VERDICT.event]
)
RACES = Diagnosis(known_race)

_SERVERS_DISAGREE = {
    "mapping-after-return": "a partner holds a user whom the primary has at home",
    "mapping-after-move": "a partner holds a user whom the primary has at another partner",
    "mapping-missing": "the partner on record does not hold the user",
}
_CLIENT_DISAGREES = {
    "not-bound": "a client counts on a server that has no binding for it",
    "marked-away": "a client is served at home, and the primary has its user as migrated",
    "marked-elsewhere": "a client is served by a partner that the primary does not have on record",
}


def _is_grant(message: object) -> bool:
    return isinstance(message, MigrationResponse) and message.granted


@always("mapping-granted", "7A.3.5")
def maps_without_grant(change: Change) -> bool:
    """No mapping is stored that the primary did not grant from the user's profile."""
    maps = bool(migrations(change.after, change.model) - migrations(change.before, change.model))
    # A grant that is sent on an answer or a timer was decided earlier, and has been held back or is repeated.
    grants = maps or (change.request is not None and any(_is_grant(send.message) for send in change.sends))
    if change.place.role == "server" and change.place.system == PRIMARY:
        return grants and not change.answers.get("may-migrate")
    return change.place.role == "server" and grants and not _is_grant(change.request)


@always(
    "verdict-arrives",
    "7A.6.1",
    applies=lambda bounds: bounds.network != "lossy" and not (bounds.impatient or bounds.changing_policy),
)
def gives_up_on_verdict(change: Change) -> bool:
    """Unless a message is lost or late, no partner waits in vain for the primary's verdict."""
    return change.event == WAIT_FOR_VERDICT


@always("migration-first", "10.6.3.3.1")
def serves_stranger(change: Change) -> bool:
    """No visitor is served who has not migrated."""
    record = change.after
    if not isinstance(record, ServerRecord) or change.place.system == PRIMARY:
        return False
    return bool(record.bindings) and "served" not in change.tags_after("partner-server")


@always("users-apart", "7A.6.1", applies=lambda bounds: bounds.intruder)
def serves_intruder(change: Change) -> bool:
    """No user's request changes another user's service."""
    request, before, after = change.request, change.before, change.after
    if not (isinstance(request, Migration) and request.partner_id == INTRUDER_AT_PARTNER):
        return False
    if not (isinstance(before, ServerRecord) and isinstance(after, ServerRecord)):
        return False
    service = attrgetter("primary", "mapping", "bindings")
    return before.user_id != INTRUDER_AT_PARTNER and service(before) != service(after)


@always("no-cut-off", "7A.6.2")
def cuts_off(change: Change) -> bool:
    """No client is deauthorised by the system that it still uses."""
    was, now = (served_by(record, change.model) for record in (change.before, change.after))
    return bool(change.request and was and not now)


@always("client-is-told", "7A.3.6")
def drops_in_silence(change: Change) -> bool:
    """A partner that ends a client's service sends it the notification."""
    if not (isinstance(change.request, Deauthorisation) and isinstance(change.before, ServerRecord)):
        return False
    told = {send.uri for send in change.sends if isinstance(send.message, Deauthorisation)}
    kept = bound_clients(change.after)
    return any(
        b.device.client_id not in kept and b.device.public_id not in told for b in change.before.bindings
    )


@always("client-obeys", "7A.2.3")
def would_ignore_notification(change: Change) -> bool:
    """A client that a partner serves would stop counting on it if the notification came."""
    # A patient client has always left before its notification comes, so this tries one on it as it arrives.
    record, system = change.after, served_by(change.after, change.model)
    if system is None or system in (PRIMARY, served_by(change.before, change.model)):
        return False
    notification = Deauthorisation(
        primary_id=record.user_id, partner_id=change.env.id_in(record.user_id, system)
    )
    step = change.model.step(change.place, record, Received(notification, server_of(system)), change.env)
    return not change.model.is_initial(step.record, "client")


@at_rest("servers-agree", "7A.6.2", ways=_SERVERS_DISAGREE)
def servers_disagree(world: World) -> Iterator[str]:
    """Exactly the partner that the primary has on record for a client holds it as migrated."""
    primary = world[server_of(PRIMARY)]
    for partner in PARTNERS:
        marked, held = primary.clients_at(partner), world[server_of(partner)].clients_at(partner)
        if marked and held and EVERY_CLIENT in marked | held:
            continue
        for client_id in held - marked:
            is_home = primary.whereabouts(client_id) == PRIMARY
            yield "mapping-after-return" if is_home else "mapping-after-move"
        if marked - held:
            yield "mapping-missing"


# Within other bounds it would only repeat each failure of servers-agree.
@at_rest(
    "old-partner-told",
    "7A.6.2",
    applies=lambda bounds: (
        (bounds.network, bounds.clients) == ("ordered", 1)
        and not (bounds.impatient or bounds.changing_policy)
    ),
)
def old_partner_is_untold(world: World) -> bool:
    """Once a move is complete, no other partner holds the user."""
    systems = {facts.served_by for facts in world.values()} - {None}
    return any(world[server_of(partner)].migrations and systems - {partner} for partner in PARTNERS)


@at_rest("client-agrees", "7A.6.1", ways=_CLIENT_DISAGREES)
def client_disagrees(world: World) -> Iterator[str]:
    """A client that believes it is served somewhere is served there, and the primary knows."""
    for client in world.values():
        if not (client.served_by and client.client_id):
            continue
        if client.client_id not in world[server_of(client.served_by)].bound:
            yield "not-bound"
        elif world[server_of(PRIMARY)].whereabouts(client.client_id) != client.served_by:
            yield "marked-away" if client.served_by == PRIMARY else "marked-elsewhere"


@at_rest("last-move-served", "10.6.3.3.1")
def move_is_unserved(world: World) -> bool:
    """Each client is served where it last asked to be, unless it was refused, logged off or expired."""
    for client in world.values():
        if client.wanted:
            server = world[server_of(client.wanted)]
            is_served = client.served_by == client.wanted and client.client_id in server.bound
            if not is_served and client.client_id not in server.expired:
                return True
    return False


@witness("can-migrate", "10.6.3.3.1")
def migrates(world: World) -> bool:
    """A client can come to be served by a partner."""
    return bool(_serving(world) - {PRIMARY})


@witness("can-return", "7A.6.2", applies=lambda bounds: bounds.moves > 1)
def returns(world: World) -> bool:
    """A client can be served at home after a partner has deauthorised the user."""
    return _has_left_a_partner(world) and PRIMARY in _serving(world)


@witness("can-move-on", "7A.6.2", applies=lambda bounds: bounds.moves > 1)
def moves_on(world: World) -> bool:
    """A client can be served by one partner after the other has deauthorised the user."""
    return _has_left_a_partner(world) and bool(_serving(world) - {PRIMARY})


def _serving(world: World) -> set[str]:
    """The systems that serve a client, with every node in agreement."""
    if servers_disagree.ways_in(world) or client_disagrees.ways_in(world):
        return set()
    return {facts.served_by for facts in world.values() if facts.served_by}


def _has_left_a_partner(world: World) -> bool:
    return any(facts.visitor_has_left for facts in world.values())
