"""What a tester may send to a primary, a partner or a client about a migration."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from msgspec.structs import replace

from mcx.identity import Identity, identity
from mcx.lab.deployment import CLIENT
from mcx.lab.symbolic import bad_token, good_token
from mcx.messages.base import Answer, Authorising, Message, Request, Unusable
from mcx.model.events import CAUSES, Send, Signal
from mcx.model.mutants import Mutant
from mcx.model.records import server_of
from mcx.model.stepping import Firing
from mcx.model.tables import Row
from mcx.outcomes.seen import Got, Seen, Sent
from mcx.procedures.authorisation.stimuli import authorise, comings_and_goings, refusable, unbind
from mcx.procedures.authorisation.stimuli import reset as all_leave
from mcx.procedures.migration.messages import (
    Deauthorisation,
    Migration,
    MigrationRegister,
    MigrationRequest,
    MigrationResponse,
    NotifyRequest,
)
from mcx.stimuli.alphabets import METHODS, Alphabet, is_overdue, spoilt, start_of, untrusted, unusable
from mcx.stimuli.scripts import Await
from mcx.stimuli.setup import Device, Setup
from mcx.stimuli.steps import AnyStimulus, Ask, Instruct, Respond
from mcx.stimuli.system import State

PRIMARY, PARTNER = "primary-server", "partner-server"
FOR_VISITORS = (PARTNER,)
LONG_TIMERS = ("primary-silent", "retention-over")

_STRANGER = identity("sip:stranger@elsewhere.invalid")
_FOR_VISITORS_ONLY = ("user-may-be-served", False)
_RULES_ABOUT_MIGRATION = ("/announce-authorisation", "/user-may-be-served", "/migration-was-refused")


class Crossings(NamedTuple):
    """The messages between the user's primary system and one partner."""

    request: MigrationRequest
    grant: MigrationResponse
    report: NotifyRequest
    notification: Deauthorisation


def crossings(setup: Setup, partner: str) -> Crossings:
    ids: dict[str, Any] = {"primary_id": setup.user.id, "partner_id": setup.user.partner_ids[partner]}
    request = MigrationRequest(profile_index=setup.profile(partner) or 1, **ids)
    return Crossings(
        request, MigrationResponse(granted=True, **ids), NotifyRequest(**ids), Deauthorisation(**ids)
    )


class Visit(NamedTuple):
    """What reaches a partner in one user's visit."""

    ask: Ask
    grant: Ask
    refusal: Ask
    notification: Ask


def visit(setup: Setup) -> Visit:
    _, grant, _, notification = crossings(setup, setup.place.system)
    messages = grant, replace(grant, granted=False), notification
    return Visit(migrate(setup.device(1)), *map(setup.from_neighbour, messages))


def migrate(device: Device, how: str = "", **changes: Any) -> Ask:
    setup = device.setup
    register = MigrationRegister(
        public_id=device.public_id,
        contact=device.contact,
        token=good_token(device.user_id),
        client_id=device.client_id,
        primary_id=setup.user.id,
        partner_id=device.user_id,
        profile_index=setup.profile(setup.place.system) or 1,
    )
    return device.sends(f"asks to migrate{how}", replace(register, **changes))


def from_elsewhere(device: Device) -> Ask:
    return migrate(device, ", from a system that is not admitted", primary_id=_STRANGER)


def alphabets(setup: Setup) -> Iterator[Alphabet]:
    of = {PRIMARY: _primary, PARTNER: _partner, "client": _client}
    return of[setup.machine](setup) if setup.machine in of else iter(())


def _primary(setup: Setup) -> Iterator[Alphabet]:
    requests, reports = [], []
    for partner in setup.partners[:2]:
        request, _, report, _ = crossings(setup, partner)
        for permitted, about in ((True, "permits"), (False, "does not permit")):
            if (index := setup.profile(partner, permitted)) is not None:
                why = f" for {partner}, which profile {index} {about}"
                requests.append(setup.from_neighbour(replace(request, profile_index=index), why))
        reports.append(setup.from_neighbour(report, f" for {partner}"))
    for own in [ask.message for ask in requests[:2]]:
        assert isinstance(own, MigrationRequest)
        stolen = replace(own, partner_id=identity(f"sip:someone-else@{setup.partners[0]}"))
        requests.append(
            setup.from_neighbour(stolen, f" with profile {own.profile_index} and another user's partner ID")
        )
    migration = [*requests, *reports]
    migration += [untrusted(setup, ask) for ask in migration]
    yield Alphabet((*migration, *comings_and_goings(setup, 1, METHODS[:1])), 1)
    yield Alphabet((*migration, *comings_and_goings(setup, 2)))


