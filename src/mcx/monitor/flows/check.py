"""Hands one user's events to the judge, in any order that it is given. What it finds is kept, and not yet reported."""

from collections import Counter
from collections.abc import Iterable
from copy import copy
from itertools import islice
from typing import Any

from msgspec.structs import replace

from mcx.catalog.services import EDITIONS
from mcx.identity import host_of
from mcx.judge.differences import Difference, softened
from mcx.judge.hypotheses import ASSUMED, EXACT, RECEIPT, Setting
from mcx.judge.unseen import FROM_CORE
from mcx.messages.base import Answer, Authorising, Crossing, Registration, Subscription, WithToken
from mcx.monitor.flows import guarantees
from mcx.monitor.flows.absences import Lack, absences
from mcx.monitor.flows.answers import (
    OF_A_SERVER,
    may_refuse_protection,
    own_answer,
    protection_faults,
    refused_by_sip,
    token_has_expired,
)
from mcx.monitor.flows.flow import CallFlow, Event, Found, Step
from mcx.monitor.flows.patterns import find_patterns
from mcx.monitor.hops.exchanges import Exchange
from mcx.monitor.hops.routes import Route
from mcx.monitor.records.aliases import Aliases
from mcx.monitor.records.history import Firings
from mcx.monitor.records.knowledge import Knowledge
from mcx.monitor.records.tracker import Occasion, Tracker

_UNKNOWN_CLIENT = "the capture does not show that this client is the one that migrated"
_EXPIRED = "the token has expired by the capture's clock, which may not be the server's; --lab would judge it in full"


