"""Asks whether a client is served. A refusal changes nothing in the model, so no search of its states would."""

from collections.abc import Iterable, Iterator, Sequence

from mcx.lab.deployment import CLIENT
from mcx.lab.symbolic import EXPORTED_FAULTS, TOKEN_FAULTS, bad_token
from mcx.model.records import Method
from mcx.procedures.authorisation.stimuli import (
    MACHINE,
    authorise,
    leave,
    leave_service,
    modifications,
    refusable,
    registering,
)
from mcx.procedures.publication.stimuli import change_settings, refresh, upkeep
from mcx.stimuli.alphabets import BRIEF, METHODS, spoilt, unusable
from mcx.stimuli.scripts import Again, Look, Lose, Script, Step
from mcx.stimuli.setup import Device, Setup
from mcx.stimuli.steps import FORMER, Ask, Wait


def with_bad_token(device: Device, method: Method, fault: str = "bad") -> Ask:
    return authorise(device, method, f", with {TOKEN_FAULTS[fault]}", token=bad_token(device.user_id, fault))


def token_faults(setup: Setup) -> list[str]:
    """A system that has no name for `aud` does not read it."""
    return [
        fault for fault in TOKEN_FAULTS if fault != "misdirected" or setup.lab.home_of(setup.user_id).audience
    ]


def between_looks(device: Device, method: Method, *steps: Step) -> list[Step]:
    """The client is unserved before these steps. Is it served after them?"""
    return [Look(device, method, True), *steps, Look(device, method)]


def never_regained(setup: Setup, name: str, steps: Iterable[Step]) -> Script:
    """If these steps have ended the first client's service, a bad token must not bring it back.

    A server may only seem to have forgotten a binding, and find it again once another client is bound.
    """
    first, second, method = setup.device(1), setup.device(2), (setup.methods or METHODS)[0]
    thief = [authorise(second, method), with_bad_token(first, method)]
    return Script("credentials", f"after-{name}", [*steps, Look(first, method), *thief, Look(first, method)])


def sequences(setup: Setup) -> Iterator[tuple[str, Sequence[Ask]]]:
    """The next client is told of another device only if the one that had to be refused is bound."""
    first, second = setup.device(1), setup.device(2)
    for method in METHODS if setup.machine == MACHINE else ():
        probe = authorise(second, method)
        for fault in EXPORTED_FAULTS:
            yield f"{method}+{fault}-token-binds-nobody", [with_bad_token(first, method, fault), probe]
        for ask in spoilt(setup, authorise(first, method)):
            yield f"{method}+{(ask.variation or '').partition(':')[2]}", [ask, probe]
        if setup.limit:
            *allowed, extra = setup.devices[: setup.limit + 1]
            overfill = [authorise(device, method) for device in (*allowed, extra)]
            leaving = [leave(device, method) for device in allowed]
            yield f"{method}+over-limit-binds-nobody", [*overfill, *leaving, authorise(first, method)]
            yield f"{method}+over-limit-takes-no-settings", [*overfill, change_settings(extra)]
        if (renamed := setup.renamed(first)).public_id != first.public_id:
            thief = with_bad_token(renamed, method)
            yield (
                f"{method}+bad-token-moves-no-binding",
                [authorise(first, method), thief, leave(first, method), probe],
            )


def scripts(setup: Setup) -> Iterator[Script]:
    if setup.place.role == "client":
        yield from (
            Script("requests-retransmitted", method, [Lose(), setup.command("authorise", method)])
            for method in METHODS
        )
    if setup.place.role != "server":
        return
    first = setup.device(1)
    way_in = list(setup.gather("way_in", first))
    for method in METHODS:
        steps = between_looks(first, method, *way_in, authorise(first, method))
        yield Script("good-path", method, steps, tries=method)
    for method in METHODS:
        for fault in token_faults(setup) if setup.machine == MACHINE else ("bad",):
            # The way in may itself have bound the client that took it.
            device = setup.device(2) if way_in else first
            steps = between_looks(device, method, with_bad_token(device, method, fault))
            yield Script("credentials", f"{method}+{fault}-token", [*way_in, *steps])
    for method in METHODS if setup.machine == MACHINE else ():
        yield from _bindings(setup, method)
        yield from _interruptions(setup, method)


