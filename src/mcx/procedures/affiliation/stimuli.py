"""What a tester may send about affiliation. It plays the clients, and the owners of other systems' groups."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from msgspec.structs import replace

from mcx.errors import InputError
from mcx.identity import Identity, identity
from mcx.lab.symbolic import NEW_NAME
from mcx.messages.base import FOR_EVER, Answer
from mcx.model.stepping import Firing
from mcx.outcomes.seen import Got, Seen, Sent
from mcx.procedures.affiliation import messages
from mcx.procedures.affiliation.bodies import Affiliation
from mcx.procedures.affiliation.configuration import GROUPS
from mcx.procedures.affiliation.messages import WATCHERS, AffiliationPublish, GroupPublish, GroupSubscribe
from mcx.procedures.affiliation.rules import ADDS
from mcx.procedures.affiliation.serving import OWNERS
from mcx.procedures.authorisation.stimuli import authorise, leave
from mcx.stimuli.alphabets import BRIEF, METHODS, Alphabet, start_of, untrusted
from mcx.stimuli.scripts import Again, Look, Lose, Release, Script, Step, Withhold
from mcx.stimuli.setup import Device, Setup
from mcx.stimuli.steps import AnyStimulus, Ask, Instruct, Respond
from mcx.stimuli.system import State

SERVING, OWNER = ADDS.machines
LONG_TIMERS = ("deaffiliation-over",)
_HOUR, _P_ID = 3600, "from-the-tester"


class Groups(NamedTuple):
    """Those that the cases use. A name stands in for any that the lab lacks."""

    own: Identity
    foreign: Identity
    #: The user is no member of these.
    own_closed: Identity
    foreign_closed: Identity


def _other_system(setup: Setup) -> str:
    reachable = setup.lab.systems[setup.place.system].interconnects
    others = [name for name in (*setup.partners, *setup.lab.systems) if name != setup.place.system]
    if not others:
        raise InputError("affiliation cannot be tested in a lab with one system; add another, to own a group")
    return max(others, key=lambda name: name in reachable)


def groups_for(setup: Setup, user_id: Identity | None = None) -> Groups:
    def find(system: str, is_member: bool) -> Identity:
        listed = (item for item in GROUPS.of(setup.lab).items() if setup.lab.system_of(item[0]) == system)
        fitting = (group for group, members in listed if ((user_id or setup.user_id) in members) == is_member)
        return next(fitting, identity(f"sip:unlisted-{'open' if is_member else 'closed'}@{system}"))

    systems = setup.place.system, _other_system(setup)
    return Groups(*(find(system, is_member) for is_member in (True, False) for system in systems))


# A client's requests, and the NOTIFY of another system's owner


def affiliate(device: Device, *groups: Identity, how: str = "", **changes: Any) -> Ask:
    ids: dict[str, Any] = {
        "public_id": device.public_id,
        "user_id": device.user_id,
        "client_id": device.client_id,
    }
    request = AffiliationPublish(**ids, groups=groups, p_id=_P_ID, expires=FOR_EVER if groups else 0)
    wanted = " and ".join(groups) if len(groups) < 4 else f"{len(groups)} groups"
    return device.sends(
        f"{f'asks for {wanted}' if groups else 'leaves every group'}{how}", replace(request, **changes)
    )


def watch(device: Device, how: str = "", **changes: Any) -> Ask:
    request = messages.AffiliationSubscribe(
        public_id=device.public_id, contact=device.contact, user_id=device.user_id
    )
    return device.sends(f"subscribes to the affiliations{how}", replace(request, **changes))


def _rewatch(device: Device, expires: int) -> Ask:
    request = messages.AffiliationResubscribe(
        public_id=device.public_id, contact=device.contact, expires=expires
    )
    return device.sends(f"{'refreshes' if expires else 'ends'} that subscription", request)


def owner_lists(setup: Setup, group: Identity, *devices: Device, how: str = "", **changes: Any) -> Ask:
    listed = tuple(Affiliation(client=device.client_id, expires=FOR_EVER) for device in devices)
    request = messages.GroupNotification(
        group_id=group, user_id=setup.user_id, affiliations=listed, p_id=NEW_NAME
    )
    names = " and ".join(device.name for device in devices) or "no client"
    return setup.from_neighbour(replace(request, **changes), f", with {names}{how}")


def _has(field: Any) -> Callable[[State], bool]:
    return lambda state: any(field.of(record) for record in state.records)


def _lacks(field: Any) -> Callable[[State], bool]:
    return lambda state: not _has(field)(state)


def _at_server(setup: Setup) -> Iterator[Alphabet]:
    first, method, groups = setup.device(1), (setup.methods or METHODS)[0], groups_for(setup)
    coming, subscribe = setup.coming_and_going(first), watch(first)
    changes = [affiliate(first, groups.foreign), affiliate(first)]
    words = [owner_lists(setup, groups.foreign, first), owner_lists(setup, groups.foreign)]
    # Only a subscriber sees what comes of a PUBLISH, and the model tells subscriptions apart by public identity.
    only_if: dict[AnyStimulus, Callable[[State], bool]] = {subscribe: _lacks(WATCHERS)}
    only_if[authorise(first, method)] = lambda state: not state.records
    only_if |= dict.fromkeys(changes, _has(WATCHERS))
    only_if |= dict.fromkeys(words, _has(OWNERS))
    yield Alphabet((*coming, subscribe, *changes, *words), only_if=only_if)

    refresh = messages.AffiliationRefresh(public_id=first.public_id, if_match="unknown")
    stranger = setup.device("spare")
    odd = [
        affiliate(first, groups.own, groups.own_closed),
        affiliate(first, groups.own, how=f" for {_HOUR} s", expires=_HOUR),
        affiliate(first, groups.own, how=", in a pidf for another entity", entity=groups.own),
        affiliate(
            first, groups.own, how=", for a client that is not authorised", client_id=stranger.client_id
        ),
        affiliate(first, how=", with no pidf", client_id=None, p_id=None),
        first.sends("publishes presence with only an entity tag", refresh),
    ]
    yield Alphabet((*coming, subscribe, *odd), only_if=only_if, is_minor=True)

    starting = [
        watch(first, " to fetch them once", expires=0),
        watch(first, f" for {BRIEF} s", expires=BRIEF),
    ]
    renewing = [_rewatch(first, expires) for expires in (FOR_EVER, 0)]
    only_if |= dict.fromkeys(starting, _lacks(WATCHERS))
    yield Alphabet((*coming, subscribe, *starting, *renewing), only_if=only_if, is_minor=True)

    registering = authorise(first, "register"), leave(first, "register")
    yield Alphabet((*registering, subscribe), only_if=only_if, is_minor=True)

    unasked = owner_lists(setup, groups.foreign_closed, first, how=", though nobody has subscribed")
    last = owner_lists(
        setup, groups.foreign_closed, how=", to end a subscription that is over", ended="timeout"
    )
    yield Alphabet((unasked, last, untrusted(setup, unasked)), is_minor=True)


def sequences(setup: Setup) -> Iterator[tuple[str, Sequence[AnyStimulus]]]:
    if setup.machine == OWNER:
        yield from _owner_sequences(setup)
    if setup.machine != SERVING:
        return
    first, second, groups = setup.device(1), setup.device(2), groups_for(setup)
    for method in METHODS:
        yield f"implicit-groups-by-{method}", [authorise(first, method), watch(first)]
    method, there = (setup.methods or METHODS)[0], groups.foreign
    start = [authorise(first, method), watch(first)]
    joined = [*start, affiliate(first, there), owner_lists(setup, there, first)]
    yield "joined-and-left", [*joined, affiliate(first), owner_lists(setup, there)]
    yield "unlisted-group-left", [*joined, affiliate(first, groups.own), owner_lists(setup, there)]
    yield "removed-by-owner", [*joined, owner_lists(setup, there)]
    for way in METHODS:
        steps = [authorise(first, way), *joined[1:], leave(first, way), authorise(first, way), watch(first)]
        yield f"groups-end-with-{way}", steps
        again = [leave(first, way), authorise(first, way), watch(first)]
        yield f"own-groups-end-with-{way}", [authorise(first, way), affiliate(first, groups.own), *again]
    for status in (481, 500):
        yield (
            f"notify-answered-{status}",
            [*start, Respond(0, Answer(status=status)), _rewatch(first, FOR_EVER)],
        )
    # The second client's groups are its own, and so is a filter's view.
    both = [
        *joined,
        authorise(second, method),
        affiliate(second, there),
        owner_lists(setup, there, first, second),
    ]
    yield "two-clients-in-a-group", [*both, leave(second, method)]
    narrow = watch(first, ", with a filter for itself", only=first.client_id)
    yield "filter-obeyed", [start[0], authorise(second, method), affiliate(second, groups.own), narrow]
    for n2 in {one.max_affiliations for one in setup.env.profiles(setup.user_id) if one.max_affiliations}:
        many = [identity(f"sip:group-{number}@{_other_system(setup)}") for number in range(n2 + 1)]
        if n2 <= 16:
            yield f"trimmed-to-{n2}", [*start, affiliate(first, *many[:-1]), affiliate(first, *many)]
            two = [
                start[0],
                authorise(second, method),
                affiliate(second),
                affiliate(first, *many[:-1]),
                start[1],
            ]
            yield f"trimmed-to-{n2}-over-two-clients", [*two, affiliate(second, many[-1])]


# Another system's server, towards the owner


def _caller(setup: Setup) -> Identity:
    system = _other_system(setup)
    return setup.user.partner_ids.get(system) or identity(f"sip:caller@{system}")


def _to_owner(setup: Setup, kind: Any, how: str, group: Identity | None = None, **fields: Any) -> Ask:
    caller = _caller(setup)
    sender = identity(setup.env.service_identity(setup.lab.system_of(caller)))
    request = kind(
        public_id=sender, group_id=group or groups_for(setup, caller).own, user_id=caller, **fields
    )
    return setup.from_neighbour(request, f" for {caller}{how}")


def _lists(setup: Setup, count: int, how: str = "", **fields: Any) -> Ask:
    clients = tuple(setup.device(number + 1).client_id for number in range(count))
    fields = {"client_ids": clients, "p_id": _P_ID, "expires": FOR_EVER if count else 0, **fields}
    return _to_owner(setup, GroupPublish, f", with {count} client{'s' * (count != 1)}{how}", **fields)


def _asks_owner(setup: Setup, how: str = "", **fields: Any) -> Ask:
    fields.setdefault("only", _caller(setup))
    return _to_owner(setup, GroupSubscribe, how, **fields)


def _again(setup: Setup, expires: int) -> Ask:
    return _to_owner(setup, messages.GroupResubscribe, f", for {expires} s", expires=expires)


def _at_owner(setup: Setup) -> Iterator[Alphabet]:
    caller, subscribe = _caller(setup), _asks_owner(setup)
    groups = groups_for(setup, caller)
    usual = (subscribe, *(_lists(setup, count) for count in range(3)), _again(setup, 0))
    odd = [_again(setup, FOR_EVER), _again(setup, _HOUR), untrusted(setup, _lists(setup, 1))]
    odd.append(_lists(setup, 1, ", in a pidf for another group", astray=(groups.own_closed, caller)))
    odd.append(_asks_owner(setup, ", with no filter", only=None))
    faults: dict[str, dict[str, Any]] = {
        f", for {_HOUR} s": {"expires": _HOUR},
        ", in a group that lacks the user": {"group": groups.own_closed},
        ", in an unknown group": {"group": identity(f"sip:unknown@{setup.place.system}")},
    }
    for how, fields in faults.items():
        odd += [_lists(setup, 1, how, **fields), _asks_owner(setup, how, **fields)]
    starts = [ask for ask in (*usual, *odd) if isinstance(ask.message, GroupSubscribe)]
    only_if: dict[AnyStimulus, Callable[[State], bool]] = dict.fromkeys(starts, _lacks(WATCHERS))
    # With no subscription, 423 and 481 would both be right.
    yield Alphabet((*usual, *odd), only_if=only_if | {_again(setup, _HOUR): _has(WATCHERS)})


def _owner_sequences(setup: Setup) -> Iterator[tuple[str, Sequence[Ask]]]:
    yield "state-in-first-notify", [_lists(setup, 2), _asks_owner(setup)]
    for other in [one for one in setup.others if _is_ready(one)][:1]:
        steps = [_lists(other, 2), _asks_owner(setup), _lists(setup, 1), _lists(setup, 0), _asks_owner(other)]
        yield "one-user-leaves", [*steps, _lists(other, 0), _again(other, 0)]


def _is_ready(setup: Setup) -> bool:
    """Whether the lab has a group here for the user."""
    return groups_for(setup, _caller(setup) if setup.machine == OWNER else None).own in GROUPS.of(setup.lab)


def _through_gateway(setup: Setup) -> list[Ask]:
    """Each request, on its way out and on its way in."""
    ends, asks = (setup.place.system, _other_system(setup)), []
    for home, there in (ends, ends[::-1]):
        ids: dict[str, Any] = {
            "user_id": identity(f"sip:caller@{home}"),
            "group_id": identity(f"sip:group@{there}"),
        }
        sender = identity(setup.env.service_identity(home))
        requests = [
            GroupPublish(public_id=sender, client_ids=(setup.device(1).client_id,), p_id=_P_ID, **ids),
            GroupSubscribe(public_id=sender, only=ids["user_id"], **ids),
            messages.GroupNotification(**ids),
        ]
        asks += [setup.from_neighbour(request, f" for {ids['user_id']}") for request in requests]
    return asks


def alphabets(setup: Setup) -> Iterator[Alphabet]:
    if setup.machine == SERVING:
        yield from _at_server(setup)
    elif setup.machine == OWNER:
        yield from _at_owner(setup)
    elif setup.machine == "gateway":
        publishes = _through_gateway(setup)[::3]
        barred = (
            setup.lab.systems.keys()
            - setup.lab.systems[setup.place.system].interconnects
            - {setup.place.system}
        )
        for system in sorted(barred)[:1]:
            for ask, field in zip(publishes[:2], ("group_id", "user_id"), strict=True):
                message: Any = replace(ask.message, **{field: identity(f"sip:barred@{system}")})
                publishes.append(setup.from_neighbour(message, f" across {system}"))
        yield Alphabet((*publishes, untrusted(setup, publishes[0])), is_minor=True)
    elif setup.machine == "client":
        method, group = (setup.methods or METHODS)[0], f"sip:group@{setup.home}"
        stimuli: list[Ask | Instruct] = [
            setup.command(name, method, arguments=(group,) * (name == "affiliate"))
            for name in ("authorise", "log-off", *ADDS.commands)
        ]
        for says, ended in (("sends the affiliations", None), ("ends that subscription", "timeout")):
            notification = messages.AffiliationNotification(user_id=setup.user.id, ended=ended)
            stimuli.append(setup.to_client(setup.home, says, notification))
        yield Alphabet(tuple(stimuli), start=start_of(setup, method), is_minor=True)


def scripts(setup: Setup) -> Iterator[Script]:
    if setup.machine == OWNER:
        closed = groups_for(setup, _caller(setup)).own_closed
        steps = [_lists(setup, 1, group=closed), _asks_owner(setup, group=closed)]
        yield Script("members-affiliated", "owner", steps, lacking=_lacking(setup, closed))
        renewals = [_asks_owner(setup), _again(setup, FOR_EVER), _again(setup, _HOUR)]
        yield Script("one-final-response", "owner-renewals", renewals)
        yield Script("retransmission-absorbed", "owner", [_asks_owner(setup), _lists(setup, 1), Again()])
    if setup.machine != SERVING:
        return
    first, second, groups = setup.device(1), setup.device(2), groups_for(setup)
    method, user, closed = (setup.methods or METHODS)[0], setup.user.id, groups.foreign_closed
    start = [authorise(first, method), watch(first)]
    look = watch(first, " to fetch them once", expires=0)
    own = [*start, affiliate(first, groups.own_closed), look]
    yield Script("members-affiliated", "own-group", own, lacking=_lacking(setup, groups.own_closed))
    refused: list[Step] = [Withhold(user), affiliate(first, closed), Release(user, Answer(status=403)), look]
    yield Script("members-affiliated", "owner-refuses", [start[0], *refused], lacking=_lacking(setup, closed))
    attempt: list[Step] = [Look(second, method, True), affiliate(second, closed)]
    yield Script("authorised-clients-affiliate", "never-authorised", attempt)
    left = [authorise(second, method), leave(second, method)]
    yield Script("authorised-clients-affiliate", "after-leaving", [*left, *attempt])
    for way in METHODS:
        stay = [authorise(first, way), watch(first), affiliate(first, groups.foreign), leave(first, way)]
        again: list[Step] = [Look(first, way, True), affiliate(first, closed)]
        yield Script("authorised-clients-affiliate", f"{way}+left-in-a-group", [*stay, *again])
    if first.public_id != second.public_id:
        yield Script("authorised-clients-affiliate", "beside-a-served-client", [*start, *attempt])
    for other in setup.others[:1]:
        thief, ids = other.device(1), {"user_id": first.user_id, "client_id": first.client_id}
        theft = affiliate(thief, closed, how=f" in the name of {first.name}", **ids)
        yield Script(
            "authorised-clients-affiliate", "another-user", [*start, authorise(thief, method), theft]
        )
        spying = watch(thief, f" of {first.user_id}", user_id=first.user_id)
        yield Script(
            "users-independent", "another-user-subscribes", [start[0], authorise(thief, method), spying]
        )
    yield Script(
        "retransmission-absorbed", "affiliation", [*start, affiliate(first, groups.foreign), Again()]
    )
    yield Script(
        "requests-retransmitted", "affiliation", [start[0], Lose(), affiliate(first, groups.foreign)]
    )


def _lacking(setup: Setup, group: Identity) -> str:
    is_listed = group in GROUPS.of(setup.lab)
    return "" if is_listed else f"add a group in {setup.lab.system_of(group)} of which the user is no member"


def stories(setup: Setup) -> Iterator[tuple[str, Sequence[Step]]]:
    if setup.machine == SERVING and _is_ready(setup):
        first, method, groups = setup.device(1), (setup.methods or METHODS)[0], groups_for(setup)
        joining = [affiliate(first, groups.own, groups.foreign), owner_lists(setup, groups.foreign, first)]
        look = watch(first, " to fetch them once", expires=0)
        yield (
            "affiliating",
            [authorise(first, method), *joining, look, affiliate(first), look, leave(first, method)],
        )
    elif setup.machine == OWNER and _is_ready(setup):
        look = _asks_owner(setup, " to fetch them once", expires=0)
        yield "member", [_lists(setup, 1), look, _lists(setup, 0), look]


def trials(setup: Setup) -> Iterator[tuple[str, Sequence[Ask]]]:
    first = setup.device(1)
    if setup.machine == SERVING:
        yield (
            "affiliation",
            [authorise(first, (setup.methods or METHODS)[0]), affiliate(first, groups_for(setup).own)],
        )
    elif setup.machine == OWNER:
        yield "affiliation", [_lists(setup, 1)]
    elif setup.machine == "gateway":
        yield "affiliation", _through_gateway(setup)[:1]


def needs(setup: Setup, state: State, stimulus: AnyStimulus, firings: Sequence[Firing]) -> Iterator[str]:
    is_request = isinstance(stimulus, Ask) and stimulus.message.PACKAGE == messages.PRESENCE
    if (
        is_request
        or setup.machine in ADDS.machines
        or (isinstance(stimulus, Instruct) and stimulus.command in ADDS.commands)
    ):
        yield "affiliation"


def reset(setup: Setup) -> Iterator[Ask]:
    if setup.machine == OWNER:
        yield from (_lists(setup, 0), _again(setup, 0))


def ending(setup: Setup, seen: Sequence[Seen]) -> Iterator[Ask]:
    """A server need not end a client's groups with its binding, nor its subscription to an owner with the groups."""
    got = [one.request for one in seen if isinstance(one, Got)]
    for one in (setup, *setup.others) if setup.machine in ADDS.machines else ():
        for device in one.devices:
            if any(isinstance(r, AffiliationPublish) and r.client_id == device.client_id for r in got):
                yield affiliate(device)
            if any(
                isinstance(r, messages.AffiliationSubscribe) and r.public_id == device.public_id for r in got
            ):
                yield _rewatch(device, 0)
        asked = (r for r in got if isinstance(r, GroupPublish | GroupSubscribe) and r.user_id == _caller(one))
        for group in dict.fromkeys(request.group_id for request in asked):
            yield _lists(one, 0, group=group)
            yield _to_owner(one, messages.GroupResubscribe, "", group, expires=0)
        sent = [each.request for each in seen if isinstance(each, Sent)]
        for request in dict.fromkeys(
            r for r in sent if isinstance(r, GroupSubscribe) and r.user_id == one.user_id
        ):
            yield owner_lists(one, request.group_id, how=", to end the subscription", ended="noresource")