class FlowCheck:
    def __init__(self, flow: CallFlow, known: Knowledge) -> None:
        self.flow, self.context, self.known = flow, flow.context, known
        #: What another order or a lost frame might explain, and what neither would.
        self.found: list[Found] = []
        self.certain: list[Found] = []
        #: The events that had no cause before them.
        self.unexplained: list[Event] = []
        #: What the steps have fired, and by ID and machine the states that they leave.
        self.steps: list[tuple[Occasion, Firings]] = []
        self.states: dict[str, dict[str, tuple[str, ...]]] = {}
        self._routes: list[Route] = []
        #: The requests between servers that are still to be sent, each with whether it is for a client, and the
        #: verdicts that are still to arrive.
        self._unsent = Counter[tuple[Crossing, bool]]()
        self._verdicts: set[Route] = set()
        #: The requests that a server holds, each with its record's ID and the answer if that is the server's own.
        self._held: dict[Route, tuple[str, Answer | None]] = {}
        #: The verdicts that may have been for any of several held requests, or for none.
        self._ambiguous: set[Route] = set()
        #: Those whose content has been found wrong, so that what they cause is not judged.
        self._faulty: set[Route] = set()

    def __copy__(self) -> "FlowCheck":
        other = object.__new__(FlowCheck)
        shared = ("flow", "context", "_routes")
        other.__dict__ = {name: one if name in shared else copy(one) for name, one in vars(self).items()}
        return other

    def run(self, routes: list[Route], events: Iterable[Event], has_patterns: bool = True) -> "FlowCheck":
        self.begin(routes)
        for event in events:
            self.take(event)
        self.end(has_patterns)
        return self

    def begin(self, routes: list[Route]) -> None:
        """What the requests between servers show before any is judged: links, editions, and who is a visitor."""
        self._routes = routes
        crossing = [route for route in routes if isinstance(route.message, Crossing)]
        self._unsent = Counter((route.message, route.to_client) for route in crossing)
        self._verdicts = {route for route in crossing if route.message.verdict is not None}
        self._faulty = {route for route in crossing if route.is_altered}
        for route in routes:
            route.fired = route.possible = ()
        for route in crossing:
            if not route.to_client:
                self._meet(route, route.message)

    def take(self, event: Event) -> None:
        route, step = event.route, event.step
        if step is Step.TAKES:
            tracker = self._takes(route)
        elif step is Step.SENDS:
            tracker = self._sends(route)
        elif step is Step.HEARS:
            tracker = self._hears(route)
        elif step is Step.ANSWERS:
            tracker = self._answers(route)
        else:
            tracker = None
            self._may_have_left(event.public_id)
        if tracker and tracker.unexplained:
            tracker.unexplained = 0
            self.unexplained.append(event)

    def end(self, has_patterns: bool = False) -> None:
        """Nothing more will come. The patterns compare frames, so they need the order to be that of the frames."""
        lacking = [lack for tracker in self.known.trackers.values() for lack in self._close(tracker)]
        sound = [route for route in self._routes if route not in self._faulty]
        patterns = find_patterns(self.flow, self.known, sound) if has_patterns else []
        raced = {one.hop for one in patterns if one.node is None}
        lacking = [lack for lack in lacking if lack.cause not in self._ambiguous or lack.is_request]
        self.found += patterns + absences(self.flow, self.known, self._routes, lacking, raced)
        self.known.prune()

    def _tracker(self, user_id: str) -> Tracker:
        trackers = self.known.trackers
        return trackers.get(user_id) or trackers.setdefault(user_id, self._new_tracker(user_id))

    def _new_tracker(self, user_id: str) -> Tracker:
        judge = self.context.judge
        aliases = Aliases(user_id, judge.model.proposal is not None)
        return Tracker(user_id, Setting(judge, self.flow.service, EDITIONS), aliases)

    def _meet(self, route: Route, message: Crossing) -> None:
        sender, receiver = message.ends()
        self.known.directions |= {(sender, receiver)}
        if any(hop.response for hop in route.hops):
            self.known.directions |= {(receiver, sender)}
        edition = route.hops[0].request.edition if message.ASKS_VERDICT else None
        if edition := edition or self.context.only_edition.get(message.event):
            self._tracker(sender).learn(edition)
            self._tracker(receiver).learn(edition)
        if message.ASKS_VERDICT or edition:
            for user_id in message.user_ids()[1:]:
                self._tracker(user_id).learn(is_visitor=True)

    def _sender_of(self, route: Route) -> tuple[Tracker, str | None]:
        """The record that a server's request comes from. If it is for a client, also its public identity or ""."""
        message, user = route.message, self.flow.user
        if not isinstance(message, Crossing):
            user_id, public_id = user.subscriber(message.dialog)
            return self._tracker(user_id), public_id
        if not route.to_client:
            return self._tracker(message.ends()[0]), None
        request = route.hops[0].request
        addressed = (uri for uri in (request.recipient, request.uri) if uri in user.public_ids)
        return self._tracker(message.owner()), next(addressed, "")

    def _sends(self, route: Route) -> Tracker | None:
        message, hop, (tracker, client) = route.message, route.hops[0], self._sender_of(route)
        if isinstance(message, Crossing):
            self._unsent[message, route.to_client] -= 1
        if isinstance(message, Crossing) and not route.is_altered:
            is_owed, _ = tracker.owes(message, client, exactly=True)
            if not is_owed and (debtor := self._debtor(route, client)):
                self._find(debtor.send(route, client, exactly=False), hop)
                self._faulty.add(route)
            else:
                tracker.learn(is_visitor=route.to_client)
        if route in self._faulty:
            self.known.doubt()
            return None
        tracker.send(route, client)
        self._find(guarantees.on_sending(self.flow, tracker, route), hop)
        # A NOTIFY that times out ends its subscription.
        if client and not (isinstance(message, Crossing) or hop.response):
            tracker.may_have_left(client)
        return tracker

    def _debtor(self, route: Route, client: str | None) -> Tracker | None:
        """A server that must send a message of this kind with other content, and sends no other in the call flow."""
        message, hop = route.message, route.hops[0]
        later = [
            other
            for (other, to_client), count in self._unsent.items()
            if count and type(other) is type(message) and to_client == route.to_client
        ]
        for tracker in self.known.trackers.values():
            if not tracker.is_at(hop.sender) or any(
                tracker.owes(one, client, exactly=True)[0] for one in later
            ):
                continue
            # A notification for another partner may stem from before the capture, so it must have had time to come.
            is_near = message.verdict is not None or self.context.is_over(hop)
            if tracker.owes(_swapped(message), client, exactly=True)[0] or (
                is_near and tracker.owes(message, client, exactly=False)[1]
            ):
                return tracker
        return None

    def _hears(self, route: Route) -> Tracker | None:
        if (answer := route.hops[0].answer(route.service)) is None or route in self._faulty:
            return None
        tracker, client = self._sender_of(route)
        tracker.hear(route, client, answer)
        return tracker

    def _takes(self, route: Route) -> Tracker | None:
        message, hop = route.message, route.hops[-1]
        self._verdicts.discard(route)
        if route in self._faulty or route.is_diverted or self._is_turned_away(route):
            return None
        tracker, own = self._taker_of(route), own_answer(self.context, route)
        if own is None and (remark := refused_by_sip(route)):
            self.certain.append(Found(remark, hop, hop.receiver, True))
        if message.verdict is not None:
            holders = (one.hops[-1].receiver for one in self._held if one.user_id == route.user_id)
            if list(islice(holders, 2)) != [hop.receiver]:
                self._ambiguous.add(route)
        circumstances = self._circumstances(route, tracker, own)
        if message.IS_HELD:
            self._held[route] = tracker.user_id, own
            self.known.migrants |= {message.client_id}
            tracker.arrive(route, None, **circumstances)
            own = None
        else:
            self._judge_answer(route, tracker, own, circumstances)
        if not (self.found and self.found[-1].hop is hop and self.found[-1].difference.severity == "error"):
            self._find(guarantees.on_taking(self.flow, tracker, route, own), hop, by_answer=True)
        else:
            tracker.watch = None
        if not tracker.user_id:
            self._close(tracker)
        return tracker

    def _is_turned_away(self, route: Route) -> bool:
        """Whether it was refused before any record could take it."""
        message, hop, answer = route.message, route.hops[-1], route.answer
        if answer is None or answer.accepted:
            return False
        # A partner passes on the warning that it got for its own request.
        is_own = not (message.IS_HELD and self.known.directions)
        if is_own and may_refuse_protection(self.context, hop, self.flow.service, answer):
            faults = protection_faults(self.context, hop, self.flow.service, None)
            self.certain += [Found(fault, hop, hop.receiver, True) for fault in faults]
            return True
        return isinstance(message, Crossing) and answer.status in OF_A_SERVER

    def _judge_answer(
        self, route: Route, tracker: Tracker, own: Answer | None, circumstances: dict[str, Any]
    ) -> None:
        message, hop = route.message, route.hops[-1]
        success = own if own and own.accepted else None
        if success and hop.receiver not in self.flow.relays:
            tracker.is_taken_by(hop.receiver, hop.request.method)
        if has_expired := success and not self.context.lab and token_has_expired(self.context, route):
            circumstances["known"] = (("token-is-good", False),)
        found: Iterable[Difference] = tracker.arrive(route, own, **circumstances)
        if has_expired:
            found = [softened(one, "warning", _EXPIRED) for one in found]
        # At a partner, a client's request follows from a MESSAGE whose own answer may still be on its way.
        if route in self.flow.overlapping and (
            self.flow.overlapping[route] or not tracker.setting.is_visitor
        ):
            tracker.doubt()
            why = "another request of this user was open at the same time"
            found = [softened(one, "note", why) for one in found]
        if own and own.status == 412:
            why = "the server may have lost its state, as RFC 3903 allows for"
            found = [softened(one, "warning", why) for one in found]
        self._find_in_answer(route, found)
        if lab := self.context.lab_answers:
            self.certain += [Found(one, hop, hop.sender) for one in lab.why_refused(self.flow.service, route)]
        if success and hasattr(message, "public_id"):
            # The validator has told of a header that is missing. With no Expires, the server chooses (RFC 3903 6).
            untold = ("-missing",) if hop.request.has_expires else ("-missing", "lifetime-extended")
            faults = tracker.note_success(message, success, hop)
            self.certain += [
                Found(fault, hop, hop.receiver, True)
                for fault in faults
                if not fault.finding.rule.endswith(untold)
            ]
            if message.UNBINDS:
                self._may_have_left(message.public_id)

    def _answers(self, route: Route) -> Tracker | None:
        if route not in self._held or (answer := route.answer) is None:
            return None
        user_id, own = self._held.pop(route)
        tracker, node = self._tracker(user_id), route.hops[-1].receiver
        # A server has no reason to send its own client a receipt.
        if answer.accepted and not route.is_third_party and tracker.is_waiting:
            tracker.unexplained += any(one.hops[-1].receiver == node for one in self._verdicts)
        self._find_in_answer(route, tracker.answer_late(route, answer, own is not None, bool(self._verdicts)))
        return tracker

    def _may_have_left(self, public_id: str) -> None:
        for tracker in self.known.trackers.values():
            tracker.may_have_left(public_id)

    def _taker_of(self, route: Route) -> Tracker:
        message, hop, lab, user_id = route.message, route.hops[-1], self.context.lab_answers, route.user_id
        if isinstance(message, Subscription) and message.IN_DIALOG:
            return self._sender_of(route)[0]
        if lab and (system := lab.foreign_system(route)):
            return self._tracker(f"{user_id} at {system}")
        if not user_id and isinstance(message, WithToken):
            # A token that is no JWT leaves only the client to go by.
            user_id = f"{message.public_id} at {host_of(hop.request.uri) or hop.receiver}"
        if user_id:
            tracker = self._tracker(user_id)
            is_away = message.IS_HELD or user_id in message.user_ids()[1:]
            tracker.learn(is_visitor=is_away or (lab is not None and lab.is_visitor(user_id)))
            return tracker
        # It names no user, so it goes by its entity tag, or else by the node that took this client's other requests.
        knowing = [one for one in self.known.trackers.values() if one.knows(message.public_id)]
        near = [one for one in knowing if hop.receiver in one.nodes.values()]
        tagged = [one for one in near or knowing if one.knows_tag(getattr(message, "if_match", None))]
        return (tagged or near)[0] if tagged or len(near) == 1 else self._new_tracker("")

    def _circumstances(self, route: Route, tracker: Tracker, own: Answer | None) -> dict[str, Any]:
        """What the monitor knows of an arrival and the tables cannot, as fields of an `Arrival`."""
        message, lab = route.message, self.context.lab_answers
        found: dict[str, Any] = {"known": lab.known(self.flow.service, route)} if lab else {}
        is_from_core = route.is_third_party
        if message.verdict is not None:
            is_from_core = any(one.message.IS_HELD and one.is_third_party for one in tracker.causes)
        if own is None:
            found["doubt"] = None if route.is_unanswered_refusal else EXACT
        elif message.IS_HELD:
            found["doubt"] = ASSUMED
        elif self._may_be_the_cores(route, own):
            found["doubt"], is_from_core = RECEIPT, True
        given = FROM_CORE if is_from_core else frozenset()
        if isinstance(message, Authorising) and tracker.has_mapping:
            migrants, sole = self.known.migrants, tracker.sole_client
            is_sole = sole is not None and tracker.aliases.client(message.client_id) == sole
            if not (message.client_id in migrants if migrants else is_sole):
                given |= {"another-client"}
                found["excuse"] = "" if migrants or sole else _UNKNOWN_CLIENT
        return found | {"given": given}

    def _may_be_the_cores(self, route: Route, answer: Answer) -> bool:
        """The 200 to a client's own REGISTER may be the SIP core's, unless it has a server's body."""
        message = route.message
        is_direct = (
            isinstance(message, Registration) and isinstance(message, Authorising) and not message.third_party
        )
        is_servers = answer.multiple_devices or route.hops[-1].receiver in self.context.endpoints
        return is_direct and answer.accepted and not is_servers

    def _find(self, differences: Iterable[Difference], hop: Exchange, by_answer: bool = False) -> None:
        for one in differences:
            self.found.append(Found(one, hop, hop.receiver if by_answer else hop.sender, by_answer))

    def _find_in_answer(self, route: Route, found: Iterable[Difference]) -> None:
        if lab := self.context.lab_answers:
            found = (lab.with_token_fault(self.flow.service, route, one) for one in found)
        self._find(found, route.hops[-1], by_answer=True)

    def _close(self, tracker: Tracker) -> list[Lack]:
        """Keeps what the call flow has shown of one record, and gives the messages that never came."""
        closing, user_id = tracker.close(), tracker.user_id
        self.steps += closing.steps
        for (route, is_answer), step in closing.steps:
            if not is_answer:
                route.fired += step.names
                route.possible += step.possible
        # A request with no answer shows nothing by itself, though it may put in doubt what was known.
        is_known = user_id in self.states or user_id in self.flow.user.summary.states
        if closing.states and user_id and (is_known or any(one.route.answer for one, _ in closing.steps)):
            self.states[user_id] = self.states.get(user_id, {}) | closing.states
        return [Lack(tracker, owed, cause) for owed, cause in closing.lacking]


def _swapped(message: Crossing) -> Crossing:
    """With each of its two IDs in the other's place."""
    one, other = message.ends()
    values = {name: getattr(message, name) for name in message.AGREED}
    return replace(
        message, **{name: {one: other, other: one}.get(value, value) for name, value in values.items()}
    )
