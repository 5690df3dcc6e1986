"""Holds a gateway's work on one message against the gateway's table. A gateway keeps nothing between messages."""

from functools import lru_cache
from itertools import pairwise
from typing import cast

from msgspec.structs import replace

from mcx.capture.monitor.journeys import Journey, altered
from mcx.capture.monitor.story import Story
from mcx.capture.monitor.unseen import HERE, USER, Surroundings
from mcx.catalog.services import ServiceName
from mcx.messages.finding import Finding
from mcx.messages.protocol import Answer
from mcx.messages.trace import Fired, label
from mcx.model import judging
from mcx.model.events import Answered, Received, Send
from mcx.model.inquiry import assuming
from mcx.model.procedures.peers import Crossing, ends
from mcx.model.records import GatewayRecord, Place, gateway_of, server_of
from mcx.model.stepping import Step, builtin_model

_THERE = "system-1"
_ELSEWHERE = f"<user@{_THERE}>"

#: What fired when the request came and when the next hop's answer came, and how the gateway's own answer is wrong.
Relayed = tuple[tuple[Fired, ...], tuple[Fired, ...], Finding | None]


def judge_relays(story: Story) -> None:
    for journey in story.journeys:
        if isinstance(journey.message, Crossing) and not journey.to_client:
            _judge_hops(story, journey, type(journey.message))
    for earlier, later in altered(story.journeys):
        taken = cast(Crossing, earlier.message)
        step = _first_step(story.service, type(taken), is_exit=len(earlier.hops) == 1, allowed=True)
        (expected,) = judging.expectations(step, story.service)
        expected = replace(expected, output=replace(expected.output, message=taken))
        if finding := judging.compare(expected, later.message):
            story.find(finding, later.hops[0])
            later.is_faulty = earlier.is_diverted = True
            for watcher in story.user.watchers.values():
                watcher.doubt()


def _judge_hops(story: Story, journey: Journey, kind: type[Crossing]) -> None:
    service, user, fired, is_exit = story.service, story.user, story.context.fired, True
    for taken, passed in pairwise(journey.hops):
        # A proxy keeps the Call-ID, but it stands where a gateway does, and is held to the same table.
        if taken.receiver == passed.sender:
            got = passed.answer(service) if passed.ended < taken.ended or not taken.response else None
            on_request, on_answer, finding = _relayed(service, kind, is_exit, got, taken.answer(service))
            fired(user, taken.receiver, taken, on_request)
            fired(user, taken.receiver, passed, on_answer, by_answer=True)
            story.find(finding, taken, by_answer=True)
            is_exit = False
    last, answer = journey.hops[-1], journey.answer
    if answer and (refusal := _refused(service, kind, answer) if answer.warning else None):
        fired(user, last.receiver, last, refusal[0])
        story.find(refusal[2], last, by_answer=True)
    elif answer and not answer.accepted:
        text = f"refused {label(journey.message)} with {label(answer)}, so the procedure went no further"
        story.find(Finding("note", "message-refused", "", text), last, by_answer=True)


@lru_cache(64)
def _sample(kind: type[Crossing], is_exit: bool) -> Crossing:
    """A message of this kind that leaves or enters the gateway's system. Its other content changes nothing."""
    content = {"profile_index": 1, "granted": True, "primary_id": "primary", "partner_id": "partner"}
    message: Crossing = kind(**{name: content[name] for name in kind.__struct_fields__})  # type: ignore[arg-type]
    origin, destination = (USER, _ELSEWHERE) if is_exit else (_ELSEWHERE, USER)
    from_primary = ends(message)[0] == "primary"
    primary_id, partner_id = (origin, destination) if from_primary else (destination, origin)
    return replace(message, primary_id=primary_id, partner_id=partner_id)


def _first_step(service: ServiceName, kind: type[Crossing], is_exit: bool, allowed: bool) -> Step:
    event = Received(_sample(kind, is_exit), server_of(HERE) if is_exit else gateway_of(_THERE), "t")
    env = assuming(Surroundings(False), {"interconnects": allowed})
    return builtin_model().step(Place("gateway", HERE, service), GatewayRecord(USER), event, env)


@lru_cache(1024)
def _relayed(
    service: ServiceName, kind: type[Crossing], is_exit: bool, got: Answer | None, given: Answer | None
) -> Relayed:
    """The gateway sent the message on, `got` the next hop's answer, and has `given` its own."""
    first = _first_step(service, kind, is_exit, allowed=True)
    if not (got or given):
        return first.fired("", service), (), None
    (send,) = (output for output in first.outputs if isinstance(output, Send))
    place = Place("gateway", HERE, service)
    second = builtin_model().step(place, first.record, Answered(send, got), Surroundings(False))
    finding = judging.compare(judging.expectations(second, service)[0], given) if given else None
    # With no answer seen from the next hop, only the timeout's own status shows that there was none.
    return (
        first.fired("", service),
        second.fired("", service) * bool(got or not finding),
        finding if got else None,
    )


@lru_cache(1024)
def _refused(service: ServiceName, kind: type[Crossing], given: Answer) -> Relayed | None:
    """If the answer has a warning that only a gateway's policy gives."""
    for is_exit in (True, False):
        step = _first_step(service, kind, is_exit, allowed=False)
        (expected,) = judging.expectations(step, service)
        if getattr(expected.message, "warning", None) == given.warning:
            return step.fired("", service), (), judging.compare(expected, given)
    return None
