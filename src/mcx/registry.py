"""The procedures that the tools walk: the folders of `mcx/procedures/`, and those of proposals.

A folder's modules are its parts, and each tool asks for the part that it needs by name: `wire` for `messages`, `model`
for `rules`, and so on. So no tool imports a procedure, and a part is loaded only when some tool wants it.
"""

import sys
import traceback
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import TypeVar

from mcx.catalog.clauses import clauses
from mcx.errors import InputError
from mcx.files import read_bytes

T = TypeVar("T")

_PROPOSED = "mcx_proposal_"


@dataclass(frozen=True)
class Procedure:
    name: str
    folder: Path
    #: The name under which Python imports the folder.
    package: str

    @classmethod
    def proposed(cls, folder: Path) -> "Procedure":
        """A user's folder. It is imported as a package, so that its parts can import each other."""
        sources = [bytes(folder), *map(read_bytes, sorted(folder.glob("*.py")))]
        # An edited folder gets another name, and so is imported afresh.
        package = f"{_PROPOSED}{zlib.crc32(b''.join(sources)):08x}"
        sys.modules.setdefault(package, ModuleType(package)).__path__ = [str(folder)]
        return cls(folder.name, folder, package)

    @property
    def is_proposed(self) -> bool:
        return self.package.startswith(_PROPOSED)

    def part(self, name: str) -> ModuleType | None:
        """The module of that name, if the folder has one."""
        if module := sys.modules.get(f"{self.package}.{name}"):
            return module
        if not ((self.folder / f"{name}.py").is_file() or (self.folder / name / "__init__.py").is_file()):
            return None
        return self._run(name) if self.is_proposed else import_module(f"{self.package}.{name}")

    def declared(self, part: str, kind: type[T]) -> list[T]:
        """The values of this type that a part has names for, in the order of the file."""
        module = self.part(part)
        return [value for value in vars(module).values() if isinstance(value, kind)] if module else []

    def _run(self, name: str) -> ModuleType:
        # Nothing is left in the user's folder, where a stale copy could hide an edit made within the same second.
        before, sys.dont_write_bytecode = sys.dont_write_bytecode, True
        try:
            return import_module(f"{self.package}.{name}")
        except Exception as error:
            raise InputError(blamed_on_proposal(error) or f"{self.folder / name}.py: {error}") from None
        finally:
            sys.dont_write_bytecode = before


class Registry(tuple[Procedure, ...]):
    """The built-in procedures by name, and after them any proposals in the order in which they were applied."""

    def parts(self, name: str) -> Iterator[ModuleType]:
        return filter(None, (procedure.part(name) for procedure in self))

    def load(self, part: str) -> None:
        """For a part that makes itself known as it is imported, by decorators."""
        list(self.parts(part))

    def declared(self, part: str, kind: type[T]) -> list[T]:
        """Each value once, even if one procedure has imported it from another."""
        found = {id(value): value for procedure in self for value in procedure.declared(part, kind)}
        return list(found.values())

    def __hash__(self) -> int:
        # It keys the caches of the reader, which every message passes.
        return len(self)


BUILTIN = Registry(
    Procedure(path.parent.name, path.parent, f"mcx.procedures.{path.parent.name}")
    for path in sorted(Path(__file__).with_name("procedures").glob("*/__init__.py"))
)


def blamed_on_proposal(error: Exception) -> str | None:
    """The line of a proposal's Python that raised the error, and the error. None if no such line took part."""
    for frame, line in reversed(list(traceback.walk_tb(error.__traceback__))):
        if frame.f_globals.get("__name__", "").startswith(_PROPOSED):
            return f"{frame.f_code.co_filename}:{line}: {type(error).__name__}: {error}"
    return None


def cited_by(function: Callable[..., object], clause: str) -> str:
    """The full id of a clause. Within a proposal's folder, as in its tables, one of its own has no prefix."""
    package = function.__module__.partition(".")[0]
    if not package.startswith(_PROPOSED) or clause in clauses() or "/" in clause:
        return clause
    return f"{Path(sys.modules[package].__path__[0]).name}/{clause}"
