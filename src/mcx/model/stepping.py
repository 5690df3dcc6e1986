"""The one step function: (record, event, environment) -> (record, outputs, transitions)."""

from collections.abc import Collection, Iterable, Mapping
from copy import copy
from functools import cache
from os import PathLike
from pathlib import Path
from typing import Any, Literal, get_args

from msgspec import Struct
from transitions import Machine

from mcx.catalog.clauses import Clause, clauses
from mcx.catalog.findings import SpecFinding
from mcx.catalog.services import Edition, ServiceName
from mcx.errors import InputError
from mcx.messages.base import REQUESTS, Request
from mcx.messages.trace import Fired
from mcx.model.context import ACTIONS, GUARDS, Context, Rule
from mcx.model.environment import Environment
from mcx.model.events import Answered, Event, Output, Received, Signal, Watched
from mcx.model.loading import load_tables
from mcx.model.machines import build_machine
from mcx.model.proposals.loading import Proposal, find_proposal, load_proposal
from mcx.model.records import ROLE_OF_RECORD, Place, Record, Role
from mcx.model.tables import Row, Table, Tables
from mcx.model.vocabulary import (
    Vocabulary,
    added_machines,
    optional,
    requested,
    requests_of,
    standard_vocabulary,
)
from mcx.registry import Registry, blamed_on_proposal

# Edited tables could make two machines signal each other for ever.
_MOST_FIRINGS = 16
# Two values of a counter show an older and a newer one.
_SMALL_COUNT = 2

#: The roles that can run without a proposal while the others have it.
LegacyRole = Literal["client", "partner", "primary"]
LEGACY_ROLES: tuple[LegacyRole, ...] = get_args(LegacyRole)


class Firing(Struct, frozen=True):
    """One row that fired. `effects` pairs each output with the action that made it."""

    machine: str
    row: Row
    event: str
    source: str
    target: str
    effects: tuple[tuple[str, Output], ...]


class Step(Struct, frozen=True):
    """The record after an event, and the rows that fired: one, and then any that its signals fired."""

    record: Record
    firings: tuple[Firing, ...]

    @property
    def outputs(self) -> tuple[Output, ...]:
        return tuple([output for firing in self.firings for _, output in firing.effects])

    def fired(self, node: str, service: ServiceName) -> tuple[Fired, ...]:
        """The firings as a trace shows them."""
        return tuple(
            Fired(
                node=node,
                machine=firing.machine,
                id=firing.row.id,
                clause=clauses()[firing.row.clause].label(service) if firing.row.clause else None,
                decision=firing.row.decision,
                source=firing.source,
                target=firing.target,
                says=firing.row.says,
            )
            for firing in self.firings
        )


class _Carrier:
    """The model that `transitions` moves from state to state. It lives for one event."""

    __slots__ = ("context", "state")

    def __init__(self, state: str, context: Context[Any, Any]) -> None:
        self.state, self.context = state, context


