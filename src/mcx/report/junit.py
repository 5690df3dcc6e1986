"""A run as JUnit XML: a test suite for each machine, with a test for each case."""

from collections.abc import Iterator
from typing import NamedTuple

from lxml import etree

from mcx.judge.differences import Difference
from mcx.platforms import join_command
from mcx.render.findings import masked
from mcx.report.results import Results
from mcx.report.run import Run
from mcx.tester.run.runner import CaseResult
from mcx.tester.run.verdicts.faults import Fault
from mcx.text import printable

_COUNTS = {"failures": "failure", "errors": "error", "skipped": "skipped"}


class _Test(NamedTuple):
    name: str
    seconds: float = 0
    #: "failure", "error" or "skipped", or "" if it has passed.
    tag: str = ""
    message: str = ""
    text: str = ""
    fault: str = ""


def junit(run: Run) -> bytes:
    root = etree.Element("testsuites", name="mcx test")
    for part in run.parts:
        root.append(_suite(run, part.suite.machine, part.title, list(_tests(part))))
    for machine, reason in run.abandoned.items():
        root.append(_suite(run, machine, machine, [_Test(f"{machine}/main-path", 0, "error", reason)]))
    for count in ("tests", *_COUNTS):
        root.set(count, str(sum(int(suite.attrib[count]) for suite in root)))
    return etree.tostring(root, xml_declaration=True, encoding="UTF-8", pretty_print=True)


def _suite(run: Run, machine: str, title: str, tests: list[_Test]) -> etree._Element:
    counts = {count: str(sum(test.tag == tag for test in tests)) for count, tag in _COUNTS.items()}
    suite = etree.Element(
        "testsuite",
        {"name": title, "tests": str(len(tests)), **counts},
        time=f"{sum(test.seconds for test in tests):.3f}",
        # JUnit's schema allows no time zone. This is UTC.
        timestamp=run.conditions.started.removesuffix("Z"),
    )
    properties = etree.SubElement(suite, "properties")
    for name, value in _properties(run, machine).items():
        if value:
            etree.SubElement(properties, "property", name=name, value=printable(value))
    for test in tests:
        group = test.name.rpartition("/")[0].replace("/", ".")
        case = etree.SubElement(
            suite, "testcase", classname=group, name=test.name, time=f"{test.seconds:.3f}"
        )
        if test.tag:
            node = etree.SubElement(case, test.tag, message=printable(test.message))
            node.text = "\n".join(map(printable, test.text.split("\n")))
            if test.tag == "failure":
                node.set("type", printable(test.fault))
    return suite


def _properties(run: Run, machine: str) -> dict[str, str]:
    suite, conditions = run.parts[0].suite, run.conditions
    return {
        "implementation.name": run.lab.implementation.name,
        "implementation.version": run.lab.implementation.version,
        "tool": run.tool,
        "machine": machine,
        "node": suite.node,
        "service": suite.service,
        "edition": suite.edition,
        "proposal": suite.proposal or "",
        "target": conditions.target,
        "transport": conditions.transport,
        "started": conditions.started,
        "require": " ".join(run.lab.require),
        "command": join_command(conditions.command),
        "verdict": run.verdict,
    }


def _tests(part: Results) -> Iterator[_Test]:
    """A run that has failed, or has tested too little, must not look green where no case shows that."""
    machine = part.suite.machine
    yield from (_test(part, case) for case in part.cases)
    for fault in part.failing:
        if not fault.cases:
            yield _Test(f"{machine}/survey/{fault.id}", 0, "failure", fault.message, fault=fault.id)
    if part.why_untested and not part.has_failed:
        yield _Test(f"{machine}/main-path", 0, "error", part.why_untested)


def _test(part: Results, case: CaseResult) -> _Test:
    """JUnit has no verdict for a case that is inconclusive, waived or known to fail, so that counts as skipped."""
    if case.verdict == "pass":
        return _Test(case.id, case.seconds)
    if case.verdict != "fail":
        prefix = "inconclusive: " * (case.verdict == "inconclusive" and not case.waiver)
        return _Test(case.id, case.seconds, "skipped", prefix + case.summary, case.report)
    found, fault = _own_cause(part, case)
    message = f"{_place(case, found)}: {masked(found.finding).message}"
    ids = dict.fromkeys(one.id for _, one in part.failures_of(case))
    text = f"{case.report}\n\nFaults: {', '.join(ids)}"
    if part.is_excused(fault):
        return _Test(case.id, case.seconds, "skipped", f"known from the baseline: {message}", text)
    return _Test(case.id, case.seconds, "failure", message, text, fault.id)


def _own_cause(part: Results, case: CaseResult) -> tuple[Difference, Fault]:
    """A fault that many cases pass through on their way must not hide the one that this case is about."""
    in_body = {found for step in case.steps if step.is_body for found in step.differences}

    def rank(failure: tuple[Difference, Fault]) -> tuple[bool, bool, int]:
        found, fault = failure
        return part.is_excused(fault), found not in in_body, len(fault.cases)

    return min(part.failures_of(case), key=rank)


def _place(case: CaseResult, found: Difference) -> str:
    """Where in the case it came about."""
    steps = [(number, step) for number, step in enumerate(case.steps, 1) if found in step.differences]
    number, step = min(steps, key=lambda pair: not pair[1].is_body)
    outside = "" if step.is_body else ", outside the test body"
    return f"Step {number} of {len(case.steps)}{outside}, when {step.stimulus}"
