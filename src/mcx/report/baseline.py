"""The faults of an earlier run, read from what `mcx test --json` printed."""

import json
from collections.abc import Iterator, Sequence
from pathlib import Path

from msgspec import Struct

from mcx.errors import InputError
from mcx.files import read_text, shaped
from mcx.messages.finding import GRAVITY, Severity
from mcx.tester.run.runner import CaseResult
from mcx.tester.run.verdicts.acceptance import ways
from mcx.tester.run.verdicts.faults import Fault


class EarlierFault(Struct, frozen=True):
    severity: Severity
    message: str
    cases: tuple[str, ...]
    id: str = ""

    def is_found_again(self, faults: Sequence[Fault]) -> bool:
        return any(ways(self.id) & {*ways(fault.id), *fault.causes} for fault in faults)

    def is_retested(self, cases: Sequence[CaseResult]) -> bool:
        """The first case shows a fault, unless it was seen in several ways. One with no case came from the survey."""
        played = {case.id: case for case in cases if case.verdict != "skipped"}
        showing = self.cases if len(ways(self.id)) > 1 else self.cases[:1] or tuple(played)
        return all(name in played for name in showing) and any(not played[name].reason for name in showing)


class Baseline(Struct, frozen=True):
    """One machine's part of an earlier report."""

    faults: tuple[EarlierFault, ...]
    machine: str = ""
    started: str = ""
    implementation: dict[str, str] = {}

    def has(self, fault: Fault) -> bool:
        """A fault that is now graver, or that shows in a further way, is a new one."""
        as_grave = (one for one in self.faults if GRAVITY[one.severity] >= GRAVITY[fault.severity])
        return ways(fault.id) <= {way for one in as_grave for way in ways(one.id)}


def load_baselines(path: Path) -> dict[str, Baseline]:
    """By machine."""
    text = read_text(path)
    try:
        values = list(_values(text))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: this is not what `mcx test --json` prints: {error}") from None
    baselines = [shaped(value, path, Baseline) for value in values]
    if not baselines:
        raise InputError(f"{path} is empty; a baseline is what `mcx test --json` prints")
    if not all(one.machine and all(fault.id for fault in one.faults) for one in baselines):
        raise InputError(f"{path} does not give its machine and its faults' ids; make it again with this mcx")
    return {one.machine: one for one in baselines}


def _values(text: str) -> Iterator[object]:
    """There is one for each machine. A tool such as jq may have spread each over many lines."""
    while text := text.lstrip():
        value, end = json.JSONDecoder().raw_decode(text)
        text = text[end:]
        yield value
