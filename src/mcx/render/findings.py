"""Findings as lines for a terminal, in the form that editors and CI tools already parse."""

from collections import Counter
from collections.abc import Iterable
from typing import get_args

import click
from msgspec.structs import replace

from mcx.messages.finding import Finding, Severity
from mcx.messages.trace import Entry
from mcx.security.masking import mask_quoted
from mcx.text import printable
from mcx.wire.masking import mask_message, masked_values

_COLOURS: dict[Severity, str] = {"error": "red", "warning": "yellow", "note": "cyan"}


def finding_line(source: str, finding: Finding) -> str:
    """`file:line: severity: message [rule]`. `click.echo` drops the colour unless it writes to a terminal."""
    place = printable(finding.file or source)
    if finding.line is not None:
        place += f":{finding.line}"
    if finding.frame is not None:
        place += f": frame {finding.frame}"
    severity = click.style(finding.severity, fg=_COLOURS[finding.severity], bold=True)
    return f"{place}: {severity}: {printable(finding.message)} [{finding.rule}]"


def masked(finding: Finding) -> Finding:
    return replace(finding, message=mask_quoted(finding.message))


def masked_entry(entry: Entry) -> Entry:
    sip = entry.sip and mask_message(entry.sip)
    bodies = tuple(replace(body, values=masked_values(body)) for body in entry.bodies)
    return replace(entry, sip=sip, bodies=bodies, findings=tuple(map(masked, entry.findings)))


def tally(findings: Iterable[Finding]) -> str:
    """Such as "1 error, 2 notes", or "" if there are none."""
    counts = Counter(finding.severity for finding in findings)
    return ", ".join(
        f"{count} {severity}{'s' if count > 1 else ''}"
        for severity in get_args(Severity)
        if (count := counts[severity])
    )
