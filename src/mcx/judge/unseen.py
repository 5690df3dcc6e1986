"""What may have happened where, or when, the capture did not look. IDs here are aliases, not the real ones."""

from collections.abc import Callable, Iterable, Iterator
from functools import singledispatch
from types import MappingProxyType
from typing import Any, NamedTuple

from msgspec.structs import replace

from mcx.identity import Identity
from mcx.judge.behaviours import Circumstances
from mcx.messages.base import Answer, Authorising, Publishing, Registering, Request, WithToken
from mcx.model.addressing import concerns
from mcx.model.environment import Environment
from mcx.model.events import Received, Timer
from mcx.model.inquiry import Choices, Question
from mcx.model.records import (
    Binding,
    Device,
    Mapping,
    Place,
    Publication,
    Record,
    ServerRecord,
    gateway_of,
    without_identity,
)
from mcx.model.stepping import Model
from mcx.model.tables import MACHINES

#: The watched server's system and its user. Other IDs are each in a system of their own.
HERE = "system-0"
USER = Identity(f"<user@{HERE}>")
NEIGHBOUR = gateway_of(HERE)
#: A client, or a primary ID, that the capture has not shown.
SOMEONE = Identity("<client-unseen>")
_OTHER = Identity("<client-other>")
#: A client's current entity tag, and any earlier one.
TAG, OLD_TAG = "current", "former"
FROM_CORE: Circumstances = frozenset({"third-party"})
#: What a server's environment says, whatever it is asked about. A kept mapping shows nowhere on the wire.
_USUAL_ANSWERS: dict[str, object] = {
    **dict.fromkeys(("token_is_good", "may_migrate", "ids_belong_together", "admits", "interconnects"), True),
    **dict.fromkeys(("limit", "registered_ue"), None),
    **dict.fromkeys(("primary_wait", "retention", "now"), 0),
    "counts_bound_client": False,
    "profiles": (),
    "token_user": USER,
    "new_entity_tag": TAG,
    "new_name": "",
}


def is_client(uri: str) -> bool:
    return uri.startswith("<client-")


class Surroundings:
    """The `Environment` of a server of which nothing is known. The open questions are asked through `outcomes`."""

    def __init__(self, is_visitor: bool) -> None:
        self._answers = _USUAL_ANSWERS | {"is_visitor": is_visitor}

    def __getattr__(self, question: str) -> Callable[..., Any]:
        if question not in self._answers:
            raise AttributeError(question)
        return lambda *_: self._answers[question]

    def system_of(self, user_id: str) -> str:
        return user_id.partition("@")[2].removesuffix(">")

    def service_identity(self, system: str) -> str:
        return system


class Evidence(NamedTuple):
    """What is known of a request beside the request itself."""

    model: Model
    answer: Answer | None
    is_visitor: bool


class Cause(NamedTuple):
    """What would have made a server send a message: a record, a request to it, and the environment's answers."""

    record: ServerRecord
    #: With None, `record` is the one after the message.
    request: Request | None = None
    choices: Choices = MappingProxyType({})


class Holding(NamedTuple):
    """How the wait of a request with `IS_HELD` can end. Its procedure declares this in `judging`."""

    timer: Timer
    #: The request that brings the verdict, given the record and whether it is yes.
    verdict: Callable[[ServerRecord, bool], Request]


class Singly(NamedTuple):
    """A procedure that declares this in `judging` has each of its captured requests judged by itself."""

    #: Those that a request may have met, given the ID that it is filed under.
    records: Callable[[Any, Identity], Iterable[ServerRecord]]
    #: The answers that its own queries may have.
    choices: Any = MappingProxyType({})


def pasts(
    record: ServerRecord, request: Request, evidence: Evidence, tag_is_new: bool
) -> Iterator[tuple[ServerRecord, Request]]:
    """The record as it is known, and as unseen events could have left it. An unknown tag may be any."""
    for past in dict.fromkeys(earlier_records(request, record, evidence)):
        yield past, request
    if tag_is_new:
        yield record, replace(request, if_match=OLD_TAG)


