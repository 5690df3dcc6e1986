"""A run for a terminal: for each machine the faults, what was not tested and the totals, and then the verdict."""

from collections import Counter
from collections.abc import Iterator
from textwrap import indent

import click
from msgspec.structs import replace

from mcx.render.text_chart import text_chart
from mcx.report.results import Results, counted, totals
from mcx.report.run import Run
from mcx.report.wording import VERDICTS
from mcx.tester.run.verdicts.faults import Fault
from mcx.text import printable

_COLOURS = {"error": "red", "warning": "yellow", "note": "cyan"}


def text(run: Run) -> str:
    """With one machine, the last line is its totals, unless a waiver or the baseline has decided the verdict."""
    untested = {**run.left_out, **run.abandoned}
    closing = [f"Not tested: {machine}: {printable(why)}" for machine, why in untested.items()]
    blocks = list(map(_part, run.parts))
    if len(run.parts) > 1:
        headings = (click.style(f"== {part.suite.machine} ==", bold=True) for part in run.parts)
        blocks = [f"{heading}\n\n{block}" for heading, block in zip(headings, blocks, strict=True)]
        closing += (f"Faults of {part.suite.machine}: {_fault_totals(part)}" for part in run.parts)
    if closing or run.verdict in ("pass-with-waivers", "no-new-errors"):
        blocks.append("\n".join([*closing, f"Verdict: {VERDICTS[run.verdict].lower()}"]))
    return "\n\n".join(blocks)


def _part(results: Results) -> str:
    blocks = [_fault(results, fault) for fault in results.faults]
    lists = _since_baseline(results), _allowed(results), _untested(results)
    blocks += [block for lines in lists if (block := "\n".join(lines))]
    closing = (
        f"Faults: {_fault_totals(results)}",
        f"Requirements: {totals(results.requirements)}",
        f"{results.title}: {results.case_totals}",
    )
    return "\n\n".join([*blocks, "\n".join(closing)])


def _fault_totals(results: Results) -> str:
    severities = Counter(fault.severity for fault in results.faults)
    found = ", ".join(counted(count, severity) for severity, count in severities.items()) or "none"
    marks = Counter(mark for fault in results.faults for mark in _marks(results, fault))
    return f"{found} ({', '.join(f'{count} {mark}' for mark, count in marks.items())})" if marks else found


def _marks(results: Results, fault: Fault) -> list[str]:
    return list(filter(None, [results.age_of(fault), fault.waiver and "waived"]))


def _fault(results: Results, fault: Fault) -> str:
    opening = click.style(fault.severity, fg=_COLOURS[fault.severity], bold=True)
    if marks := _marks(results, fault):
        opening += f" ({', '.join(marks)})"
    lines = []
    is_grave = results.is_strict or fault.severity == "error"
    if is_grave and fault.trace and not results.is_excused(fault):
        entries = [replace(entry, findings=()) for entry in fault.trace.entries]
        lines.append(text_chart(replace(fault.trace, entries=entries)).strip("\n"))
    lines.append(f"Id: {fault.id}" + f". Waived: {printable(fault.waiver)}" * bool(fault.waiver))
    seen = f"Seen in {counted(len(fault.cases), 'case')}. " if fault.cases else ""
    lines.append(f"{seen}To repeat it: {printable(results.repeat(fault))}")
    return f"{opening}: {printable(fault.message)} [{fault.rule}]\n" + indent("\n".join(lines), "  ")


def _since_baseline(results: Results) -> Iterator[str]:
    for heading, faults in (
        ("Mended since the baseline:", results.mended),
        ("In the baseline, and not tested again:", results.not_retested),
    ):
        yield from [heading] * bool(faults)
        yield from (printable(f"  {fault.severity}: {fault.id}") for fault in faults)


def _allowed(results: Results) -> Iterator[str]:
    if results.alternatives:
        yield "Allowed alternatives that it takes:"
        yield from (f"  {name}: {says}" for name, says in results.alternatives.items())


def _untested(results: Results) -> Iterator[str]:
    by_reason: dict[str, list[str]] = {}
    for one in results.requirements:
        if one.verdict == "untested":
            source = "A guarantee of ours" if one.basis == "guarantee" else one.citation
            by_reason.setdefault(one.reason, []).append(f"{source}: {one.says}")
    for reason, some in by_reason.items():
        yield f"Untested: {printable(reason)}"
        yield from (f"  {line}" for line in some)
    skipped = Counter(case.reason for case in results.cases if case.verdict == "skipped")
    yield from (f"Skipped {counted(count, 'case')}: {printable(reason)}" for reason, count in skipped.items())
