"""Whole migrations, as a primary, a partner and a client each go through them."""

from collections.abc import Iterator, Sequence

from msgspec.structs import replace

from mcx.identity import identity
from mcx.lab.symbolic import TOKEN_FAULTS, bad_token
from mcx.messages.base import Answer
from mcx.procedures.authorisation.scripts import between_looks, token_faults, with_bad_token
from mcx.procedures.authorisation.stimuli import authorise, leave
from mcx.procedures.migration.stimuli import PARTNER, PRIMARY, crossings, from_elsewhere, migrate, visit
from mcx.stimuli.alphabets import METHODS, spoilt, untrusted
from mcx.stimuli.scripts import Again, Look, Lose, Pause, Release, Script, Step, Trying, Withhold
from mcx.stimuli.setup import Setup
from mcx.stimuli.steps import AnyStimulus, Ask, Respond, Wait

_Sequences = Iterator[tuple[str, Sequence[AnyStimulus]]]


def sequences(setup: Setup) -> _Sequences:
    """One that has a transition's name is that transition's case."""
    if setup.machine == PRIMARY and setup.permitted:
        yield from _returns(setup)
    elif setup.machine == PARTNER:
        yield from _visits(setup)


def _request(setup: Setup, system: str, index: int | None = None) -> Ask:
    request = crossings(setup, system).request
    if index is None:
        return setup.from_neighbour(request, f" for {system}")
    about = f" for {setup.user.id} and {system}, with profile {index}"
    return setup.from_neighbour(replace(request, profile_index=index), about)


def _move(setup: Setup) -> list[Ask]:
    """To one partner, and on to another."""
    reports = {
        name: setup.from_neighbour(crossings(setup, name).report, f" for {name}") for name in setup.permitted
    }
    return [ask for system in setup.permitted[:2] for ask in (_request(setup, system), reports[system])]


def _returns(setup: Setup) -> _Sequences:
    """The client authorises at home before it leaves, so that the primary can tell that it is the one which moved."""
    first, move, partners = setup.device(1), _move(setup), setup.permitted[:2]
    away, further = move[0], move[-2]
    for number, method in enumerate(setup.methods):
        home = authorise(first, method)
        yield f"return-by-{method}" if number else "user-returns", [home, away, home]
        yield f"return-by-{method}-after-leaving", [home, leave(first, method), away, home]
        yield f"another-client-by-{method}", [home, away, authorise(setup.device(2), method), home]
    if len(partners) > 1:
        yield "move-completed", [away, *move[2:]]
        yield "move-completed-and-back", [*move, *move[:2]]
    for home in (authorise(first, method) for method in setup.methods[:1]):
        yield "return-after-move", [home, *move, home]
        yield "return-after-repeated-request", [home, away, away, home]
        yield "return-twice", [home, away, home, further, home]
        if (index := setup.profile(partners[-1], permitted=False)) is not None:
            yield "return-after-refused-move", [home, away, _request(setup, partners[-1], index), home]


def _retention(setup: Setup) -> float:
    return setup.lab.systems[setup.place.system].retention


def _visits(setup: Setup) -> _Sequences:
    first, second = setup.device(1), setup.device(2)
    ask, grant, refusal, notification = visit(setup)
    for number, method in enumerate(setup.methods):
        served, another = authorise(first, method), authorise(second, method)
        stay = [ask, grant, served]
        yield f"visit-by-{method}" if number else "visitor-deauthorised", [*stay, notification]
        yield f"visit-by-{method}-on-two-devices", [*stay, another, notification]
        yield f"visit-by-{method}-twice", [*stay, notification, *stay, notification]
        yield f"visit-by-{method}-asked-again", [*stay, ask, grant, notification]
        yield f"{method}-after-visit", [*stay, notification, another]
        yield f"{method}-after-refusal-binds-nobody", [ask, refusal, served, another]
        yield f"{method}-after-refusal-on-return", [ask, grant, notification, ask, refusal, served]
        yield f"{method}+bad-token-binds-nobody", [ask, grant, with_bad_token(second, method), served]
    yield "second-client-refused", [ask, grant, migrate(second), refusal, notification]
    service = [authorise(first, method) for method in setup.methods[:1]]
    if seconds := _retention(setup):
        yield "refusal-after-retention", [ask, grant, notification, Wait(seconds), ask, refusal, *service]
    # The notification goes to a client that is bound, however its REGISTER was answered.
    late: list[AnyStimulus] = [ask, Respond(0, Answer(status=504)), ask, refusal]
    yield "refused-client-hears-nothing", [*late, authorise(first, "register"), grant, notification]
    yield "late-grant-after-refusal", [*late, grant, *service]
    yield "grant-unasked", [grant, *service]


