"""What a built-in procedure adds to a lab, in its part `configuration`: sections of lab.toml, and answers from them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, Generic, TypeVar

from mcx.errors import InputError
from mcx.files import KeyPath
from mcx.lab.deployment import Lab
from mcx.model.environment import Query
from mcx.registry import BUILTIN

T = TypeVar("T")
#: Gives the error for a value, with its file and line.
Fault = Callable[[KeyPath, str], InputError]


@dataclass(frozen=True)
class Section(Generic[T]):
    """A table of tables at the top of lab.toml, such as `[NAME."sip:..."]`."""

    name: str
    #: The type of each of its tables, for msgspec.
    shape: type
    #: Checks them against the rest of the lab, and gives what `of` will.
    read: Callable[[dict[str, Any], Lab, Fault], T]
    #: Its text in the built-in lab.
    example: str

    def of(self, lab: Lab) -> T:
        value: T = lab.sections[self.name]
        return value


@dataclass(frozen=True)
class Feature:
    """A further key of [supports]. It is false unless a lab sets it, as the built-in lab does."""

    name: str


@dataclass(frozen=True)
class LabAnswer:
    """`give` takes the `LabEnvironment`, and then whatever the query is about."""

    query: Query[Any]
    give: Callable[..., Any]


def sections() -> list[Section[Any]]:
    return BUILTIN.declared("configuration", Section)


def features() -> list[str]:
    return [feature.name for feature in BUILTIN.declared("configuration", Feature)]


@cache
def lab_answers() -> dict[str, Callable[..., Any]]:
    """By the name of the environment's method."""
    return {one.query.method: one.give for one in BUILTIN.declared("configuration", LabAnswer)}
