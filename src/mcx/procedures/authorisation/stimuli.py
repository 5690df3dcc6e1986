"""What a tester may send to have a client authorised or unbound, and the alphabets of service authorisation."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

from msgspec.structs import replace

from mcx.lab.deployment import CLIENT
from mcx.lab.symbolic import bad_token, good_token
from mcx.messages import base
from mcx.model.addressing import concerns as is_about_binding
from mcx.model.records import ClientRecord, Method, ServerRecord
from mcx.model.stepping import Firing
from mcx.outcomes.seen import Got, Replied, Seen
from mcx.procedures.authorisation.messages import Register
from mcx.procedures.publication.messages import Publish, PublishRemoval
from mcx.procedures.publication.stimuli import (
    SETTINGS,
    change_settings,
    log_off,
    log_off_by_ids,
    refresh,
    upkeep,
)
from mcx.stimuli.alphabets import BRIEF, METHODS, Alphabet, spoilt, unusable
from mcx.stimuli.setup import Device, Setup
from mcx.stimuli.steps import FORMER, AnyStimulus, Ask, Instruct
from mcx.stimuli.system import State

MACHINE = "service-authorisation"


def authorise(device: Device, method: Method, how: str = "", **changes: Any) -> Ask:
    fields = {
        "public_id": device.public_id,
        "client_id": device.client_id,
        "token": good_token(device.user_id),
    }
    own = {"contact": device.contact} if method == "register" else {"settings": SETTINGS}
    kind: Any = Register if method == "register" else Publish
    return device.sends(f"asks for service by {method.upper()}{how}", kind(**fields | own | changes))


def leave(device: Device, method: Method) -> Ask:
    if method == "publish":
        return log_off(device)
    ending = base.Deregister(public_id=device.public_id, contact=device.contact, client_id=device.client_id)
    return device.sends("de-registers", ending)


def leave_service(device: Device) -> Ask:
    left = base.ServiceLeft(public_id=device.public_id, contact=device.contact)
    return device.sends("registers again without this service", left)


def comings_and_goings(setup: Setup, devices: int, methods: tuple[Method, ...] = METHODS) -> list[Ask]:
    pairs = [(setup.device(number), method) for method in methods for number in range(1, devices + 1)]
    return [*(authorise(*pair) for pair in pairs), *(leave(*pair) for pair in pairs)]


def service(setup: Setup, device: Device) -> Iterator[Ask]:
    for method in setup.methods[:1]:
        yield from (authorise(device, method), leave(device, method))


def refusable(device: Device, method: Method) -> Iterator[Ask]:
    forged, stale = bad_token(device.user_id), FORMER + device.tag
    yield authorise(device, method, ", with a forged token", token=forged)
    if method == "publish":
        yield authorise(device, method, ", with a stale entity tag", if_match=stale)
        yield authorise(
            device, method, ", with a forged token and a stale entity tag", if_match=stale, token=forged
        )


def alphabets(setup: Setup) -> Iterator[Alphabet]:
    if setup.machine != MACHINE:
        return
    first, second = setup.device(1), setup.device(2)
    yield Alphabet(
        (
            *comings_and_goings(setup, 2),
            *(ask for method in METHODS for ask in refusable(first, method)),
            *upkeep(first),
            *registering(first),
            *unusable(setup, CLIENT, "", ("PUBLISH", "REGISTER", "MESSAGE")),
            refresh(second),
        )
    )
    if (renamed := setup.renamed(first)).public_id != first.public_id:
        moving = [ask for method in METHODS for ask in (authorise(renamed, method), leave(renamed, method))]
        yield Alphabet((*comings_and_goings(setup, 1), *moving))
    yield from (_up_to_limit(setup, method) for method in METHODS if setup.limit)
    yield _modifying(setup)
    # Only a contact that was registered with the service's tags can lose them, so no client here publishes.
    yield Alphabet((*comings_and_goings(setup, 2, ("register",)), leave_service(first)), is_minor=True)


def registering(device: Device) -> Iterator[Ask]:
    again, briefly = base.PlainRegister(public_id=device.public_id, contact=device.contact), f" for {BRIEF} s"
    yield device.sends("registers with no token", again)
    yield device.sends(f"registers{briefly} with no token", replace(again, expires=BRIEF))
    yield device.sends("queries its registration", base.RegisterQuery(public_id=device.public_id))
    yield from (authorise(device, method, f",{briefly}", expires=BRIEF) for method in METHODS)


def _up_to_limit(setup: Setup, method: Method) -> Alphabet:
    """Clients come one after another until one is too many, and leave in the opposite order."""
    only_if: dict[AnyStimulus, Callable[[State], bool]] = {}
    stimuli = []
    for bound in range((setup.limit or 0) + 1):
        device = setup.device(bound + 1)
        coming = [authorise(device, method), *refusable(device, method)]
        only_if |= dict.fromkeys(coming, partial(_has_bound, bound))
        only_if[leave(device, method)] = partial(_has_bound, bound + 1)
        stimuli += [*coming, leave(device, method)]
    # The first client may ask again at any time, which is how a case sees that it is still bound.
    del only_if[stimuli[0]]
    return Alphabet(tuple(stimuli), only_if=only_if)


def _has_bound(count: int, state: State) -> bool:
    return sum(len(record.bindings) for record in state.records if isinstance(record, ServerRecord)) == count


def modifications(device: Device) -> Iterator[Ask]:
    stale, unnamed = FORMER + device.tag, partial(change_settings, device, client_id=None)
    yield unnamed(", with only its entity tag", user_id=None, if_match=device.tag)
    yield unnamed(", with only a stale entity tag", user_id=None, if_match=stale)
    yield unnamed(", with a stale entity tag and no client ID", if_match=stale)


def _modifying(setup: Setup) -> Alphabet:
    """Requests that name the client by its entity tag alone, and those whose protection is spoilt."""
    first, second = setup.device(1), setup.device(2)
    broken = [ask for method in METHODS for ask in spoilt(setup, authorise(first, method))]
    others = authorise(second, "publish"), leave(second, "publish")
    return Alphabet((*comings_and_goings(setup, 1), *others, *modifications(first), *broken), is_minor=True)


def needs(setup: Setup, state: State, stimulus: AnyStimulus, firings: Sequence[Firing]) -> Iterator[str]:
    request = stimulus.message if isinstance(stimulus, Ask) else None
    if request and request.method == "REGISTER":
        yield "register"
    if any(("limit-is-reached", True) in firing.row.conditions for firing in firings):
        yield "limit"
    for record in state.records:
        if isinstance(record, ClientRecord):
            yield record.method
        elif isinstance(record, ServerRecord) and isinstance(request, base.Authorising):
            yield from ("several-devices" for one in record.bindings if not is_about_binding(request, one))


def doubts(setup: Setup, asks: Sequence[Ask]) -> Iterator[str]:
    named = {
        (ask.message.client_id, ask.message.public_id)
        for ask in asks
        if isinstance(ask.message, base.WithToken)
    }
    if len(named) > len(dict(named)):
        yield "the text does not say whether one client under two public identities has one binding or two"


def reset(setup: Setup) -> Iterator[Ask | Instruct]:
    if setup.place.role == "client":
        yield from (setup.command("log-off", method) for method in METHODS)
    for device in setup.devices if setup.place.role == "server" else ():
        if _can_log_off(setup):
            yield from (log_off(device), log_off_by_ids(device))
        if "register" in setup.methods:
            yield leave(device, "register")


def clean(setup: Setup) -> Iterator[Ask]:
    """At rest the first client is told of no other device, and a visitor is not served."""
    if setup.place.role == "server":
        yield from (authorise(setup.device(1), method) for method in setup.methods[:1])


def ending(setup: Setup, seen: Sequence[Seen]) -> Iterator[Ask | Instruct]:
    """Each client leaves in every way that it has come, whatever it was answered."""
    if setup.place.role == "client":
        yield setup.command("log-off", setup.methods[0])
    requests = [one.request for one in seen if isinstance(one, Got)]
    named = {
        (getattr(request, "client_id", None), getattr(request, "public_id", None)) for request in requests
    }
    for device in setup.all_devices if setup.place.role == "server" else ():
        if (device.client_id, device.public_id) in named:
            yield from unbind(device, seen)


def unbind(device: Device, seen: Sequence[Seen]) -> Iterator[Ask]:
    """A server may keep each publication apart, and may want the IDs in a log-off or may want none."""
    setup = device.setup
    if _can_log_off(setup):
        for tag in _Holds(device, seen).tags:
            yield log_off(device, tag)
            if tag in _Holds(device, seen).tags:
                yield log_off_by_ids(device, " with its IDs and its entity tag", tag)
        if _Holds(device, seen).is_published:
            yield log_off_by_ids(device)
    holds = _Holds(device, seen)
    if holds.is_registered or (holds.is_published and "register" in setup.methods):
        yield leave(device, "register")
    if holds.is_garbled and "register" in setup.methods:
        yield _end_all_contacts(device)


def _end_all_contacts(device: Device) -> Ask:
    return device.sends("de-registers every contact", base.Deregister(public_id=device.public_id))


def _can_log_off(setup: Setup) -> bool:
    return setup.lab.supports.log_off and "publish" in setup.methods


class _Holds:
    """What may still hold one client's binding."""

    def __init__(self, device: Device, seen: Sequence[Seen]) -> None:
        self.tags: list[str] = []
        self.is_published = self.is_registered = False
        #: A lenient server may have bound it under another client ID.
        self.is_garbled = False
        for one in seen:
            request = (
                one.to.request if isinstance(one, Replied) else one.request if isinstance(one, Got) else None
            )
            client_id = getattr(request, "client_id", None) or device.client_id
            if (getattr(request, "public_id", None), client_id) != (device.public_id, device.client_id):
                continue
            if isinstance(one, Replied):
                self._answered(request, one.answer)
            elif isinstance(request, base.WithToken):
                self.is_registered |= isinstance(request, base.Registering)
                self.is_published |= isinstance(request, Publish)
                self.is_garbled |= isinstance(one, Got) and not one.is_plain

    def _answered(self, request: object, answer: base.Answer) -> None:
        if isinstance(request, base.Deregister) and not isinstance(request, base.ServiceLeft):
            self.is_registered = False
        if not (isinstance(request, base.Publishing) and request.PACKAGE == Publish.PACKAGE):
            return
        if request.if_match in self.tags and (answer.accepted or answer.status == 412):
            self.tags.remove(request.if_match)
        if answer.accepted and isinstance(request, PublishRemoval):
            self.is_published = bool(self.tags)
        elif answer.accepted and answer.entity_tag and answer.entity_tag not in self.tags:
            self.tags.append(answer.entity_tag)
