"""Writes each node's step table as a Promela process, so that SPIN composes them and checks the properties itself.

The tables have every (state, cause) that our own search meets. If SPIN comes to another, it says so.
"""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any, NamedTuple

from jinja2 import Environment, PackageLoader, StrictUndefined
from msgspec.structs import replace

from mcx.errors import InputError
from mcx.model.events import Command, Timer
from mcx.model.fields import EVERY_CLIENT
from mcx.model.records import server_of
from mcx.model.stepping import Model
from mcx.verify.configuration import PARTNERS, PRIMARY, Configuration
from mcx.verify.nodes import Nodes
from mcx.verify.parts import WAIT_FOR_VERDICT, Asking, Cause, Flight, Local, Move
from mcx.verify.properties import properties_for
from mcx.verify.search import Limits, Search
from mcx.verify.space import Space

_SYSTEMS = (PRIMARY, *PARTNERS)
_PLAIN, _PROMPT, _FIRST_VERDICT = 0, 1, 2
#: Room in each channel beyond what our search needed, for a search with more moves.
_SPARE_SLOTS = 2

_StepTable = dict[Local, dict[Cause, tuple[Move, ...]]]


class Export(NamedTuple):
    text: str
    #: The tables are complete for this many moves, which is fewer than asked if our search met its limits.
    moves: int


