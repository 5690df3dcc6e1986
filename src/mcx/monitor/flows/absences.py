"""Messages that the tables call for, and that did not come. One is an error only if the capture would have shown it."""

from collections.abc import Collection, Iterator
from typing import NamedTuple

from msgspec.structs import replace

from mcx.judge.differences import Difference, softened
from mcx.judge.hypotheses import Owed, never_sent
from mcx.judge.unseen import is_client
from mcx.messages.base import Crossing, Message
from mcx.messages.finding import Finding
from mcx.model.events import Send
from mcx.monitor.context import Context
from mcx.monitor.flows.flow import CallFlow, Found
from mcx.monitor.flows.holes import TO_CLIENT, Holes, lost_frame
from mcx.monitor.hops.exchanges import Exchange
from mcx.monitor.hops.routes import Route
from mcx.monitor.records.knowledge import Knowledge
from mcx.monitor.records.tracker import Tracker


class Lack(NamedTuple):
    tracker: Tracker
    owed: Owed
    #: The request that called for it.
    cause: Route

    @property
    def is_request(self) -> bool:
        """Otherwise it is the answer to a request that the server holds."""
        return isinstance(self.owed.expectation.output, Send)


def absences(
    flow: CallFlow,
    known: Knowledge,
    routes: list[Route],
    lacking: list[Lack],
    explained: Collection[Exchange],
) -> list[Found]:
    """`explained` are hops whose lack of an answer has been told."""
    unanswered = [one for one in routes if not one.hops[-1].response and one.hops[-1] not in explained]
    # Only a request that the server is known to have taken obliges it.
    lacking = [lack for lack in lacking if lack.cause.hops[-1].is_accepted]
    if flow.user.is_cut or not (lacking or unanswered):
        return []
    holes, found = Holes(flow), list[Found]()
    held = [route for route in unanswered if route.message.IS_HELD]
    for lack in lacking:
        hop = lack.cause.hops[-1]
        if flow.context.sent_unreadable(hop.receiver, hop.frame):
            continue
        if lack.is_request:
            found += _never_sent(flow, known, holes, lack)
        elif not all(route.is_answer_lost for route in held):
            unanswered = [route for route in unanswered if route not in held]
            found.append(_never_told(flow, lack, any(route.hops[-1].is_repeated for route in held)))
    for route in unanswered:
        hop = route.hops[-1]
        if route.is_answer_lost:
            found.append(Found(lost_frame(), hop, None))
        elif flow.context.is_over(hop):
            found.append(Found(never_answered(flow.context, route.message), hop, hop.receiver))
        elif hop.is_repeated:
            why = "the capture ends while its sender still repeats it"
            found.append(
                Found(softened(never_answered(flow.context, route.message), "note", why), hop, hop.receiver)
            )
    return found


def _never_sent(flow: CallFlow, known: Knowledge, holes: Holes, lack: Lack) -> Iterator[Found]:
    send, aliases, hop = lack.owed.expectation.output, lack.tracker.aliases, lack.cause.hops[-1]
    assert isinstance(send, Send)
    if holes.claim_request(lack.tracker.user_id, send.message.METHOD, hop):
        return
    found, is_shown = never_sent(lack.owed), True
    if isinstance(send.message, Crossing):
        client = aliases.real_client(send.uri) if is_client(send.uri) else None
        whose = client or " at ".join(map(aliases.real, send.message.user_ids()))
        finding = replace(found.finding, message=f"{found.finding.message}. It is for {whose}")
        found = replace(found, finding=finding, cause=found.cause + TO_CLIENT * bool(client))
        if client and _is_further_client(flow, client, hop):
            found = softened(found, "note", "another client was told, and the text speaks of only one")
        is_shown = bool(client) or tuple(map(aliases.real, send.message.ends())) in known.directions
    if not is_shown:
        found = softened(found, "note", "the capture does not show that link")
    elif holes.is_one_way(hop.receiver):
        found = softened(found, "warning", "the capture shows a link of that node in one direction only")
    yield Found(_if_over(flow.context, found, hop), hop, hop.receiver)


def _is_further_client(flow: CallFlow, public_id: str, cause: Exchange) -> bool:
    """Whether the server passed the message on to some client, and this is not one that asked to migrate."""
    is_told = any(
        one.to_client and one.due == cause.frame and one.message.METHOD == "MESSAGE" for one in flow.routes
    )
    return is_told and not any(
        one.message.IS_HELD and one.message.public_id == public_id for one in flow.routes
    )


def _never_told(flow: CallFlow, lack: Lack, is_repeated: bool) -> Found:
    """A response is a single frame. Only a client that goes on repeating its request shows that none was lost."""
    hop = lack.cause.hops[-1]
    found = _if_over(flow.context, never_sent(lack.owed), hop)
    if not is_repeated:
        found = softened(found, "warning", "the capture may have lost that one frame")
    return Found(found, hop, hop.receiver)


def _if_over(context: Context, found: Difference, hop: Exchange) -> Difference:
    if context.is_over(hop):
        return found
    if context.seems_over(hop):
        return softened(
            found, "warning", "by another clock, the capture may not cover the time that it had to come in"
        )
    return softened(found, "note", "the capture does not go on for long enough to be sure")


def never_answered(context: Context, request: Message) -> Difference:
    text = f"never answered this {request.label}, which may not have arrived (RFC 3261 8.2.6)"
    found = Difference(Finding("warning", "no-answer", "RFC 3261 8.2.6", text), text)
    return found if context.shows_answers else softened(found, "note", "the capture shows no answer at all")