def _partner(setup: Setup) -> Iterator[Alphabet]:
    first, core = setup.device(1), visit(setup)
    strays = [migrate(first, ", with a forged token", token=bad_token(first.user_id))]
    strays.append(from_elsewhere(first))
    others = [user for user in setup.lab.users.values() if user.id != setup.user.id]
    for other in others[:1]:
        messages: list[Any] = [replace(ask.message, primary_id=other.id) for ask in core[1:]]
        strays += [setup.from_neighbour(message, " about another user") for message in messages]
    strays += [untrusted(setup, ask) for ask in (*core, *strays) if ask.sender != CLIENT]
    for partner_id in [*filter(None, (other.partner_ids.get(setup.place.system) for other in others))][:1]:
        wrong = migrate(first, ", with another user's partner ID", partner_id=partner_id)
        forged = replace(wrong.message, token=bad_token(first.user_id))
        strays += [wrong, replace(wrong, says=f"{wrong.says} and a forged token", message=forged)]
    strays += [ask for method in METHODS for ask in refusable(first, method)]
    yield Alphabet((*core, *comings_and_goings(setup, 1, METHODS[:1]), *strays), 1)
    yield Alphabet((*core, *comings_and_goings(setup, 1)))
    yield Alphabet((*core, migrate(setup.device(2)), *comings_and_goings(setup, 2, METHODS[:1])))
    yield Alphabet((*core, *comings_and_goings(setup, 2, METHODS[1:])))


def _client(setup: Setup) -> Iterator[Alphabet]:
    for method in METHODS:
        stimuli: list[Ask | Instruct] = [setup.command(name, method) for name in ("authorise", "log-off")]
        for profile in setup.env.profiles(setup.user.id)[-1:] if method == "publish" else ():
            stimuli.append(setup.command("authorise", method, profile_index=profile.index))
        for partner in setup.partners[:2]:
            stimuli.append(
                setup.command("migrate", method, system=partner, profile_index=setup.profile(partner))
            )
            stimuli.append(
                setup.to_client(partner, "says that the migration has ended", crossings(setup, partner)[-1])
            )
        stimuli += unusable(setup, server_of(setup.home), setup.to_client(setup.home, "", Request()).uri)
        yield Alphabet(tuple(stimuli), 1, start=start_of(setup, method))
    method = (setup.methods or METHODS)[0]
    notices = (crossings(setup, partner).notification for partner in setup.partners[:1])
    asks = (setup.to_client(setup.home, "says that a migration has ended", notice) for notice in notices)
    if broken := tuple(one for ask in asks for one in spoilt(setup, ask)):
        # The hop has a key only once the client has uploaded one.
        start = start_of(setup, method)
        only_if: dict[AnyStimulus, Callable[[State], bool]] = dict.fromkeys(
            broken, lambda state: state != start
        )
        commands = (setup.command(name, method) for name in ("authorise", "log-off"))
        yield Alphabet((*commands, *broken), only_if=only_if, start=start, is_minor=True)


def refusals(setup: Setup, state: State, send: Send) -> Iterator[Answer]:
    if send.machine == PARTNER and send.ref and not is_overdue(state):
        yield Answer(status=504)


def needs(setup: Setup, state: State, stimulus: AnyStimulus, firings: Sequence[Firing]) -> Iterator[str]:
    """An implementation with no migration need take no MESSAGE at all."""
    request = stimulus.message if isinstance(stimulus, Ask) else None
    is_own = (
        isinstance(request, Migration | MigrationRegister) or getattr(stimulus, "command", "") == "migrate"
    )
    is_unusable = isinstance(request, Unusable) and request.method == "MESSAGE"
    if is_own or is_unusable or (request and request.event in ("listed-message", "unlisted-request")):
        yield "migration"


def circumstances(setup: Setup, asks: Sequence[Ask]) -> Iterator[str]:
    """The client that moved is known if it is the only one, and was at home before the first request."""
    requests = [ask.message for ask in asks if isinstance(ask.message, Authorising | MigrationRequest)]
    clients = [getattr(request, "client_id", None) for request in requests]
    if setup.machine == PRIMARY and not (clients and clients[0] and len(set(clients) - {None}) == 1):
        yield "another-client"


def doubts(setup: Setup, asks: Sequence[Ask]) -> Iterator[str]:
    requests = [ask.message for ask in asks]
    migrants = {request.client_id for request in requests if isinstance(request, MigrationRegister)}
    if migrants and any(isinstance(one, Authorising) and one.client_id not in migrants for one in requests):
        yield "the text does not say whether a migration is the user's or only that of the client which asked"


