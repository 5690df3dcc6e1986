"""What one call of `mcx test` runs: the node, its machines, and their cases."""

from collections.abc import Callable, Sequence
from fnmatch import fnmatchcase
from functools import partial
from typing import NamedTuple

from mcx.errors import InputError
from mcx.lab.deployment import CLIENT, Lab
from mcx.model.stepping import Model
from mcx.tester.generate.generator import Generator
from mcx.tester.suite.format import CRITERIA, Case, Criterion, Suite, reason_to_skip
from mcx.text import printable, suggestion

#: Gives the generator for a machine at a node. With no node, it chooses one.
MakeGenerator = Callable[[str, str | None], Generator]


class Selected(NamedTuple):
    generator: Generator
    suite: Suite
    cases: list[Case]


def node_at(lab: Lab, address: tuple[str, int]) -> str | None:
    """The node with that address, or else the only external one."""
    nodes = lab.endpoints.values()
    found = [one for one in nodes if (one.host, one.port) == address] or [
        one for one in nodes if one.external
    ]
    return found[0].name if len(found) == 1 else None


def named_machines(
    make: MakeGenerator, machines: Sequence[str], node: str | None, likely: str | None
) -> list[Generator]:
    """One machine chooses its own node if none is named. Several run at the `likely` one, or else at the first's."""
    first, *others = dict.fromkeys(machines)
    generators = [make(first, node or (likely if others else None))]
    node = generators[0].setup.node
    if others and node == CLIENT:
        raise InputError(f"a client does not run the {others[0]} machine")
    return generators + [make(machine, node) for machine in others]


def every_machine(
    make: MakeGenerator, model: Model, lab: Lab, node: str | None
) -> tuple[list[Generator], dict[str, str]]:
    """Those of the node's role that the lab lets a tester reach, and for each other one the reason."""
    if not node:
        raise InputError(
            "no node of the lab has that address, and it has no one external node; give --node or --machine"
        )
    role, generators, left_out = lab.endpoint(node).role, [], {}
    for machine in (name for name, table in model.tables.items() if table.role == role):
        try:
            generators.append(make(machine, node))
        except InputError as error:
            left_out[machine] = str(error).removeprefix(f"the {machine} machine cannot be tested: ")
    if not generators:
        raise InputError(f"{node} cannot be tested: {next(iter(left_out.values()))}")
    return generators, left_out


def declared(selection: list[Selected]) -> tuple[list[Selected], dict[str, str]]:
    """The machines that the lab's [supports] leaves the node, and for each other one the reason."""
    reasons = {one.suite.machine: why for one in selection if (why := _why_undeclared(one))}
    if not (kept := [one for one in selection if one.suite.machine not in reasons]):
        raise InputError(f"there is nothing to test: {next(iter(reasons.values()))}")
    return kept, reasons


def _why_undeclared(selected: Selected) -> str | None:
    """A node does not run a machine if no case that it supports could change that machine's state."""
    suite, supports = selected.suite, selected.generator.setup.lab.supports
    moves = {
        name for name, row in suite.transitions.items() if name.startswith(f"{suite.machine}/") and row.to
    }
    reasons = [
        reason_to_skip(suite, case, supports)
        for case in suite.cases
        if any(moves.intersection(step.transitions) for step in case.steps)
    ]
    return min(filter(None, reasons), key=len) if reasons and all(reasons) else None


def select(
    generators: Sequence[Generator], criteria: Sequence[Criterion], patterns: Sequence[str], seed: int
) -> list[Selected]:
    """A machine of which no case matches a pattern is left out."""
    suites = [
        (one, one.suite(criteria or _criteria_for(patterns, one.machine), seed, expecting=False))
        for one in generators
    ]
    if not patterns:
        return [Selected(one, suite, list(suite.cases)) for one, suite in suites]
    chosen: dict[str, dict[str, Case]] = {suite.machine: {} for _, suite in suites}
    for pattern in patterns:
        found = [(suite.machine, case) for one, suite in suites for case in _matching(one, suite, pattern)]
        if not found:
            hint = suggestion(pattern, (case.id for _, suite in suites for case in suite.cases))
            raise InputError(f"the suite has no case '{printable(pattern)}'{hint}")
        for machine, case in found:
            chosen[machine][case.id] = case
    return [
        Selected(one, suite, [*cases.values()]) for one, suite in suites if (cases := chosen[suite.machine])
    ]


def _criteria_for(patterns: Sequence[str], machine: str) -> list[Criterion]:
    """The search for planted faults takes the longest, and a case that is named in full may do without it."""
    named = {pattern.removeprefix(f"{machine}/").partition("/")[0] for pattern in patterns}
    others: list[Criterion] = [one for one in CRITERIA if one != "fault"]
    return others if named and named <= set(others) else list(CRITERIA)


def _matching(generator: Generator, suite: Suite, pattern: str) -> list[Case]:
    """A pair that the suite has only within a tour gets a case of its own."""
    found = [case for case in suite.cases if _matches(case.id, pattern)]
    return found or list(generator.pair_cases(partial(_matches, pattern=pattern)))


def _matches(name: str, pattern: str) -> bool:
    """The machine's name may be left off an id."""
    return fnmatchcase(name, pattern) or fnmatchcase(name.partition("/")[2], pattern)
