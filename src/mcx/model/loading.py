"""Reads the tables, and refuses any that names something unknown, is ambiguous or has a hole."""

import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any, get_args

from msgspec import Struct
from msgspec.structs import asdict, fields

from mcx.catalog.services import EDITIONS
from mcx.errors import InputError, located
from mcx.files import check_format, data_path, load_toml, read_bytes
from mcx.model.records import RECORD_TYPES, ROLE_OF, STATE_FIELDS, Role
from mcx.model.tables import FORMAT, MACHINES, Row, Table, Tables
from mcx.model.upgrading import upgraded
from mcx.model.vocabulary import Vocabulary as Vocabulary
from mcx.model.vocabulary import added_machines
from mcx.model.vocabulary import standard_vocabulary as standard_vocabulary
from mcx.registry import BUILTIN
from mcx.text import printable, suggestion


class _State(Struct, frozen=True, forbid_unknown_fields=True):
    says: str
    tags: frozenset[str] = frozenset()


class _TableFile(Table, frozen=True, kw_only=True):
    states: dict[str, str | _State]  # type: ignore[assignment]


@cache
def builtin_machines() -> tuple[str, ...]:
    standard_vocabulary()
    return (*MACHINES, *(name for procedure in BUILTIN for name in added_machines(procedure)))


def read_table(name: str, path: Path) -> Table:
    """As the file has it, with no check that it is sound."""
    file = load_toml(path, _TableFile)
    check_format(path, file.format, FORMAT)
    states = {state: _State(said) if isinstance(said, str) else said for state, said in file.states.items()}
    given: dict[str, Any] = {
        "name": name,
        "role": ROLE_OF.get(name, file.role),
        "states": {state: one.says for state, one in states.items()},
        "tags": {state: one.tags for state, one in states.items() if one.tags},
    }
    return Table(**asdict(file) | given)


def load_tables(directory: Path | None = None) -> Tables:
    """The built-in tables, or someone's edited copy. A table that the copy lacks is the built-in one."""
    edited = _tables_in(directory) if directory else {}
    return {
        name: _load(name, edited[name]) if name in edited else _builtin(name) for name in builtin_machines()
    }


def _tables_in(directory: Path) -> dict[str, Path]:
    expected = [f"{name}.toml" for name in builtin_machines()]
    found = {name: path for name in builtin_machines() if (path := directory / f"{name}.toml").exists()}
    if not found:
        is_proposal = (directory / "proposal.toml").exists()
        advice = "give a proposal to --proposal" if is_proposal else f"expected {', '.join(expected)}"
        raise InputError(f"{directory}: holds no table; {advice}")
    for path in sorted(directory.iterdir()):
        # Only a warning, since the first release took a folder with any other files in it.
        if path.is_file() and not (path.name in expected or path.name.startswith(".") or _is_copy(path)):
            hint = "; --machines never runs code" if path.suffix == ".py" else suggestion(path.name, expected)
            new = " (only a proposal can add a machine)" * (path.suffix == ".toml")
            warnings.warn(printable(f"{path} is not a table, and is ignored{hint}{new}"), stacklevel=2)
    return found


def _is_copy(path: Path) -> bool:
    """Whether it came along unchanged with a copy of machines/, so that nothing is lost by ignoring it."""
    own = data_path("machines", path.name)
    return own.is_file() and own.read_bytes() == read_bytes(path)


@cache
def _builtin(name: str) -> Table:
    return _load(name, data_path("machines", f"{name}.toml"), is_builtin=True)


def _load(name: str, path: Path, is_builtin: bool = False) -> Table:
    table = read_table(name, path)
    if not is_builtin:
        table = upgraded(name, table, _builtin(name))
    with located(path):
        check_table(name, table, standard_vocabulary())
    return table


def check_table(name: str, table: Table, known: Vocabulary) -> None:
    if faults := list(_naming_faults(name, table, known)) or list(dict.fromkeys(choice_faults(table))):
        more = f" (and {len(faults) - 1} more)" if faults[1:] else ""
        raise InputError(f"{faults[0]}{more}")


def _unknown(kind: str, names: Iterable[str | None], known: Iterable[str]) -> Iterator[str]:
    for name in names:
        if name is not None and name not in known:
            yield f"unknown {kind} {name!r}{suggestion(name, known)}"


def _naming_faults(name: str, table: Table, known: Vocabulary) -> Iterator[str]:
    yield from _unknown("event", table.events, known.causes)
    if not table.states:
        yield "give it a state"
    for field in fields(RECORD_TYPES[table.role]):
        if field.name == STATE_FIELDS[table.role].get(name) and field.default in list(table.states)[1:]:
            yield f"the first state must be {field.default!r}, in which a new record starts, or no state may be"
    for row_id, count in Counter(row.id for row in table.rows).items():
        if count > 1:
            yield f"{count} transitions have the id {row_id!r}"
    for row in table.rows:
        faults = list(_row_faults(table, row, known)) or list(_misuses(table.role, row, known))
        yield from (f"transition {row.id!r}: {fault}" for fault in faults)


def _row_faults(table: Table, row: Row, known: Vocabulary) -> Iterator[str]:
    yield from _unknown("state", (*table.sources(row), row.to), table.states)
    yield from _unknown("event", row.events, table.events.keys() & known.causes.keys())
    yield from _unknown("guard", (name for name, _ in row.conditions), known.guards)
    yield from _unknown("action", row.do, known.actions)
    yield from _unknown("clause", [row.clause], known.clauses)
    yield from _unknown("decision", [row.decision], known.findings)
    clause = known.clauses.get(row.clause or "")
    yield from _unknown("step", row.steps, [step.id for step in clause.steps] if clause else [])
    if not (row.clause or row.decision):
        yield "give the clause that it carries out, or the decision behind it"


def _misuses(role: Role, row: Row, known: Vocabulary) -> Iterator[str]:
    """Each guard and action says in its annotation which records and events it can read. With none, it reads all."""
    for rule in (
        *(known.guards[name] for name, _ in row.conditions),
        *(known.actions[name] for name in row.do),
    ):
        stated = get_args(rule.run.__annotations__.get("ctx")) or (object, object)
        records, causes = (object if kind is Any else kind for kind in stated)
        if not issubclass(RECORD_TYPES[role], records):
            yield f"{rule.name} belongs to another role"
        for event in row.events:
            if not issubclass(known.causes[event], causes):
                yield f"{rule.name} cannot read the event {event}"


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
