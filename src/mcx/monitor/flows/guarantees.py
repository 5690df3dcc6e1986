"""Holds servers and clients to the guarantees, as far as those hold of a history that may lack events."""

from msgspec.structs import replace

from mcx.identity import Identity
from mcx.judge.differences import Difference, softened
from mcx.messages.base import Answer, Crossing, WithToken
from mcx.model.records import Place
from mcx.monitor.flows.flow import CallFlow
from mcx.monitor.hops.exchanges import Exchange
from mcx.monitor.hops.routes import Route
from mcx.monitor.records.tracker import Tracker
from mcx.outcomes.guarantee import Breach, Facts
from mcx.outcomes.seen import Got, Replied, Seen, Sent, Waited
from mcx.outcomes.watch import Watch
from mcx.outcomes.wording import finding_of

#: A server's timers may run this many seconds late.
_SLACK = 2


def on_taking(flow: CallFlow, tracker: Tracker, route: Route, answer: Answer | None) -> list[Difference]:
    """`answer` is the server's own, if it gave that at once."""
    hop, lab = route.hops[-1], flow.context.lab_answers
    if isinstance(route.message, Crossing) and not (hop.is_accepted or route.is_unanswered_refusal):
        # The server may have heeded it or not.
        tracker.watch = None
        return []
    got = Got(route.message, hop.sender, lab.flaw(flow.service, route) if lab else "")
    return _see(flow, tracker, route, (got, Replied(got, answer)) if answer else (got,))


def on_sending(flow: CallFlow, tracker: Tracker, route: Route) -> list[Difference]:
    if not route.to_client:
        return _see(flow, tracker, route, (Sent(route.message, route.hops[0].receiver),))
    addressee = flow.user.strangers.get(route.hops[0])
    return _see(flow, tracker, route, (Sent(route.message, "client", addressee),))


def judge_clients(flow: CallFlow) -> None:
    """Only a lab can tell whose token a client shows, and to which system."""
    context, lab = flow.context, flow.context.lab_answers
    for route in flow.routes if lab else ():
        receiver = route.hops[-1].receiver
        if lab and isinstance(route.message, WithToken) and receiver in context.endpoints:
            facts = lab.facts("client", flow.service, flow.user.summary.ids[0])
            _, breach = Watch.of(context.guarantees, facts).see(Sent(route.message, receiver))
            if breach:
                flow.report(_difference(flow, breach), route.hops[0])


def judge_alone(flow: CallFlow, route: Route, answer: Answer | None) -> None:
    """One request, as its sender and as its receiver are seen to treat it, with nothing before it."""
    message, lab = route.message, flow.context.lab_answers
    if not lab:
        return

    def see(user_id: str, seen: Seen, hop: Exchange) -> None:
        _, breach = Watch.of(flow.context.guarantees, lab.facts("server", flow.service, user_id)).see(seen)
        if breach:
            flow.report(_difference(flow, breach), hop, by_answer=isinstance(seen, Replied))

    if route.to_client:
        see(flow.user.subscriber(message.dialog)[0], Sent(message, "client"), route.hops[0])
    elif isinstance(message, Crossing):
        see(message.ends()[0], Sent(message, route.hops[0].receiver), route.hops[0])
    if answer and route.user_id:
        see(route.user_id, Replied(Got(message, route.hops[-1].sender), answer), route.hops[-1])


def _see(flow: CallFlow, tracker: Tracker, route: Route, events: tuple[Seen, ...]) -> list[Difference]:
    watching, time = tracker.watch, route.hops[-1].time
    if watching is None:
        lab, user_id = flow.context.lab_answers, Identity(tracker.user_id)
        facts = Facts(Place("server", "", flow.service), user_id, may_be_visitor=tracker.setting.is_visitor)
        facts = lab.facts("server", flow.service, user_id) if lab else facts
        watching, tracker.is_timed = Watch.of(flow.context.guarantees, facts), False
    elif time is not None and tracker.watched_at is not None and time - tracker.watched_at > _SLACK:
        before, (watching, _) = watching, watching.see(Waited(time - tracker.watched_at - _SLACK))
        tracker.is_timed |= watching.memories != before.memories
    found = []
    for event in events:
        watching, breach = watching.see(event)
        if breach:
            found.append(_difference(flow, breach))
    tracker.watch, tracker.watched_at = watching, time
    why = "it rests on the capture's clock, which may have been set"
    return [softened(one, "warning", why) for one in found] if tracker.is_timed else found


def _difference(flow: CallFlow, breach: Breach) -> Difference:
    finding = finding_of(breach, "", flow.service)
    cause = f"{breach.guarantee}/{breach.says}"
    return Difference(replace(finding, message=finding.message.lstrip()), cause, upsets=True)
