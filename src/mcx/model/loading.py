"""Reads the tables, and refuses any that names something unknown, is ambiguous or has a hole."""

from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import product
from pathlib import Path
from typing import get_args

from mcx.catalog.clauses import clauses
from mcx.catalog.findings import spec_findings
from mcx.catalog.services import EDITIONS
from mcx.errors import InputError
from mcx.files import check_format, data_path, load_toml
from mcx.model.events import CAUSES
from mcx.model.procedures import ACTIONS, GUARDS, rules_of
from mcx.model.records import RECORD_TYPES, ROLE_OF, STATE_FIELDS
from mcx.model.tables import FORMAT, MACHINES, Row, Table, Tables
from mcx.text import suggestion


def load_tables(directory: Path | None = None) -> Tables:
    """The built-in tables, or someone's edited copy. A table that the copy lacks is the built-in one."""
    paths = {name: data_path("machines", f"{name}.toml") for name in MACHINES}
    if directory:
        edited = {name: path for name in MACHINES if (path := directory / f"{name}.toml").exists()}
        if not edited:
            raise InputError(
                f"{directory}: holds no table; expected {', '.join(p.name for p in paths.values())}"
            )
        paths |= edited
    return {name: _load(name, path) for name, path in paths.items()}


def _load(name: str, path: Path) -> Table:
    table = load_toml(path, Table)
    check_format(path, table.format, FORMAT)
    if faults := list(_naming_faults(name, table)) or list(dict.fromkeys(choice_faults(table))):
        more = f" (and {len(faults) - 1} more)" if faults[1:] else ""
        raise InputError(f"{path}: {faults[0]}{more}")
    return table


def _unknown(kind: str, names: Iterable[str | None], known: Iterable[str]) -> Iterator[str]:
    for name in names:
        if name is not None and name not in known:
            yield f"unknown {kind} {name!r}{suggestion(name, known)}"


def _naming_faults(name: str, table: Table) -> Iterator[str]:
    yield from _unknown("event", table.events, CAUSES)
    role = ROLE_OF[name]
    fields = RECORD_TYPES[role].__struct_fields__
    defaults = dict(zip(fields[::-1], RECORD_TYPES[role].__struct_defaults__[::-1], strict=False))
    initial = defaults[STATE_FIELDS[role][name]]
    if list(table.states)[:1] != [initial]:
        yield f"the first state must be {initial!r}, in which a new record starts"
    for row_id, count in Counter(row.id for row in table.rows).items():
        if count > 1:
            yield f"{count} transitions have the id {row_id!r}"
    for row in table.rows:
        faults = list(_row_faults(table, row)) or _misuses(name, row)
        yield from (f"transition {row.id!r}: {fault}" for fault in faults)


def _row_faults(table: Table, row: Row) -> Iterator[str]:
    yield from _unknown("state", (*table.sources(row), row.to), table.states)
    yield from _unknown("event", row.events, table.events.keys() & CAUSES.keys())
    yield from _unknown("guard", (name for name, _ in row.conditions), GUARDS)
    yield from _unknown("action", row.do, ACTIONS)
    yield from _unknown("clause", [row.clause], clauses())
    yield from _unknown("decision", [row.decision], spec_findings())
    clause = clauses().get(row.clause or "")
    yield from _unknown("step", row.steps, [step.id for step in clause.steps] if clause else [])
    if not (row.clause or row.decision):
        yield "give the clause that it carries out, or the decision behind it"


def _misuses(machine: str, row: Row) -> list[str]:
    """Each guard and action says in its annotation which records and events it can read."""
    rules = rules_of(row)
    faults = []
    for rule in rules:
        records, causes = get_args(rule.run.__annotations__["ctx"])
        if not issubclass(RECORD_TYPES[ROLE_OF[machine]], records):
            faults.append(f"{rule.name} belongs to another role")
        faults += [
            f"{rule.name} cannot read the event {event}"
            for event in row.events
            if not issubclass(CAUSES[event], causes)
        ]
    return faults


def choice_faults(table: Table) -> Iterator[str]:
    """Every state, event and value of the guards for which there is not exactly one row."""
    for edition, state, event in product(EDITIONS, table.states, table.events):
        rows = {row.id: set(row.conditions) for row in table.candidates(state, event, edition)}
        names = sorted({name for conditions in rows.values() for name, _ in conditions})
        for values in product((True, False), repeat=len(names)):
            case = set(zip(names, values, strict=True))
            fitting = [row_id for row_id, conditions in rows.items() if conditions <= case]
            if len(fitting) != 1:
                when = ", ".join(name if value else f"not {name}" for name, value in sorted(case))
                problem = f"{' and '.join(fitting)} compete" if fitting else "no transition applies"
                yield f"in state {state}, on {event}{f', when {when}' if when else ''}: {problem}"
                break
