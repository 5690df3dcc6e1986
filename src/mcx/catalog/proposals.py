"""A list of the standard's, in which the entries of loaded proposals can be looked up too."""

from collections.abc import Mapping
from typing import TypeVar

T = TypeVar("T")


class WithProposed(dict[str, T]):
    """Only `listing[id]` and `lookup` find a proposal's entry.

    So whoever holds a transition can look up what it cites, and no listing of the standard shows a proposal.
    """

    def __init__(self, standard: Mapping[str, T]) -> None:
        super().__init__(standard)
        self.proposed: dict[str, T] = {}

    def __missing__(self, key: str) -> T:
        return self.proposed[key]

    def lookup(self, key: str) -> T | None:
        return self.get(key) or self.proposed.get(key)
