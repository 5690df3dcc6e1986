"""Holds a gateway's work on one message against the gateway's table. A gateway keeps nothing between messages."""

from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

from msgspec.structs import astuple, replace

from mcx.catalog.services import ServiceName
from mcx.identity import Identity
from mcx.judge.behaviours import Behaviour, Judge
from mcx.judge.differences import Difference, compare, gravity, softened
from mcx.judge.unseen import HERE, USER, Surroundings
from mcx.messages.base import Answer, Crossing
from mcx.messages.finding import Finding
from mcx.messages.trace import Fired
from mcx.model.events import Answered, Received, Send
from mcx.model.inquiry import assuming
from mcx.model.records import GatewayRecord, Place, gateway_of, server_of
from mcx.monitor.flows.flow import CallFlow
from mcx.monitor.hops.exchanges import Exchange
from mcx.monitor.hops.routes import Route, altered
from mcx.monitor.records.aliases import plain_answer

_THERE = "system-1"
_ELSEWHERE = Identity(f"<user@{_THERE}>")


class _Crossing(NamedTuple):
    """All that a gateway's work on a message depends on."""

    judge: Judge
    service: ServiceName
    #: With an alias for each of its ends, and nothing else of the user.
    message: Crossing
    is_exit: bool


def _crossing(flow: CallFlow, message: Crossing, is_exit: bool) -> _Crossing:
    aliases = dict(zip(message.ends(), (USER, _ELSEWHERE) if is_exit else (_ELSEWHERE, USER), strict=True))
    values = zip(message.__struct_fields__, astuple(message), strict=True)
    changes = {name: aliases[value] for name, value in values if value in aliases}
    return _Crossing(flow.context.judge, flow.service, replace(message, **changes, extras=()), is_exit)


class _Relayed(NamedTuple):
    #: What fired when the request came, and when the next hop's answer came.
    on_request: tuple[Fired, ...]
    on_answer: tuple[Fired, ...] = ()
    #: How the gateway's own answer is wrong.
    differences: tuple[Difference, ...] = ()


def judge_relays(flow: CallFlow) -> None:
    if not (crossing := [route for route in flow.all_routes if route.is_between_servers]):
        return
    relays = [pair for route in crossing for pair in pairwise(route.hops) if pair[1].response]
    for route in crossing:
        _judge_hops(flow, route, relays)
    for earlier, later in altered(crossing):
        taken, hop = earlier.message, later.hops[0]
        before = _crossing(flow, taken, len(earlier.hops) == 1)
        is_nested = earlier.hops[-1].frame < hop.frame < earlier.hops[-1].ended
        for expected in _first(before, allowed=True)[0].expectations:
            if isinstance(expected.output, Send):
                due = replace(expected, output=replace(expected.output, message=taken), refusal=None)
                for found in compare(due, later.message):
                    why = "the capture's times do not show that it is the same message"
                    flow.report(found if is_nested else softened(found, "warning", why), hop)
                    later.is_altered = earlier.is_diverted = True


def _judge_hops(flow: CallFlow, route: Route, relays: list[tuple[Exchange, Exchange]]) -> None:
    """`relays` has each of the user's hops to a gateway, with the hop that follows it."""
    service, is_exit = flow.service, True
    for taken, passed in pairwise(route.hops):
        # A proxy keeps the Call-ID, but it stands where a gateway does, and is held to the same table.
        if taken.receiver == passed.sender:
            # Only if the one transaction lies within the other did the gateway have the answer before it gave its own.
            is_within = taken.frame <= passed.frame <= passed.ended < taken.ended
            got = passed.answer(service) if is_within or not taken.response else None
            given = taken.answer(service)
            crossing = _crossing(flow, route.message, is_exit)
            # Others wait if the gateway took them before this one's answer came, and had not yet got theirs.
            is_last = not any(
                one.receiver == taken.receiver and one.frame < passed.ended < following.ended
                for one, following in relays
            )
            relayed = _relayed(crossing, got and plain_answer(got), given and plain_answer(given), is_last)
            _count(flow, relayed, taken, passed)
            is_exit = False
    last, answer = route.hops[-1], route.answer
    if answer is None or answer.accepted:
        return
    for is_exit in (True, False) if answer.warning else ():
        if refusal := _refused(_crossing(flow, route.message, is_exit), plain_answer(answer)):
            _count(flow, refusal, last, last)
            return
    text = f"refused {route.message.label} with {answer.label}, so the procedure went no further"
    flow.report(Difference(Finding("note", "message-refused", "", text), text), last, by_answer=True)


def _count(flow: CallFlow, relayed: _Relayed, taken: Exchange, passed: Exchange) -> None:
    context, node = flow.context, taken.receiver
    context.results.nodes[node].roles.add("gateway")
    for fired in relayed.on_request + relayed.on_answer:
        context.results.transitions[f"{fired.machine}/{fired.id}"] += 1
    if taken.entries:
        context.mark(node, taken, relayed.on_request, by_answer=False)
        context.mark(node, passed, relayed.on_answer, by_answer=True)
    for found in relayed.differences:
        flow.report(found, taken, by_answer=True)


@lru_cache(256)
def _first(crossing: _Crossing, allowed: bool) -> tuple[Behaviour, ...]:
    """What a gateway may do with a message that leaves or enters its system."""
    event = Received(crossing.message, server_of(HERE) if crossing.is_exit else gateway_of(_THERE), "t")
    env = assuming(Surroundings(False), {"interconnects": allowed})
    return crossing.judge.behaviours(
        Place("gateway", HERE, crossing.service), GatewayRecord(USER), event, env
    )


@lru_cache(1024)
def _relayed(crossing: _Crossing, got: Answer | None, given: Answer | None, is_last: bool) -> _Relayed:
    """The gateway sent the message on, `got` the next hop's answer, and has `given` its own."""
    service, first = crossing.service, _first(crossing, allowed=True)[0].step
    send = next((output for output in first.outputs if isinstance(output, Send)), None)
    if not (send and (got or given)):
        return _Relayed(first.fired("", service))
    place = Place("gateway", HERE, service)
    record: Any = first.record
    if not is_last:
        record = replace(record, waiting=(*record.waiting, "u"))
    allowed = crossing.judge.behaviours(place, record, Answered(send, got), Surroundings(False))
    found = _nearest(allowed, given) if given else ()
    # With no answer seen from the next hop, only the timeout's own status shows that there was none.
    on_answer = allowed[0].step.fired("", service) if got or not found else ()
    return _Relayed(first.fired("", service), on_answer, found if got else ())


@lru_cache(1024)
def _refused(crossing: _Crossing, given: Answer) -> _Relayed | None:
    """If the answer has a warning that only a gateway's policy gives."""
    allowed = _first(crossing, allowed=False)
    if any(getattr(due.message, "warning", None) == given.warning for due in allowed[0].expectations):
        return _Relayed(allowed[0].step.fired("", crossing.service), (), _nearest(allowed, given))
    return None


def _nearest(allowed: tuple[Behaviour, ...], given: Answer) -> tuple[Difference, ...]:
    answers = (due for one in allowed for due in one.expectations if isinstance(due.message, Answer))
    return tuple(min((compare(due, given) for due in answers), key=gravity, default=[]))
