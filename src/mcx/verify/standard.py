"""The standard set of configurations, and the verdicts on record for them."""

from functools import cache
from pathlib import Path

from msgspec import Struct

from mcx.errors import InputError
from mcx.files import data_path, load_toml
from mcx.model.proposals.loading import VERDICTS
from mcx.model.stepping import Model
from mcx.verify.configuration import Configuration
from mcx.verify.search import Result


class Failure(Struct, frozen=True, forbid_unknown_fields=True):
    property: str
    #: The entry in spec/findings.toml that explains it.
    finding: str | None = None
    way: str = ""


class Recorded(Struct, frozen=True, forbid_unknown_fields=True):
    bounds: Configuration
    #: The size of the search.
    states: int | None = None
    fails: tuple[Failure, ...] = ()


def verdicts_file(model: Model | None = None) -> Path:
    """That in the folder of the model's proposal, if it has one, and else the standard's."""
    own = model.proposal.directory / VERDICTS if model and model.proposal else None
    return own if own and own.exists() else data_path("spec", VERDICTS)


def standard_set(model: Model | None = None) -> dict[Configuration, Recorded]:
    return _recorded(verdicts_file(model))


@cache
def _recorded(path: Path) -> dict[Configuration, Recorded]:
    listed = load_toml(path, dict[str, list[Recorded]]).get("configuration", [])
    if not listed:
        raise InputError(f"{path}: holds no [[configuration]], so there is nothing to check")
    return {recorded.bounds: recorded for recorded in listed}


def departures(result: Result, model: Model | None = None) -> list[str]:
    """How the verdicts on a configuration of the standard set differ from the recorded ones."""
    if result.stopped_at:
        return ["the search is incomplete"]
    recorded = {failure_name(f.property, f.way) for f in standard_set(model)[result.configuration].fails}
    found = {failure_name(*failure) for failure in result.failures}
    return [
        *(f"{name} fails, and is recorded as holding" for name in sorted(found - recorded)),
        *(f"{name} holds, and is recorded as failing" for name in sorted(recorded - found)),
    ]


def failure_name(claim_id: str, way: str) -> str:
    return f"{claim_id} ({way})" if way else claim_id
