"""Follows one server's record of one user: the judge's hypotheses, and the tags and lifetimes that they leave out."""

from collections.abc import Hashable
from copy import copy
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from msgspec.structs import replace

from mcx.catalog.services import Edition
from mcx.judge import hypotheses, unseen
from mcx.judge.differences import Difference
from mcx.judge.entity_tags import EntityTags
from mcx.judge.hypotheses import BLANK, Arrival, Hypotheses, Judged, Owed, Setting
from mcx.judge.publication import answer_checks
from mcx.messages.base import Answer, Authorising, Deregister, Publishing, Request, WithToken
from mcx.monitor.hops.exchanges import Exchange
from mcx.monitor.hops.routes import Route
from mcx.monitor.records.aliases import Aliases, plain_answer
from mcx.monitor.records.history import Costs, Firings, history
from mcx.outcomes.watch import Watch

#: Past these, a tracker forgets. That can hide a fault, and never invents one.
_MOST_HYPOTHESES, _MOST_ALIASES, _MOST_CLIENTS = 64, 256, 8
#: A log with no times is taken to cover at most this many seconds.
_UNTIMED_SPAN = 86_400
#: The cause of each success that quotes a former entity tag and no token, whichever refusal was due.
FORMER_TAG = "accepted/entity-tag-is-unknown"

Differences = tuple[Difference, ...]


class Occasion(NamedTuple):
    """What made a server take a step: a request that reached it, or the answer to one of its own."""

    route: Route
    is_answer: bool


class Closing(NamedTuple):
    #: What never came, each with the request that called for it.
    lacking: list[tuple[Owed, Route]]
    steps: list[tuple[Occasion, Firings]]
    states: dict[str, tuple[str, ...]]


