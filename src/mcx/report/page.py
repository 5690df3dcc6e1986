"""A run as one page that needs no other, on screen or on paper. templates/conformance.html lays it out."""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from msgspec.structs import replace

from mcx.catalog.clauses import clauses
from mcx.catalog.findings import SpecFinding, spec_findings
from mcx.catalog.services import services
from mcx.judge.requirements import requirement
from mcx.messages.trace import Entry, Trace
from mcx.model.stepping import builtin_model
from mcx.platforms import join_command
from mcx.render.pages import whole_page
from mcx.report import wording
from mcx.report.results import Results, counted
from mcx.report.run import Run
from mcx.tester.run.runner import CaseResult
from mcx.tester.run.verdicts.acceptance import fault_of
from mcx.tester.run.verdicts.faults import Fault
from mcx.tester.run.verdicts.requirements import Outcome

_MOST_BYTES = 950_000
#: How many cases of one fault the annex has, and how many of one requirement it has on paper.
_MOST_CITED = 3


class Described(NamedTuple):
    """A fault, as the page has it."""

    number: int
    fault: Fault
    part: Results
    origin: wording.Origin
    broken: list[Outcome]
    decision: SpecFinding | None
    trace: Trace | None
    #: The entry of the trace on which the fault is marked.
    marked: Entry | None


class Cited(NamedTuple):
    """A case of the annex."""

    number: int
    case: CaseResult
    part: Results
    is_printed: bool


class Group(NamedTuple):
    """Requirements that stand under one heading."""

    citation: str
    title: str
    source: str


def page(run: Run) -> str:
    """A page that would be too large loses the charts of its mildest faults."""
    charts = sum(len(part.faults) for part in run.parts)
    while len((written := _page(run, charts)).encode()) > _MOST_BYTES and charts:
        charts = charts * 2 // 3
    return written


def _page(run: Run, charts: int) -> str:
    found = [(fault, part) for part in run.parts for fault in part.faults]
    found.sort(key=lambda pair: ("error", "warning", "note").index(pair[0].severity))
    faults = [_described(number, *pair, number <= charts) for number, pair in enumerate(found, 1)]
    suite = run.parts[0].suite
    # A suite's model lacks the machines that run only on request, unless it is about one.
    models = builtin_model(), *(part.setup.model for part in run.parts)
    product = " ".join(filter(None, [run.lab.implementation.name, run.lab.implementation.version]))
    return whole_page(
        "conformance.html",
        f"Conformance test report: {product or suite.node}",
        run=run,
        suite=suite,
        product=product,
        service=services()[suite.service],
        roles={name: table.title for model in models for name, table in model.tables.items()},
        command=join_command(run.conditions.command),
        faults=faults,
        errors=[one for one in faults if one.fault.severity == "error"],
        cited=_cited(run),
        most_cited=_MOST_CITED,
        fault_of=fault_of,
        grouped=_grouped,
        by_reason=_by_reason,
        counted=counted,
        words=wording,
    )


def _described(number: int, fault: Fault, part: Results, has_chart: bool) -> Described:
    trace = _for_reader(fault.trace, fault, part.suite.node) if fault.trace and has_chart else None
    origin = wording.origin_of(fault, part)
    broken = [one for one in part.requirements if one.id in fault.requirements]
    # The rule that the fault's own words cite comes first.
    broken.sort(
        key=lambda one: (
            (one.basis == "guarantee") != (origin == "guarantee"),
            one.citation not in fault.message,
        )
    )
    return Described(
        number,
        fault,
        part,
        origin,
        broken,
        spec_findings().lookup(fault.source) if not fault.requirements else None,
        trace,
        next((entry for entry in trace.entries if entry.findings), None) if trace else None,
    )


def _for_reader(trace: Trace, fault: Fault, node: str) -> Trace:
    """The fault is marked on the message of the implementation's that it speaks of, or else on its last one."""
    found = [one for entry in trace.entries for one in entry.findings]
    marks = tuple(replace(one, message=wording.plain(one.message)) for one in found)
    own = [entry for entry in trace.entries if entry.sender == node]
    named = [entry for entry in own if f"sent {entry.label};" in fault.message]
    marked = (named or [entry for entry in own if entry.findings] or own or trace.entries)[-1:]
    entries = [replace(one, findings=marks if one is marked[0] else ()) for one in trace.entries]
    return replace(trace, entries=entries, roles={node: f"{node.partition('.')[0]} under test"})


def _cited(run: Run) -> dict[str, Cited]:
    """By id, numbered in the order in which the requirements and then the faults cite them."""
    cited: dict[str, Cited] = {}
    for part in run.parts:
        cases = {case.id: case for case in part.cases}
        lists = [one.evidence for one in part.requirements]
        lists += [fault.cases[: 1 if fault.severity == "note" else _MOST_CITED] for fault in part.faults]
        printed = [name for names in lists for name in names[:_MOST_CITED]]
        for name in (*printed, *(name for names in lists for name in names)):
            cited.setdefault(name, Cited(len(cited) + 1, cases[name], part, name in printed))
    return cited


def _grouped(part: Results) -> dict[Group, list[Outcome]]:
    """Those of the standard and the RFCs, by clause. The tool's guarantees are left out."""
    groups: dict[Group, list[Outcome]] = {}
    service = part.suite.service
    for one in sorted(part.requirements, key=lambda one: one.id.startswith("guarantee/")):
        if one.basis == "guarantee":
            continue
        if one.id.startswith("guarantee/"):
            citation, title = " ".join(one.citation.split()[:2]), "SIP transactions"
        else:
            clause = clauses()[requirement(one.id, service).clause]
            citation, title = clause.cite(service), clause.title
        groups.setdefault(Group(citation, title, wording.source_of(one, service)), []).append(one)
    return groups


def _by_reason(cases: Iterable[CaseResult]) -> Iterator[tuple[str, int]]:
    """Why cases have not shown what they are about, with the commonest reason first."""
    for case_reason, count in Counter(filter(None, map(_reason, cases))).most_common():
        yield wording.sentence(case_reason), count


def _reason(case: CaseResult) -> str:
    if case.verdict == "skipped":
        return f"not run: {case.reason}"
    if case.verdict == "inconclusive" and not case.waiver:
        return f"inconclusive: {case.reason or 'a warning was raised in the test body'}"
    return ""
