"""Judges all that is held of one user, and reports what holds however the capture's holes are filled.

The events are first taken in the order of their frames. If that shows an error, or an effect before its cause, other
orders are tried. Last, each finding is weighed against the frames that the capture is known to have lost.
"""

from collections.abc import Iterable
from copy import copy

from mcx.judge.differences import Difference, softened
from mcx.messages.finding import Finding
from mcx.monitor.flows import guarantees
from mcx.monitor.flows.check import FlowCheck
from mcx.monitor.flows.dialogs import judge_dialogs
from mcx.monitor.flows.flow import CallFlow, Found, Step
from mcx.monitor.flows.gateways import judge_relays
from mcx.monitor.flows.holes import Holes
from mcx.monitor.flows.order import Orders
from mcx.monitor.flows.singly import judge_singly
from mcx.monitor.hops.exchanges import Exchange
from mcx.monitor.records.knowledge import Knowledge
from mcx.monitor.records.tracker import FORMER_TAG

_CLOCKS = (
    "an effect is captured before its cause or long after it, so two links' clocks differ or a clock was set; "
    "the messages were judged in the order of cause and effect"
)
_OTHER_ORDER = "it would be none if the clocks of the capture's links differ"
_UNTRIED = "not every order of the user's links could be tried, and their clocks may differ"
#: The faults that another link's events can explain, beside those that upset a request.
_BY_HISTORY = ("missing-message", "wrong-multiple-devices", "wrong-state")


def judge(flow: CallFlow) -> None:
    user = flow.user
    judge_relays(flow)
    judge_singly(flow)
    judge_dialogs(flow)
    guarantees.judge_clients(flow)
    check = FlowCheck(flow, copy(user.known))
    for routes in flow.episodes():
        check.run(routes, flow.events(routes))
    if _errors(check.found) or (not user.is_cut and _may_be_out_of_order(flow, check)):
        check = _reconsidered(flow, check, user.known)
    _report(flow, check)
    user.known = check.known


def _errors(found: Iterable[Found]) -> set[str]:
    return {one.difference.cause for one in found if one.difference.severity == "error"}


def _may_be_out_of_order(flow: CallFlow, check: FlowCheck) -> bool:
    """An effect with no cause may get one from another link of its node, or from before a pause."""
    if _inverted(flow):
        return True
    for event in check.unexplained:
        hop, node, is_sent = event.hop, event.node, event.step is Step.SENDS
        peer = hop.receiver if node == hop.sender else hop.sender
        for other, _ in flow.user.hops:
            is_later = other.frame > hop.frame
            if other.receiver == node and (other.sender != peer if is_later else is_sent):
                return True
    return False


def _inverted(flow: CallFlow) -> list[Exchange]:
    """The hops that are captured before the one that leads to them, or after their own answer."""
    return [
        hop
        for route in flow.routes
        for hop in route.hops
        if hop.frame < route.hops[0].frame or hop.ended < hop.frame
    ]


def _reconsidered(flow: CallFlow, stamped: FlowCheck, known: Knowledge) -> FlowCheck:
    """The check in the likeliest order. An error stands only if the order of the frames and the best both have it."""
    known = copy(known)
    known.migrants |= {route.message.client_id for route in flow.routes if route.message.IS_HELD}
    orders = Orders(flow, FlowCheck(flow, copy(known)))
    unpaused = orders.as_stamped()
    best = orders.best(unpaused)
    other = FlowCheck(flow, known).run(flow.routes, best.events, has_patterns=False)
    chosen, firm, out_of_place = stamped, _errors(stamped.found), _inverted(flow)
    if len(other.unexplained) < len(stamped.unexplained) or best.cost.unexplained < unpaused.cost.unexplained:
        moved = [event for event in stamped.unexplained if event not in other.unexplained]
        out_of_place += [event.hop for event in moved]
        chosen = other
        # A node none of whose own events had to move may have been stamped by one clock, so its faults are kept.
        skewed = {event.node for event in moved}
        kept = [one for one in unpaused.found if one.node not in skewed and one.difference.severity != "note"]
        causes = {one.difference.cause for one in kept}
        chosen.found = kept + [one for one in other.found if one.difference.cause not in causes]
    if firm:
        stamped_again = orders.as_stamped(is_lenient=True)
        lenient = orders.best(stamped_again, is_lenient=True)
        firm &= firm if lenient is stamped_again else _errors(lenient.found)
    for at, one in enumerate(chosen.found):
        difference = one.difference
        if difference.cause not in firm:
            difference = softened(difference, "warning", _OTHER_ORDER)
        elif not orders.is_complete and _hangs_on_other_links(difference):
            difference = softened(difference, "warning", _UNTRIED)
        chosen.found[at] = one._replace(difference=difference)
    remark = Difference(Finding("note", "clock-skew", "", _CLOCKS), "clock-skew")
    chosen.certain += [Found(remark, hop, None) for hop in out_of_place[:1]]
    return chosen


def _hangs_on_other_links(found: Difference) -> bool:
    return found.finding.rule in _BY_HISTORY or (found.upsets and found.cause != FORMER_TAG)


def _report(flow: CallFlow, check: FlowCheck) -> None:
    context, results, user = flow.context, flow.context.results, flow.user
    weighed = map(Holes(flow).weigh, check.found) if check.found else ()
    for difference, hop, node, by_answer in (*check.certain, *weighed):
        if node is None and difference.severity == "note":
            context.remark(difference, hop.frame)
        else:
            context.find(user, difference, hop, node, by_answer)
    for (route, is_answer), step in check.steps:
        hop = route.hops[0 if is_answer else -1]
        node = hop.sender if is_answer else hop.receiver
        for name in step.names:
            results.transitions[name] += 1
        for name in step.possible:
            results.possible_transitions[name] += 1
        if not is_answer and (hop.is_accepted or step.names):
            results.nodes[node].roles.update(map(context.role_of, step.machines))
        context.mark(node, hop, step.fired, is_answer)
    for user_id, states in check.states.items():
        user.summary.states.setdefault(user_id, {}).update(states)
