"""Judges the call flows that are under way when the capture ends. If they are many, a second core takes half.

One call flow bears on the next only through what it shows of the nodes' roles. Those are all noted first, so
the second process finds just what the first would have found.
"""

from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple

from mcx.monitor.context import Context
from mcx.monitor.flows.flow import CallFlow
from mcx.monitor.flows.verdict import judge
from mcx.monitor.hops.workers import in_background
from mcx.monitor.users import User

#: Fewer users are not worth a second process.
_MANY = 600


class _Judged(NamedTuple):
    #: For each user: the states, and the arguments of each call of `Results.add`, with only whether it names the user.
    users: list[tuple[dict[str, Any], list[tuple[Any, ...]]]]
    transitions: Counter[str]
    possible_transitions: Counter[str]
    #: By node.
    roles: dict[str, set[str]]


def judge_last(users: list[User], context: Context, cores: int) -> Iterator[User]:
    """Gives each user once their call flow has been judged. With several `cores`, nothing is marked on charts."""
    flows = [CallFlow(user, context) for user in users]
    own = len(flows) // 2 if cores > 1 and len(flows) >= _MANY else len(flows)
    first, rest = flows[:own], flows[own:]
    with ExitStack() as stack:
        waiting = in_background(stack, partial(_judge_apart, rest, context)) if rest else None
        yield from map(_judged, first)
        judged = waiting() if waiting else None
    yield from _adopt(judged, users[own:], context) if judged else map(_judged, rest)


def _judged(flow: CallFlow) -> User:
    judge(flow)
    return flow.user


def _judge_apart(flows: list[CallFlow], context: Context) -> _Judged:
    results, calls, users = context.results, list[tuple[Any, ...]](), []
    results.transitions, results.possible_transitions = Counter(), Counter()
    context.report = lambda finding, node, user, *others: calls.append((finding, node, bool(user), *others))
    for user in map(_judged, flows):
        users.append((user.summary.states, calls.copy()))
        calls.clear()
    roles = {name: node.roles for name, node in results.nodes.items()}
    return _Judged(users, results.transitions, results.possible_transitions, roles)


def _adopt(judged: _Judged, users: list[User], context: Context) -> Iterator[User]:
    results = context.results
    results.transitions += judged.transitions
    results.possible_transitions += judged.possible_transitions
    for name, roles in judged.roles.items():
        results.nodes[name].roles |= roles
    for user, (states, calls) in zip(users, judged.users, strict=True):
        user.summary.states = states
        for finding, sender, is_users, *others in calls:
            results.add(finding, sender, user.summary if is_users else None, *others)
        yield user
