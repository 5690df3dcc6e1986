"""What must hold between a serving server and the owner of a group in another system."""

from collections.abc import Iterator

from mcx.identity import identity
from mcx.model.events import Command, Send
from mcx.model.records import ServerRecord, server_of
from mcx.procedures.affiliation.messages import GroupNotification, GroupPublish, GroupSubscribe
from mcx.procedures.affiliation.owner import MEMBERS
from mcx.procedures.affiliation.serving import ENTRIES
from mcx.verify.claims import Change, Diagnosis, Exploration, always, at_rest, witness
from mcx.verify.configuration import PARTNERS, PRIMARY, USER, Configuration
from mcx.verify.facts import World, bound_clients
from mcx.verify.parts import Asking, Run

#: Groups of the built-in lab: one that has the user for a member, and one that does not.
_OPEN, _CLOSED = identity("sip:south@b.example"), identity("sip:wardens@b.example")
_DISAGREEMENTS = {
    "owner-keeps": "the owner has a client that the server does not",
    "owner-lacks": "the server has a client that the owner does not",
    "unsettled": "a client is left affiliating",
}


def _guards_on_answer(send: Send) -> dict[str, bool]:
    known = {"request-was-publish": isinstance(send.message, GroupPublish)}
    return (
        known if isinstance(send.message, GroupSubscribe) else known | {"request-began-subscription": False}
    )


SEARCH = Exploration(
    first=[Command("authorise")],
    commands=[Command("affiliate", arguments=(_OPEN,)), Command("deaffiliate"), Command("log-off")],
    records=dict.fromkeys((_OPEN, _CLOSED), PARTNERS[0]),
    shows=[ENTRIES.name, MEMBERS.name],
    without=["authorisation", "migration", "partner-server"],
    has_near_clients=True,
    guards_on_answer=_guards_on_answer,
)
#: A second group multiplies the states, and a refusal needs no second client.
REFUSAL = Exploration(
    commands=[Command("affiliate", arguments=(_CLOSED,))], applies=lambda bounds: bounds.clients == 1
)


def _nothing_fails(bounds: Configuration) -> bool:
    """A server drops a group when its PUBLISH fails, and cannot know what the owner then has."""
    return bounds.network != "lossy" and not bounds.changing_policy


@always("members-only", "9.2.2.3.3", applies=REFUSAL.applies)
def admits_stranger(change: Change) -> bool:
    """No user is affiliated to a group of which they are no member."""
    is_held = change.after.user_id == _CLOSED and bool(MEMBERS.of(change.after))
    return is_held or any(
        (one.group, one.status) == (_CLOSED, "affiliated") for one in ENTRIES.of(change.after)
    )


@always("bound-clients-only", "9.2.2.2.3")
def keeps_unbound_client(change: Change) -> bool:
    """A server has no affiliation for a client that it has not bound."""
    return any(one.client not in bound_clients(change.after) for one in ENTRIES.of(change.after))


@always("no-unasked-leave", "9.2.2.2.7", applies=_nothing_fails)
def drops_affiliated_client(change: Change) -> bool:
    """No owner's NOTIFY ends the affiliation of a member's client that has not asked to leave."""
    if not isinstance(change.request, GroupNotification) or not isinstance(change.after, ServerRecord):
        return False
    kept = {(one.group, one.client) for one in ENTRIES.of(change.after)}
    return any(one.is_wanted and (one.group, one.client) not in kept for one in ENTRIES.of(change.before))


def _owners_clients(world: World) -> set[str]:
    members = (member for facts in world.values() for member in MEMBERS.of(facts) if member.user_id == USER)
    return {client for member in members for client in member.clients}


@at_rest("owner-agrees", "9.2.2.2.7", applies=_nothing_fails, ways=_DISAGREEMENTS)
def owner_disagrees(world: World) -> Iterator[str]:
    """The server and the owner have the same clients in a group, and none is left affiliating."""
    entries = [one for one in ENTRIES.of(world[server_of(PRIMARY)]) if one.group in SEARCH.records]
    owners = _owners_clients(world)
    if owners - {one.client for one in entries if one.is_wanted}:
        yield "owner-keeps"
    if {one.client for one in entries if one.status == "affiliated"} - owners:
        yield "owner-lacks"
    if any(one.status == "affiliating" for one in entries):
        yield "unsettled"


@witness("can-affiliate", "9.2.2.2.3")
def affiliates(world: World) -> bool:
    """A client can come to be affiliated to another system's group, at its server and at the owner."""
    return bool(_owners_clients(world)) and not owner_disagrees.ways_in(world)


def _finding(run: Run, claim_id: str) -> str | None:
    if claim_id not in (drops_affiliated_client.id, owner_disagrees.id):
        return None
    sent = [post.send.message for move in run.moves for post in move.made if isinstance(post, Asking)]
    removals = [one for one in sent if isinstance(one, GroupPublish) and not one.expires]
    if any(removal.client_ids for removal in removals):
        return "one-leaves-all-leave"
    has_left = any(move.cause == Command("deaffiliate") for move in run.moves)
    return "cancelled-affiliation" if has_left and not removals else None


DIAGNOSIS = Diagnosis(_finding)
