"""Holds one node to every guarantee that applies, for one user."""

from typing import NamedTuple

from mcx.outcomes.guarantee import Breach, Facts, Guarantee
from mcx.outcomes.seen import Seen
from mcx.registry import Registry


class Watch(NamedTuple):
    """It is immutable, so that a search can keep it in a state."""

    facts: Facts
    memories: tuple[Guarantee, ...]

    def see(self, seen: Seen) -> tuple["Watch", Breach | None]:
        """One event breaks at most one guarantee: the first, since the later ones would name its consequences."""
        facts = self.facts
        breach = next(filter(None, (one.breach(seen, facts) for one in self.memories)), None)
        return Watch(facts, tuple([one.after(seen, facts) for one in self.memories])), breach

    def owed(self) -> Breach | None:
        return next(filter(None, (one.owed(self.facts) for one in self.memories)), None)

    def excused(self) -> "Watch":
        """The same, with nothing owed any more."""
        return Watch(self.facts, tuple(type(one)() if one.owed(self.facts) else one for one in self.memories))


def watch(procedures: Registry, facts: Facts) -> Watch:
    """It has every `Guarantee` in the procedures' modules `guarantees` that applies."""
    kinds = (kind for kind in procedures.declared("guarantees", type) if issubclass(kind, Guarantee))
    return Watch(facts, tuple(kind() for kind in kinds if kind is not Guarantee and kind.applies(facts)))
