"""The defects in the standard, the races that the model checker found in it, and our decisions."""

from functools import cache
from typing import Literal

from msgspec import Struct

from mcx.files import data_path, load_toml


class SpecFinding(Struct, frozen=True, forbid_unknown_fields=True):
    id: str
    kind: Literal["defect", "decision", "race"]
    title: str
    clauses: tuple[str, ...]
    #: What is wrong in the text, or what it leaves open.
    problem: str
    #: What the model does about it.
    model: str
    #: What an implementer can do about it.
    advice: str | None = None
    #: For a race: the built-in scenario that plays it.
    scenario: str | None = None


@cache
def spec_findings() -> dict[str, SpecFinding]:
    listed = load_toml(data_path("spec", "findings.toml"), dict[str, list[SpecFinding]])["finding"]
    return {finding.id: finding for finding in listed}
