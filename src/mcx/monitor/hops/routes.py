"""Follows one request across the hops that a capture shows of it. Timestamps decide only where nothing else can."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import cache
from operator import attrgetter
from typing import Any

from msgspec import Struct

from mcx.catalog.services import ServiceName
from mcx.messages.base import Answer, Crossing, Notification, Request
from mcx.monitor.hops.exchanges import Exchange
from mcx.monitor.hops.observations import Content

#: Among how many earlier routes with its content a route's upstream part is looked for.
_LOOK_BACK = 24
#: What a gateway, a border controller or a SIP core may change in a request that it sends on.
_REWRITTEN = frozenset(
    "extras contact expires dialog csk third_party resource_share registration_token others_remain".split()  # noqa: SIM905
)


class Route(Struct, eq=False):
    service: ServiceName | None
    #: As its last hop has it. It is a `Request` of any procedure.
    message: Any
    #: The ID that a server files it under, if it names one.
    user_id: str | None
    hops: list[Exchange]
    #: A server sends it to a client. A deauthorisation that is passed on so has the content of the one that came.
    to_client: bool = False
    #: A node made it out of another with other content, which has been reported. So what it causes is not judged.
    is_altered: bool = False
    #: A node sent it on with other content, so it never reached a server as it is.
    is_diverted: bool = False
    #: The frame in which the request arrived that called for this one, if the capture shows it.
    due: int | None = None
    #: The transitions that its arrival fired for certain, and those that it may have fired too.
    fired: tuple[str, ...] = ()
    possible: tuple[str, ...] = ()
    #: That of the last hop, which is the nearest to whoever decided.
    answer: Answer | None = None
    is_between_servers: bool = False

    @property
    def is_answer_lost(self) -> bool:
        """For a last hop with no answer: whether a relay has passed one back, so that the capture must have lost it."""
        is_relayed = not self.is_third_party and any(hop.is_accepted for hop in self.hops[:-1])
        return is_relayed and not self.hops[-1].is_repeated

    @property
    def is_unanswered_refusal(self) -> bool:
        """It is taken to have arrived: whether it did or not, its receiver has no leave to serve the user."""
        return self.message.verdict is False and not self.hops[-1].response

    @property
    def is_third_party(self) -> bool:
        return getattr(self.message, "third_party", False)


Hop = tuple[Exchange, Content]
_Pairs = Iterator[tuple[Route, Route]]


def routes(hops: Iterable[Hop], is_for_client: Callable[[Exchange, Crossing], bool]) -> list[Route]:
    """`hops` are in the order of their frames, and so are the routes, by their earliest hops."""
    found = _by_call_id(hops)
    alike: dict[object, list[Route]] = defaultdict(list)
    for route in found:
        message = route.message
        route.to_client = (
            message.REACHES_CLIENT and is_for_client(route.hops[0], message)
            if isinstance(message, Crossing)
            else isinstance(message, Notification)
        )
        alike[route.service, route.to_client, type(message), _content(message)].append(route)
    for same in alike.values():
        if len(same) > 1:
            _join(same, _adjacent(same))
            if len(rest := [route for route in same if route.hops]) > 1:
                _join(rest, _nested(rest))
    found = [route for route in found if route.hops]
    for route in found:
        route.answer = route.hops[-1].answer(route.service)
        route.is_between_servers = isinstance(route.message, Crossing) and not route.to_client
    return found


def _by_call_id(hops: Iterable[Hop]) -> list[Route]:
    """A proxy keeps the Call-ID and the CSeq, and adds a Via."""
    found: list[Route] = []
    latest: dict[object, Route] = {}
    for hop, (service, message, user_id) in hops:
        route = latest.get(key := (hop.request.call, service, type(message)))
        if route is None or len(route.hops) > _LOOK_BACK or _place(hop) in map(_place, route.hops):
            found.append(route := Route(service, message, user_id, [hop]))
            latest[key] = route
            continue
        route.hops.append(hop)
        receivers = {known.receiver for known in route.hops}
        route.hops.sort(key=lambda known: (known.request.vias, known.sender in receivers))
        if route.hops[-1] is hop:
            route.message = message
    return found


def _place(hop: Exchange) -> tuple[str, str, int]:
    return hop.sender, hop.receiver, hop.request.vias


def _content(message: Request) -> object:
    """What stays the same when a B2BUA sends a request on under its own Call-ID."""
    return _content_of(type(message))(message)


@cache
def _content_of(kind: type[Request]) -> Callable[[Request], object]:
    names = [name for name in kind.__struct_fields__ if name not in _REWRITTEN]
    # The edge of the network may assert another identity than the client chose, and a gateway asserts its own.
    if "token" in names or issubclass(kind, Crossing):
        names = [name for name in names if name != "public_id"]
    return attrgetter("event", *names)


def _adjacent(same: list[Route]) -> _Pairs:
    """Each route that ends at a node, with the one by which that node sends it on."""
    ending, starting = defaultdict[str, list[Route]](list), defaultdict[str, list[Route]](list)
    for route in same:
        ending[route.hops[-1].receiver].append(route)
        starting[route.hops[0].sender].append(route)
    for node, onward in starting.items():
        taken = ending.get(node, [])
        # With none missing, the nth to come is the nth to go, whatever the two links' clocks say.
        pairs = zip(taken, onward, strict=True) if len(taken) == len(onward) else _by_time(taken, onward)
        for earlier, later in pairs:
            if _is_readdressed(earlier, later):
                later.to_client = True
            else:
                yield earlier, later


def _by_time(taken: list[Route], onward: list[Route]) -> _Pairs:
    """Each goes with the oldest that still waits for its answer, or else with the latest before it."""
    waiting, coming = list[Route](), taken[::-1]
    for later in onward:
        frame = later.hops[0].frame
        while coming and coming[-1].hops[-1].frame <= frame:
            waiting = [*waiting[-_LOOK_BACK:], coming.pop()]
        if waiting:
            earlier = next((one for one in waiting if one.hops[-1].ended > frame), waiting[-1])
            waiting.remove(earlier)
            yield earlier, later


def _nested(same: list[Route]) -> _Pairs:
    """A node may send on from another address, or the capture may lack a link. Then one still waits for its answer."""
    #: Each with all the hops so far of the request that it carries.
    waiting: list[tuple[Route, list[Exchange]]] = []
    for later in same:
        hop, path = later.hops[0], later.hops
        for earlier, before in waiting:
            is_open = earlier.hops[-1].frame <= hop.frame < earlier.hops[-1].ended
            # A SIP core has answered the client before it writes to the server.
            is_wrapped = later.is_third_party and not earlier.is_third_party
            if (is_open or is_wrapped) and all(_is_apart(known, hop) for known in before):
                waiting.remove((earlier, before))
                path = before[-_LOOK_BACK:] + path
                yield earlier, later
                break
        waiting = [(later, path), *waiting[:_LOOK_BACK]]


def _is_apart(one: Exchange, other: Exchange) -> bool:
    return one.sender != other.sender and (one.receiver != other.receiver or not one.destination)


def _is_readdressed(earlier: Route, later: Route) -> bool:
    """The node took the notification as its own, and then wrote to someone else."""
    before, hop = earlier.hops[-1], later.hops[0]
    may_reach_client = getattr(earlier.message, "REACHES_CLIENT", False) and not earlier.to_client
    return may_reach_client and before.ended < hop.frame and before.request.uri != hop.request.uri


def _join(same: list[Route], pairs: _Pairs) -> None:
    """Gives each route the hops of those that follow it, which are left with none."""
    following = dict(pairs)
    continuing = set(following.values())
    for route in same:
        later = None if route in continuing else following.get(route)
        while later:
            route.hops += later.hops
            route.message, later.hops, later = later.message, [], following.get(later)


def altered(found: list[Route]) -> _Pairs:
    """Pairs in which a node took a request between servers, and sent on one of the same kind with other content."""
    taken: dict[object, list[Route]] = defaultdict(list)
    for route in found:
        if route.is_between_servers and route.hops[-1].response:
            taken[route.hops[-1].receiver, type(route.message)].append(route)
    for later in found:
        hop = later.hops[0]
        candidates = taken.get((hop.sender, type(later.message)), []) if later.is_between_servers else []
        for earlier in candidates:
            last = earlier.hops[-1]
            has_same_ids = set(earlier.message.ends()) == set(later.message.ends())
            is_relayed = last.frame < hop.frame < last.ended and (last.is_accepted or has_same_ids)
            is_only_one = len(candidates) == 1 and has_same_ids and last.is_accepted
            if (
                hop.receiver != last.sender
                and (is_relayed or is_only_one)
                and earlier.message != later.message
            ):
                candidates.remove(earlier)
                yield earlier, later
                break
