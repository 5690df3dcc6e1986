"""Follows one server's record of one user: the judge's hypotheses, and the tags and lifetimes that they leave out."""

from typing import Any, NamedTuple

from msgspec.structs import replace

from mcx.catalog.services import EDITIONS, Edition, ServiceName
from mcx.judge import hypotheses, unseen
from mcx.judge.behaviours import Judge
from mcx.judge.differences import Difference
from mcx.judge.hypotheses import BLANK, Arrival, Hypotheses, Judged, Owed, Setting
from mcx.messages import protocol
from mcx.messages.protocol import Answer
from mcx.monitor.hops.routes import Route
from mcx.monitor.records.aliases import Aliases, plain_answer
from mcx.monitor.records.history import Costs, Firings, history

#: Past these, a tracker starts afresh or forgets the oldest. That can hide a fault, and never invents one.
_MOST_HYPOTHESES, _MOST_ALIASES, _MOST_TAGS = 64, 256, 16
#: A log with no times is taken to cover at most this many seconds.
_UNTIMED_SPAN = 86_400
_AUTHORISING = (protocol.Register, protocol.Publish)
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


class Tracker:
    __slots__ = (
        "_costs", "_deadlines", "_former", "_is_alone", "_occasions", "_public_ids", "_steps", "_tags", "_unbound",
        "aliases", "causes", "hypotheses", "nodes", "setting", "sole_client", "user_id",
    )  # fmt: skip

    def __init__(self, judge: Judge, service: ServiceName, user_id: str) -> None:
        self.user_id, self.setting = user_id, Setting(judge, service, EDITIONS)
        self.aliases = Aliases(user_id, judge.model.proposal is not None)
        self.hypotheses: Hypotheses = (BLANK,)
        #: The node that last took each method's requests.
        self.nodes: dict[str, str] = {}
        #: The requests of this call flow, by the number that hypotheses know them by.
        self.causes: list[Route] = []
        #: The alias of the only client that was bound when a partner asked for the user.
        self.sole_client: str | None = None
        self._costs: Costs = (0,)
        self._steps: list[Judged] = []
        self._occasions: list[Occasion | None] = []
        #: The current entity tag of each public identity, and those that were replaced.
        self._tags: dict[str, str] = {}
        self._former: tuple[str, ...] = ()
        #: The public identity under which each client was last served.
        self._public_ids: dict[str, str] = {}
        self._deadlines: dict[tuple[str, str], float] = {}
        #: Whether an answer in this call flow has shown that the user had no unseen client.
        self._is_alone = False
        #: For each client that is known to have no binding, the request that left it so.
        self._unbound: dict[str, tuple[Hypotheses, Arrival]] = {}

    @property
    def is_blank(self) -> bool:
        return self.hypotheses == (BLANK,)

    @property
    def has_mapping(self) -> bool:
        return any(hypothesis.record.mapping for hypothesis in self.hypotheses)

    def knows(self, public_id: str) -> bool:
        return self.aliases.known_client(public_id) is not None

    def is_at(self, node: str) -> bool:
        return any(cause.hops[-1].receiver == node for cause in self.causes)

    def knows_tag(self, tag: str | None) -> bool:
        return tag in self._former or tag in self._tags.values()

    def learn(self, edition: Edition | None = None, is_visitor: bool = False) -> None:
        if edition and self.setting.editions != (edition,):
            self.setting = replace(self.setting, editions=(edition,))
        if is_visitor and not self.setting.is_visitor:
            self.setting = replace(self.setting, is_visitor=True)

    def doubt(self) -> None:
        """Allow that what was seen so far no longer holds."""
        self._take(hypotheses.doubted(self.hypotheses))
        self._is_alone, self._unbound = False, {}

    def may_have_left(self, public_id: str) -> None:
        if alias := self.aliases.known_client(public_id):
            self._take(hypotheses.may_have_left(self.hypotheses, self.setting, alias))

    def arrive(self, route: Route, answer: Answer | None, **circumstances: Any) -> Differences:
        """`circumstances` are fields of the `Arrival`."""
        message: Any = route.message
        hop, tag = route.hops[-1], getattr(message, "if_match", None)
        is_accepted = answer is not None and answer.accepted
        # Another node may be another server, with a record of its own.
        if is_accepted and self.nodes.setdefault(hop.request.method, hop.receiver) != hop.receiver:
            self.nodes[hop.request.method] = hop.receiver
            self.doubt()
        if self._deadlines:
            self._expire(hop.time)
        before = self.hypotheses
        if isinstance(message, protocol.MigrationRequest) and not before[0].record.mapping:
            bindings = before[0].record.bindings
            self.sole_client = bindings[0].device.client_id if len(bindings) == 1 else None
        self.causes.append(route)
        arrival = Arrival(
            message=self.aliases.of(message, unseen.OLD_TAG if tag in self._former else unseen.TAG),
            number=len(self.causes),
            answer=answer and plain_answer(answer),
            tag_is_new=tag is not None and not self.knows_tag(tag),
            **circumstances,
        )
        found = self._take(hypotheses.arrived(before, self.setting, arrival), Occasion(route, False))
        if found and is_accepted and tag in self._former and not hasattr(message, "token"):
            found = tuple(replace(one, cause=FORMER_TAG) if one.upsets else one for one in found)
        if hasattr(message, "public_id"):
            found += self._follow_binding(before, arrival, bool(found))
            if answer and is_accepted:
                self._note_success(message, answer, hop.request.method, hop.time)
        return found

    def answer_late(self, route: Route, answer: Answer, is_own: bool, shows_verdict: bool) -> Differences:
        number = self.causes.index(route) + 1
        judged = hypotheses.answered_late(
            self.hypotheses, self.setting, number, plain_answer(answer), is_own, shows_verdict
        )
        return self._take(judged, Occasion(route, False))

    def owes(self, message: Any, client: str | None, exactly: bool) -> tuple[bool, bool]:
        return hypotheses.owes(self.hypotheses, self.aliases.of(message), self._client(client), exactly)

    def send(self, route: Route, client: str | None, exactly: bool = True) -> Differences:
        message: Any = self.aliases.of(route.message)
        judged = hypotheses.sent(self.hypotheses, self.setting, message, self._client(client), exactly)
        route.due = self.causes[judged.cause - 1].hops[-1].frame if judged.cause else None
        return self._take(judged)

    def hear(self, route: Route, client: str | None, answer: Answer) -> None:
        message: Any = self.aliases.of(route.message)
        judged = hypotheses.heard(
            self.hypotheses, self.setting, message, self._client(client), plain_answer(answer)
        )
        self._take(judged, Occasion(route, True))

    def close(self) -> Closing:
        """Ends a call flow."""
        judged, owed = hypotheses.closed(self.hypotheses, self.setting)
        self._take(judged)
        shown = history(self._costs, tuple(self._steps))
        closing = Closing(
            [(one, self.causes[one.cause - 1]) for one in owed if one.cause],
            [
                (occasion, step)
                for occasion, step in zip(self._occasions, shown.steps, strict=True)
                if occasion
            ],
            shown.states,
        )
        self._costs, self._steps, self._occasions, self.causes = shown.costs, [], [], []
        self._is_alone, self._unbound = False, {}
        return closing

    @property
    def is_full(self) -> bool:
        return len(self.aliases) > _MOST_ALIASES

    def _client(self, public_id: str | None) -> str | None:
        return None if public_id is None else self.aliases.known_client(public_id) or unseen.SOMEONE

    def _take(self, judged: Judged, occasion: Occasion | None = None) -> Differences:
        self.hypotheses = judged.hypotheses
        self._steps.append(judged)
        self._occasions.append(occasion)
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
        if isinstance(request, protocol.Deregister) or not answer:
            self._is_alone, self._unbound = False, {}
        if not (client and answer):
            return ()
        if isinstance(request, protocol.PublishSettings):
            earlier = self._unbound.pop(client, None) if answer.accepted else None
            found = earlier and hypotheses.left_bound(earlier[0], self.setting, earlier[1])
            return (found,) if found else ()
        self._unbound.pop(client, None)
        bound = [unseen.is_bound(hypothesis.record, client) for hypothesis in self.hypotheses]
        if isinstance(request, _AUTHORISING) and answer.accepted and all(bound):
            self._is_alone |= not (answer.multiple_devices or is_faulty)
        is_refused = self._is_alone and isinstance(request, _AUTHORISING)
        is_logged_off = answer.accepted and isinstance(request, protocol.PublishRemoval)
        if (is_refused or is_logged_off) and not (any(bound) or is_faulty):
            self._unbound[client] = before, arrival
        return ()

    def _note_success(self, request: Any, answer: Answer, method: str, time: float | None) -> None:
        """Keeps track of entity tags and lifetimes, which differ too much between users to be in hypotheses."""
        public_id, quoted, tag = request.public_id, getattr(request, "if_match", None), answer.entity_tag
        if client_id := getattr(request, "client_id", None):
            # A client that moves to another public identity may take its publication along.
            if (before := self._public_ids.get(client_id, public_id)) != public_id:
                self._tags.pop(before, None)
            self._public_ids[client_id] = public_id
        if method == "PUBLISH":
            is_removal = isinstance(request, protocol.PublishRemoval)
            if quoted and (quoted != tag or is_removal):
                self._former = (*self._former[-_MOST_TAGS:], quoted)
            # An earlier tag that was not quoted may or may not live on, so it is no longer known either way.
            self._tags.pop(public_id, None)
            if tag and not is_removal:
                self._tags[public_id] = tag
                self._former = tuple(former for former in self._former if former != tag)
        if seconds := getattr(request, "expires", None):
            granted = min(seconds, answer.expires or seconds)
            self._deadlines[public_id, method] = granted - _UNTIMED_SPAN if time is None else time + granted

    def _expire(self, time: float | None) -> None:
        for (public_id, method), deadline in list(self._deadlines.items()):
            if deadline - 1 <= (time or 0):
                del self._deadlines[public_id, method]
                self.may_have_left(public_id)
