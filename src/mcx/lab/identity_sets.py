"""Which public identities are one client's: those that are registered together, or asserted together."""

from collections import Counter
from collections.abc import Iterable
from itertools import islice

from mcx.identity import Identity

#: An identity is in one set. Anyone may say otherwise, and must not make a request slow by that.
_MOST_SETS = 8


class IdentitySets:
    """A set is known for as long as a contact or a binding names it."""

    def __init__(self) -> None:
        self._sets: dict[Identity, Counter[tuple[Identity, ...]]] = {}

    def count(self, public_id: Identity, aliases: tuple[Identity, ...], change: int) -> None:
        """One more names this set, or one fewer."""
        members = (public_id, *aliases)
        for member in set(members) if aliases else ():
            sets = self._sets.setdefault(member, Counter())
            sets[members] += change
            if not sets[members]:
                del sets[members]
            if not sets:
                del self._sets[member]

    def around(self, identities: Iterable[Identity]) -> list[Identity]:
        """These identities, and after them the rest of their sets."""
        found = dict.fromkeys(identities)
        for given in list(found):
            for members in islice(self._sets.get(given, ()), _MOST_SETS):
                found |= dict.fromkeys(members)
        return list(found)
