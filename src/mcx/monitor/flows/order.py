"""Looks for the order in which a user's events happened, where their links may have been stamped by different clocks.

The frames of one link are in order. The links may be interleaved in any way, and the best way is the one that leaves
the fewest effects without a cause. Among those, it goes against the fewest orders that are likely but not certain,
such as that of one client's requests to two servers. Among those, the likeliest keeps each link's own intervals, and
the most lenient has the fewest errors.
"""

import heapq
from collections import defaultdict
from collections.abc import Hashable, Iterator
from copy import copy
from itertools import count, pairwise
from typing import NamedTuple

from mcx.monitor.flows.check import FlowCheck
from mcx.monitor.flows.flow import CallFlow, Event, Found, Step
from mcx.monitor.hops.exchanges import Exchange

#: The search gives up past this many links, or after so many steps and so many more for each event.
_MOST_LINKS, _STEPS, _STEPS_FOR_EACH = 12, 1500, 10


class Cost(NamedTuple):
    unexplained: int
    unlikely: int
    errors: int


class Ordering(NamedTuple):
    cost: Cost
    events: tuple[Event, ...]
    found: list[Found]


class _Partial(NamedTuple):
    check: FlowCheck
    #: How many events of each link have happened.
    heads: tuple[int, ...]
    #: The time of the last event, and by how much each link's clock must be behind for its events to have come so late.
    now: float
    lags: tuple[float, ...]
    events: tuple[Event, ...] = ()
    #: How many arrivals came before their request was sent, and how many events before one that is likely to precede.
    early: int = 0
    unlikely: int = 0

    def cost(self, is_lenient: bool) -> Cost:
        errors = sum(one.difference.severity == "error" for one in self.check.found) if is_lenient else 0
        return Cost(len(self.check.unexplained) + self.early, self.unlikely, errors)


class Orders:
    def __init__(self, flow: CallFlow, start: FlowCheck) -> None:
        """`start` has taken no event yet."""
        self._events = flow.events(flow.routes)
        # Where a response precedes its request, even the two directions of a link have different clocks.
        split = {_ends(hop) for hop, _ in flow.user.hops if hop.ended < hop.frame}
        by_link: dict[Hashable, list[Event]] = defaultdict(list)
        for event in self._events:
            by_link[_clock_of(event, split)].append(event)
        self._links = list(by_link.values())
        self._places = {
            event: (link, at) for link, some in enumerate(self._links) for at, event in enumerate(some)
        }
        self._causes, self._likely = dict(_certain_pairs(self._events)), defaultdict(list)
        for later, earlier in _likely_pairs(self._events):
            self._likely[later].append(earlier)
        start.begin(flow.routes)
        self._start = _Partial(start, (0,) * len(self._links), 0, (0,) * len(self._links))
        #: Whether `best` has tried every order.
        self.is_complete = len(self._links) <= _MOST_LINKS

    def as_stamped(self, is_lenient: bool = False) -> Ordering:
        partial = self._start._replace(check=copy(self._start.check))
        for event in self._events:
            partial = self._advanced(partial, event)
        return self._finished(partial, is_lenient)

    def best(self, known: Ordering, is_lenient: bool = False) -> Ordering:
        """A best-first search for an order that is better than the known one."""
        queue: list[tuple[Cost, int, float, float, int, _Partial, Event]] = []
        seen: dict[Hashable, Cost] = {}
        numbers = count()

        def expand(partial: _Partial, cost: Cost) -> None:
            for link, head, lag in zip(self._links, partial.heads, partial.lags, strict=True):
                for event in link[head : head + 1]:
                    rank = cost, -len(partial.events), event.time + lag, event.frame, next(numbers)
                    heapq.heappush(queue, (*rank, partial, event))

        if self.is_complete and len(self._links) > 1:
            expand(self._start, self._start.cost(is_lenient))
        for _ in range(_STEPS + _STEPS_FOR_EACH * len(self._events)):
            if not queue or queue[0][0] >= known.cost:
                return known
            *_, before, event = heapq.heappop(queue)
            partial = self._advanced(before._replace(check=copy(before.check)), event)
            trackers = partial.check.known.trackers
            state = partial.heads, frozenset((name, one.hypotheses) for name, one in trackers.items())
            if len(partial.events) == len(self._events):
                known = min(known, self._finished(partial, is_lenient), key=lambda one: one.cost)
            elif (cost := partial.cost(is_lenient)) < seen.get(state, known.cost):
                seen[state] = cost
                expand(partial, cost)
        self.is_complete = False
        return known

    def _advanced(self, partial: _Partial, event: Event) -> _Partial:
        def is_to_come(other: Event) -> bool:
            link, at = self._places[other]
            return partial.heads[link] <= at

        partial.check.take(event)
        link, at = self._places[event]
        now = max(partial.now, event.time + partial.lags[link])
        return _Partial(
            partial.check,
            (*partial.heads[:link], at + 1, *partial.heads[link + 1 :]),
            now,
            (*partial.lags[:link], now - event.time, *partial.lags[link + 1 :]),
            (*partial.events, event),
            partial.early + (event in self._causes and is_to_come(self._causes[event])),
            partial.unlikely + any(map(is_to_come, self._likely.get(event, ()))),
        )

    def _finished(self, partial: _Partial, is_lenient: bool) -> Ordering:
        partial.check.end()
        return Ordering(partial.cost(is_lenient), partial.events, partial.check.found)


def _ends(hop: Exchange) -> frozenset[str]:
    return frozenset((hop.sender, hop.receiver))


def _clock_of(event: Event, split: set[frozenset[str]]) -> Hashable:
    hop = event.hop
    if event.step is Step.LOSES:
        return event.step
    if not hop.destination:
        # A log that gives no addresses is one node's.
        return None
    if _ends(hop) not in split:
        return _ends(hop)
    is_answer = event.step in (Step.HEARS, Step.ANSWERS)
    return (hop.receiver, hop.sender) if is_answer else (hop.sender, hop.receiver)


def _certain_pairs(events: list[Event]) -> Iterator[tuple[Event, Event]]:
    """Each event of a route, with the one that must come before it."""
    of = {(event.route, event.step): event for event in events}
    for event in events:
        earlier = Step.TAKES if event.step is Step.ANSWERS else Step.SENDS
        if event.step not in (Step.SENDS, Step.LOSES) and (event.route, earlier) in of:
            yield event, of[event.route, earlier]


def _likely_pairs(events: list[Event]) -> Iterator[tuple[Event, Event]]:
    """One clock is likely to have stamped all that a client does, and an answer to rest on the verdict before it."""
    by_client: dict[str, list[tuple[float, Event]]] = defaultdict(list)
    verdicts: dict[str | None, Event] = {}
    for event in events:
        route, first = event.route, event.route.hops[0]
        client = getattr(route.message, "client_id", None)
        if event.step is Step.TAKES and route.message.verdict is not None:
            verdicts[route.user_id] = event
        elif event.step is Step.TAKES and client:
            by_client[client].append((first.frame, event))
        elif event.step is Step.ANSWERS:
            if route.user_id in verdicts:
                yield event, verdicts.pop(route.user_id)
            if client and first.response and not route.is_third_party:
                by_client[client].append((max(first.frame, first.ended), event))
    for own in by_client.values():
        for (_, earlier), (_, later) in pairwise(sorted(own, key=lambda pair: pair[0])):
            yield later, earlier
