"""A run's results for a terminal: the faults, what was not tested, and the totals."""

from collections import Counter
from collections.abc import Iterator
from textwrap import indent

import click
from msgspec.structs import replace

from mcx.render.text_chart import text_chart
from mcx.tester.report.results import Results, counted
from mcx.tester.run.verdicts.faults import Fault
from mcx.text import printable

_COLOURS = {"error": "red", "warning": "yellow", "note": "cyan"}


def text(results: Results) -> str:
    is_strict = "--strict" in results.command
    blocks = [_fault(results, fault, is_strict or fault.severity == "error") for fault in results.faults]
    blocks += [block for lines in (_allowed(results), _untested(results)) if (block := "\n".join(lines))]
    severities = Counter(fault.severity for fault in results.faults)
    found = ", ".join(counted(count, severity) for severity, count in severities.items()) or "none"
    totals = (
        f"Faults: {found}",
        f"Requirements: {results.requirement_totals}",
        f"{results.title}: {results.case_totals}",
    )
    return "\n\n".join([*blocks, "\n".join(totals)])


def _fault(results: Results, fault: Fault, has_chart: bool) -> str:
    severity = click.style(fault.severity, fg=_COLOURS[fault.severity], bold=True)
    lines = []
    if has_chart and fault.trace:
        entries = [replace(entry, findings=()) for entry in fault.trace.entries]
        lines.append(text_chart(replace(fault.trace, entries=entries)).strip("\n"))
    seen = f"Seen in {counted(len(fault.cases), 'case')}. " if fault.cases else ""
    lines.append(f"{seen}To repeat it: {printable(results.repeat(fault))}")
    return f"{severity}: {printable(fault.message)} [{fault.rule}]\n" + indent("\n".join(lines), "  ")


def _allowed(results: Results) -> Iterator[str]:
    if results.alternatives:
        yield "Allowed alternatives that it takes:"
        yield from (f"  {name}: {says}" for name, says in results.alternatives.items())


def _untested(results: Results) -> Iterator[str]:
    by_reason: dict[str, list[str]] = {}
    for one in results.requirements:
        if one.verdict == "untested":
            by_reason.setdefault(one.reason, []).append(f"{one.citation}: {one.says}")
    for reason, some in by_reason.items():
        yield f"Untested: {printable(reason)}"
        yield from (f"  {line}" for line in some)
    skipped = Counter(case.reason for case in results.cases if case.verdict == "skipped")
    yield from (f"Skipped {counted(count, 'case')}: {printable(reason)}" for reason, count in skipped.items())