@singledispatch
def earlier_records(request: Request, record: ServerRecord, evidence: Evidence) -> list[ServerRecord]:
    """Those that a request may have met. A procedure's `judging` may register what it knows of its own requests."""
    records, answer = [record], evidence.answer
    if answer and answer.accepted:
        if evidence.is_visitor and isinstance(request, WithToken):
            record = _granted(record, evidence.model)
        bindings = _bindings_for(request, answer, record.bindings)
        records.append(_with_bindings(record, bindings, evidence.model))
        if isinstance(request, Authorising):
            # A client that is installed anew has a new client ID, and may take the old one's place.
            records.append(without(records[-1], request.public_id, evidence.model))
    table = evidence.model.tables[evidence.model.taker(Place("server", HERE), Received(request))[0]]
    if table.name not in MACHINES and table.state_in(record) == table.initial:
        # Nothing else in the record tells where the unseen past has left a machine that a procedure adds.
        return [table.put(past, state) for state in table.states for past in records]
    return records


@singledispatch
def cause_of(sent: Request, record: ServerRecord, client: str | None, model: Model) -> Cause:
    """For a message that nothing seen called for. `client` is None if it went to a server."""
    return Cause(after_sending(sent, record, client))


@singledispatch
def after_sending(sent: Request, record: ServerRecord, client: str | None) -> ServerRecord:
    """The record, with whatever the message shows that the server has done of its own accord."""
    return record


@singledispatch
def policy_on(request: Request, user_id: Identity, env: Environment, is_own: bool) -> dict[Question, bool]:
    """What a lab's policies say of a request. `is_own`: the user is one of the lab's."""
    return {}


def _granted(record: ServerRecord, model: Model) -> ServerRecord:
    """A visitor's migration may have been granted unseen, unless a verdict was seen."""
    partner = model.tables["partner-server"]
    if partner.state_in(record) != partner.initial and "waiting" not in partner.tags_in(record):
        return record
    mapping = Mapping(record.pending.primary_id if record.pending else SOMEONE, record.user_id, HERE)
    return partner.put(replace(record, mapping=mapping, pending=None), partner.tagged("granted"))


def _bindings_for(request: Request, answer: Answer, known: Iterable[Binding]) -> list[Binding]:
    """Those with which the request would get this 2xx, as far as nothing seen rules that out."""
    bindings, public_id = list(known), getattr(request, "public_id", SOMEONE)
    if isinstance(request, Publishing):
        own = next((binding for binding in bindings if concerns(request, binding)), None)
        if request.if_match == TAG or not (own or isinstance(request, Authorising)):
            own = own or Binding(Device(getattr(request, "client_id", None) or SOMEONE, public_id, NEIGHBOUR))
            bindings = [binding for binding in bindings if binding.device.client_id != own.device.client_id]
            bindings.append(replace(own, publication=Publication(TAG)))
    elif not isinstance(request, Registering) and public_id not in (
        SOMEONE,
        *(b.device.public_id for b in bindings),
    ):
        bindings.append(Binding(Device(SOMEONE, public_id, NEIGHBOUR)))
    if answer.multiple_devices and all(concerns(request, binding) for binding in bindings):
        bindings.append(Binding(Device(_OTHER, SOMEONE, NEIGHBOUR)))
    return bindings


def is_bound(record: Record, client_id: str | None) -> bool:
    return isinstance(record, ServerRecord) and any(b.device.client_id == client_id for b in record.bindings)


def at_rest(record: ServerRecord, model: Model) -> ServerRecord:
    """A REGISTER that was held has had its verdict or its timeout by now."""
    if record.pending is None:
        return record
    record, partner = replace(record, pending=None), model.tables["partner-server"]
    return partner.put(record, partner.initial) if "waiting" in partner.tags_in(record) else record


def without_others(record: ServerRecord, model: Model) -> ServerRecord:
    """An unseen client may leave unseen, so it is assumed anew each time."""
    seen = [binding for binding in record.bindings if binding.device.client_id not in (SOMEONE, _OTHER)]
    return _with_bindings(record, seen, model)


def without(record: ServerRecord, public_id: str | None, model: Model) -> ServerRecord:
    left = without_identity(record, public_id)
    return _with_bindings(left, list(left.bindings), model)


def _with_bindings(record: ServerRecord, bindings: list[Binding], model: Model) -> ServerRecord:
    table = model.tables["service-authorisation"]
    state = table.tagged("bound") if bindings else table.initial
    return table.put(replace(record, bindings=tuple(bindings)), state)
