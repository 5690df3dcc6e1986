"""The traces that lost frames leave in one user's traffic. A fault that such a frame could explain is no error."""

from bisect import bisect_left
from functools import cached_property

from mcx.judge.differences import Difference, softened
from mcx.messages.finding import Finding
from mcx.monitor.context import QUIET
from mcx.monitor.flows.flow import CallFlow, Found
from mcx.monitor.hops.exchanges import Exchange, Hosts
from mcx.monitor.hops.orphans import Orphan

#: It ends the cause of a finding on a message that a client was owed.
TO_CLIENT = "/to-client"
_LOST = (
    "the capture seems to have lost a frame: this is a response with no request, or a request that must have been "
    "answered; no error rests on what such a frame may have held"
)


def lost_frame() -> Difference:
    return Difference(Finding("note", "lost-frames", "", _LOST), "lost-frames")


def _hangs_on_a_binding(found: Difference) -> bool:
    return found.finding.rule == "wrong-multiple-devices" or found.cause.endswith(TO_CLIENT)


class Holes:
    def __init__(self, flow: CallFlow) -> None:
        self._flow, self._hops = flow, [hop for hop, _ in flow.user.hops]
        self._claimed: set[int] = set()
        self._orphans: dict[str, list[Orphan]] = {}

    def weigh(self, found: Found) -> Found:
        """A finding that hangs on the node's history is at most a warning, if that history has a hole."""
        difference, node = found.difference, found.node
        if node is None or difference.severity == "note":
            return found
        is_unread = self._flow.context.may_have_lost(found.hop, node)
        if is_unread:
            most = "note" if difference.finding.rule == "no-answer" else "warning"
            difference = softened(difference, most, "some traffic of that node could not be read")  # type: ignore[arg-type]
        elif self._orphans_of(node):
            difference = softened(
                difference, "warning", "the capture has lost a request to or from that node"
            )
        elif found.hop.frame >= self._flow.user.paused and _hangs_on_a_binding(difference):
            why = "a registration that the capture does not show may have run out"
            difference = softened(difference, "warning", why)
        elif node in self._maybe_untold:
            difference = softened(difference, "warning", "the capture does not show that the refusal arrived")
        return found._replace(difference=difference)

    def claim_request(self, user_id: str, method: str, cause: Exchange) -> bool:
        """Whether a response proves a request that the node sent after `cause`, and that nothing else accounts for."""
        node, host = cause.receiver, cause.destination and cause.destination[0]
        proving = [
            one.captured.frame
            for one in self._orphans_of(node)
            if one.response.method == method
            and one.captured.frame > cause.frame
            and (one.captured.destination and one.captured.destination[0]) == host
        ]
        if not proving:
            return False
        # A request that shows only from its second hop on accounts for the response to its first.
        headless = sum(
            route.is_between_servers and route.message.ends()[0] == user_id and route.hops[0].sender != node
            for route in self._flow.routes
            if route.hops[0].frame > cause.frame
        )
        spare = [frame for frame in proving[headless:] if frame not in self._claimed]
        self._claimed.update(spare[:1])
        return bool(spare)

    def is_one_way(self, node: str) -> bool:
        """Whether some neighbour has sent it requests, and the capture shows nothing at all coming back."""
        return any(
            receiver == node and (node, sender) not in self._directions
            for sender, receiver in self._directions
        )

    @cached_property
    def _maybe_untold(self) -> set[str]:
        return {route.hops[-1].receiver for route in self._flow.routes if route.is_unanswered_refusal}

    @cached_property
    def _directions(self) -> set[tuple[str, str]]:
        answers = {(hop.receiver, hop.sender) for hop in self._hops if hop.response}
        return answers | {(hop.sender, hop.receiver) for hop in self._hops}

    @cached_property
    def _times(self) -> list[float]:
        return sorted(hop.time for hop in self._hops if hop.time is not None)

    def _orphans_of(self, node: str) -> list[Orphan]:
        """Those that may be this user's, on the links by which the node deals with them."""
        if node not in self._orphans:
            orphans = self._flow.context.orphans
            links: set[Hosts] = {
                hop.hosts for hop in self._hops if orphans and node in (hop.sender, hop.receiver)
            }
            near = (one for link in links for one in orphans.between(link) if self._may_be_users(one))
            self._orphans[node] = sorted(near, key=lambda one: one.captured.frame)
        return self._orphans[node]

    def _may_be_users(self, orphan: Orphan) -> bool:
        """A response between servers names no user, so only its time can tell."""
        if orphan.parties is not None:
            return not orphan.parties.isdisjoint(self._flow.user.public_ids)
        if orphan.captured.time is None or not self._times:
            return True
        time = orphan.captured.time + orphan.captured.correction
        return bisect_left(self._times, time - QUIET) < bisect_left(self._times, time + QUIET)
