"""What a tester may send about the settings subscription. A NOTIFY is the one place where the settings show."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from msgspec.structs import replace

from mcx.messages.base import FOR_EVER, Answer
from mcx.model.records import ServerRecord
from mcx.model.stepping import Firing
from mcx.procedures.authorisation.scripts import never_regained
from mcx.procedures.authorisation.stimuli import MACHINE, authorise, comings_and_goings
from mcx.procedures.publication.stimuli import change_settings, other_settings, refresh
from mcx.procedures.subscription.messages import Resubscribe, SettingsNotification, Subscribe
from mcx.stimuli.alphabets import BRIEF, METHODS, Alphabet, start_of
from mcx.stimuli.scripts import Pause, Release, Script
from mcx.stimuli.setup import Device, Setup
from mcx.stimuli.steps import AnyStimulus, Ask, Instruct, Wait
from mcx.stimuli.system import State

_COMMANDS = ("subscribe-to-settings", "unsubscribe")


def subscribe(device: Device, how: str = "", **changes: Any) -> Ask:
    request = Subscribe(public_id=device.public_id, contact=device.contact, user_id=device.user_id)
    return device.sends(f"subscribes{how}", replace(request, **changes))


def fetch(device: Device) -> Ask:
    return subscribe(device, " to fetch the settings once", expires=0)


def _resubscribe(device: Device, expires: int) -> Ask:
    request = Resubscribe(public_id=device.public_id, contact=device.contact, expires=expires)
    return device.sends(f"{'refreshes' if expires else 'ends'} its subscription", request)


def alphabets(setup: Setup) -> Iterator[Alphabet]:
    if setup.machine == MACHINE:
        yield _at_server(setup)
    elif setup.machine == "client":
        method = (setup.methods or METHODS)[0]
        stimuli: list[Ask | Instruct] = [
            setup.command(name, method) for name in ("authorise", "log-off", *_COMMANDS)
        ]
        stimuli.append(setup.to_client(setup.home, "sends the settings", SettingsNotification()))
        stimuli.append(
            setup.to_client(setup.home, "ends the subscription", SettingsNotification(ended="timeout"))
        )
        yield Alphabet(tuple(stimuli), start=start_of(setup, method), is_minor=True)


def _at_server(setup: Setup) -> Alphabet:
    first, second = setup.device(1), setup.device(2)
    starting = [subscribe(first), fetch(first), subscribe(first, f" for {BRIEF} s", expires=BRIEF)]
    renewing = [_resubscribe(first, expires) for expires in (FOR_EVER, 0, BRIEF)]
    # The model tells subscriptions apart by public identity, and a server by dialog.
    only_if: dict[AnyStimulus, Callable[[State], bool]] = dict.fromkeys(starting, _has_no_subscriber)
    if second.public_id == first.public_id:
        only_if[authorise(second, "publish")] = lambda _: False
    stimuli = (*comings_and_goings(setup, 2, ("publish",)), *_changes(first), *starting, *renewing)
    return Alphabet(stimuli, only_if=only_if, is_minor=True)


def _has_no_subscriber(state: State) -> bool:
    return not any(record.subscribers for record in state.records if isinstance(record, ServerRecord))


def _changes(device: Device) -> tuple[Ask, Ask]:
    other = other_settings(device.setup)
    afresh = authorise(device, "publish", ", with other settings", settings=other)
    return afresh, change_settings(device, " to others", settings=other)


def sequences(setup: Setup) -> Iterator[tuple[str, Sequence[Ask]]]:
    if setup.machine == MACHINE:
        first = setup.device(1)
        start, (afresh, changed) = authorise(first, "publish"), _changes(first)
        yield "settings-shown", [start, subscribe(first), afresh]
        yield "settings-outlast-refresh", [afresh, refresh(first), subscribe(first)]
        yield "changed-settings-shown", [start, subscribe(first), changed]
        yield (
            "settings-of-two-clients",
            [afresh, authorise(setup.device(2), "publish"), start, subscribe(first)],
        )


def scripts(setup: Setup) -> Iterator[Script]:
    if setup.machine == MACHINE:
        first = setup.device(1)
        start, renew, end = authorise(first, "publish"), _resubscribe(first, FOR_EVER), _resubscribe(first, 0)
        whole = [
            subscribe(first),
            renew,
            _changes(first)[0],
            end,
            end,
            fetch(first),
        ]
        yield Script(
            "ended-is-ended", "subscription", [start, subscribe(first), end, _changes(first)[0], Pause()]
        )
        yield never_regained(setup, "subscription", [start, *whole])
        yield never_regained(setup, "subscription-of-another", [start, subscribe(setup.device(2))])
        for status in (481, 500):
            refusal = Release(setup.user.id, Answer(status=status))
            yield never_regained(setup, f"notify-gets-{status}", [start, refusal, subscribe(first)])
        brief = subscribe(first, f" for {BRIEF} s", expires=BRIEF)
        yield never_regained(setup, "subscription-expiry", [start, brief, Wait(BRIEF + 1)])
    for other in setup.others[:1] if setup.machine == MACHINE else ():
        own, theirs = (authorise(one.device(1), "publish") for one in (setup, other))
        prying = subscribe(other.device(1), f" to the settings of {setup.user_id}", user_id=setup.user_id)
        yield Script("users-independent", "settings-asked-for-by-a-stranger", [own, prying, Pause()])
        yield Script(
            "users-independent", "settings-asked-for-by-another-user", [own, theirs, prying, Pause()]
        )


def stories(setup: Setup) -> Iterator[tuple[str, Sequence[Ask]]]:
    if setup.machine == MACHINE:
        first = setup.device(1)
        yield (
            "subscribing",
            [authorise(first, "publish"), subscribe(first), _changes(first)[0], _resubscribe(first, 0)],
        )


def trials(setup: Setup) -> Iterator[tuple[str, Sequence[Ask]]]:
    first = setup.device(1)
    for method in setup.methods[:1] if setup.machine == MACHINE else ():
        yield "subscription", [authorise(first, method), subscribe(first)]


def needs(setup: Setup, state: State, stimulus: AnyStimulus, firings: Sequence[Firing]) -> Iterator[str]:
    is_request = isinstance(stimulus, Ask) and isinstance(
        stimulus.message, Subscribe | Resubscribe | SettingsNotification
    )
    if is_request or (isinstance(stimulus, Instruct) and stimulus.command in _COMMANDS):
        yield "subscription"
