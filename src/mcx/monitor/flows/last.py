"""Judges the call flows that are under way when the capture ends. If they are many, a second core takes half.

One call flow bears on the next only through what it shows of the nodes' roles. So the second process first notes
those of the first half, and then finds just what the first process would have found.
"""

from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple

from mcx.monitor.context import Context
from mcx.monitor.flows.flow import CallFlow
from mcx.monitor.flows.verdict import judge_user
from mcx.monitor.hops.workers import in_background
from mcx.monitor.users import User

#: Fewer users are not worth a second process.
_MANY = 600
#: The first process's share. It is the larger, since the second has the roles to note and its results to send.
_SHARE = 0.56


class _Judged(NamedTuple):
    #: For each user: the states, and the arguments of each call of `Results.add`, with only whether it names the user.
    users: list[tuple[dict[str, Any], list[tuple[Any, ...]]]]
    transitions: Counter[str]
    possible_transitions: Counter[str]
    #: Each node's roles, and whether it was addressed as a client.
    nodes: dict[str, tuple[set[str], bool]]


def judge_last(users: list[User], context: Context, cores: int) -> Iterator[User]:
    """Gives each user once their call flow has been judged. With several `cores`, nothing is marked on charts."""
    own = int(len(users) * _SHARE) if cores > 1 and len(users) >= _MANY else len(users)
    first, rest = users[:own], users[own:]
    with ExitStack() as stack:
        waiting = in_background(stack, partial(_judge_apart, first, rest, context)) if rest else None
        yield from _judge_here(first, context)
        judged = waiting() if waiting else None
    yield from _adopt(judged, rest, context) if judged else _judge_here(rest, context)


def _judge_here(users: list[User], context: Context) -> Iterator[User]:
    for user in users:
        judge_user(user, context)
        yield user


def _judge_apart(first: list[User], rest: list[User], context: Context) -> _Judged:
    for user in first:
        for route in CallFlow(user, context).routes:
            context.note_roles(route)
    results, calls, users = context.results, list[tuple[Any, ...]](), []
    results.transitions, results.possible_transitions = Counter(), Counter()
    context.report = lambda finding, node, user, *others: calls.append((finding, node, bool(user), *others))
    for user in _judge_here(rest, context):
        users.append((user.summary.states, calls.copy()))
        calls.clear()
    nodes = {name: (node.roles, node.is_addressed_as_client) for name, node in results.nodes.items()}
    return _Judged(users, results.transitions, results.possible_transitions, nodes)


def _adopt(judged: _Judged, users: list[User], context: Context) -> Iterator[User]:
    results = context.results
    results.transitions += judged.transitions
    results.possible_transitions += judged.possible_transitions
    for name, (roles, is_addressed) in judged.nodes.items():
        node = results.node(name)
        node.roles |= roles
        node.is_addressed_as_client |= is_addressed
    for user, (states, calls) in zip(users, judged.users, strict=True):
        user.summary.states = states
        for finding, sender, is_users, *others in calls:
            results.add(finding, sender, user.summary if is_users else None, *others)
        yield user
