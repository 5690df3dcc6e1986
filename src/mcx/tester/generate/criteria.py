"""The goals of each criterion, with the moves that meet them. A goal may come more than once."""

import random
from collections.abc import Iterator

from msgspec.structs import replace

from mcx.catalog.contents import contents
from mcx.lab.symbolic import EXPORTED_FAULTS, TOKEN_FAULTS, bad_token, claimed_id
from mcx.messages.base import Invalid, Request
from mcx.model.context import Context
from mcx.model.records import Record
from mcx.model.tables import Row
from mcx.stimuli.steps import Ask
from mcx.stimuli.system import System
from mcx.stimuli.variations import FAULTS, HARMLESS
from mcx.tester.generate.space import Edge, Path, Routes
from mcx.tester.suite.requests import Values, write_ask
from mcx.wire.reading import read
from mcx.wire.writing import Envelope

Goals = Iterator[tuple[str, Path]]
WALK_LENGTH = 25

_ENVELOPE = Envelope("", "", "", "SIP/2.0/UDP tester.invalid", "z9hG4bK1", "1", "1")


def transitions(routes: Routes, machine: str) -> Goals:
    """The rows of a server's other machines come too, since some of them fire only for a visitor."""
    for edge in routes.edges():
        for row in edge.rows:
            yield goal_of(row, machine), (edge,)


def goal_of(name: str, machine: str) -> str:
    """The last part of a case's id, for a transition or a mutant."""
    return name.removeprefix(f"{machine}/").replace("/", ".")


def guards(routes: Routes, machine: str) -> Goals:
    """One guard of a row fails while all its others hold, so that it alone keeps the row from firing."""
    for edge in routes.edges():
        for row, failing in near_misses(routes.space.system, edge, machine):
            if len(failing) == 1:
                yield f"{row.id}+{failing[0].removeprefix('not ')}", (edge,)


def near_misses(system: System, edge: Edge, machine: str) -> Iterator[tuple[Row, list[str]]]:
    """Each row that could have taken one of the edge's events, with those of its conditions that fail."""
    for turn in edge.move.turns:
        for firing in turn.step.firings[:1]:
            if firing.machine == machine:
                context: Context[Record, object] = Context(
                    machine, system.place, turn.record, turn.event, system.env, system.model.tables
                )
                rows = system.candidates(machine, firing.source, firing.event)
                names = {name for row in rows for name, _ in row.conditions}
                values = {name: bool(system.model.guards[name].run(context)) for name in names}
                for row in rows:
                    conditions = zip(row.when, row.conditions, strict=True)
                    yield row, [written for written, (name, wanted) in conditions if values[name] != wanted]


def messages(routes: Routes, machine: str) -> Goals:
    """Every event that the node takes, in every state of the machine."""
    for edge in routes.edges():
        for turn in edge.move.turns:
            yield (
                f"{routes.space.system.model.tables[machine].state_in(turn.record)}+{turn.event.event}",
                (edge,),
            )


def elements(routes: Routes, machine: str) -> Goals:
    """A request that succeeds, but for one required element."""
    system = routes.space.system
    for event, (edge, ask) in _successes(routes, machine).items():
        if user_id := claimed_id(getattr(ask.message, "token", "")):
            for fault in EXPORTED_FAULTS:
                message = replace(ask.message, token=bad_token(user_id, fault))
                bad = replace(ask, says=f"{ask.says}, with {TOKEN_FAULTS[fault]}", message=message)
                yield from _instead(routes, edge, f"{event}+{fault}-token", bad)
        # A request in a dialog is known by that, so it is no fault to do without its body.
        is_listed = event in contents() and not getattr(ask.message, "IN_DIALOG", False)
        for element in contents()[event].required.values() if is_listed else ():
            name = element.replace("X", system.place.service)
            for fault, says in FAULTS.items():
                spoilt = replace(ask, says=f"{ask.says}, {says.format(name)}", variation=f"{fault}:{name}")
                taken_as = read(_written(system, spoilt), procedures=system.model.procedures).messages[0][1]
                assert isinstance(taken_as, Request)
                taken_as = replace(taken_as, reason="") if isinstance(taken_as, Invalid) else taken_as
                yield from _instead(
                    routes, edge, f"{event}+{fault}-{name}", replace(spoilt, taken_as=taken_as)
                )


def variations(routes: Routes, machine: str) -> Goals:
    """A request that succeeds, written in another way that means the same."""
    system = routes.space.system
    for event, (edge, ask) in _successes(routes, machine).items():
        changed = {
            name: replace(ask, says=f"{ask.says}, {says}", variation=name)
            for name, (says, _) in HARMLESS.items()
        }
        changed["direct"] = replace(ask, says=f"{ask.says}, with no SIP core between", wrapped=False)
        for name, other in changed.items():
            if _written(system, other) != _written(system, ask):
                yield from _instead(routes, edge, f"{event}+{name}", other)


def _successes(routes: Routes, machine: str) -> dict[str, tuple[Edge, Ask]]:
    found: dict[str, tuple[Edge, Ask]] = {}
    for edge in routes.by_cost:
        succeeds = any(firing.machine == machine for firing in edge.firings[:1]) and _does_its_work(edge)
        if succeeds and isinstance(ask := edge.stimulus, Ask):
            found.setdefault(ask.message.event, (edge, ask))
    return found


def _does_its_work(edge: Edge) -> bool:
    """The request is not refused, and changes or sends something."""
    is_refused = any(sent.message.verdict is False for sent in edge.move.sent)
    has_effect = edge.target.records != edge.source.records or any(
        sent.answers is None for sent in edge.move.sent
    )
    return has_effect and not is_refused


def _written(system: System, ask: Ask) -> bytes:
    return write_ask(ask, system.place.service, system.place.edition, _ENVELOPE, Values())


def _instead(routes: Routes, edge: Edge, goal: str, ask: Ask) -> Goals:
    changed = routes.space.edge(edge.source, ask)
    if changed.target in routes.graph:
        yield goal, (changed,)


def walk(routes: Routes, seed: str, length: int = WALK_LENGTH) -> Path:
    """Random moves that wait for no timer."""
    chance, state = random.Random(seed), routes.space.start
    path: list[Edge] = []
    while len(path) < length and (choices := list(filter(routes.is_quick, routes.graph[state]))):
        path.append(chance.choice(choices))
        state = path[-1].target
    return tuple(path)