def concerns(setup: Setup, mutant: Mutant) -> Iterator[bool]:
    """Service authorisation has a suite of its own, which sees all of it but what bears on a migration."""
    if setup.machine in (PRIMARY, PARTNER):
        is_for_visitors = _FOR_VISITORS_ONLY in mutant.row.conditions
        is_signalled = any(CAUSES.get(event) is Signal for event in mutant.row.events)
        yield is_for_visitors or is_signalled or mutant.id.endswith(_RULES_ABOUT_MIGRATION)


def tested_elsewhere(setup: Setup, rows: Sequence[Row]) -> Iterator[str]:
    if all(_FOR_VISITORS_ONLY in row.conditions for row in rows):
        yield "it concerns a visitor, and is tested with the partner-server machine"


def way_in(setup: Setup, device: Device) -> Iterator[Ask]:
    if setup.machine == PARTNER:
        yield from (migrate(device), visit(device.setup).grant)


def follow_up(setup: Setup, request: Message) -> Iterator[Ask]:
    """A primary gives a verdict whenever it is asked."""
    if isinstance(request, MigrationRequest) and setup.place.role == "server":
        primary_id, partner_id, env = request.primary_id, request.partner_id, setup.env
        is_permitted = env.may_migrate(primary_id, env.system_of(partner_id), request.profile_index)
        yield from _verdict(
            setup, primary_id, partner_id, is_permitted and env.ids_belong_together(primary_id, partner_id)
        )


def _verdict(setup: Setup, primary_id: Identity, partner_id: Identity, granted: bool) -> Iterator[Ask]:
    # With no gateways, nobody plays a system that the lab lacks.
    if setup.lab.gateways or setup.lab.system_of(primary_id) in setup.lab.systems.keys() - {
        setup.place.system
    }:
        yield setup.from_neighbour(
            MigrationResponse(primary_id=primary_id, partner_id=partner_id, granted=granted)
        )


def reset(setup: Setup) -> Iterator[AnyStimulus]:
    if setup.machine == PARTNER:
        # The first grant ends whatever waits, and the second makes the notification apply.
        ask, grant, _, notification = visit(setup)
        yield from (grant, ask, grant, notification)
        if setup.lab.systems[setup.place.system].retention:
            yield from (ask, Respond(0, Answer(status=403)))
    for method in setup.methods[:1] if setup.machine == PRIMARY else ():
        yield authorise(setup.device(1), method)
        yield from all_leave(setup)


def ending(setup: Setup, seen: Sequence[Seen]) -> Iterator[Ask | Await]:
    if setup.machine == PARTNER:
        yield from _end_visits(setup, seen)
    for one in (setup, *setup.others) if setup.machine == PRIMARY else ():
        yield from _bring_home(one, seen)


def _end_visits(setup: Setup, seen: Sequence[Seen]) -> Iterator[Ask]:
    """Each request gets its verdict, and each grant its notification."""
    asked: list[tuple[Identity, Identity]] = []
    granted: dict[tuple[Identity, Identity], None] = {}
    for one in seen:
        if not (isinstance(one, Got | Sent) and isinstance(message := one.request, Migration)):
            continue
        ids, is_sound = (message.primary_id, message.partner_id), isinstance(one, Got) and one.is_plain
        if isinstance(message, MigrationRequest):
            asked.append(ids)
        elif isinstance(message, MigrationResponse):
            granted |= {ids: None} if message.granted else {}
            if is_sound and ids in asked:
                asked.remove(ids)
        elif isinstance(message, Deauthorisation) and is_sound:
            granted.pop(ids, None)
    for ids in asked:
        yield from _verdict(setup, *ids, granted=False)
    for primary_id, partner_id in granted:
        yield setup.from_neighbour(Deauthorisation(primary_id=primary_id, partner_id=partner_id))


def _bring_home(setup: Setup, seen: Sequence[Seen]) -> Iterator[Ask | Await]:
    """A primary may end a migration only for the client that it takes to have moved, so that one leaves again."""
    first = setup.device(1)
    for method in setup.methods[:1]:
        home = authorise(first, method)
        requests = [setup.from_neighbour(crossings(setup, system).request) for system in setup.permitted[:1]]
        for attempt in ([home], [home, *requests, home]):
            if _is_away(setup, seen):
                yield from attempt
                if _is_away(setup, seen):
                    yield Await("deauthorisation")
                yield from unbind(first, seen)


def _is_away(setup: Setup, seen: Sequence[Seen]) -> bool:
    partner_id = None
    for one in seen:
        match one:
            case Sent(MigrationResponse(granted=True, primary_id=setup.user.id) as grant):
                partner_id = grant.partner_id
            case Sent(Deauthorisation() as notification) if notification.partner_id == partner_id:
                partner_id = None
    return partner_id is not None
