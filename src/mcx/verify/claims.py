"""What a procedure's `properties.py` is made of: the properties that it claims, and what a search should try.

A property is a function that looks for a violation. Its docstring states what must hold.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, TypeVar

from mcx.identity import Identity
from mcx.messages.base import Answer, Request
from mcx.model.context import says
from mcx.model.environment import Environment
from mcx.model.events import Command, Event, Received, Reply, Send
from mcx.model.inquiry import Answers
from mcx.model.records import Place, Record
from mcx.model.stepping import Model, Step
from mcx.registry import cited_by
from mcx.verify.configuration import Configuration
from mcx.verify.facts import World
from mcx.verify.parts import Run

#: `always` is asked of every step, `at-rest` of every state with nothing in flight and nothing to repeat, and
#: `progress` of how runs end. A `witness` holds if some run shows it.
Kind = Literal["always", "at-rest", "progress", "witness"]
Applies = Callable[[Configuration], bool]
T = TypeVar("T")
Declaring = Callable[[Callable[[T], Any]], "Property"]


class Change(NamedTuple):
    """One step of one node."""

    node: str
    place: Place
    before: Record
    event: Event
    answers: Answers
    step: Step
    model: Model
    env: Environment

    @property
    def after(self) -> Record:
        return self.step.record

    @property
    def request(self) -> Request | None:
        return self.event.message if isinstance(self.event, Received) else None

    @property
    def sends(self) -> list[Send]:
        return [output for output in self.step.outputs if isinstance(output, Send)]

    @property
    def replies(self) -> list[Answer]:
        return [output.answer for output in self.step.outputs if isinstance(output, Reply)]

    @property
    def asks_for_verdict(self) -> bool:
        """Whether the node holds a request, and asks another server about it."""
        return bool(self.request and self.request.IS_HELD and self.sends)

    def tags_before(self, machine: str) -> frozenset[str]:
        return self.model.tags(self.before, machine)

    def tags_after(self, machine: str) -> frozenset[str]:
        return self.model.tags(self.after, machine)

    def enters(self, machine: str, tag: str) -> bool:
        return tag in self.tags_after(machine) - self.tags_before(machine)


@dataclass(frozen=True, eq=False)
class Property:
    id: str
    kind: Kind
    statement: str
    #: An id in spec/clauses.toml, or in the proposal.
    clause: str
    #: Whether a step violates it.
    in_step: Callable[[Change], bool] | None = None
    #: The ways in which a state at rest violates it or, for a witness, shows it.
    at_rest: Callable[[World], Iterable[str]] | None = None
    #: Whether it can be asked within these bounds.
    applies: Applies = lambda _: True
    #: The ways in which it can fail, where there are several. Each gets a counterexample of its own.
    ways: Mapping[str, str] = field(default_factory=dict)

    def ways_in(self, world: World) -> list[str]:
        return list(self.at_rest(world)) if self.at_rest else []


def always(name: str, clause: str, applies: Applies = lambda _: True) -> Declaring[Change]:
    """The function says whether a step violates the property."""
    return lambda test: Property(name, "always", says(test), cited_by(test, clause), test, applies=applies)


def at_rest(
    name: str,
    clause: str,
    applies: Applies = lambda _: True,
    ways: Mapping[str, str] | None = None,
    kind: Kind = "at-rest",
) -> Declaring[World]:
    """The function says whether a state at rest violates the property or, with `ways`, gives each way that it does."""

    def declare(test: Callable[[World], Any]) -> Property:
        found = test if ways else lambda world: [""] if test(world) else []
        return Property(name, kind, says(test), cited_by(test, clause), None, found, applies, ways or {})

    return declare


def witness(name: str, clause: str, applies: Applies = lambda _: True) -> Declaring[World]:
    """The function says whether a state at rest shows the good case, which some run must reach."""
    return at_rest(name, clause, applies, kind="witness")


@dataclass(frozen=True)
class Exploration:
    """What a search must do to exercise a procedure."""

    #: Any client may give each of these, and that uses up one of the user's moves.
    commands: Sequence[Command] = ()
    #: Each client gives these once before any other, and they use up no move.
    first: Sequence[Command] = ()
    #: Timers that make a node act. Others measure lifetimes, and run out only if the bounds have `expiry`.
    timers: Sequence[str] = ()
    #: Records beside the user's, such as a group's, each with the system whose server keeps it.
    records: Mapping[Identity, str] = field(default_factory=dict)
    #: The names of the fields and added machines that properties at rest read in `Facts.extra`.
    shows: Sequence[str] = ()
    #: Other procedures, whose commands and properties are left out so that the search stays small, and any
    #: machine that only they can fire.
    without: Sequence[str] = ()
    #: Whether it counts within these bounds.
    applies: Applies = lambda _: True
    #: No property tells a patient client's slow message from a later command, so none is held up: see `reduction`.
    has_near_clients: bool = False
    #: The guards whose value follows from the request alone, when its answer comes.
    guards_on_answer: Callable[[Send], Mapping[str, bool]] = lambda _: {}


class Diagnosis(NamedTuple):
    """Gives the finding in spec/findings.toml of which a run against a property is an instance, or None."""

    finding: Callable[[Run, str], str | None]
