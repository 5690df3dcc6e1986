"""One user's requests, each followed over its hops, and the events that they are at the servers."""

from collections import defaultdict
from enum import Enum, auto
from functools import cached_property
from operator import attrgetter
from typing import NamedTuple

from msgspec import Struct

from mcx.judge.differences import Difference
from mcx.messages.base import Crossing
from mcx.monitor.context import QUIET, Context
from mcx.monitor.hops.exchanges import Exchange
from mcx.monitor.hops.routes import Route, routes
from mcx.monitor.users import User


class Step(Enum):
    #: A server sends a request, and gets its answer.
    SENDS = auto()
    HEARS = auto()
    #: A request reaches a server. If the server holds it, its answer is an event apart.
    TAKES = auto()
    ANSWERS = auto()
    #: The bindings of a public identity may end, for a reason that is none of this user's requests.
    LOSES = auto()


class Event(Struct, frozen=True):
    frame: float
    step: Step
    route: Route
    #: The hop that shows it.
    hop: Exchange
    public_id: str = ""

    @property
    def time(self) -> float:
        return (self.hop.answer_time if self.step in (Step.HEARS, Step.ANSWERS) else self.hop.time) or 0

    @property
    def node(self) -> str:
        return self.hop.sender if self.step in (Step.SENDS, Step.HEARS) else self.hop.receiver


class Found(NamedTuple):
    difference: Difference
    #: The finding stands at this hop's answer, or else at its request.
    hop: Exchange
    #: The one at fault, if one is.
    node: str | None
    by_answer: bool = False


class CallFlow:
    def __init__(self, user: User, context: Context) -> None:
        self.user, self.context = user, context
        self.service = user.summary.service or "mcptt"
        user.hops.sort(key=lambda hop: hop[0].frame)
        self.all_routes = routes(user.hops, self._is_for_client)
        for route in self.all_routes:
            context.note_roles(route)
        #: Those that the records follow, and those that are judged each by itself.
        self.routes = [one for one in self.all_routes if type(one.message) not in context.singly]
        self.single_routes = [one for one in self.all_routes if type(one.message) in context.singly]
        #: The nodes that have sent on a request of this user's.
        self.relays = {hop.receiver for route in self.routes for hop in route.hops[:-1]}
        #: The routes that reached a node while another was open there, so that their order is unknown.
        self.overlapping = _overlapping(self.routes)

    def report(self, found: Difference, hop: Exchange, by_answer: bool = False) -> None:
        """A finding that no hole and no other order can undo, against the sender of a request or of its answer."""
        self.context.find(self.user, found, hop, hop.receiver if by_answer else hop.sender, by_answer)

    def episodes(self) -> list[list[Route]]:
        """The routes, split where the user is quiet for so long that every transaction has ended."""
        times = [hop.time or 0 for hop, _ in self.user.hops]
        if max(times) - min(times) <= QUIET:
            return [self.routes]
        parts, busy_until = list[list[Route]](), 0.0
        for route in self.routes:
            times = [time for hop in route.hops for time in (hop.time, hop.answer_time) if time is not None]
            if not parts or (times and min(times) > busy_until + QUIET):
                parts.append([])
            parts[-1].append(route)
            busy_until = max([busy_until, *times])
        return parts

    def events(self, routes: list[Route]) -> list[Event]:
        """Those of some of the routes, in the order of their frames."""
        found = []
        for route in routes:
            first, last = route.hops[0], route.hops[-1]
            for hop in route.hops if self.user.lapses else ():
                found += [
                    Event(frame, Step.LOSES, route, hop, name)
                    for frame, name in self.user.lapses.get(hop, ())
                ]
            if route.to_client or isinstance(route.message, Crossing):
                found.append(Event(first.frame, Step.SENDS, route, first))
            if not route.to_client:
                found.append(Event(last.frame, Step.TAKES, route, last))
            # A response comes after its request, whatever the clocks say.
            if (route.to_client or isinstance(route.message, Crossing)) and first.response:
                found.append(Event(max(first.frame, first.ended), Step.HEARS, route, first))
            elif route.message.IS_HELD and last.response:
                found.append(Event(max(last.frame, last.ended), Step.ANSWERS, route, last))
        return sorted(found, key=attrgetter("frame"))

    def _is_for_client(self, hop: Exchange, message: Crossing) -> bool:
        addressed = {hop.request.uri, hop.request.recipient}
        if not addressed.isdisjoint(self.user.public_ids) or message.owner() in addressed:
            return True
        # However it is addressed, it goes back over the link that the visitor's own requests came by.
        return (hop.receiver, hop.sender, message.owner()) in self._client_links

    @cached_property
    def _client_links(self) -> set[tuple[str, str, str | None]]:
        hops = self.user.hops
        return {(hop.sender, hop.receiver, name) for hop, (_, one, name) in hops if hasattr(one, "public_id")}


def _overlapping(routes: list[Route]) -> dict[Route, bool]:
    """Each with whether both it and the other are clients' requests."""
    found: dict[Route, bool] = {}
    #: By node, and by whether it is a client's: the request that is answered last, of those that have come.
    longest: dict[str, dict[bool, Route]] = defaultdict(dict)
    answered = (one for one in routes if one.hops[-1].response and not (one.to_client or one.message.IS_HELD))
    for route in sorted(answered, key=lambda one: one.hops[-1].frame):
        hop, is_clients = route.hops[-1], not route.is_between_servers
        open_here = longest[hop.receiver]
        for is_others_a_clients, other in open_here.items():
            if hop.frame < other.hops[-1].ended:
                for one in (route, other):
                    found[one] = found.get(one, False) or (is_clients and is_others_a_clients)
        if is_clients not in open_here or open_here[is_clients].hops[-1].ended < hop.ended:
            open_here[is_clients] = route
    return found
