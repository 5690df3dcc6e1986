"""A search under a proposal, beside the standard's within the same bounds."""

from typing import NamedTuple

from msgspec.structs import replace

from mcx.model.stepping import Model
from mcx.verify.configuration import Configuration
from mcx.verify.properties import properties_for, properties_of
from mcx.verify.standard import Recorded, standard_set

#: What every search takes for granted, each as the end of a sentence.
ASSUMPTIONS = (
    "one user moves between a primary and two partners, alone but for any intruder, and no message is forged",
    "the losses end, so that a message which is repeated without end is delivered",
    "no request arrives after its transaction has timed out",
    "no node loses its records, no binding expires, and no gateway changes its policy during a run",
)


class Compared(NamedTuple):
    """Each list is of properties."""

    bounds: Configuration
    states: int | None
    #: None if the standard has no search on record within these bounds.
    mended: list[str] | None
    #: They fail under the proposal, and hold without it.
    broken: list[str]
    failing: list[str]
    unasked: list[str]


def compared(recorded: Recorded, model: Model) -> Compared:
    """The standard's search that it is held against has gateways, and no old roles."""
    bounds, failing = recorded.bounds, _failing(recorded)
    standard = standard_set().get(replace(bounds, legacy=(), gateways=True))
    asked = {claim.id for claim in properties_for(bounds, model.procedures)}
    return Compared(
        bounds,
        recorded.states,
        [claim for claim in _failing(standard) if claim not in failing] if standard else None,
        [claim for claim in failing if claim not in _failing(standard)] if standard else [],
        failing,
        [claim.id for claim in properties_of(model.procedures) if claim.id not in asked],
    )


def _failing(recorded: Recorded) -> list[str]:
    return list(dict.fromkeys(failure.property for failure in recorded.fails))
