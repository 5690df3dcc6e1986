"""What a tester may send about a client's publication, once it has one."""

from collections.abc import Iterator, Sequence
from typing import Any

from msgspec.structs import replace

from mcx.messages.base import Settings, Unusable
from mcx.model.stepping import Firing
from mcx.procedures.publication.messages import POC_SETTINGS, PublishRefresh, PublishRemoval, PublishSettings
from mcx.stimuli.alphabets import BRIEF
from mcx.stimuli.setup import Device, Setup
from mcx.stimuli.steps import FORMER, AnyStimulus, Ask, Instruct
from mcx.stimuli.system import State

SETTINGS = Settings("automatic")


def other_settings(setup: Setup) -> Settings:
    """They differ from a client's usual ones in all that a NOTIFY shows."""
    others = [profile.index for profile in setup.env.profiles(setup.user_id) if not profile.preselected]
    return Settings("manual", others[-1] if others else None)


def log_off(device: Device, tag: str = "") -> Ask:
    removal = PublishRemoval(public_id=device.public_id, if_match=tag or device.tag)
    return device.sends("logs off, by a removal with no body", removal)


def log_off_by_ids(device: Device, how: str = " with its IDs", tag: str | None = None) -> Ask:
    removal = PublishRemoval(
        public_id=device.public_id, user_id=device.user_id, client_id=device.client_id, if_match=tag
    )
    return device.sends(f"logs off{how}", removal)


def refresh(device: Device, how: str = "", **changes: Any) -> Ask:
    request = PublishRefresh(public_id=device.public_id, if_match=device.tag)
    return device.sends(f"refreshes its publication{how}", replace(request, **changes))


def change_settings(device: Device, how: str = "", **changes: Any) -> Ask:
    request = PublishSettings(
        public_id=device.public_id, user_id=device.user_id, client_id=device.client_id, settings=SETTINGS
    )
    return device.sends(f"changes its settings{how}", replace(request, **changes))


def upkeep(device: Device) -> Iterator[Ask]:
    """What a client sends between its authorisation and its log-off."""
    stale, briefly = FORMER + device.tag, f" for {BRIEF} s"
    yield refresh(device)
    yield refresh(device, " with a stale entity tag", if_match=stale)
    yield refresh(device, briefly, expires=BRIEF)
    yield change_settings(device)
    yield change_settings(device, ", with its entity tag", if_match=device.tag)
    yield change_settings(device, ", with a stale entity tag", if_match=stale)
    yield change_settings(device, briefly, expires=BRIEF)
    yield log_off_by_ids(device, " with no entity tag")
    yield log_off_by_ids(device, " with its IDs and its entity tag", device.tag)
    yield log_off_by_ids(device, " with a stale entity tag", stale)


def needs(setup: Setup, state: State, stimulus: AnyStimulus, firings: Sequence[Firing]) -> Iterator[str]:
    if isinstance(stimulus, Instruct) and (stimulus.command, stimulus.method) == ("log-off", "publish"):
        yield "log-off"
    for request in filter(None, (stimulus.message, stimulus.taken_as)) if isinstance(stimulus, Ask) else ():
        is_own = request.METHOD == "PUBLISH" and request.PACKAGE == POC_SETTINGS
        if is_own or (isinstance(request, Unusable) and request.method == "PUBLISH"):
            yield "publish"
        if isinstance(request, PublishRemoval | PublishSettings):
            yield "log-off" if isinstance(request, PublishRemoval) else "settings-only"
