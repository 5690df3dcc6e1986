"""Applies a proposal's file to the tables. Whether the result is sound is for `mcx.model.loading` to say."""

from collections.abc import Iterable, Iterator

from msgspec.structs import replace

from mcx.errors import InputError, located, one_of
from mcx.model.proposals.format import Change, NewRow, ProposalFile
from mcx.model.tables import Row, Table, Tables, named_rows


class Patcher:
    def __init__(self, tables: Tables) -> None:
        self.tables = dict(tables)
        #: For each clause that the file cites, the transitions that it adds or changes, as "machine/id".
        self.reasons: dict[str, list[str]] = {}

    def apply(self, file: ProposalFile, added: Iterable[Table] = ()) -> None:
        """`added` are the tables of the proposal's own machines."""
        for table in added:
            if self.tables.setdefault(table.name, table) is not table:
                raise InputError(f"there is already a machine {table.name!r}")
            for row in table.rows:
                self._note(row.clause, table.name, row.id)
        for machine, states in file.states.items():
            self._set(machine, states=self._table(machine).states | states)
        for machine, events in (*file.timers.items(), *file.signals.items(), *file.events.items()):
            self._set(machine, events=self._table(machine).events | events)
        for name in file.remove:
            with located("remove"):
                machine, _, row_id = one_of("transition", name, named_rows(self.tables)).partition("/")
            self._set(machine, rows=tuple(row for row in self.tables[machine].rows if row.id != row_id))
        for number, change in enumerate(file.changes, 1):
            with located(f"change {number}"):
                self._change(change)
        for row in file.rows:
            with located(f"transition {row.id!r}"):
                self._add(row)

    def _table(self, machine: str) -> Table:
        return self.tables[one_of("machine", machine, self.tables)]

    def _set(self, machine: str, **changes: object) -> None:
        self.tables[machine] = replace(self.tables[machine], **changes)

    def _note(self, clause: str | None, machine: str, row_id: str) -> None:
        if clause and (name := f"{machine}/{row_id}") not in self.reasons.setdefault(clause, []):
            self.reasons[clause].append(name)

    def _change(self, change: Change) -> None:
        rows = {row.id: row for row in self._table(change.machine).rows}
        names = [*change.having, *change.replace]
        if not (change.transitions or names):
            raise InputError("say which transitions it is about, with `transitions`, `having` or `replace`")
        among = [rows[one_of("transition", row_id, rows)] for row_id in change.transitions or rows]
        used = {name for row in among for name in _names(row)}
        for name in names:
            one_of("guard or action in these transitions named", name, used)
        for row in (row for row in among if change.transitions or not _names(row).isdisjoint(names)):
            rows[row.id] = _changed(row, change)
            self._note(change.clause, change.machine, row.id)
        self._set(change.machine, rows=tuple(rows.values()))

    def _add(self, new: NewRow) -> None:
        table = self._table(new.machine)
        added = Row(**{name: getattr(new, name) for name in Row.__struct_fields__})
        rows: list[Row] = []
        for row in table.rows:
            if row.id == added.id:
                rows.append(added)
            else:
                rows += _giving_way(table, row, added) if new.overrides else [row]
        self._set(new.machine, rows=tuple(rows if added in rows else [*rows, added]))
        self._note(new.clause, new.machine, new.id)


def _names(row: Row) -> set[str]:
    return {*(name for name, _ in row.conditions), *row.do}


def _written(guard: str, wanted: bool) -> str:
    return guard if wanted else f"not {guard}"


def _changed(row: Row, change: Change) -> Row:
    when = []
    for guard, wanted in row.conditions:
        others = change.replace.get(guard, (guard,))
        if len(others) != 1:
            raise InputError(f"{guard} is a guard, so give exactly one guard in its place")
        when.append(_written(others[0], wanted))
    do = (*(other for name in row.do for other in change.replace.get(name, (name,))), *change.append)
    return replace(row, when=tuple(when), do=do, to=change.to or row.to, says=change.says or row.says)


def _giving_way(table: Table, row: Row, new: Row) -> Iterator[Row]:
    """The row, narrowed so that it no longer competes with `new`. Its other states and events are split off."""
    states = tuple(state for state in table.sources(row) if state in table.sources(new))
    events = tuple(event for event in row.events if event in new.events)
    exclusive = any((guard, not wanted) in row.conditions for guard, wanted in new.conditions)
    if not (states and events) or exclusive or (new.edition and row.edition not in (None, new.edition)):
        yield row
        return
    further = [condition for condition in new.conditions if condition not in row.conditions]
    if len(further) != 1 or new.edition not in (None, row.edition):
        raise InputError(f"to override {row.id}, it needs that one's edition and exactly one guard more")
    guard, wanted = further[0]
    other_states = tuple(state for state in table.sources(row) if state not in states)
    other_events = tuple(event for event in row.events if event not in events)
    yield replace(
        row,
        source=states if other_states else row.source,
        on=events if other_events else row.on,
        when=(*row.when, _written(guard, not wanted)),
    )
    if other_events:
        yield replace(row, id=f"{row.id}-on-{other_events[0]}", on=other_events)
    if other_states:
        yield replace(row, id=f"{row.id}-in-{other_states[0]}", source=other_states, on=events)