@dataclass(slots=True, eq=False)
class Tracker:
    user_id: str
    setting: Setting
    aliases: Aliases
    hypotheses: Hypotheses = (BLANK,)
    #: The node that last took each method's requests.
    nodes: dict[str, str] = field(default_factory=dict)
    #: The requests that may still call for something, by the number that hypotheses know them by.
    causes: tuple[Route, ...] = ()
    #: The alias of the only client that was bound when a partner asked for the user.
    sole_client: str | None = None
    #: How many events had no cause that was seen.
    unexplained: int = 0
    #: The guarantees' memory, the time of the last event that it was given, and whether it has relied on times.
    watch: Watch | None = None
    watched_at: float | None = None
    is_timed: bool = False
    _costs: Costs = (0,)
    _steps: list[tuple[Judged, Occasion | None]] = field(default_factory=list)
    #: A publication is known by its event package and its client's ID, or failing that its public identity.
    _tags: EntityTags = field(default_factory=EntityTags)
    #: The clients that have made requests, and the public identity under which each was last served.
    _clients: frozenset[str] = frozenset()
    _public_ids: dict[str, str] = field(default_factory=dict)
    #: By public identity, and then by what was granted the lifetime.
    _deadlines: dict[tuple[str, Hashable], float] = field(default_factory=dict)
    #: Whether an answer in this call flow has shown that the user had no unseen client.
    _is_alone: bool = False
    #: For each client that is known to have no binding, the request that left it so.
    _unbound: dict[str, tuple[Hypotheses, Arrival]] = field(default_factory=dict)

    def __copy__(self) -> "Tracker":
        values: dict[str, Any] = {name: getattr(self, name) for name in self.__dataclass_fields__}
        values.update((name, copy(one)) for name, one in values.items() if isinstance(one, _MUTABLE))
        return Tracker(**values)

    @property
    def is_blank(self) -> bool:
        """With a lab, a guarantee may remember what the record has let go, such as a deauthorisation."""
        watch = self.watch
        remembers = watch and watch.facts.env and any(one != type(one)() for one in watch.memories)
        return self.hypotheses == (BLANK,) and not remembers

    @property
    def is_full(self) -> bool:
        return len(self.aliases) > _MOST_ALIASES

    @property
    def has_mapping(self) -> bool:
        return any(hypothesis.record.mapping for hypothesis in self.hypotheses)

    @property
    def is_waiting(self) -> bool:
        """Whether it holds a request, on every reading in which it took one."""
        return any(one.record.pending for one in self.hypotheses) and not any(
            one.owed and not one.record.pending for one in self.hypotheses
        )

    def knows(self, public_id: str) -> bool:
        return self.aliases.known_client(public_id) is not None

    def is_at(self, node: str) -> bool:
        return any(cause.hops[-1].receiver == node for cause in self.causes)

    def knows_tag(self, tag: str | None) -> bool:
        return self._tags.holder(tag) is not None

    def learn(self, edition: Edition | None = None, is_visitor: bool = False) -> None:
        if edition and self.setting.editions != (edition,):
            self.setting = replace(self.setting, editions=(edition,))
        if is_visitor and not self.setting.is_visitor:
            self.setting, self.watch = replace(self.setting, is_visitor=True), None

    def doubt(self) -> None:
        """Allow that what was seen so far no longer holds."""
        self._take(hypotheses.doubted(self.hypotheses))
        self._is_alone, self._unbound, self.watch = False, {}, None

    def may_have_left(self, public_id: str) -> None:
        if alias := self.aliases.known_client(public_id):
            self._take(hypotheses.may_have_left(self.hypotheses, self.setting, alias))

    def is_taken_by(self, node: str, method: str) -> None:
        """Another node may be another server, with a record and entity tags of its own."""
        if self.nodes.setdefault(method, node) != node:
            self.nodes[method], self._tags = node, EntityTags()
            self.doubt()

    def arrive(self, route: Route, answer: Answer | None, **circumstances: Any) -> Differences:
        """`circumstances` are fields of the `Arrival`."""
        message, hop = route.message, route.hops[-1]
        self._prepare(message, hop.time)
        before, tag = self.hypotheses, getattr(message, "if_match", None)
        standing = tag and self._tags.standing(tag)
        self.causes += (route,)
        arrival = Arrival(
            message=self._aliased(message, unseen.OLD_TAG if standing == "former" else unseen.TAG),
            number=len(self.causes),
            answer=answer and plain_answer(answer),
            tag_is_new=tag is not None and not standing,
            **circumstances,
        )
        found = self._take(hypotheses.arrived(before, self.setting, arrival), Occasion(route, False))
        is_accepted = answer is not None and answer.accepted
        if found and is_accepted and standing == "former" and not isinstance(message, WithToken):
            found = tuple(replace(one, cause=FORMER_TAG) if one.upsets else one for one in found)
        if hasattr(message, "public_id"):
            found += self._follow_binding(before, arrival, bool(found))
        return found

    def note_success(self, request: Any, answer: Answer, hop: Exchange) -> list[Difference]:
        """Keeps entity tags and lifetimes, which differ too much between users to be in hypotheses.

        It gives what RFC 3903 finds wrong with the answer in any state.
        """
        public_id, client_id = request.public_id, getattr(request, "client_id", None)
        granted: Hashable = hop.request.method, client_id
        found: list[Difference] = []
        if isinstance(request, Publishing):
            granted = self._tags.holder(request.if_match) or (request.PACKAGE, client_id or public_id)
            checks = answer_checks(request, answer, self.setting.service, self._tags[granted].former)
            found = [one for _, one in checks if one]
            self._tags.note(granted, request, answer)
        if client_id:
            self._public_ids[client_id] = public_id
        if seconds := getattr(request, "expires", None):
            seconds = min(seconds, answer.expires or seconds)
            self._deadlines[public_id, granted] = seconds + (-_UNTIMED_SPAN if hop.time is None else hop.time)
        return found

    def answer_late(self, route: Route, answer: Answer, is_own: bool, shows_verdict: bool) -> Differences:
        number = self.causes.index(route) + 1 if route in self.causes else 0
        judged = hypotheses.answered_late(
            self.hypotheses, self.setting, number, plain_answer(answer), is_own, shows_verdict
        )
        return self._take(judged, Occasion(route, False))

    def owes(self, message: Request, client: str | None, exactly: bool) -> tuple[bool, bool]:
        return hypotheses.owes(self.hypotheses, self.aliases.of(message), self._client(client), exactly)

    def send(self, route: Route, client: str | None, exactly: bool = True) -> Differences:
        message = self.aliases.of(route.message)
        judged = hypotheses.sent(self.hypotheses, self.setting, message, self._client(client), exactly)
        route.due = self.causes[judged.cause - 1].hops[-1].frame if judged.cause else None
        return self._take(judged)

    def hear(self, route: Route, client: str | None, answer: Answer) -> None:
        message = self.aliases.of(route.message)
        judged = hypotheses.heard(
            self.hypotheses, self.setting, message, self._client(client), plain_answer(answer)
        )
        self._take(judged, Occasion(route, True))

    def close(self) -> Closing:
        """Ends a call flow."""
        judged, owed = hypotheses.closed(self.hypotheses, self.setting)
        self._take(judged)
        steps, occasions = zip(*self._steps, strict=True)
        shown = history(self._costs, steps, self.setting.model)
        closing = Closing(
            [(one, self.causes[one.cause - 1]) for one in owed if one.cause],
            [(occasion, step) for occasion, step in zip(occasions, shown.steps, strict=True) if occasion],
            shown.states,
        )
        self._costs, self._steps, self.causes = shown.costs, [], ()
        self._is_alone, self._unbound = False, {}
        return closing

    def _prepare(self, request: Any, time: float | None) -> None:
        """What has happened in the meantime, and what is let go so that the work for a request stays bounded."""
        for key, deadline in list(self._deadlines.items()):
            if deadline - 1 <= (time or 0):
                del self._deadlines[key]
                self.may_have_left(key[0])
        client_id = getattr(request, "client_id", None)
        if client_id and client_id not in self._clients:
            if len(self._clients) >= _MOST_CLIENTS:
                self._forget_clients()
            self._clients |= {client_id}
        # A client that moves to another public identity may take its publication along.
        if client_id and self._public_ids.get(client_id, request.public_id) != request.public_id:
            self._tags.doubt((request.PACKAGE, client_id))
        record = self.hypotheses[0].record
        if request.ASKS_VERDICT and not record.mapping:
            self.sole_client = record.bindings[0].device.client_id if len(record.bindings) == 1 else None
        if self.causes and not any(one.owed or one.record.pending for one in self.hypotheses):
            self.causes = ()

    def _forget_clients(self) -> None:
        self._take(hypotheses.without_clients(self.hypotheses, self.setting))
        self.aliases.forget_clients()
        self._tags, self._clients, self._public_ids, self._deadlines = EntityTags(), frozenset(), {}, {}
        self._is_alone, self._unbound, self.sole_client = False, {}, None

    def _aliased(self, request: Any, tag: str) -> Request:
        """All current tags have one alias. So where clients share a public identity, the tag's holder is named."""
        aliased: Request = self.aliases.of(request, tag)
        is_unnamed = isinstance(request, Publishing) and getattr(request, "client_id", "") is None
        if not (
            is_unnamed and request.if_match and [*self._public_ids.values()].count(request.public_id) > 1
        ):
            return aliased
        holders = (
            one for one in self._public_ids if self._tags[request.PACKAGE, one].current == request.if_match
        )
        return replace(aliased, client_id=self._client(next(holders, "")))

    def _client(self, name: str | None) -> str | None:
        return None if name is None else self.aliases.known_client(name) or unseen.SOMEONE

    def _take(self, judged: Judged, occasion: Occasion | None = None) -> Differences:
        self.hypotheses = judged.hypotheses
        self.unexplained += judged.is_unexplained
        self._steps.append((judged, occasion))
        if len(judged.hypotheses) > _MOST_HYPOTHESES:
            self._take(hypotheses.doubted(self.hypotheses, wholly=True))
            self._is_alone, self._unbound = False, {}
        return judged.differences and tuple(map(self._with_real_ids, judged.differences))

    def _with_real_ids(self, found: Difference) -> Difference:
        return replace(
            found, finding=replace(found.finding, message=self.aliases.real(found.finding.message))
        )

    def _follow_binding(self, before: Hypotheses, arrival: Arrival, is_faulty: bool) -> Differences:
        """A client with no binding may have got one unseen, but not one whose refusal or log-off has just been seen."""
        request, answer = arrival.message, arrival.answer
        client = getattr(request, "client_id", None)
        if isinstance(request, Deregister) or not answer:
            self._is_alone, self._unbound = False, {}
        if not (client and answer):
            return ()
        is_authorising, is_publishing = isinstance(request, Authorising), isinstance(request, Publishing)
        if is_publishing and not (is_authorising or request.UNBINDS):
            earlier = self._unbound.pop(client, None) if answer.accepted else None
            found = earlier and hypotheses.left_bound(earlier[0], self.setting, earlier[1])
            return (found,) if found else ()
        self._unbound.pop(client, None)
        bound = [unseen.is_bound(hypothesis.record, client) for hypothesis in self.hypotheses]
        if is_authorising and answer.accepted and all(bound):
            self._is_alone |= not (answer.multiple_devices or is_faulty)
        is_logged_off = answer.accepted and is_publishing and request.UNBINDS
        if ((self._is_alone and is_authorising) or is_logged_off) and not (any(bound) or is_faulty):
            self._unbound[client] = before, arrival
        return ()


_MUTABLE = (dict, list, Aliases, EntityTags)
