"""Finds how a server wants a client's REGISTER to be wrapped, and a probe that shows whether a client is served."""

from collections.abc import Iterator, Sequence

from mcx.errors import InputError
from mcx.messages.base import Answer, Authorising
from mcx.model.records import Method
from mcx.outcomes.seen import Replied, Seen
from mcx.procedures.authorisation.guarantees import shows_service
from mcx.procedures.authorisation.stimuli import authorise, unbind
from mcx.procedures.publication.stimuli import change_settings, refresh
from mcx.procedures.subscription.stimuli import fetch
from mcx.sip.digest import CHALLENGES
from mcx.stimuli.scripts import Probe, Surveyor
from mcx.stimuli.setup import Device, Setup
from mcx.stimuli.steps import Ask
from mcx.stimuli.variations import WRAPPINGS, Form

_AT_LIMIT = 486
_UNKNOWN = (403, 404)


def wrappings(setup: Setup) -> list[Form]:
    declared = setup.lab.endpoint(setup.node).wrapping
    return [form for form in WRAPPINGS if declared in (None, form.wrapping)]


def find_probes(setup: Setup, surveyor: Surveyor) -> None:
    if setup.place.role != "server":
        return
    search = _Search(setup, surveyor)
    for method in setup.methods:
        forms = wrappings(setup) if method == "register" else [Form()]
        before = len(search.answers)
        # A server may be dirty from a run that was cut short, or may never unbind a client.
        if not search.settle(method, forms) and not search.has_seen_unserved:
            surveyor.reset()
            if not search.settle(method, forms) and surveyor.change_user():
                search.settle(method, forms)
        if (own := search.answers[before:]) and all(answer.status in CHALLENGES for answer in own):
            surveyor.give_up(f"every {method.upper()} with a good token is challenged")
    has_served = any(map(shows_service, surveyor.history))
    if not (has_served or any(answer.accepted or answer.status == _AT_LIMIT for answer in search.answers)):
        came = search.answers[0].label if search.answers else "no answer"
        surveyor.give_up(
            f"the implementation serves no client: a request for service with a good token gets {came}. "
            f"See that it trusts the lab's tokens and knows {setup.user_id}"
        )
    # A probe that sees a binding which a PUBLISH has made should see one that a REGISTER has made.
    for probe in list(surveyor.probes.values()):
        for method in setup.methods if probe.name != "a refresh" else ():
            surveyor.probes.setdefault(method, probe)
    for other in setup.others:
        if reason := _why_unknown(other, surveyor):
            surveyor.pass_over(other.user_id, reason)
        surveyor.clear()


def _why_unknown(setup: Setup, surveyor: Surveyor) -> str:
    """A further user whom nobody has provisioned, or given a token, is no fault of the server's."""
    try:
        seen = surveyor.play(*(authorise(setup.device(1), method) for method in setup.methods[:1]))
    except InputError as error:
        return str(error)
    refusals = [one.answer for one in seen if isinstance(one, Replied) and one.answer.status in _UNKNOWN]
    # A visitor is refused until they have migrated.
    if not refusals or setup.place.system != setup.home:
        return ""
    return f"{setup.user_id} gets {refusals[0].label} with a valid token; add this user of the lab's to the server"


class _Search:
    def __init__(self, setup: Setup, surveyor: Surveyor) -> None:
        self._setup, self._surveyor = setup, surveyor
        #: Those to every request for service.
        self.answers: list[Answer] = []
        self.has_seen_unserved = False

    def settle(self, method: Method, forms: list[Form]) -> bool:
        """False if no probe has given both answers, in any of these forms."""
        setup, surveyor, self.has_seen_unserved = self._setup, self._surveyor, False
        tried: dict[Form, Probe | None] = {}
        accepted: list[Form] = []
        for form in forms:
            # The first two are both the text's, so a server that takes only one gets a warning.
            if len(tried) > 1 and any(tried.values()):
                break
            if method == "register":
                surveyor.forms["REGISTER"] = form
            before = len(self.answers)
            tried[form] = next(
                (probe for probe in _probes(setup, method) if self._works(probe, method)), None
            )
            accepted += [form for answer in self.answers[before:] if answer.accepted]
        best = next((form for form in tried if tried[form]), next(iter(accepted), forms[0]))
        if probe := tried[best]:
            surveyor.probes[method] = probe
        if method == "register":
            surveyor.forms["REGISTER"] = best
            self._warn(
                best, [form for form in tried if probe and not tried[form] and form.wrapping != "none"]
            )
        return probe is not None

    def _works(self, probe: Probe, method: Method) -> bool:
        setup, surveyor = self._setup, self._surveyor
        # If an earlier trial has left a client bound, the next one may serve.
        device = next((one for one in setup.devices[:2] if surveyor.look(probe, one) is False), None)
        self.has_seen_unserved |= device is not None
        seen = surveyor.play(
            *setup.gather("way_in", device or setup.device(1)), authorise(device or setup.device(1), method)
        )
        replies = (one for one in seen if isinstance(one, Replied))
        self.answers += [reply.answer for reply in replies if isinstance(reply.to.request, Authorising)]
        is_served = bool(device and surveyor.look(probe, device))
        surveyor.clear()
        return is_served

    def _warn(self, best: Form, unfit: list[Form]) -> None:
        if self._setup.lab.endpoint(self._setup.node).wrapping:
            text = f"the lab says that the server takes a client's REGISTER only {WRAPPINGS[best]}"
        elif unfit:
            refused = " nor ".join(WRAPPINGS[form] for form in unfit)
            text = f"the server takes a client's REGISTER {WRAPPINGS[best]}, but not {refused}"
        else:
            return
        reason = "Which form a SIP core uses depends on its configuration"
        self._surveyor.warn("one-wrapping", f"{text}, and is tested that way. {reason}")


def _probes(setup: Setup, method: Method) -> Iterator[Probe]:
    """Those that say most come first."""
    supports = setup.lab.supports
    if supports.settings_only and "publish" in setup.methods:
        yield Probe(
            "a PUBLISH with settings only", lambda device, _: iter([change_settings(device)]), _is_accepted
        )
    if supports.subscription:
        yield Probe(
            "a SUBSCRIBE",
            lambda device, _: iter([fetch(device)]),
            _is_accepted,
            len(set(_identities(setup))) > 2,
        )
    if supports.several_devices or setup.limit == 1:
        yield Probe("another client's authorisation", _spare_asks, _speaks_of_others, tells_apart=False)
    if method == "publish":
        yield Probe("a refresh", lambda device, _: iter([refresh(device)]), _is_accepted)


def _identities(setup: Setup) -> list[str]:
    return [device.public_id for device in setup.devices]


def _spare_asks(device: Device, seen: Sequence[Seen]) -> Iterator[Ask]:
    spare = device.setup.device("spare")
    yield authorise(spare, device.setup.methods[0])
    yield from unbind(spare, seen)


def _is_accepted(answer: Answer) -> bool:
    return answer.accepted


def _speaks_of_others(answer: Answer) -> bool:
    return answer.multiple_devices or answer.status == _AT_LIMIT
