"""Finds the patterns of spec/monitor.toml, which explains them, among one user's routes."""

import operator
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, Literal

from msgspec import Struct

from mcx.catalog.clauses import clauses
from mcx.catalog.findings import spec_findings
from mcx.files import data_path, load_toml
from mcx.judge.alternatives import matches
from mcx.judge.differences import Difference, difference, softened
from mcx.judge.requirements import ground_of
from mcx.messages.finding import Finding
from mcx.model.stepping import Firing
from mcx.monitor.context import Context
from mcx.monitor.flows.flow import CallFlow, Found
from mcx.monitor.hops.routes import Route
from mcx.monitor.records.knowledge import Knowledge


def _outcome(route: Route, context: Context) -> str:
    hop = route.hops[-1]
    if hop.response:
        return "accepted" if hop.is_accepted else "refused"
    return "lost" if context.is_over(hop) else "open"


_Property = Callable[[Route, Context], Any]
PROPERTIES: dict[str, _Property] = {
    "sent": lambda route, _: route.hops[0].frame,
    "received": lambda route, _: route.hops[-1].frame,
    "answered": lambda route, _: route.hops[-1].ended,
    "due": lambda route, _: route.due or route.hops[0].frame,
    "outcome": _outcome,
    "failed": lambda route, context: _outcome(route, context) in ("refused", "lost"),
    "warned": lambda route, _: bool(route.answer and route.answer.warning),
    "over": lambda route, context: context.is_over(route.hops[-1]),
    "to-client": lambda route, _: route.to_client,
    "direct": lambda route, _: not getattr(route.hops[0].request.contents[0][1], "third_party", False),
    "receiver": lambda route, _: route.hops[-1].receiver,
}
_COMPARISONS = {"<": operator.lt, "==": operator.eq, "!=": operator.ne}


@cache
def _property(name: str) -> _Property:
    return PROPERTIES.get(name) or (lambda route, _: getattr(route.message, name))


class Kind(Struct, frozen=True, rename="kebab", forbid_unknown_fields=True):
    on: tuple[str, ...]
    has: dict[str, str | bool] = {}
    fires: tuple[str, ...] = ()
    may_fire: tuple[str, ...] = ()
    until: str | None = None

    @property
    def needs_failure(self) -> bool:
        return bool(self.has.get("failed")) or self.has.get("outcome", "accepted") != "accepted"

    def holds(self, route: Route, context: Context) -> bool:
        for name, value in self.has.items():
            if _property(name)(route, context) != value:
                return False
        if self.fires:
            return _any_match(route.fired, self.fires)
        return not self.may_fire or _any_match(route.fired + route.possible, self.may_fire)


@cache
def _any_match(names: tuple[str, ...], patterns: tuple[str, ...]) -> bool:
    return any(matches(name, patterns) for name in names)


class Pattern(Struct, frozen=True, kw_only=True, rename="kebab", forbid_unknown_fields=True):
    messages: tuple[str, ...]
    where: tuple[str, ...] = ()
    unless: dict[str, tuple[str, ...]] = {}


class Race(Pattern, frozen=True, kw_only=True):
    finding: str


class Absence(Pattern, frozen=True, kw_only=True):
    transition: str
    says: str
    against: Literal["sender", "receiver"]
    if_it_sends: str | None = None
    since: str | None = None


class Patterns(Struct, frozen=True, forbid_unknown_fields=True):
    kind: dict[str, Kind]
    race: tuple[Race, ...]
    absence: tuple[Absence, ...]


@cache
def patterns() -> Patterns:
    return load_toml(data_path("spec", "monitor.toml"), Patterns)


_Chosen = dict[str, Route]
_Condition = Callable[[_Chosen, Context], bool]


@cache
def _conditions(texts: tuple[str, ...], kind: str, earlier: tuple[str, ...]) -> list[_Condition]:
    """Those that can be tested once a message of `kind` has been chosen, and could not be before."""
    found = []
    for text in texts:
        left, comparison, right = text.split()
        (one, first), (other, second) = left.split("."), right.split(".")
        if kind in (one, other) and {one, other} <= {kind, *earlier}:
            found.append(
                _condition(one, _property(first), _COMPARISONS[comparison], other, _property(second))
            )
    return found


def _condition(
    one: str, first: _Property, holds: Callable[[Any, Any], bool], other: str, second: _Property
) -> _Condition:
    return lambda chosen, context: holds(first(chosen[one], context), second(chosen[other], context))


