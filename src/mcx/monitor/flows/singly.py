"""Judges the requests of a procedure that declares `Singly`: each by itself, with no record kept between them.

An answer must be one that the tables give in some record that the request may have met. The guarantees see each
request, and its answer, with no memory of the others.
"""

from collections.abc import Iterator
from functools import partial

from mcx.identity import Identity
from mcx.judge.behaviours import Behaviour
from mcx.judge.differences import Difference, compare, gravity
from mcx.judge.unseen import Singly, Surroundings
from mcx.messages.base import Answer, Crossing
from mcx.model.events import Received
from mcx.model.inquiry import outcomes
from mcx.model.records import Place
from mcx.model.routing import neighbour
from mcx.monitor.flows import guarantees
from mcx.monitor.flows.absences import never_answered
from mcx.monitor.flows.answers import own_answer
from mcx.monitor.flows.flow import CallFlow
from mcx.monitor.hops.routes import Route
from mcx.monitor.records.aliases import plain_answer


def judge_singly(flow: CallFlow) -> None:
    context = flow.context
    for route in flow.single_routes:
        hop, answer = route.hops[-1], own_answer(context, route)
        guarantees.judge_alone(flow, route, answer)
        if not hop.response and context.is_over(hop) and not route.is_answer_lost:
            flow.report(never_answered(context, route.message), hop, by_answer=True)
        if answer and not (route.to_client or route.is_diverted):
            _judge_answer(flow, route, plain_answer(answer))


def _judge_answer(flow: CallFlow, route: Route, answer: Answer) -> None:
    context, hop = flow.context, route.hops[-1]
    fits = [
        (_differences(one, answer), one)
        for one in _behaviours(flow, route, context.singly[type(route.message)])
    ]
    for found in min((found for found, _ in fits), key=gravity, default=[]):
        flow.report(found, hop, by_answer=True)
    # What signals go on to fire hangs on the record, which is not known.
    fired = dict.fromkeys(one.step.fired("", flow.service)[0] for found, one in fits if not found)
    names = {f"{one.machine}/{one.id}": one for one in fired}
    is_certain = len(names) == 1
    for name, one in names.items():
        (context.results.transitions if is_certain else context.results.possible_transitions)[name] += 1
        context.results.nodes[hop.receiver].roles.add(context.role_of(one.machine))
    context.mark(hop.receiver, hop, tuple(names.values()) * is_certain, by_answer=False)


def _behaviours(flow: CallFlow, route: Route, singly: Singly) -> Iterator[Behaviour]:
    message, env = route.message, Surroundings(is_visitor=False)
    owner = Identity(route.user_id or flow.user.summary.ids[0])
    place = Place("server", env.system_of(owner), flow.service)
    sender = neighbour(place, "") if isinstance(message, Crossing) else "client"
    for record in singly.records(message, owner):
        allowed = partial(flow.context.whole_judge.behaviours, place, record, Received(message, sender, "t"))
        yield from (one for _, some in outcomes(allowed, env, singly.choices) for one in some)


def _differences(behaviour: Behaviour, answer: Answer) -> list[Difference]:
    due = (one for one in behaviour.expectations if isinstance(one.message, Answer))
    return [found for one in due for found in compare(one, answer)]
