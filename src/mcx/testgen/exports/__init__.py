"""A suite as the files of each format."""

from collections.abc import Callable
from typing import Literal, get_args

from mcx.testgen.exports.export import Export
from mcx.testgen.exports.graphwalker import graphwalker
from mcx.testgen.exports.sipp import sipp
from mcx.testgen.exports.vectors import for_pytest, vectors
from mcx.testgen.generation import Generator
from mcx.testgen.suite import Suite

Format = Literal["json", "pytest", "sipp", "graphwalker"]
FORMATS: tuple[Format, ...] = get_args(Format)

EXPORTERS: dict[Format, Callable[[Suite, Generator], Export]] = {
    "json": vectors,
    "pytest": for_pytest,
    "sipp": sipp,
    "graphwalker": graphwalker,
}