@cache
def _possible(events: frozenset[str], has_failure: bool) -> tuple[list[Race], list[Absence]]:
    """The patterns that a call flow with these events may hold. Most users' can hold none."""
    known = patterns()
    seen = {
        name
        for name, kind in known.kind.items()
        if kind.until or (not events.isdisjoint(kind.on) and (has_failure or not kind.needs_failure))
    }
    return (
        [race for race in known.race if seen.issuperset(race.messages)],
        [absence for absence in known.absence if seen.issuperset(absence.messages)],
    )


class _Search:
    def __init__(self, context: Context, routes: list[Route], earlier: tuple[Route, ...]) -> None:
        self._context, self._earlier = context, earlier
        self._by_event: dict[str, list[Route]] = {}
        for route in routes:
            self._by_event.setdefault(route.message.event, []).append(route)
        self._by_kind: dict[str, list[Route]] = {}
        has_failure = not all(route.hops[-1].is_accepted for route in routes)
        self.races, self.absences = _possible(frozenset(self._by_event), has_failure)

    def of_kind(self, name: str) -> list[Route]:
        if name not in self._by_kind:
            kind = patterns().kind[name]
            routes = [route for event in kind.on for route in self._by_event.get(event, ())]
            if kind.until:
                routes += [route for route in self._earlier if route.message.event in kind.on]
            self._by_kind[name] = routes and [route for route in routes if kind.holds(route, self._context)]
        return self._by_kind[name]

    def matches(self, pattern: Pattern) -> list[Route]:
        """The first message of each match."""
        for name in pattern.messages:
            if not self.of_kind(name):
                return []
        first = pattern.messages[0]
        return [route for route in self.of_kind(first) if self._completes(pattern, {first: route})]

    def _completes(self, pattern: Pattern, chosen: _Chosen) -> bool:
        if len(chosen) == len(pattern.messages):
            return not any(any(self._extended(chosen, *barred)) for barred in pattern.unless.items())
        extended = self._extended(chosen, pattern.messages[len(chosen)], pattern.where)
        return any(self._completes(pattern, more) for more in extended)

    def _extended(self, chosen: _Chosen, kind: str, texts: tuple[str, ...]) -> Iterator[_Chosen]:
        conditions, more = _conditions(texts, kind, tuple(chosen)), dict(chosen)
        for route in self.of_kind(kind):
            more[kind] = route
            for holds in conditions:
                if not holds(more, self._context):
                    break
            else:
                yield more

    def remembered(self) -> Iterator[Route]:
        for name, until in _lasting():
            if routes := self.of_kind(name):
                last = max(routes, key=lambda route: route.hops[-1].frame)
                if all(other.hops[-1].frame <= last.hops[-1].frame for other in self.of_kind(until)):
                    yield last


@cache
def _lasting() -> list[tuple[str, str]]:
    return [(name, kind.until) for name, kind in patterns().kind.items() if kind.until]


def find_patterns(flow: CallFlow, known: Knowledge, routes: list[Route]) -> list[Found]:
    """Each race and each absence. A race is no node's fault."""
    search, found = _Search(flow.context, routes, known.earlier), list[Found]()
    known.earlier = tuple(search.remembered())
    if flow.user.is_cut:
        return []
    proposal = flow.context.judge.model.proposal
    for race in search.races:
        for route in () if proposal and race.finding in proposal.mends else search.matches(race):
            found.append(Found(_race(flow, race), route.hops[-1], None))
    for absence in search.absences:
        for route in search.matches(absence):
            found += _absence(flow, absence, route)
    return found


def _race(flow: CallFlow, race: Race) -> Difference:
    known = spec_findings()[race.finding]
    text = (
        f"this is a known {known.nature}: {known.title[0].lower()}{known.title[1:]} (mcx explain {known.id})"
    )
    rule = f"race-{known.id}"
    return Difference(Finding("warning", rule, clauses()[known.clauses[0]].label(flow.service), text), rule)


def _absence(flow: CallFlow, absence: Absence, route: Route) -> Iterator[Found]:
    context, is_senders = flow.context, absence.against == "sender"
    hop = route.hops[0 if is_senders else -1]
    node = hop.sender if is_senders else hop.receiver
    machine, _, name = absence.transition.partition("/")
    row = next((row for row in context.judge.model.tables[machine].rows if row.id == name), None)
    is_shown = absence.if_it_sends is None or (node, absence.if_it_sends) in context.started
    # Edited tables may lack the transition.
    if row is None or not is_shown or context.sent_unreadable(node, hop.frame):
        return
    firing = Firing(machine, row, row.events[0], "", "", ())
    ground = ground_of(machine, row, firing.event, None, flow.service)
    found = difference(firing, ground, flow.service, "missing-message", absence.says, absence.transition)
    found = softened(found, "warning", absence.since) if absence.since else found
    yield Found(found, hop, node, by_answer=is_senders)
