"""Move numbers, and a migration for each client. A message with no number speaks for the user as a whole."""

from typing import NamedTuple

from msgspec.structs import replace

from mcx.identity import identity
from mcx.messages.protocol import Deauthorisation, Migration, MigrationRegister, MigrationResponse
from mcx.model.context import RECEIVED, Context, action, guard, sends
from mcx.model.events import Command, Signal
from mcx.model.procedures import bindings, partner
from mcx.model.procedures.peers import send_across
from mcx.model.proposals.fields import EVERY_CLIENT, Element, Field
from mcx.model.records import ClientRecord, Mapping, ServerRecord

# A user who invents client IDs must not make their record grow without end.
MOST_CLIENTS = 32
HOSTING = ("migration-authorised", "migrated")

Server = Context[ServerRecord, object]


class Move(NamedTuple):
    client_id: str
    number: int


class Visit(NamedTuple):
    client_id: str
    mapping: Mapping


NUMBER = Element("move-number", int, "The number of the client's move. It is new, and stands in anyExt.")
CLIENT_ID = Element("X-client-id", str, "The standard's element, now also in the MESSAGEs of clause 7A.")

MOVES = Field[int]("moves", 0, "At a client: the number of its last move.", counter=True)
NEWEST = Field[tuple[Move, ...]](
    "newest", (), "At a server: the highest number that it knows for each client."
)
VISITS = Field[tuple[Visit, ...]](
    "visits", (), "At a server: the mapping under which each client has migrated."
)
AWAITED = Field[Move | None]("awaited", None, "At a partner: the move whose REGISTER waits for the primary.")


def migrations(record: ServerRecord) -> dict[str, str]:
    """For the model checker: the partner system of each migrated client."""
    return {visit.client_id: visit.mapping.partner_system for visit in _visits(record)}


def _move(ctx: Context[ServerRecord | ClientRecord, object]) -> Move | None:
    """The move that the request in hand is about."""
    client_id, number = getattr(ctx.request, "client_id", None) or CLIENT_ID.of(ctx), NUMBER.of(ctx)
    return Move(identity(client_id), number) if client_id and number is not None else None


def _visits(record: ServerRecord) -> tuple[Visit, ...]:
    """A record that was stored without this proposal has a mapping and no visits."""
    if not record.mapping or not (record.primary == "migrated" or record.partner in HOSTING):
        return ()
    return VISITS.of(record) or (Visit(EVERY_CLIENT, record.mapping),)


def _mapping(ctx: Server, ids: Migration) -> Mapping:
    return Mapping(ids.primary_id, ids.partner_id, ctx.env.system_of(ids.partner_id))


def _with_visit(ctx: Server, visits: tuple[Visit, ...], mapping: Mapping) -> tuple[Visit, ...]:
    move = _move(ctx)
    client_id = move.client_id if move and len(visits) < MOST_CLIENTS else EVERY_CLIENT
    return tuple(sorted({*visits, Visit(client_id, mapping)}))


# The client


@guard
def notification_is_old(ctx: Context[ClientRecord, Deauthorisation]) -> bool:
    """The notification names this client, and a move that is not later than its last."""
    move = _move(ctx)
    return move is not None and move.client_id == ctx.record.client_id and move.number <= MOVES.of(ctx.record)


@action
def count_move(ctx: Context[ClientRecord, Command]) -> None:
    """Give the move the next number."""
    MOVES.set(ctx, MOVES.of(ctx.record) + 1)


@action
def number_request(ctx: Context[ClientRecord, object]) -> None:
    """Put the number of the last move in the request."""
    NUMBER.add(ctx, MOVES.of(ctx.record))


@action
def name_client(ctx: Context[ClientRecord, Command]) -> None:
    """Put the client ID in the request."""
    ctx.amend_requests(
        lambda send: replace(send, message=replace(send.message, client_id=ctx.record.client_id))
    )


# Either server


@guard
def move_is_old(ctx: Server) -> bool:
    """The server knows of a later move of the same client. A refusal is never too old, since it changes no record."""
    move = _move(ctx)
    if move is None or (isinstance(ctx.request, MigrationResponse) and not ctx.request.granted):
        return False
    return move.number < dict(NEWEST.of(ctx.record)).get(move.client_id, 0)


@action
def note_move(ctx: Server) -> None:
    """Remember the number as the client's highest."""
    if move := _move(ctx):
        newest = [known for known in NEWEST.of(ctx.record) if known.client_id != move.client_id]
        if len(newest) >= MOST_CLIENTS:
            present = {
                *migrations(ctx.record),
                *(binding.device.client_id for binding in ctx.record.bindings),
            }
            newest = [known for known in newest if known.client_id in present]
        NEWEST.set(ctx, tuple(sorted((*newest, move))))


