"""The explorer's ready-made runs: one for each race, omission or consequence of our reading."""

from functools import cache
from pathlib import Path

from msgspec import Struct

from mcx.catalog.services import Edition
from mcx.files import load_toml


class Race(Struct, frozen=True, forbid_unknown_fields=True):
    choices: str
    steps: tuple[str, ...]
    edition: Edition = "cr"
    setting: str = "direct"

    def fragment(self, rules: str = "standard") -> str:
        """The end of the explorer's address that plays it, under the standard or a proposal."""
        return f"#{self.edition}/{rules}/{self.setting}/{self.choices}"


@cache
def races() -> dict[str, Race]:
    return load_toml(Path(__file__).with_name("races.toml"), dict[str, Race])
