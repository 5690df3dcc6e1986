"""A suite as the files of each format."""

from collections.abc import Callable, Collection
from typing import Literal, get_args

from msgspec.structs import replace

from mcx.tester.export.export import Export
from mcx.tester.export.graphwalker import graphwalker
from mcx.tester.export.sipp import sipp
from mcx.tester.export.vectors import for_pytest, vectors
from mcx.tester.generate.expectations import with_expectations
from mcx.tester.generate.generator import Generator
from mcx.tester.suite.format import Criterion, Suite, Tally

Format = Literal["json", "pytest", "sipp", "graphwalker"]
FORMATS: tuple[Format, ...] = get_args(Format)

EXPORTERS: dict[Format, Callable[[Suite, Generator], Export]] = {
    "json": vectors,
    "pytest": for_pytest,
    "sipp": sipp,
    "graphwalker": graphwalker,
}


def suite_for(form: Format, generator: Generator, criteria: Collection[Criterion], seed: int) -> Suite:
    """Only pytest has the judge at run time, and so can hold a node to the guarantees.

    Any other tester stops at its first difference, so it gets a case for each pair in place of long tours.
    """
    suite = generator.suite([one for one in criteria if form == "pytest" or one != "guarantee"], seed)
    if form not in ("json", "sipp") or "pair" not in criteria:
        return suite
    others = [case for case in suite.cases if case.criterion != "pair"]
    pairs = [
        with_expectations(case, generator.paths[case.id], generator.oracle)
        for case in generator.pair_cases(lambda _: True)
    ]
    tallies = suite.coverage.criteria | {"pair": Tally(len(pairs), len(pairs))}
    return replace(suite, cases=(*others, *pairs), coverage=replace(suite.coverage, criteria=tallies))
