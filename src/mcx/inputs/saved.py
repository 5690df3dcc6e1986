"""Validates what a file holds: each message or document on its own, with findings at the file's lines and frames."""

import io
from collections.abc import Iterable, Iterator
from typing import BinaryIO, NamedTuple

from msgspec.structs import replace

from mcx.errors import InputError
from mcx.inputs.captured import Captured, Excerpt
from mcx.inputs.reader import read_capture
from mcx.messages.finding import Finding
from mcx.registry import BUILTIN, Registry
from mcx.security.keyring import Keys
from mcx.sip.faults import quote
from mcx.wire.reading import NO_KEYS, Reading, read
from mcx.wire.standalone import read_document


class Validated(NamedTuple):
    """One message or document of a file."""

    reading: Reading
    #: Where it starts in a text, or else the frame of a capture that completes it.
    line: int | None
    frame: int | None


def validate_each(
    stream: BinaryIO, name: str, keys: Keys, function: str | None, procedures: Registry = BUILTIN
) -> Iterator[Validated | Finding]:
    """Each message, then what was repaired or not read. Raises InputError if there is nothing to validate."""
    noted: set[str] = set()
    for item in read_capture(stream, name).with_excerpts():
        if isinstance(item, Finding):
            yield item
        else:
            yield _validated(item, noted, keys, function, procedures)


def _validated(
    item: Captured | Excerpt, noted: set[str], keys: Keys, function: str | None, procedures: Registry
) -> Validated:
    if isinstance(item, Captured):
        reading, frame = (
            read(item.data, keys, function, procedures=procedures),
            None if item.lines else item.frame,
        )
        findings = reading.findings
    else:
        reading = (
            read_document(item.data, keys, procedures)
            if item.is_document
            else read(item.data, keys, function, procedures=procedures)
        )
        findings, frame = (*item.findings, *reading.findings), None
    findings += tuple(_left_unread(reading, noted))
    placed = tuple(replace(finding, line=item.line_of(finding.line), frame=frame) for finding in findings)
    return Validated(replace(reading, findings=placed), item.line_of(1), frame)


def _left_unread(reading: Reading, noted: set[str]) -> Iterator[Finding]:
    """One note for each type of body in a file, since a capture may have thousands."""
    for part in reading.unread:
        if part.media_type not in noted:
            noted.add(part.media_type)
            problem = f"this {quote(part.media_type)} body was not read, so nothing in it has been checked"
            yield Finding("note", "body-unread", "", problem, part.line)


def summary(items: Iterable[Validated | Finding]) -> Reading:
    """The first message that has an info body, or else the first of all, with the findings of the whole file."""
    chosen = Reading(None)
    findings: list[Finding] = []
    for number, item in enumerate(items):
        if isinstance(item, Finding):
            findings.append(item)
            continue
        findings += item.reading.findings
        if number == 0 or (item.reading.bodies and not chosen.bodies):
            chosen = item.reading
    findings.sort(key=lambda finding: finding.line or finding.frame or 0)
    return replace(chosen, findings=tuple(findings))


def read_saved(
    data: bytes, keys: Keys = NO_KEYS, function: str | None = None, procedures: Registry = BUILTIN
) -> Reading:
    """The `summary` of a file in memory. One with nothing to validate gives findings too, and no exception."""
    try:
        return summary(validate_each(io.BytesIO(data), "the input", keys, function, procedures))
    except InputError as error:
        refused = read(data)
        return replace(refused, findings=(*refused.findings, Finding("error", "unreadable", "", str(error))))