def promela(model: Model, configuration: Configuration, limits: Limits | None = None) -> Export:
    space = Space(Nodes(model, configuration))
    for claim in space.nodes.claims:
        if claim.at_rest and claim not in properties_for(replace(configuration, procedures=())):
            raise InputError(
                f"the model for SPIN cannot hold {claim.id}, since it has no properties at rest but its own"
            )
    search, moves = _deepest_search(space, limits or Limits())
    longest_inbox = max(map(space.longest_inbox, search.parents))
    writer = _Writer(space, _tables(search))
    environment = Environment(
        loader=PackageLoader("mcx.verify", "."),
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    text = environment.get_template("system.pml").render(
        writer.variables(),
        complete_for=moves,
        slots=longest_inbox + _SPARE_SLOTS * (moves < configuration.moves),
    )
    return Export(text + "\n", moves)


def _deepest_search(space: Space, limits: Limits) -> tuple[Search, int]:
    deepest = Search(space), 0
    for moves in range(1, space.nodes.configuration.moves + 1):
        search = Search(space, moves)
        if search.explore(limits):
            break
        deepest = search, moves
    return deepest


def _tables(search: Search) -> dict[str, _StepTable]:
    space, nodes = search.space, search.space.nodes
    taken = {id(move) for state in search.parents for move, _ in space.successors(state)}
    tables: dict[str, _StepTable] = {node: {local: {}} for node, local in nodes.initial.items()}
    for (node, local, cause), moves in nodes.known.items():
        if any(id(move) in taken for move in moves):
            tables[node].setdefault(local, {})[cause] = moves
            for move in moves:
                tables[node].setdefault(move.after, {})
    return tables


class _Writer:
    """Numbers the nodes' states, the causes and the channels."""

    def __init__(self, space: Space, tables: dict[str, _StepTable]) -> None:
        nodes = space.nodes
        self.space, self.nodes, self.tables = space, nodes, tables
        self.ordered = nodes.configuration.network == "ordered"
        self.locals = _numbered([(node, local) for node, table in tables.items() for local in table])
        self.moves = [
            m for table in tables.values() for row in table.values() for ms in row.values() for m in ms
        ]
        self.flights = list(dict.fromkeys(post for move in self.moves for post in move.posts))
        own = [cause for _, local in self.locals for cause in nodes.own_causes(local)]
        # Cause 0 stands for none.
        self.causes = _numbered([None, *self.flights, *own])
        self.channels = _numbered([self._link(flight) for flight in self.flights])
        self.verdict_kinds: dict[str, int] = {
            local.record.user_id: _FIRST_VERDICT + number
            for number, (node, local) in enumerate(nodes.initial.items())
            if node.startswith("server.")
        }

    def variables(self) -> dict[str, Any]:
        configuration = self.nodes.configuration
        claims = self.nodes.claims
        return {
            "configuration": configuration,
            "ordered": self.ordered,
            "claims": [(_word(claim.id), claim) for claim in claims],
            "asked": {claim.id for claim in claims},
            "channels": list(self.channels),
            "channel_of": [0, *(self.channels[self._link(flight)] for flight in self.flights)],
            "kind_of": [0, *map(self._kind, self.flights)],
            "most_posts": max((len(move.posts) for move in self.moves), default=0) or 1,
            "facts": self._facts(),
            "clients": [_word(f"client.{name}") for name in configuration.methods],
            "servers": [_word(server_of(system)) for system in _SYSTEMS],
            "processes": [self._process(node) for node in self.tables],
        }

    def _link(self, flight: Flight) -> tuple[str, str]:
        return (flight.sender if self.ordered else "anyone", self.nodes.taker(flight))

    def _kind(self, flight: Flight) -> int:
        if self.nodes.reduction.is_prompt(flight):
            return _PROMPT
        return self.verdict_kinds.get(self.nodes.verdict_for(flight) or "", _PLAIN)

    def _facts(self) -> dict[str, list[int]]:
        def system(name: str | None) -> int:
            return _SYSTEMS.index(name) + 1 if name else 0

        def mask(clients: Iterable[str]) -> int:
            return sum(1 << bits.index(client) for client in clients if client in bits)

        facts = [self.space.facts(node, local) for node, local in self.locals]
        bits = [EVERY_CLIENT, *dict.fromkeys(fact.client_id for fact in facts if fact.client_id)]
        return {
            "served_by": [system(fact.served_by) for fact in facts],
            "wanted": [system(fact.wanted) for fact in facts],
            "bound": [mask(fact.bound) for fact in facts],
            "expired": [mask(fact.expired) for fact in facts],
            "at_b": [mask(fact.clients_at(PARTNERS[0])) for fact in facts],
            "at_c": [mask(fact.clients_at(PARTNERS[1])) for fact in facts],
            "visitor_has_left": [int(fact.visitor_has_left) for fact in facts],
            "is_waiting": [int(fact.is_waiting) for fact in facts],
            "owes_answer": [int(fact.owes_answer) for fact in facts],
            "timer_runs": [int(not self.nodes.is_at_rest(local)) for _, local in self.locals],
        }

    def _process(self, node: str) -> dict[str, Any]:
        return {
            "name": _word(node),
            "number": list(self.tables).index(node) + 1,
            "start": self.locals[node, self.nodes.initial[node]],
            "channels": [number for (_, receiver), number in self.channels.items() if receiver == node],
            "arrivals": [
                (self._kind(f), self.causes[f]) for f in self.flights if self.nodes.taker(f) == node
            ],
            "own_causes": self._own_causes(node),
            "states": [
                {
                    "number": self.locals[node, local],
                    "says": ", ".join(self.nodes.model.states(local.record).values()),
                    "moves": [self._move(move) for moves in row.values() for move in moves],
                }
                for local, row in self.tables[node].items()
            ],
        }

    def _own_causes(self, node: str) -> list[dict[str, Any]]:
        states: dict[Command | Timer, list[int]] = defaultdict(list)
        for local in self.tables[node]:
            for cause in self.nodes.own_causes(local):
                if self.nodes.moves(node, local, cause):
                    states[cause].append(self.locals[node, local])
        patient = not self.nodes.configuration.impatient
        verdict = self.verdict_kinds.get(self.nodes.initial[node].record.user_id)
        return [
            {
                "number": self.causes[cause],
                "says": _says(cause),
                "states": numbers,
                "counted": self.nodes.is_counted(cause),
                "not_during": verdict if patient and cause == WAIT_FOR_VERDICT else None,
            }
            for cause, numbers in states.items()
        ]

    def _move(self, move: Move) -> dict[str, Any]:
        return {
            "cause": self.causes[move.cause],
            "says": _says(move.cause) + ", lost" * move.lost,
            "lost": move.lost,
            "after": self.locals[move.node, move.after],
            "posts": [self.causes[post] for post in move.posts],
            "breaks": [_word(claim_id) for claim_id in move.breaks],
        }


def _numbered(things: list[Any]) -> dict[Any, int]:
    return {thing: number for number, thing in enumerate(dict.fromkeys(things))}


def _word(name: str) -> str:
    return name.replace(".example", "").replace("/", "_").replace(".", "_").replace("-", "_")


def _says(cause: Cause) -> str:
    if isinstance(cause, Command):
        return f"{cause.event} {cause.system or ''}".strip()
    if isinstance(cause, Timer):
        return cause.event
    if isinstance(cause, Asking):
        return cause.send.message.label
    return cause.answer.label if cause.answer else "no answer"