@action
def copy_move(ctx: Server) -> None:
    """Copy the client ID and the number from the request in hand into the MESSAGE."""
    if move := _move(ctx):
        CLIENT_ID.add(ctx, move.client_id)
        NUMBER.add(ctx, move.number)


# The primary


def _left(ctx: Server, destination: Mapping | None) -> dict[Mapping, Move | None]:
    """The partners that a move leaves, each with the move, or with None if all of the user's clients leave it."""
    move, left = _move(ctx), dict[Mapping, Move | None]()
    for client_id, mapping in _visits(ctx.record):
        if mapping != destination and (move is None or client_id == EVERY_CLIENT):
            left[mapping] = None
        elif mapping != destination and move and client_id == move.client_id:
            left.setdefault(mapping, move)
    return left


def _staying(ctx: Server, left: dict[Mapping, Move | None]) -> tuple[Visit, ...]:
    return tuple(
        visit
        for visit in _visits(ctx.record)
        if visit.mapping not in left or ((move := left[visit.mapping]) and move.client_id != visit.client_id)
    )


@guard
def other_marks_stay(ctx: Context[ServerRecord, Signal]) -> bool:
    """A client other than the one that has come home is marked as migrated."""
    return bool(_staying(ctx, _left(ctx, None)))


@action
@sends("deauthorisation")
def move_mark(ctx: Server) -> None:
    """Mark the client as being where it has asked to be, and notify the partner that it leaves, naming the move."""
    destination = _mapping(ctx, ctx.cause) if isinstance(ctx.cause, Migration) else None
    left = _left(ctx, destination)
    for mapping, move in left.items():
        notification = Deauthorisation(primary_id=mapping.primary_id, partner_id=mapping.partner_id)
        if move:
            notification = NUMBER.put(ctx, CLIENT_ID.put(ctx, notification, move.client_id), move.number)
        send_across(ctx, notification)
    visits = _staying(ctx, left)
    VISITS.set(ctx, _with_visit(ctx, visits, destination) if destination else visits)
    if visits:
        ctx.update(mapping=visits[0].mapping)


# The partner


@guard
def move_is_awaited(ctx: Context[ServerRecord, MigrationResponse]) -> bool:
    """The response names the two IDs of the REGISTER that waits and, if it names a move, that one's move."""
    return partner.response_is_awaited(ctx) and _move(ctx) in (None, AWAITED.of(ctx.record))


@guard
def other_visits_stay(ctx: Context[ServerRecord, Deauthorisation]) -> bool:
    """The notification names a client, and another client of the user has migrated here."""
    move = _move(ctx)
    return move is not None and any(visit.client_id != move.client_id for visit in _visits(ctx.record))


@guard
def other_bindings_stay(ctx: Context[ServerRecord, Signal]) -> bool:
    """The mapping stays, and a client other than the one in the notification is bound."""
    move, record = _move(ctx), ctx.record
    others = (binding for binding in record.bindings if move and binding.device.client_id != move.client_id)
    return record.partner in HOSTING and any(others)


@action
def await_move(ctx: Context[ServerRecord, MigrationRegister]) -> None:
    """Remember which move the waiting REGISTER is for."""
    AWAITED.set(ctx, _move(ctx))


@action
def forget_awaited_move(ctx: Server) -> None:
    """Wait for no move any more."""
    AWAITED.set(ctx, None)


@action
def start_visit(ctx: Context[ServerRecord, MigrationResponse]) -> None:
    """Store the mapping for the client that the grant names."""
    mapping = _mapping(ctx, ctx.cause)
    VISITS.set(ctx, _with_visit(ctx, _visits(ctx.record), mapping))
    ctx.update(mapping=mapping)


@action
def end_visits(ctx: Context[ServerRecord, Deauthorisation]) -> None:
    """Forget which clients have migrated here."""
    VISITS.set(ctx, ())


@action
@sends(RECEIVED)
def end_one_visit(ctx: Context[ServerRecord, Deauthorisation]) -> None:
    """Send the notification on to the client that it names, forget that client, and have its binding dropped."""
    record, move = ctx.record, _move(ctx)
    client_id = move and move.client_id
    devices = [binding.device for binding in record.bindings] + list(record.migrants)
    partner.tell(ctx, [device for device in devices if device.client_id == client_id][:1])
    VISITS.set(ctx, tuple(visit for visit in _visits(record) if visit.client_id != client_id))
    ctx.update(migrants=tuple(device for device in record.migrants if device.client_id != client_id))
    ctx.signals.append(Signal("migration-ended"))


@action
def unbind_client(ctx: Context[ServerRecord, Signal]) -> None:
    """Drop the binding of the client that the notification names."""
    move = _move(ctx)
    bindings.drop(
        ctx, [held for held in ctx.record.bindings if move and held.device.client_id == move.client_id]
    )
