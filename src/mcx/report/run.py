"""One run of `mcx test`: the results of each machine of a node, and the conditions under which they were got."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from importlib.metadata import version
from typing import Any, Literal

from mcx.lab.deployment import Lab
from mcx.report.results import Results
from mcx.tester.run.verdicts.acceptance import waiving
from mcx.text import printable, suggestion

#: A run that passes only by its baseline has "no-new-errors". Both that and "pass-with-waivers" exit 0.
RunVerdict = Literal["pass", "pass-with-waivers", "no-new-errors", "inconclusive", "fail"]


def now() -> str:
    return datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


@dataclass(frozen=True, kw_only=True)
class Conditions:
    target: str
    transport: str
    #: The words of the command, as far as they bear on the result.
    command: Sequence[str]
    timeout: float
    is_slow: bool = False
    #: The criteria and the patterns that chose the cases. With none, the whole suite was run.
    selection: Sequence[str] = ()
    #: The names of the user's own files: the tables, the code that rewrote the messages, and the baseline.
    tables: str = ""
    rewrite: str = ""
    baseline: str = ""
    started: str = field(default_factory=now)


@dataclass(frozen=True)
class Run:
    #: At least one. They share a node, a lab, a service and an edition.
    parts: Sequence[Results]
    conditions: Conditions
    #: The node's machines that the lab gives no way to test, each with the reason.
    left_out: Mapping[str, str] = field(default_factory=dict)
    #: Those that were to be tested and were not.
    abandoned: Mapping[str, str] = field(default_factory=dict)
    finished: str = field(default_factory=now)

    @property
    def lab(self) -> Lab:
        return self.parts[0].setup.lab

    @property
    def tool(self) -> str:
        return f"mcx-spec {version('mcx-spec')}"

    @property
    def why_untested(self) -> str:
        reasons = {part.suite.machine: part.why_untested for part in self.parts} | dict(self.abandoned)
        named = (f"{machine}: " * (len(reasons) > 1) + why for machine, why in reasons.items() if why)
        return next(named, "")

    @property
    def verdict(self) -> RunVerdict:
        if any(part.has_failed for part in self.parts):
            return "fail"
        if self.why_untested:
            return "inconclusive"
        excused = [fault for part in self.parts for fault in part.grave]
        if not all(fault.waiver for fault in excused):
            return "no-new-errors"
        return "pass-with-waivers" if excused else "pass"

    @property
    def unused_waivers(self) -> list[str]:
        """A waiver that names a machine which was not run could not have matched."""
        faults = [(part.suite.machine, fault) for part in self.parts for fault in part.faults]
        used = {name for machine, fault in faults for name in waiving(self.lab.waivers, machine, fault)}
        not_run = self.parts[0].setup.model.tables.keys() - {part.suite.machine for part in self.parts}
        return [
            name for name in self.lab.waivers if name not in used and name.partition("/")[0] not in not_run
        ]

    def warnings(self) -> Iterator[str]:
        ids = {fault.id for part in self.parts for fault in part.faults if not fault.waiver}
        for name in self.unused_waivers:
            hint = suggestion(name, ids)
            yield printable(f"the waiver '{name}' matches no fault of this run{hint * hint.endswith('?')}")
        for part in self.parts:
            if part.baseline and not part.baseline.started:
                yield f"the baseline has no run of {part.suite.machine}, so each of its faults is new"

    def as_json(self) -> Iterator[dict[str, Any]]:
        """One value for each machine."""
        for part in self.parts:
            yield part.as_json() | {
                **{name: getattr(part.suite, name) for name in ("machine", "node", "service", "edition")},
                "verdict": self.verdict,
                "implementation": self.lab.implementation,
                "tool": self.tool,
                "started": self.conditions.started,
                "finished": self.finished,
                "unused_waivers": self.unused_waivers,
            }
