"""The standard set of configurations, and the verdicts on record for them."""

from functools import cache

from msgspec import Struct

from mcx.files import data_path, load_toml
from mcx.verify.configuration import Configuration
from mcx.verify.search import Result


class Failure(Struct, frozen=True, forbid_unknown_fields=True):
    property: str
    #: The race in spec/findings.toml that causes it.
    finding: str
    way: str = ""


class Recorded(Struct, frozen=True, forbid_unknown_fields=True):
    bounds: Configuration
    states: int
    fails: tuple[Failure, ...] = ()


@cache
def standard_set() -> dict[Configuration, Recorded]:
    listed = load_toml(data_path("spec", "verdicts.toml"), dict[str, list[Recorded]])["configuration"]
    return {recorded.bounds: recorded for recorded in listed}


def known_race(configuration: Configuration, claim_id: str, way: str) -> str | None:
    """The finding on record for this failure of the built-in tables."""
    recorded = standard_set().get(configuration)
    fails = recorded.fails if recorded else ()
    return next((f.finding for f in fails if (f.property, f.way) == (claim_id, way)), None)


def departures(result: Result) -> list[str]:
    """How the verdicts on a configuration of the standard set differ from the recorded ones."""
    if result.stopped_at:
        return ["the search is incomplete"]
    recorded = {
        _name(failure.property, failure.way) for failure in standard_set()[result.configuration].fails
    }
    found = {
        _name(claim_id, way)
        for claim_id, verdict in result.verdicts.items()
        if not verdict.holds
        for way in [run.way for run in verdict.runs] or [""]
    }
    return [
        *(f"{name} fails, and is recorded as holding" for name in sorted(found - recorded)),
        *(f"{name} holds, and is recorded as failing" for name in sorted(recorded - found)),
    ]


def _name(claim_id: str, way: str) -> str:
    return f"{claim_id} ({way})" if way else claim_id
