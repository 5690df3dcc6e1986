"""Finds a proposal's folder, runs its Python and applies its file."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from dataclasses import replace as replace_in
from functools import cached_property
from itertools import chain
from os import PathLike
from pathlib import Path
from typing import Any, Literal, TypeVar

from msgspec import Struct
from msgspec.structs import asdict, replace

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
from mcx.model.tables import Tables, named_rows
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
S = TypeVar("S", bound=Struct)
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
    reasons: Mapping[str, list[str]] = field(default_factory=dict)
    timers: frozenset[str] = frozenset()
    fields: tuple[Field[Any], ...] = ()
    elements: tuple[Element[Any], ...] = ()
    #: Its `migrations` function, if it keeps them for each client: see docs/proposals.md.
    migrations: Callable[[ServerRecord], Mapping[str, str]] | None = None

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
    base = Proposal(name, directory, file.title, file.summary, (), tables, tables, standard_vocabulary())
    if file.extends:
        with located(path):
            base = load_proposal(find_proposal(file.extends, directory), tables, (*extending, directory))

    procedure = Procedure.proposed(directory)
    known = base.vocabulary.extended(procedure)
    added = {
        machine: read_table(machine, directory / f"{machine}.toml") for machine in added_machines(procedure)
    }
    _warn_of_strays(procedure, added)

    with located(path):
        file, added = _qualified(name, file, added)
        vocabulary = _with_entries(known, file, name)
        patcher = Patcher(base.tables)
        patcher.apply(file, added.values())
        for clause in (*patcher.reasons, *(listed.clause for listed in file.messages)):
            one_of("clause", clause, vocabulary.clauses)
        for machine, table in patcher.tables.items():
            with located(machine):
                check_table(machine, table, vocabulary)
        mends = tuple(one_of("finding", finding, spec_findings()) for finding in file.mends)

    parts = [vars(part) for part in map(procedure.part, RULE_PARTS) if part]
    return Proposal(
        name=name,
        directory=directory,
        title=file.title,
        summary=file.summary,
        mends=base.mends + mends,
        original=tables,
        tables=patcher.tables,
        vocabulary=vocabulary,
        reasons={**base.reasons, **patcher.reasons},
        timers=base.timers.union(*file.timers.values()),
        fields=(*base.fields, *declared_in_rules(procedure, Field)),
        elements=(*base.elements, *declared_in_rules(procedure, Element)),
        migrations=next((part["migrations"] for part in parts if "migrations" in part), base.migrations),
    )


def _warn_of_strays(procedure: Procedure, machines: Tables) -> None:
    """A misnamed file, or an edited table, would otherwise seem to have been applied."""
    expected = (FILE, VERDICTS, *(f"{part}.py" for part in PARTS), *(f"{name}.toml" for name in machines))
    for path in sorted(procedure.folder.iterdir()):
        if path.suffix in (".py", ".toml") and path.name not in expected:
            hint = suggestion(path.name, expected)
            warnings.warn(printable(f"{path} is no part of a proposal, and is ignored{hint}"), stacklevel=2)


def _qualified(name: str, file: ProposalFile, added: Tables) -> tuple[ProposalFile, Tables]:
    """With the proposal's name before the id of each of its own clauses and decisions, wherever it stands."""
    own = {"clause": {new.id for new in file.clauses}, "decision": {new.id for new in file.decisions}}

    def citing(entry: S) -> S:
        cited = {key: getattr(entry, key, None) for key in own}
        return replace(entry, **{key: f"{name}/{one}" for key, one in cited.items() if one in own[key]})

    file = replace(
        file,
        clauses=tuple(replace(new, id=f"{name}/{new.id}") for new in file.clauses),
        decisions=tuple(replace(new, id=f"{name}/{new.id}") for new in file.decisions),
        changes=tuple(map(citing, file.changes)),
        messages=tuple(map(citing, file.messages)),
        rows=tuple(map(citing, file.rows)),
    )
    return file, {machine: replace(one, rows=tuple(map(citing, one.rows))) for machine, one in added.items()}


def _with_entries(known: Vocabulary, file: ProposalFile, name: str) -> Vocabulary:
    """The vocabulary with the file's events, clauses and decisions. From now on the catalogue finds its entries too."""
    for amended in (amended for new in file.clauses for amended in new.amends):
        one_of("clause", amended, clauses())
    # Whoever asks for a proposal wants it held to as firmly as the standard.
    new_clauses = {
        new.id: Clause(**asdict(new), basis="text", document=name, number=new.id.partition("/")[2])
        for new in file.clauses
    }
    decisions = {new.id: SpecFinding(**asdict(new), kind="decision", clauses=()) for new in file.decisions}
    clauses().proposed.update(new_clauses)
    spec_findings().proposed.update(decisions)
    contents().proposed.update({listed.event: listed for listed in file.messages})
    known = known.with_added(
        Adds(timers=[*chain(*file.timers.values())], signals=[*chain(*file.signals.values())])
    )
    return replace_in(
        known, clauses={**known.clauses, **new_clauses}, findings={**known.findings, **decisions}
    )
