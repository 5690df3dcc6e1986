"""The one exception that the package raises for bad input."""

from collections.abc import Iterator
from contextlib import contextmanager


class InputError(Exception):
    """Input that could not be read or used. The message names the place and the cause."""


@contextmanager
def located(place: object) -> Iterator[None]:
    """Puts the place in front of any `InputError` from within."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