def scripts(setup: Setup) -> Iterator[Script]:
    if setup.machine == PRIMARY:
        yield from _verdicts(setup)
        yield from _deauthorisations(setup) if setup.permitted else ()
    elif setup.machine == PARTNER:
        yield from _admissions(setup)
        yield from _strays(setup)
        yield from _partner_transactions(setup)
    elif setup.machine == "client":
        yield from _journeys(setup)


def _verdicts(setup: Setup) -> Iterator[Script]:
    """Each user asks for each partner with each profile."""
    for system in setup.permitted[:1]:
        yield Script("good-path", "migration", [_request(setup, system), Pause()], tries="migration")
    is_told_apart = False
    for number, one in enumerate((setup, *setup.others[:3]), 1):
        indices = [profile.index for profile in one.env.profiles(one.user.id)]
        for index in (*indices, max(indices, default=0) + 1):
            steps = [step for system in one.partners for step in (_request(one, system, index), Pause())]
            yield Script("one-true-verdict", f"user-{number}+profile-{index}", steps)
            is_told_apart |= (
                len({one.env.may_migrate(one.user.id, system, index) for system in one.partners}) > 1
            )
    if not any(other.permitted for other in setup.others):
        yield Script(
            "users-independent", "two-migrations", lacking="add a second user whose profile lists a partner"
        )
    if not is_told_apart:
        lacking = "add a user who has IDs in two partner systems, and a profile that lists only one of them"
        yield Script("one-true-verdict", "one-partner-of-two", lacking=lacking)
    for system in setup.permitted[:1]:
        nobody = replace(crossings(setup, system).request, primary_id=identity(f"sip:nobody@{setup.home}"))
        yield Script(
            "one-true-verdict", "unknown-user", [setup.from_neighbour(nobody, " for an unknown user")]
        )


def _deauthorisations(setup: Setup) -> Iterator[Script]:
    first, move = setup.device(1), _move(setup)
    away, refused = (
        move[0],
        (_request(setup, name, setup.profile(name, False) or 0) for name in setup.partners),
    )
    yield Script("deauthorised-for-a-reason", "no-move", [away, move[1], away, *refused, Pause()])
    yield from (
        Script("credentials", f"request+{(ask.variation or '').partition(':')[2]}", [ask])
        for ask in spoilt(setup, away)
    )
    for method in METHODS:
        home = authorise(first, method)
        forged = [with_bad_token(first, method, fault) for fault in ("bad", "expired")]
        yield Script("credentials", f"{method}+when-migrated", [home, away, *forged, Pause()])
    for home in (authorise(first, method) for method in setup.methods[:1]):
        yield Script("retransmission-absorbed", "migration", [home, away, Again(), home, Again()])
        yield Script("requests-retransmitted", "migration", [home, Lose(), away, Lose(), home])


def _admissions(setup: Setup) -> Iterator[Script]:
    """A user who may not migrate has never been granted, whatever an earlier run has left."""
    barred = next((one for one in setup.others if setup.place.system not in one.permitted), None)
    stranger, own = visit(barred or setup), visit(setup)
    for name, before in (
        ("unasked", ()),
        ("undecided", stranger[:1]),
        ("refused", (stranger.ask, stranger.refusal)),
    ):
        for method in METHODS:
            device = (barred or setup).device(1)
            yield Script(
                "granted-first",
                f"{method}+{name}",
                between_looks(device, method, *before, authorise(device, method)),
            )
    first = setup.device(1)
    gone: list[Step] = [own.notification, *(Wait(seconds) for seconds in [_retention(setup)] if seconds)]
    for method in METHODS:
        served = authorise(first, method)
        afresh = between_looks(first, method, served)
        yield Script(
            "granted-first",
            f"{method}+deauthorised",
            [*own[:2], served, leave(first, method), *gone, *afresh],
        )
        yield Script(
            "granted-first",
            f"{method}+deauthorised-and-refused",
            [*own[:2], *gone, own.ask, own.refusal, served],
        )
        if _retention(setup):
            returning = [*own[:2], own.notification, own.ask, *gone[1:]]
            yield Script("granted-first", f"{method}+deauthorised-and-undecided", [*returning, *afresh])
        yield Script(
            "deauthorised-for-a-reason", method, [*own[:2], served, own.ask, own.grant, Pause(), *gone]
        )
    for fault in token_faults(setup):
        ask = migrate(first, f", with {TOKEN_FAULTS[fault]}", token=bad_token(first.user_id, fault))
        yield Script("credentials", f"migration+{fault}-token", [ask])
    for name, ask in zip(("migration", "verdict"), own, strict=False):
        for broken in spoilt(setup, ask):
            steps = between_looks(
                first, "publish", *own[: own.index(ask)], broken, authorise(first, "publish")
            )
            yield Script("credentials", f"{name}+{(broken.variation or '').partition(':')[2]}", steps)
    other_profile = migrate(
        first, ", with another profile", profile_index=(setup.profile(setup.place.system) or 1) + 1
    )
    yield Script("good-path", "profile-passed-on", [other_profile])


