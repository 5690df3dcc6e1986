"""What the checker asks of the composed system: that it makes progress, and whatever the procedures claim."""

from collections.abc import Iterable
from typing import get_args

from mcx.model.vocabulary import requested
from mcx.registry import BUILTIN, Registry
from mcx.verify.claims import Change, Diagnosis, Exploration, Kind, Property, at_rest
from mcx.verify.configuration import Configuration
from mcx.verify.facts import World
from mcx.verify.parts import Run


@at_rest("no-deadlock", "10.6.3.3.1", kind="progress")
def _is_stuck(world: World) -> bool:
    """No machine is left waiting when nothing more can come."""
    return any(node.is_waiting for node in world.values())


@at_rest("requests-end", "message", kind="progress")
def _owes_an_answer(world: World) -> bool:
    """Every request is answered, or times out because a message was lost."""
    return any(node.owes_answer for node in world.values())


NO_LIVELOCK = Property(
    "no-livelock", "progress", "Once the user stops and no more is lost, the messages stop too.", "10.6.3.3.1"
)


def properties_of(procedures: Registry) -> list[Property]:
    claims = (*procedures.declared("properties", Property), _is_stuck, _owes_an_answer, NO_LIVELOCK)
    return sorted(claims, key=lambda claim: get_args(Kind).index(claim.kind))


def searched(procedures: Registry, configuration: Configuration) -> Registry:
    """Those that a search within these bounds takes in."""
    taken = requested(procedures, configuration.procedures)
    left_out = {name for one in taken.declared("properties", Exploration) for name in one.without}
    return Registry(one for one in taken if one.name not in left_out)


def properties_for(configuration: Configuration, procedures: Registry = BUILTIN) -> list[Property]:
    claims = properties_of(searched(procedures, configuration))
    return [claim for claim in claims if claim.applies(configuration)]


PROPERTIES = properties_of(BUILTIN)
WAYS = {way: says for claim in PROPERTIES for way, says in claim.ways.items()}
#: Those that can be asked of any run, however it came about.
_UNCONDITIONAL = properties_for(Configuration(network="lossy"))


def broken_by(change: Change, claims: Iterable[Property]) -> tuple[str, ...]:
    return tuple(claim.id for claim in claims if claim.in_step and claim.in_step(change))


def shown_by(world: World, claims: Iterable[Property] = _UNCONDITIONAL) -> list[tuple[str, str]]:
    """Each property that a state at rest violates, with the way in which it does, and each witness that it shows."""
    return [(claim.id, way) for claim in claims if claim.at_rest for way in claim.at_rest(world)]


def known_race(run: Run, claim_id: str, procedures: Registry = BUILTIN) -> str | None:
    """The id of the finding that this run against a property is an instance of."""
    findings = (one.finding(run, claim_id) for one in procedures.declared("properties", Diagnosis))
    return next(filter(None, findings), None)
