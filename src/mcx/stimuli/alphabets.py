"""The stimuli that are tried on a machine, and the faults that any request can be given.

One search with every client, method and partner at once would find mostly the same situations over again. So a
machine has a few small alphabets, each of which varies some things in full and holds the others still.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from msgspec.structs import replace

from mcx.catalog.kinds import kinds
from mcx.catalog.warnings import warning_named
from mcx.lab.deployment import CLIENT
from mcx.lab.node import client_record
from mcx.messages import base
from mcx.messages.base import Answer, Request
from mcx.model.events import Send
from mcx.model.records import Method
from mcx.sip.values import TRANSACTION_SECONDS
from mcx.stimuli.setup import Setup
from mcx.stimuli.steps import AnyStimulus, Ask, Instruct, Respond, Wait, acceptance
from mcx.stimuli.system import State
from mcx.stimuli.variations import PROTECTION_FAULTS

METHODS: tuple[Method, ...] = ("publish", "register")
#: The lifetime that a client asks for when a case is to see it run out.
BRIEF = 2


@dataclass(frozen=True)
class Alphabet:
    """Answers and waits are not listed, since the state says which are possible."""

    stimuli: tuple[Ask | Instruct, ...]
    #: How many requests of the implementation may be open while the tester does something else.
    patience: int = 0
    #: Stimuli that are tried only in some states.
    only_if: dict[AnyStimulus, Callable[[State], bool]] = field(default_factory=dict)
    #: The default is a node that holds nothing, or a client that authorises by PUBLISH.
    start: State | None = None
    #: It is about a side matter, and so gives no pairs and no walks.
    is_minor: bool = False

    def possible(self, setup: Setup, state: State) -> Iterator[AnyStimulus]:
        """All that the tester may do next."""
        for number, (_, send) in enumerate(state.sends):
            if send:
                yield from (Respond(number, answer) for answer in _answers(setup, state, send))
        # What is about to expire would race with anything else.
        if len(state.sends) <= self.patience and not is_expiring(setup, state):
            yield from (one for one in self.stimuli if one not in self.only_if or self.only_if[one](state))
        durations = [seconds for seconds, _, _ in state.timers] + [TRANSACTION_SECONDS] * len(state.sends)
        if durations and not is_overdue(state):
            yield Wait(max(durations))


def is_expiring(setup: Setup, state: State) -> bool:
    return any(timer.event not in setup.long_timers for _, _, timer in state.timers)


def is_overdue(state: State) -> bool:
    """The node has given up waiting for something that may still come. A second such thing is like the first."""
    return any(getattr(record, "overdue", ()) for record in state.records)


def _answers(setup: Setup, state: State, send: Send) -> Iterator[Answer]:
    yield acceptance(send.to, send.message)
    if isinstance(send.message, base.Notification):
        yield from (Answer(status=481), Answer(status=500))
    else:
        why = "entry-refused" if isinstance(send.message, base.Crossing) else "authorisation-failed"
        yield Answer(status=403, warning=warning_named(setup.place.service, why).code)
    yield from setup.gather("refusals", state, send)


def start_of(setup: Setup, method: Method) -> State:
    """A client has a record from the first, and `method` is how it authorises."""
    if setup.place.role != "client":
        return State()
    return State((client_record("under-test", setup.user.id, setup.home, method),))


def spoilt(setup: Setup, ask: Ask) -> Iterator[Ask]:
    """A good request whose protection is spoilt, in each way that its hop must notice."""
    measures = ["encryption"] if setup.lab.key_between(ask.sender, setup.node) else []
    if setup.lab.requires_protection(ask.sender, setup.node):
        measures = ["encryption", "signature", *["upload"] * (ask.sender == CLIENT)]
    for fault, (says, cause, needs) in PROTECTION_FAULTS.items():
        is_for_clients = fault in ("mixed", "bad-upload")
        if needs in measures and (isinstance(ask.message, base.WithToken) or not is_for_clients):
            taken_as = base.Undecryptable(method=ask.message.METHOD, cause=cause)
            yield replace(ask, says=f"{ask.says}, {says}", variation=f"protection:{fault}", taken_as=taken_as)


def unusable(setup: Setup, sender: str, uri: str, methods: tuple[str, ...] = ("MESSAGE",)) -> Iterator[Ask]:
    """The requests that no procedure takes."""
    requests: list[tuple[str, Request]] = []
    for method in methods:
        requests.append((f"an invalid {method}", base.Invalid(method=method, reason="")))
        requests.append(
            (f"a {method} under an unknown key", base.Undecryptable(method=method, cause="no-key"))
        )
    listed = next(kind for kind in kinds(setup.place.service) if "emergency notification" in kind.name)
    requests.append(("a MESSAGE for a procedure outside the model", base.ListedMessage(kind=listed.name)))
    requests.append(("a MESSAGE of no listed kind", base.UnlistedRequest()))
    for what, request in requests:
        if sender == CLIENT:
            yield setup.from_client(f"a client sends {what}", request)
        else:
            yield Ask(
                says=f"{sender} sends {what}",
                sender=sender,
                uri=uri,
                identity=f"sip:{sender}",
                message=request,
            )


def untrusted(setup: Setup, ask: Ask) -> Ask:
    """A neighbour's request, from a client."""
    says = ask.says.replace(ask.sender, "a client", 1)
    return replace(ask, says=says, sender=CLIENT, identity=setup.device(1).public_id)
