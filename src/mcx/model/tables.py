"""The tables in machines/, as data."""

import json
from functools import cached_property
from typing import Literal

from msgspec import Struct, field
from msgspec.structs import fields, replace

from mcx.catalog.clauses import Basis, clauses
from mcx.catalog.services import Edition, ServiceName
from mcx.model.records import RECORD_TYPES, STATE_FIELDS, R, Record, Role, with_extra

FORMAT = 1
#: The machines that every model has. A procedure may add others, so a tool asks `Model.tables`.
MACHINES = ("client", "service-authorisation", "primary-server", "partner-server", "gateway")


def _several(names: str | tuple[str, ...]) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else names


class Row(
    Struct,
    frozen=True,
    rename="kebab",
    forbid_unknown_fields=True,
    kw_only=True,
    omit_defaults=True,
    dict=True,
):
    """One transition."""

    id: str
    says: str = ""
    #: A state, a list of states, or "*" for all.
    source: str | tuple[str, ...] = field(name="from")
    on: str | tuple[str, ...]
    #: Guards, which must all hold. "not x" holds when x does not.
    when: tuple[str, ...] = ()
    do: tuple[str, ...] = ()
    #: With no `to`, the state stays.
    to: str | None = None
    clause: str | None = None
    #: The steps of `clause` that the row itself carries out, beyond those its guards and actions cite.
    steps: tuple[str, ...] = ()
    #: The finding that says why this row is our choice. A `clause` beside it only says where the choice arises.
    decision: str | None = None
    #: The means are our decision, but the clause rules out a 2xx or a grant.
    forbids_success: bool = False
    edition: Edition | None = None
    #: How a diagram draws it.
    weight: Literal["main", "normal", "quiet"] = "normal"

    @cached_property
    def events(self) -> tuple[str, ...]:
        return _several(self.on)

    @cached_property
    def conditions(self) -> tuple[tuple[str, bool], ...]:
        """Each guard's name, and the value that this row needs it to have."""
        return tuple((name.removeprefix("not "), not name.startswith("not ")) for name in self.when)

    def basis_in(self, service: ServiceName) -> Basis:
        """That of its clause, unless it carries out a step that is known less firmly."""
        if self.decision or not self.clause:
            return "decision"
        clause = clauses()[self.clause]
        doubtful = (step.basis for step in clause.steps if step.basis and step.id in self.steps)
        return next(doubtful, None) or clause.basis_in(service)


class Table(Struct, frozen=True, forbid_unknown_fields=True, kw_only=True, dict=True):
    format: int
    #: Set by the loader.
    name: str = ""
    role: Role = "server"
    #: What each of its records is about. A machine that is not about users has records of its own.
    about: str = "user"
    title: str
    summary: str
    #: Names, each with its meaning. The first state is the initial one.
    states: dict[str, str]
    #: What Python may know of a state, since it never names one.
    tags: dict[str, frozenset[str]] = {}
    events: dict[str, str]
    rows: tuple[Row, ...] = field(name="transition")

    @cached_property
    def initial(self) -> str:
        return next(iter(self.states))

    def state_in(self, record: Record) -> str:
        if self._state_field is None:
            return next((json.loads(text) for name, text in record.extra if name == self.name), self.initial)
        name, default = self._state_field
        state: str = getattr(record, name)
        return self.initial if state == default else state

    def tags_in(self, record: Record) -> frozenset[str]:
        return self.tags.get(self.state_in(record), frozenset())

    def put(self, record: R, state: str) -> R:
        """The record in that state. In the first one, it is as a new record is."""
        if self._state_field is None:
            return with_extra(record, self.name, None if state == self.initial else json.dumps(state))
        name, default = self._state_field
        return replace(record, **{name: default if state == self.initial else state})

    def tagged(self, *tags: str) -> str:
        """The first state that has just these tags."""
        return next((state for state in self.states if self.tags.get(state, set()) == {*tags}), self.initial)

    @cached_property
    def _state_field(self) -> tuple[str, str] | None:
        name = STATE_FIELDS[self.role].get(self.name)
        return next(((f.name, f.default) for f in fields(RECORD_TYPES[self.role]) if f.name == name), None)

    def sources(self, row: Row) -> tuple[str, ...]:
        return tuple(self.states) if row.source == "*" else _several(row.source)

    def rows_in(self, edition: Edition) -> tuple[Row, ...]:
        return tuple(row for row in self.rows if row.edition in (None, edition))

    def candidates(self, state: str, event: str, edition: Edition) -> tuple[Row, ...]:
        """The rows among which the guards choose."""
        on_event = (row for row in self.rows if event in row.events)
        return tuple(row for row in on_event if row.edition in (None, edition) and state in self.sources(row))


Tables = dict[str, Table]


def named_rows(tables: Tables) -> dict[str, Row]:
    """Every row, as "machine/row"."""
    return {f"{name}/{row.id}": row for name, table in tables.items() for row in table.rows}
