"""A run's results as one page: the faults, then the requirements, and last the cases, folded."""

from collections.abc import Iterator

from msgspec.structs import replace

from mcx.messages.finding import Severity
from mcx.platforms import join_command
from mcx.render.pages import Cell, Section, Table, Tone, report_page
from mcx.tester.report.results import Results, counted
from mcx.tester.run.runner import Verdict
from mcx.tester.run.verdicts.faults import Fault
from mcx.tester.run.verdicts.requirements import Standing

_MOST_BYTES = 950_000
#: How many of its cases a fault lists.
_MOST_LISTED = 20

_SEVERITIES: dict[Severity, Tone] = {"error": "bad", "warning": "doubtful", "note": "neutral"}
_STANDINGS: dict[Standing, Tone] = {
    "met": "good", "broken": "bad", "untested": "doubtful", "not-applicable": "neutral"
}  # fmt: skip
_VERDICTS: dict[Verdict, Tone] = {
    "fail": "bad", "inconclusive": "doubtful", "skipped": "neutral", "pass": "good"
}  # fmt: skip
_GROUNDS: dict[Severity, str] = {
    "error": "It breaks the standard's text or an RFC.",
    "warning": "It differs from a rule that we know only by report, or it may hinder interworking.",
    "note": "It differs from a decision of ours, where the standard is silent. It breaks no requirement.",
}


def page(results: Results) -> str:
    """A page that would be too large loses the charts of its mildest faults."""
    charts = len(results.faults)
    while len((written := _page(results, charts)).encode()) > _MOST_BYTES and charts:
        charts = charts * 2 // 3
    return written


def _page(results: Results, charts: int) -> str:
    faults = tuple(
        _fault(results, number, fault if number <= charts else replace(fault, trace=None))
        for number, fault in enumerate(results.faults, 1)
    )
    sections = [
        Section(
            "Faults",
            "" if faults else "None was found.",
            table=_overview(results),
            parts=faults,
            anchor="faults",
        ),
        Section(
            "Requirements", results.requirement_totals, table=_requirements(results), anchor="requirements"
        ),
    ]
    if taken := results.alternatives:
        rows = tuple((Cell(name, code=True), says) for name, says in taken.items())
        about = "The implementation does these otherwise than the reference model, as the standard lets it."
        sections.append(
            Section("Allowed alternatives", about, table=Table(("Alternative", "What it does"), rows))
        )
    cases = tuple(_cases(results))
    sections.append(Section("Cases", results.case_totals, command=join_command(results.command), parts=cases))
    return report_page(f"Test of {results.title}", _summary(results), sections)


def _summary(results: Results) -> str:
    errors = sum(fault.severity == "error" for fault in results.faults)
    if errors:
        opening = f"Failed, with {counted(errors, 'error')}."
    elif results.has_failed:
        opening = "Failed: it differs from the reference model."
    elif results.why_untested:
        opening = f"Not tested: {results.why_untested}."
    else:
        opening = "No error was found."
    return f"{opening} Requirements: {results.requirement_totals}."


def _overview(results: Results) -> Table | None:
    rows = tuple(
        (
            Cell(str(number), anchor=f"fault-{number}"),
            Cell(fault.severity, _SEVERITIES[fault.severity]),
            fault.clause,
            _seen(fault),
        )
        for number, fault in enumerate(results.faults, 1)
    )
    return Table(("No.", "Severity", "Clause", "What was seen"), rows) if len(rows) > 1 else None


def _seen(fault: Fault) -> str:
    return fault.message.partition(". ")[0]


def _fault(results: Results, number: int, fault: Fault) -> Section:
    by_id = {outcome.id: outcome for outcome in results.requirements}
    facts = [(by_id[name].citation, by_id[name].says) for name in fault.requirements]
    more = len(fault.cases) - _MOST_LISTED
    return Section(
        f"Fault {number}: {fault.rule}",
        fault.message,
        fault.severity,
        _SEVERITIES[fault.severity],
        fault.trace,
        facts=(*facts, ("How grave", _GROUNDS[fault.severity])),
        command=results.repeat(fault),
        items=(*fault.cases[:_MOST_LISTED], *[f"and {more} more"] * (more > 0)),
        items_title=f"Seen in {counted(len(fault.cases), 'case')}",
        folded=fault.severity == "note",
        anchor=f"fault-{number}",
    )


def _requirements(results: Results) -> Table:
    rows = []
    for one in results.requirements:
        verdict, reason = one.verdict, one.reason
        number = next(
            (at for at, fault in enumerate(results.faults, 1) if one.id in fault.requirements), None
        )
        remark = Cell(f"Fault {number}", anchor=f"fault-{number}") if number else reason
        standing = Cell(verdict.replace("-", " "), _STANDINGS[verdict])
        rows.append((one.citation, one.says, one.basis, standing, remark))
    return Table(("Clause", "Requirement", "Basis", "Verdict", "Why"), tuple(rows))


def _cases(results: Results) -> Iterator[Section]:
    """Those that were not played for one reason share a section."""
    for verdict, tone in _VERDICTS.items():
        groups: dict[str, list[str]] = {}
        for case in results.cases:
            if case.verdict == verdict:
                groups.setdefault(case.reason, []).append(case.id)
        for reason, names in groups.items():
            yield Section(counted(len(names), "case"), reason, verdict, tone, items=tuple(names))
