"""The composed system as a graph over small integers.

A cell is one node's own state together with the messages on their way to it. A state is the number of each node's
cell, and then the number of moves that the user has left. What a cell can do is worked out once.
"""

from functools import cache
from typing import NamedTuple

from mcx.verify.facts import Facts, facts_of
from mcx.verify.nodes import INTRUDING_CLIENT, Nodes
from mcx.verify.parts import WAIT_FOR_VERDICT, Flight, Local, Move
from mcx.verify.properties import shown_by

State = tuple[int, ...]

# What a cell says about the whole state. Each server also has a bit, set while a verdict for it is on its way.
_BUSY, _PROMPT, _NO_MOVES_LEFT, _FIRST_VERDICT = 1, 2, 4, 8


class _Cell(NamedTuple):
    node: str
    local: Local
    #: Messages by number. They are sorted, but on an ordered network each sender's stay in the order of sending.
    inbox: tuple[int, ...]


class _Option(NamedTuple):
    #: The bits that rule it out.
    barred_by: int
    cell: int
    #: The receiver's place in a state, and the message.
    posts: tuple[tuple[int, int], ...]
    cost: int
    move: Move


class Space:
    def __init__(self, nodes: Nodes) -> None:
        self.nodes = nodes
        self._ordered = nodes.configuration.network == "ordered"
        self._places = {name: place for place, name in enumerate(nodes.initial)}
        self._verdict_bits: dict[str, int] = {
            local.record.user_id: _FIRST_VERDICT << self._places[name]
            for name, local in nodes.initial.items()
            if name.startswith("server.")
        }
        self._flights: list[Flight] = []
        self._cells: list[_Cell] = []
        self._bits: list[int] = []
        self._number_of = cache(self._add_flight)
        self._cell_of = cache(self._add_cell)
        self._is_prompt = cache(lambda number: nodes.reduction.is_prompt(self._flights[number]))
        self._verdict_for = cache(lambda number: nodes.verdict_for(self._flights[number]))
        self._options = cache(self._find_options)
        self._with_arrival = cache(self._add_arrival)
        self._facts = cache(lambda cell: self.facts(*self._cells[cell][:2]))
        self._judge = cache(
            lambda facts: shown_by(dict(zip(nodes.initial, facts, strict=True)), nodes.claims)
        )

    def start(self, moves: int) -> State:
        return (*(self._cell_of(name, local, ()) for name, local in self.nodes.initial.items()), moves)

    def successors(self, state: State) -> list[tuple[Move, State]]:
        """This is the checker's inner loop."""
        bits = self._summary(state)
        found = []
        for place, cell in enumerate(state[:-1]):
            if bits & _PROMPT and not self._bits[cell] & _PROMPT:
                continue
            for barred_by, after, posts, cost, move in self._options(cell):
                if not bits & barred_by:
                    following = list(state)
                    following[place] = after
                    following[-1] -= cost
                    for receiver, flight in posts:
                        following[receiver] = self._with_arrival(following[receiver], flight)
                    found.append((move, tuple(following)))
            if bits & _PROMPT:
                break
        return found

    def is_at_rest(self, state: State) -> bool:
        """Nothing is in flight, and no node is about to give up on a verdict or to repeat a message."""
        return not self._summary(state) & _BUSY

    def facts(self, node: str, local: Local) -> Facts:
        """The intruder is owed nothing, but must not be left waiting either."""
        facts = facts_of(local, self.nodes.model, self.nodes.shown)
        return Facts(is_waiting=facts.is_waiting) if node == INTRUDING_CLIENT else facts

    def shown_by(self, state: State) -> list[tuple[str, str]]:
        """What the properties say of a state at rest."""
        return self._judge(tuple(map(self._facts, state[:-1])))

    def locals_in(self, state: State) -> dict[str, Local]:
        return {self._cells[cell].node: self._cells[cell].local for cell in state[:-1]}

    def longest_inbox(self, state: State) -> int:
        return max(len(self._cells[cell].inbox) for cell in state[:-1])

    def _summary(self, state: State) -> int:
        bits, bits_of = 0 if state[-1] else _NO_MOVES_LEFT, self._bits
        for cell in state[:-1]:
            bits |= bits_of[cell]
        return bits

    def _add_flight(self, flight: Flight) -> int:
        self._flights.append(flight)
        return len(self._flights) - 1

    def _add_cell(self, node: str, local: Local, inbox: tuple[int, ...]) -> int:
        bits = _BUSY if inbox or not self.nodes.is_at_rest(local) else 0
        if any(map(self._is_prompt, self._deliverable(inbox))):
            bits |= _PROMPT
        for partner_id in filter(None, map(self._verdict_for, inbox)):
            bits |= self._verdict_bits[partner_id]
        self._cells.append(_Cell(node, local, inbox))
        self._bits.append(bits)
        return len(self._cells) - 1

    def _add_arrival(self, cell: int, flight: int) -> int:
        node, local, inbox = self._cells[cell]
        by_link = (lambda number: self._flights[number].sender) if self._ordered else None
        return self._cell_of(node, local, tuple(sorted((*inbox, flight), key=by_link)))

    def _deliverable(self, inbox: tuple[int, ...]) -> list[int]:
        if self._ordered:
            return list({self._flights[number].sender: number for number in reversed(inbox)}.values())
        return list(dict.fromkeys(inbox))

    def _find_options(self, cell: int) -> tuple[_Option, ...]:
        node, local, inbox = self._cells[cell]
        options = []
        deliverable = self._deliverable(inbox)
        prompt = list(filter(self._is_prompt, deliverable))
        for number in prompt or deliverable:
            at = inbox.index(number)
            for move in self.nodes.moves(node, local, self._flights[number]):
                options.append(self._option(move, inbox[:at] + inbox[at + 1 :], 0))
        for cause in () if prompt else self.nodes.own_causes(local):
            for move in self.nodes.moves(node, local, cause):
                barred_by = 0
                if move.is_counted:
                    barred_by |= _NO_MOVES_LEFT
                elif cause == WAIT_FOR_VERDICT and not self.nodes.configuration.impatient:
                    barred_by |= self._verdict_bits[local.record.user_id]
                options.append(self._option(move, inbox, barred_by))
        return tuple(options)

    def _option(self, move: Move, inbox: tuple[int, ...], barred_by: int) -> _Option:
        posts = tuple((self._places[self.nodes.taker(post)], self._number_of(post)) for post in move.posts)
        return _Option(
            barred_by, self._cell_of(move.node, move.after, inbox), posts, int(move.is_counted), move
        )
