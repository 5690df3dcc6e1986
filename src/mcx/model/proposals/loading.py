"""Finds a proposal's folder, runs its Python and applies its file."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from dataclasses import replace as replace_in
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any, Literal, TypeVar

from msgspec.structs import replace

from mcx.catalog.clauses import Clause, clauses
from mcx.catalog.contents import contents
from mcx.catalog.findings import SpecFinding, spec_findings
from mcx.errors import InputError, located, one_of
from mcx.files import check_format, data_path, load_toml
from mcx.model.fields import Element, Field
from mcx.model.loading import check_table, read_table
from mcx.model.proposals.format import FORMAT, ProposalFile
from mcx.model.proposals.patching import Patcher
from mcx.model.records import ServerRecord
from mcx.model.tables import Row, Tables, named_rows
from mcx.model.vocabulary import (
    RULE_PARTS,
    Adds,
    Vocabulary,
    added_machines,
    declared_in_rules,
    standard_vocabulary,
)
from mcx.registry import Procedure, blamed_on_proposal
from mcx.text import printable, suggestion

FILE, VERDICTS = "proposal.toml", "verdicts.toml"
#: Released names.
CODE, describe_failure = "procedures.py", blamed_on_proposal
#: The modules that some tool asks a procedure for.
PARTS = ("messages", *RULE_PARTS, "judging", "properties", "stimuli", "scripts", "survey", "guarantees")
R = TypeVar("R", bound=Row)
Mark = Literal["added", "changed", "removed"]


@dataclass(frozen=True)
class Proposal:
    """A proposal, with all that it takes over from the one that it extends."""

    name: str
    directory: Path
    title: str
    summary: str
    mends: tuple[str, ...]
    #: The tables before and after.
    original: Tables
    tables: Tables
    vocabulary: Vocabulary
    #: For each of its clauses, the transitions that it adds or changes.
    reasons: dict[str, list[str]]
    timers: frozenset[str]
    fields: tuple[Field[Any], ...]
    elements: tuple[Element[Any], ...]
    #: Its `migrations` function, if it keeps them for each client: see docs/proposals.md.
    migrations: Callable[[ServerRecord], Mapping[str, str]] | None

    @cached_property
    def marks(self) -> dict[str, Mark]:
        """Each transition that differs, as "machine/id"."""
        before, after = named_rows(self.original), named_rows(self.tables)
        return {
            name: "added" if name not in before else "removed" if name not in after else "changed"
            for name in after | before
            if before.get(name) != after.get(name)
        }


def builtin_proposals() -> dict[str, Path]:
    return {
        path.parent.name: path.parent for path in sorted(data_path("machines").glob(f"proposals/*/{FILE}"))
    }


def find_proposal(name: str | PathLike[str], within: Path = Path()) -> Path:
    """A built-in proposal by its name, or else a folder."""
    known = builtin_proposals()
    if isinstance(name, str) and name in known:
        return known[name]
    path = within / name
    if path.name == FILE:
        path = path.parent
    if not path.is_dir():
        raise InputError(f"{printable(str(name))}: no such proposal or folder{suggestion(str(name), known)}")
    if not (path / FILE).is_file():
        raise InputError(f"{path}: holds no {FILE}; give edited tables to --machines")
    return path.resolve()


def load_proposal(directory: Path, tables: Tables, extending: tuple[Path, ...] = ()) -> Proposal:
    path, name = directory / FILE, directory.name
    if directory in extending:
        raise InputError(f"{name} extends itself")
    file = load_toml(path, ProposalFile)
    check_format(path, file.format, FORMAT)
    with located(path):
        base = None
        if file.extends:
            base = load_proposal(find_proposal(file.extends, directory), tables, (*extending, directory))
    procedure = Procedure.proposed(directory)
    known = (base.vocabulary if base else standard_vocabulary()).extended(procedure)
    added = {
        machine: read_table(machine, directory / f"{machine}.toml") for machine in added_machines(procedure)
    }
    _warn_of_strays(procedure, added)
    with located(path):
        own = (
            {new.id: f"{name}/{new.id}" for new in file.clauses},
            {new.id: f"{name}/{new.id}" for new in file.decisions},
        )
        file = _qualified(file, *own)
        contents().proposed.update({listed.event: listed for listed in file.messages})
        timers = [timer for listed in file.timers.values() for timer in listed]
        signals = [signal for listed in file.signals.values() for signal in listed]
        vocabulary = replace_in(
            known.with_added(Adds(timers=timers, signals=signals)),
            clauses={**known.clauses, **_clauses(file, name)},
            findings={**known.findings, **_decisions(file)},
        )
        patcher = Patcher(base.tables if base else tables)
        for table in added.values():
            patcher.add_table(replace(table, rows=tuple(_citing(row, *own) for row in table.rows)))
        patcher.apply(file)
        for clause in (*patcher.reasons, *(listed.clause for listed in file.messages)):
            one_of("clause", clause, vocabulary.clauses)
        for machine, table in patcher.tables.items():
            with located(machine):
                check_table(machine, table, vocabulary)
        mends = tuple(one_of("finding", finding, spec_findings()) for finding in file.mends)
    return Proposal(
        name=name,
        directory=directory,
        title=file.title,
        summary=file.summary,
        mends=(base.mends if base else ()) + mends,
        original=tables,
        tables=patcher.tables,
        vocabulary=vocabulary,
        reasons=(base.reasons if base else {}) | patcher.reasons,
        timers=frozenset((*(base.timers if base else ()), *timers)),
        fields=(*(base.fields if base else ()), *declared_in_rules(procedure, Field)),
        elements=(*(base.elements if base else ()), *declared_in_rules(procedure, Element)),
        migrations=next(
            (
                part.migrations
                for part in map(procedure.part, RULE_PARTS)
                if part and hasattr(part, "migrations")
            ),
            base.migrations if base else None,
        ),
    )


def _warn_of_strays(procedure: Procedure, machines: Tables) -> None:
    """A misnamed file, or an edited table, would otherwise seem to have been applied."""
    expected = (FILE, VERDICTS, *(f"{part}.py" for part in PARTS), *(f"{name}.toml" for name in machines))
    for path in sorted(procedure.folder.iterdir()):
        if path.suffix in (".py", ".toml") and path.name not in expected:
            hint = suggestion(path.name, expected)
            warnings.warn(printable(f"{path} is no part of a proposal, and is ignored{hint}"), stacklevel=2)


def _qualified(file: ProposalFile, clause_ids: dict[str, str], decision_ids: dict[str, str]) -> ProposalFile:
    """The file, with the proposal's name before the id of each of its own clauses and decisions."""
    return replace(
        file,
        clauses=tuple(replace(clause, id=clause_ids[clause.id]) for clause in file.clauses),
        decisions=tuple(replace(decision, id=decision_ids[decision.id]) for decision in file.decisions),
        changes=tuple(replace(c, clause=clause_ids.get(c.clause, c.clause)) for c in file.changes),
        messages=tuple(replace(m, clause=clause_ids.get(m.clause, m.clause)) for m in file.messages),
        rows=tuple(_citing(row, clause_ids, decision_ids) for row in file.rows),
    )


def _citing(row: R, clause_ids: dict[str, str], decision_ids: dict[str, str]) -> R:
    return replace(
        row,
        clause=clause_ids.get(row.clause or "", row.clause),
        decision=decision_ids.get(row.decision or "", row.decision),
    )


def _clauses(file: ProposalFile, name: str) -> dict[str, Clause]:
    found = {
        new.id: Clause(
            id=new.id,
            title=new.title,
            summary=new.summary,
            # Whoever asks for a proposal wants it held to as firmly as the standard.
            basis="text",
            document=name,
            number=new.id.partition("/")[2],
            steps=new.steps,
            amends=tuple(one_of("clause", amended, clauses()) for amended in new.amends),
        )
        for new in file.clauses
    }
    clauses().proposed.update(found)
    return found


def _decisions(file: ProposalFile) -> dict[str, SpecFinding]:
    found = {
        new.id: SpecFinding(new.id, "decision", new.title, (), new.problem, new.model)
        for new in file.decisions
    }
    spec_findings().proposed.update(found)
    return found
