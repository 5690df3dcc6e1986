"""Holds one node to every guarantee that applies, for one user."""

from collections.abc import Iterable
from typing import NamedTuple

from mcx.outcomes.guarantee import Breach, Facts, Guarantee
from mcx.outcomes.seen import Seen
from mcx.registry import Registry


class Watch(NamedTuple):
    """It is immutable, so that a search can keep it in a state."""

    facts: Facts
    memories: tuple[Guarantee, ...]

    @classmethod
    def of(cls, kinds: Iterable[type[Guarantee]], facts: Facts) -> "Watch":
        return cls(facts, tuple([kind() for kind in kinds if kind.applies(facts)]))

    def see(self, seen: Seen) -> tuple["Watch", Breach | None]:
        """One event breaks at most one guarantee: the first, since the later ones would name its consequences."""
        facts, breach, memories = self.facts, None, []
        for one in self.memories:
            breach = breach or one.breach(seen, facts)
            memories.append(one.after(seen, facts))
        return Watch(facts, tuple(memories)), breach

    def owed(self) -> Breach | None:
        return next(filter(None, (one.owed(self.facts) for one in self.memories)), None)

    def excused(self) -> "Watch":
        """The same, with nothing owed any more."""
        return Watch(self.facts, tuple(type(one)() if one.owed(self.facts) else one for one in self.memories))


def guarantees_in(procedures: Registry) -> list[type[Guarantee]]:
    """Every `Guarantee` in the procedures' modules `guarantees`."""
    kinds = procedures.declared("guarantees", type)
    return [kind for kind in kinds if issubclass(kind, Guarantee) and kind is not Guarantee]


def watch(procedures: Registry, facts: Facts) -> Watch:
    """It has every guarantee that applies."""
    return Watch.of(guarantees_in(procedures), facts)