def _strays(setup: Setup) -> Iterator[Script]:
    """A verdict that comes late, from a client or about another user, and a REGISTER with an ID that is wrong."""
    first, user, method = setup.device(1), setup.user.id, (setup.methods or METHODS)[0]
    ask, grant, _, notification = visit(setup)
    served = authorise(first, method)
    afresh, waits = between_looks(first, method, served), [Wait(one) for one in [_retention(setup)] if one]
    late: list[Step] = [Release(user, Answer(status=504)), ask, Release(user, Answer(status=200)), grant]
    yield Script("granted-first", "late-grant-deauthorised", [*late, notification, *waits, *afresh])
    forged = [ask, grant, untrusted(setup, grant), grant]
    yield Script("good-path", "grant-from-a-client", between_looks(first, method, *forged, served))
    for other in setup.others[:1]:
        message = replace(crossings(setup, setup.place.system).grant, primary_id=other.user.id, granted=False)
        stray = setup.from_neighbour(message, " about another user")
        yield Script("granted-first", "refusal-for-another", [ask, stray, *afresh])
        yield Script(
            "one-final-response",
            "wrong-partner-id",
            [migrate(first, ", with another user's partner ID", partner_id=other.user_id)],
        )
    # With no gateways, nobody could give that system's verdict to a partner that admits it.
    if setup.lab.gateways:
        yield Script("one-final-response", "not-admitted", [from_elsewhere(first)])


def _partner_transactions(setup: Setup) -> Iterator[Script]:
    ask, grant, _, notification = visit(setup)
    for served in (authorise(setup.device(1), method) for method in setup.methods[:1]):
        steps: list[Step] = [step for one in (ask, grant, served, notification) for step in (one, Again())]
        yield Script("retransmission-absorbed", "migration", steps)
        yield Script(
            "requests-retransmitted", "migration", [Lose(), ask, grant, served, Lose(), notification]
        )


def _journeys(setup: Setup) -> Iterator[Script]:
    for method in METHODS if setup.permitted else ():
        home = setup.command("authorise", method)
        moves = [
            setup.command("migrate", method, system=name, profile_index=setup.profile(name))
            for name in setup.permitted
        ]
        yield Script("good-path", method, moves[:1])
        refusal = Release(setup.user.id, Answer(status=403))
        yield Script("granted-first", method, [refusal, moves[0], Pause()])
        waiting: list[Step] = [Withhold(setup.user.id), moves[0], Trying(), refusal, Pause()]
        yield Script("granted-first", f"{method}+after-trying", waiting)
        yield Script(
            "tokens-at-home", method, [home, *moves[:2], home, moves[0], setup.command("log-off", method)]
        )
        notification = setup.to_client(
            setup.permitted[0], "ends the migration", crossings(setup, setup.permitted[0])[-1]
        )
        yield Script("retransmission-absorbed", method, [moves[0], notification, Again()])


def stories(setup: Setup) -> Iterator[tuple[str, Sequence[Step]]]:
    first = setup.device(1)
    for method in setup.methods[:1]:
        served = authorise(first, method)
        if setup.machine == PRIMARY and setup.permitted:
            yield "moving", [served, *(_request(setup, system) for system in setup.permitted[:2]), served]
            yield "staying", [served, leave(first, method), served]
        elif setup.machine == PARTNER and (setup.place.system in setup.permitted or not _retention(setup)):
            ask, grant, refusal, notification = visit(setup)
            yield "granted", [ask, grant, served, Look(first, method), notification, Look(first, method)]
            yield "refused", [ask, refusal, served, Look(first, method)]