def _bindings(setup: Setup, method: Method) -> Iterator[Script]:
    first, second = setup.device(1), setup.device(2)
    start = authorise(first, method)
    for ask in spoilt(setup, start):
        fault = (ask.variation or "").partition(":")[2]
        yield Script("credentials", f"{method}+{fault}", between_looks(first, method, ask))
    yield Script("credentials", f"{method}+no-token", between_looks(first, method, change_settings(first)))
    beside = between_looks(second, method, start, with_bad_token(second, method))
    yield Script("credentials", f"{method}+beside-a-served-client", beside)
    yield Script(
        "credentials",
        f"{method}+after-leaving",
        [start, leave(first, method), *between_looks(first, method, with_bad_token(first, method))],
    )
    yield Script("credentials", f"{method}+when-served", [start, with_bad_token(first, method)])
    yield Script("ended-is-ended", method, between_looks(first, method, start, leave(first, method)))
    other = authorise(second, method)
    for name, steps_between in (
        ("before-another", [start, other, leave(first, method)]),
        ("after-another", [start, other, leave(second, method), leave(first, method), other]),
    ):
        yield Script("ended-is-ended", f"{method}+{name}", between_looks(first, method, *steps_between))
    yield Script("retransmission-absorbed", method, [start, Again()])
    both = between_looks(first, method, *between_looks(second, method, start, authorise(second, method)))
    yield Script("good-path", f"{method}+two-clients", both)
    if method == "publish":
        yield Script("good-path", "one-of-two-logs-off", [*both, leave(first, method), Look(second, method)])
    if setup.limit:
        devices = setup.devices[: setup.limit + 1]
        steps: list[Step] = [authorise(device, method) for device in devices]
        yield Script("within-limit", method, [*steps, *(Look(device, method) for device in devices)])
    else:
        yield Script(
            "within-limit", method, lacking="give the user's system a limit on simultaneous authorisations"
        )


def _interruptions(setup: Setup, method: Method) -> Iterator[Script]:
    """What the text gives no reason to end the first client's service, and what ends a lifetime."""
    first, second = setup.device(1), setup.device(2)
    start, spoiling = authorise(first, method), spoilt(setup, authorise(second, method))
    refused = [*refusable(second, method), *spoiling, *unusable(setup, CLIENT, "", (method.upper(),))]
    yield never_regained(setup, f"{method}-refusals", [start, *refused])
    yield never_regained(setup, f"{method}-upkeep", [start, *_upkeep(setup, method)])
    yield never_regained(
        setup, f"{method}-leaving-of-another", [start, authorise(second, method), leave(second, method)]
    )
    # The wait is too long for a run without --slow.
    for name, before, device in (
        ("expiry", [], first),
        ("expiry-of-another", [start], second),
        (
            "expiry-beside-the-other-method",
            [authorise(first, one) for one in METHODS if one != method],
            first,
        ),
    ):
        brief = authorise(device, method, f", for {BRIEF} s", expires=BRIEF)
        yield never_regained(setup, f"{method}-{name}", [*before, brief, Wait(BRIEF + 1)])


def _upkeep(setup: Setup, method: Method) -> Iterator[Ask]:
    first, second = setup.device(1), setup.device(2)
    if method == "register":
        yield from (authorise(second, method), leave_service(second), leave(second, method))
        yield from (ask for ask in registering(first) if getattr(ask.message, "expires", None) != BRIEF)
    else:
        # The second client has no entity tag to quote but a stale one.
        unbound = (*upkeep(second), *modifications(second))
        yield from (ask for ask in unbound if getattr(ask.message, "if_match", None) != second.tag)
        yield from (refresh(first), change_settings(first))
        yield change_settings(first, ", with a stale entity tag", if_match=FORMER + first.tag)


def stories(setup: Setup) -> Iterator[tuple[str, Sequence[Step]]]:
    first, second = setup.device(1), setup.device(2)
    for method in METHODS if setup.machine == MACHINE else ():
        refreshing = [refresh(first)] if method == "publish" else []
        yield (
            method,
            [
                authorise(first, method),
                *refreshing,
                Look(first, method),
                leave(first, method),
                Look(first, method),
            ],
        )
        yield (
            f"{method}-on-two-clients",
            [authorise(first, method), authorise(second, method), authorise(first, method)],
        )
