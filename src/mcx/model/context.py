"""What a guard or an action is given, and how each gets the name that the tables use."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import wraps
from typing import Any, Generic, NamedTuple, TypeVar, cast

from msgspec.structs import replace

from mcx.catalog.warnings import warning_named
from mcx.messages.base import Answer, Request
from mcx.model.environment import Environment
from mcx.model.events import Event, Output, Received, Reply, Send, Signal
from mcx.model.records import Place, Record
from mcx.model.tables import Row, Tables

R = TypeVar("R", bound=Record, covariant=True)
C = TypeVar("C", covariant=True)
F = TypeVar("F", bound=Callable[..., Any])


class Context(Generic[R, C]):
    """One machine's work on one event. The record is of type R, and what caused the event of type C."""

    def __init__(
        self,
        machine: str,
        place: Place,
        record: R,
        event: Event,
        env: Environment,
        tables: Tables | None = None,
    ) -> None:
        self._tables = tables or {}
        self.machine = machine
        self.place = place
        self.record = record
        #: The record as the transition found it.
        self.before = record
        self.env = env
        cause: Any = event
        self.sender = self.transaction = ""
        if isinstance(event, Received):
            cause, self.sender, self.transaction = event.message, event.sender, event.transaction
        #: The message that was received, or else the event itself.
        self.cause: C = cause
        #: The request that began the step, which a signal does not carry.
        self.request: Request | None = event.message if isinstance(event, Received) else None
        self.outputs: list[Output] = []
        #: The outputs of this transition's earlier actions, each with the name of its action.
        self.effects: list[tuple[str, Output]] = []
        self.signals: list[Signal] = []
        #: What earlier actions of this row want in its answer.
        self.answer_fields: dict[str, Any] = {}
        #: The transition that has fired.
        self.row: Row | None = None
        #: What each guard has said. Competing transitions share guards, and one of them checks a signature.
        self.verdicts: dict[str, bool] = {}

    def tags_of(self, machine: str) -> frozenset[str]:
        """The tags of the state that one of this record's machines is in."""
        return self._tables[machine].tags_in(self.record)

    def signal(self, event: str) -> None:
        """Fire an event at whichever of this record's machines lists it, once this transition is over."""
        self.signals.append(Signal(event))

    def update(self, **changes: Any) -> None:
        self.record = replace(self.record, **changes)

    def emit(self, output: Output) -> None:
        self.outputs.append(output)

    def send(self, to: str, message: Request, uri: str, identity: str, ref: str | None = None) -> None:
        self.emit(Send(self.machine, to, message, uri, identity, ref))

    def amend_requests(self, change: Callable[[Send], Send]) -> None:
        """Change the requests of the last of this transition's earlier actions to have made any."""
        senders = [name for name, output in self.effects if isinstance(output, Send)]
        self.effects[:] = [
            (name, change(output) if isinstance(output, Send) and name == senders[-1] else output)
            for name, output in self.effects
        ]

    def filter_requests(self, goes: Callable[[Send], bool]) -> None:
        """Take back each request of this transition's earlier actions of which `goes` says no."""
        self.effects[:] = [
            (name, out) for name, out in self.effects if not isinstance(out, Send) or goes(out)
        ]

    def answer(self, status: int, warning: str | None = None, **fields: Any) -> None:
        """Answer the request that caused this event. `warning` is a name in spec/warnings.toml."""
        answer = Answer(status=status, warning=self.code(warning), **self.answer_fields, **fields)
        self.emit(Reply(self.transaction, answer))

    def code(self, warning: str | None) -> int | None:
        return warning_named(self.place.service, warning).code if warning else None


_CITATION = re.compile(r"(\d[\dA.]+\d?) steps? ((?:\d[\w-]*(?:, | and )?)+)")


#: For `sends`: the action passes on the request that it got.
RECEIVED = "received"


class Replies(NamedTuple):
    """An answer that an action may give."""

    #: None for the next hop's answer, passed back.
    status: int | None
    #: A name in spec/warnings.toml.
    warning: str | None = None
    #: The event of the held request that it answers, if that is not the cause.
    to: str | None = None


def replies(status: int | None, warning: str | None = None, to: str | None = None) -> Callable[[F], F]:
    """Declares an answer that an action may give, for diagrams and reference pages."""
    return _declaring(Replies(status, warning, to))


def sends(*events: str) -> Callable[[F], F]:
    """Declares the requests that an action may send, by their events."""
    return _declaring(*events)


def _declaring(*emits: Replies | str) -> Callable[[F], F]:
    def declare(function: F) -> F:
        vars(function)["emits"] = (*emits, *getattr(function, "emits", ()))
        return function

    return declare


@dataclass(frozen=True)
class Rule:
    """A guard or an action."""

    name: str
    run: Callable[[Context[Any, Any]], Any]
    #: Its docstring, on one line.
    says: str
    #: Set on an action that is our decision even in a row that is the standard's.
    decision: str | None = None

    @property
    def emits(self) -> tuple[Replies | str, ...]:
        """What it declares with `replies` and `sends`."""
        return getattr(self.run, "emits", ())

    @property
    def cites(self) -> tuple[tuple[str, str], ...]:
        """The (clause, step) pairs that the docstring names."""
        found = _CITATION.findall(self.says)
        return tuple((clause, step) for clause, steps in found for step in re.findall(r"\d[\w-]*", steps))


GUARDS: dict[str, Rule] = {}
ACTIONS: dict[str, Rule] = {}
_DEFINING = ContextVar("defining", default=(GUARDS, ACTIONS))


@contextmanager
def defining(guards: dict[str, Rule], actions: dict[str, Rule]) -> Iterator[None]:
    """Meanwhile new guards and actions go into these tables, and not among the standard's."""
    token = _DEFINING.set((guards, actions))
    try:
        yield
    finally:
        _DEFINING.reset(token)


def says(function: Callable[..., Any]) -> str:
    """Its docstring, on one line."""
    return " ".join((function.__doc__ or "").split())


def define(rules: dict[str, Rule], function: F, decision: str | None = None) -> F:
    name = function.__name__.replace("_", "-")
    if name in rules:
        raise ValueError(f"{name} is defined twice")
    rules[name] = Rule(name, function, says(function), decision)
    return function


def guard(function: F) -> F:
    return define(_DEFINING.get()[0], function)


def action(function: F) -> F:
    return define(_DEFINING.get()[1], function)


def decided_action(decision: str) -> Callable[[F], F]:
    return lambda function: define(_DEFINING.get()[1], function, decision)


def answering(status: int, warning: str | None = None) -> Callable[[F], F]:
    """Declares an action that only gives this answer, and so needs no body."""

    def declare(function: F) -> F:
        run = wraps(function)(lambda ctx: ctx.answer(status, warning))
        return cast(F, action(replies(status, warning)(run)))

    return declare
