"""The one exception that the package raises for bad input."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import TypeVar

from mcx.text import printable, suggestion

Name = TypeVar("Name", bound=str)


class InputError(Exception):
    """Input that could not be read or used. The message names the place and the cause."""


@contextmanager
def located(place: object) -> Iterator[None]:
    """Puts the place in front of any `InputError` from within."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def one_of(kind: str, name: Name, known: Collection[str]) -> Name:
    if name not in known:
        raise InputError(f"there is no {kind} '{printable(name)}'{suggestion(name, known)}")
    return name