class Model:
    """The tables, ready to run. Other guards and actions may be given, as mutation analysis does."""

    def __init__(
        self, tables: Tables, guards: Mapping[str, Rule] = GUARDS, actions: Mapping[str, Rule] = ACTIONS
    ) -> None:
        self.tables = tables
        self.guards = guards
        self.actions = actions
        self.proposal: Proposal | None = None
        #: The model without the proposal.
        self.base = self
        self.legacy: frozenset[LegacyRole] = frozenset()
        self._machines: dict[tuple[str, Edition, str | None], Machine] = {}
        #: The tables that `with_table` has replaced.
        self._replaced: frozenset[str] = frozenset()
        self._takers = _takers(tables)

    @property
    def vocabulary(self) -> Vocabulary:
        return self.proposal.vocabulary if self.proposal else standard_vocabulary()

    @property
    def procedures(self) -> Registry:
        return self.vocabulary.procedures

    @property
    def clauses(self) -> Mapping[str, Clause]:
        return self.vocabulary.clauses

    @property
    def findings(self) -> Mapping[str, SpecFinding]:
        return self.vocabulary.findings

    def states(self, record: Record, about: str = "user") -> dict[str, str]:
        """The state of each machine that runs on this record. One that has moved says what the record is about."""
        role = ROLE_OF_RECORD[type(record)]
        states = [(table, table.state_in(record)) for table in self.tables.values() if table.role == role]
        about = next((table.about for table, state in states if state != table.initial), about)
        return {table.name: state for table, state in states if table.about == about}

    def tags(self, record: Record, machine: str) -> frozenset[str]:
        """Those of the state that one machine is in. It has none in the record of another role."""
        table = self.tables[machine]
        return table.tags_in(record) if table.role == ROLE_OF_RECORD[type(record)] else frozenset()

    def is_initial(self, record: Record, machine: str) -> bool:
        return self.tables[machine].state_in(record) == self.tables[machine].initial

    def rules_of(self, row: Row) -> list[Rule]:
        """Its guards, and then its actions."""
        return [*(self.guards[name] for name, _ in row.conditions), *(self.actions[name] for name in row.do)]

    def is_small(self, record: Record) -> bool:
        """Whether a search that has no other bound should go on from this record."""
        return all(field.of(record) <= _SMALL_COUNT for field in self.vocabulary.fields if field.counter)

    def with_table(self, name: str, table: Table, actions: Mapping[str, Rule]) -> "Model":
        """This model with one table replaced and some actions added. The other tables are not compiled again."""
        changed = self._with_tables({**self.tables, name: table})
        changed.actions, changed._replaced = {**self.actions, **actions}, self._replaced | {name}
        changed._machines = {key: machine for key, machine in self._machines.items() if key[0] != name}
        return changed

    def _with_tables(self, tables: Tables) -> "Model":
        changed = copy(self)
        changed.tables, changed._takers = tables, _takers(tables)
        changed.base = self.base if self.proposal else changed
        return changed

    def requesting(self, names: Collection[str]) -> "Model":
        """This model, without the machines of each procedure that runs only on request and is not named."""
        taken = requested(self.procedures, names)
        idle = {name for one in self.procedures if one not in taken for name in added_machines(one)}
        if idle.isdisjoint(self.tables):
            return self
        changed = self._with_tables({name: one for name, one in self.tables.items() if name not in idle})
        if self.proposal:
            changed.base = self.base.requesting({*names} & {one.name for one in self.base.procedures})
        return changed

    def about(self, machine: str) -> "Model":
        """This model, with no procedure that runs on request but the one that adds this machine."""
        return self.requesting(
            [one.name for one in optional(self.procedures) if machine in added_machines(one)]
        )

    @property
    def requests(self) -> list[type[Request]]:
        """The kinds of request that it knows. A procedure whose machines are left out has none."""
        absent = (one for one in self.procedures if not self.tables.keys() >= {*added_machines(one)})
        unknown = {kind for one in absent for kind in requests_of(one).values()}
        return [kind for kind in REQUESTS.values() if kind not in unknown]

    def with_proposal(self, proposal: str | PathLike[str]) -> "Model":
        """`proposal` is the name of a built-in one, or a folder. Its Python is run."""
        loaded = load_proposal(find_proposal(proposal), self.tables)
        changed = Model(loaded.tables, loaded.vocabulary.guards, loaded.vocabulary.actions)
        changed.proposal, changed.base = loaded, self
        return changed

    def with_legacy(self, roles: Iterable[LegacyRole]) -> "Model":
        """This model, in which these roles run without the proposal."""
        if (legacy := frozenset(roles)) == self.legacy:
            return self
        if not self.proposal:
            raise InputError("a legacy role is one that runs without the proposal, so give --proposal too")
        mixed = copy(self)
        mixed.legacy = legacy
        return mixed

    def step(self, place: Place, record: Record, event: Event, env: Environment) -> Step:
        if self.legacy and _role_towards(place, record, env) in self.legacy:
            return self.base.step(place, record, event, env)
        try:
            return self._step(place, record, event, env)
        except Exception as error:
            if self.proposal and not isinstance(error, InputError) and (failure := blamed_on_proposal(error)):
                raise InputError(failure) from error
            raise

    def _step(self, place: Place, before: Record, event: Event, env: Environment) -> Step:
        firings: list[Firing] = []
        record, queue, taken = before, [event], self._takers[place.role]
        watches = [pair for pair in self.vocabulary.watches.items() if pair[0] in taken]
        for current in queue:
            name, trigger = self.taker(place, current)
            ctx: Context[Any, Any] = Context(name, place, record, current, env, self.tables)
            if current is not event and isinstance(event, Received):
                ctx.request = event.message
            source = self.tables[name].state_in(record)
            carrier = _Carrier(source, ctx)
            # Only a table broken on purpose lacks a row, and then nothing happens.
            known = self._machine(name, place.edition, trigger).events.get(trigger)
            if known and source in known.transitions:
                known.trigger(carrier)
            if ctx.row:
                record = ctx.record
                firings.append(Firing(name, ctx.row, trigger, source, carrier.state, tuple(ctx.effects)))
                queue += ctx.signals
            if watches and current is queue[-1]:
                watched = Watched(event, before, record, Step(record, tuple(firings)).outputs)
                queue += [
                    Signal(name) for name, holds in watches if holds(watched) and Signal(name) not in queue
                ]
            if len(queue) > _MOST_FIRINGS:
                raise InputError(f"the tables signal in a circle, through {name}/{firings[-1].row.id}")
        return Step(record, tuple(firings))

    def taker(self, place: Place, event: Event) -> tuple[str, str]:
        """The machine that takes an event, and the name that its table has for it."""
        name: str = event.event
        if isinstance(event, Answered):
            return event.send.machine, name
        takers = self._takers[place.role]
        if isinstance(event, Received) and name not in takers:
            name = "unlisted-request"
        if name not in takers:
            raise InputError(f"no table of a {place.role} has the event {name}")
        return takers[name], name

    def _machine(self, name: str, edition: Edition, event: str) -> Machine:
        """The whole machine. Of a mutant's table, which is one of thousands, only the transitions on this event."""
        only = event if name in self._replaced else None
        if (machine := self._machines.get((name, edition, only))) is None:
            machine = build_machine(
                Machine, self.tables[name], edition, self.guards, self.actions, only, model=None
            )
            self._machines[name, edition, only] = machine
        return machine


def _takers(tables: Tables) -> dict[Role, dict[str, str]]:
    """By role and event: the first machine that lists it."""
    found: dict[Role, dict[str, str]] = {}
    for name, table in reversed(tables.items()):
        found.setdefault(table.role, {}).update(dict.fromkeys(table.events, name))
    return found


def _role_towards(place: Place, record: Record, env: Environment) -> str:
    if place.role != "server":
        return place.role
    return "partner" if env.is_visitor(record.user_id) else "primary"


@cache
def builtin_model() -> Model:
    return Model(load_tables())


def load_model(
    machines: str | PathLike[str] | None = None, proposal: str | PathLike[str] | None = None
) -> Model:
    """The built-in tables or an edited copy, with a proposal applied to them if one is named."""
    model = builtin_model() if machines is None else Model(load_tables(Path(machines)))
    return model if proposal is None else model.with_proposal(proposal)
