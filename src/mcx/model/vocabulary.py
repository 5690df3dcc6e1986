"""All that a table may name, gathered from the procedures. A proposal's folder is read just as a built-in one is."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

from mcx.catalog.clauses import Clause, clauses
from mcx.catalog.findings import SpecFinding, spec_findings
from mcx.errors import InputError, one_of
from mcx.messages import base
from mcx.messages.base import REQUESTS, Request
from mcx.model import answers, routing  # noqa: F401
from mcx.model.context import ACTIONS, GUARDS, Rule, defining
from mcx.model.events import CAUSES, WORDS, Command, Signal, Timer, Watched
from mcx.model.fields import Element, Field
from mcx.registry import BUILTIN, Procedure, Registry

#: The parts that hold guards and actions. The second is what released proposals call theirs.
RULE_PARTS = ("rules", "procedures")
Watch = Callable[[Watched], bool]


@dataclass(frozen=True)
class Adds:
    """What a procedure adds to the tables, beside its requests, guards and actions."""

    #: Each has a table NAME.toml: in machines/, or in the folder of a proposal.
    machines: Sequence[str] = ()
    timers: Sequence[str] = ()
    signals: Sequence[str] = ()
    #: What a user can ask of their client, each with the words that follow "the user" in a chart.
    #: The words may have `{system}` and `{arguments}`.
    commands: Mapping[str, str] = field(default_factory=dict)
    #: Signals, each raised once at the end of any step of which its function says yes. So a machine can follow
    #: another's work, such as the bindings, without that one knowing of it.
    watches: Mapping[str, Watch] = field(default_factory=dict)
    #: Whether scenarios and searches leave the procedure out, unless they name it.
    on_request: bool = False


@dataclass(frozen=True)
class Vocabulary:
    procedures: Registry
    guards: Mapping[str, Rule]
    actions: Mapping[str, Rule]
    #: Every event, and what its guards and actions find in `ctx.cause`.
    causes: Mapping[str, type]
    clauses: Mapping[str, Clause]
    findings: Mapping[str, SpecFinding]
    commands: Mapping[str, str] = field(default_factory=dict)
    watches: Mapping[str, Watch] = field(default_factory=dict)
    fields: tuple[Field[Any], ...] = ()
    elements: tuple[Element[Any], ...] = ()

    def extended(self, procedure: Procedure) -> "Vocabulary":
        """This, with all that the procedure declares. Its Python is run."""
        guards, actions = _rules_in(procedure)
        for name in (guards.keys() & self.guards) | (actions.keys() & self.actions):
            raise InputError(f"{procedure.folder}: {name} is defined twice")
        known = replace(
            self,
            procedures=Registry((*self.procedures, procedure)),
            guards={**self.guards, **guards},
            actions={**self.actions, **actions},
            fields=tuple(dict.fromkeys((*self.fields, *declared_in_rules(procedure, Field)))),
            elements=tuple(dict.fromkeys((*self.elements, *declared_in_rules(procedure, Element)))),
        )._with_events(requests_of(procedure))
        for adds in declared_in_rules(procedure, Adds):
            known = known.with_added(adds)
        return known

    def with_added(self, adds: Adds) -> "Vocabulary":
        kinds = (
            (adds.timers, Timer),
            (adds.signals, Signal),
            (adds.watches, Signal),
            (adds.commands, Command),
        )
        WORDS.update(adds.commands)
        known = self._with_events({event: kind for events, kind in kinds for event in events})
        return replace(
            known, commands={**self.commands, **adds.commands}, watches={**self.watches, **adds.watches}
        )

    def _with_events(self, causes: Mapping[str, type]) -> "Vocabulary":
        for event in self.causes.keys() & causes.keys():
            raise InputError(f"there is already an event {event!r}")
        return replace(self, causes={**self.causes, **causes})


@cache
def standard_vocabulary() -> Vocabulary:
    BUILTIN.load("rules")
    causes = CAUSES | _requests_in(base.__name__, list(REQUESTS.values()))
    known = Vocabulary(Registry(), GUARDS, ACTIONS, causes, clauses(), spec_findings())
    for procedure in BUILTIN:
        known = known.extended(procedure)
    CAUSES.update(known.causes)
    return known


def declared_in_rules(procedure: Procedure, kind: Any) -> list[Any]:
    return [value for part in RULE_PARTS for value in procedure.declared(part, kind)]


def added_machines(procedure: Procedure) -> list[str]:
    return [name for adds in declared_in_rules(procedure, Adds) for name in adds.machines]


def requests_of(procedure: Procedure) -> dict[str, type]:
    """By their events."""
    return _requests_in(f"{procedure.package}.messages", procedure.declared("messages", type))


def optional(procedures: Registry) -> list[Procedure]:
    """Those that run only on request."""
    return [one for one in procedures if any(adds.on_request for adds in declared_in_rules(one, Adds))]


def requested(procedures: Registry, names: Iterable[str]) -> Registry:
    """The procedures, but for those that run only on request and are not named."""
    known = [one.name for one in optional(procedures)]
    named = {one_of("procedure that runs on request", name, known) for name in names}
    return Registry(one for one in procedures if one.name in named or one.name not in known)


@cache
def _rules_in(procedure: Procedure) -> tuple[dict[str, Rule], dict[str, Rule]]:
    """The guards and actions that importing it defines. The built-in ones are in `GUARDS` and `ACTIONS` by then."""
    found: tuple[dict[str, Rule], dict[str, Rule]] = {}, {}
    with defining(*found):
        for part in ("messages", *RULE_PARTS):
            procedure.part(part)
    return found


def _requests_in(module: str, classes: list[type]) -> dict[str, type]:
    own = (kind for kind in classes if issubclass(kind, Request) and kind.__module__ == module)
    return {str(kind.__struct_config__.tag): kind for kind in own if kind.__struct_config__.tag in REQUESTS}
