"""The Warning header field: RFC 3261's grammar, with an MC code at the start of the quoted text."""

import re
from functools import cache

from mcx.catalog.clauses import Basis, clause_finding
from mcx.catalog.services import SERVICES, ServiceName, services
from mcx.catalog.warnings import WarningText, warnings
from mcx.errors import InputError
from mcx.messages.base import Answer
from mcx.messages.finding import GRAVITY, Finding
from mcx.sip.values import quoted
from mcx.text import printable
from mcx.xml.parsing import shown

#: The warn-code that carries every MC warning. That it is this one is reported.
_MISCELLANEOUS = "399"
_AGENT = r"(?:[A-Za-z0-9.!%*_+`'~-]+|\[[0-9A-Fa-f:.]+\])(?::[0-9]+)?"
_VALUE = re.compile(rf'\s*([0-9]{{3}})\s+{_AGENT}\s+"((?>(?:[^"\\]++|\\.)*))"\s*')
_CODED = re.compile(r"\s*([0-9]{3})(?:\s+(.*))?", re.DOTALL)

_Reading = tuple[int | None, list[Finding]]


def write_warning(service: ServiceName, code: int, host: str) -> str:
    """The header's value, as sent by `host`."""
    if code not in warnings(service):
        raise InputError(f"no text is known for {services()[service].title} warning {code}")
    return _value(_MISCELLANEOUS, host, f"{code} {warnings(service)[code].text}")


def write_warnings(service: ServiceName | None, answer: Answer, host: str) -> list[str]:
    """An answer's values of the header. A code that comes with no text, and is not in our table, stands alone."""
    others, code = answer.other_warnings, answer.warning
    values = [_value(warn_code, host, text) for warn_code, text in others]
    if code is None or any(text.lstrip().startswith(str(code)) for _, text in others):
        return values
    known = next((name for name in ((service,) if service else SERVICES) if code in warnings(name)), None)
    return [write_warning(known, code, host) if known else _value(_MISCELLANEOUS, host, str(code)), *values]


def other_warnings(value: str, service: ServiceName | None) -> list[tuple[str, str]]:
    """The warn-code and text of each warning in a header's value that our table could not write again."""

    def is_ours(text: str) -> bool:
        coded = _CODED.fullmatch(text)
        rows = (_with_text(name, coded[2] or "") for name in ((service,) if service else SERVICES) if coded)
        return any(row and "<" not in row.text for row in rows)

    values = _split(value) or []
    return [(warn_code, text) for warn_code, text in values if not is_ours(text)]


def _value(warn_code: str, host: str, text: str) -> str:
    if not re.fullmatch(_AGENT, host):
        raise InputError(f'"{printable(host)}" cannot stand in a Warning header field; give a host name')
    return f"{warn_code} {host} {quoted(text)}"


def read_warning(value: str, service: ServiceName | None, method: str | None = None) -> _Reading:
    """The first MC code in a Warning header's value, if it has one, and what is wrong with the header.

    With no `service`, a warning that is right in any service passes. `method` is that of the request
    answered, if known. A code that the standard itself misprints is read as the table's.
    """
    values = _split(value)
    if values is None:
        return None, [_malformed(value, service)]
    readings = [_read_text(warn_code, text, service, method) for warn_code, text in values]
    first = next((code for code, _ in readings if code is not None), None)
    return first, [finding for _, findings in readings for finding in findings]


def _split(value: str) -> list[tuple[str, str]] | None:
    """Each comma-separated value's warn-code and unescaped text, or None if the grammar is broken."""
    values, position = [], 0
    while found := _VALUE.match(value, position):
        values.append((found[1], re.sub(r"\\(.)", r"\1", found[2])))
        if found.end() == len(value):
            return values
        if value[found.end()] != ",":
            break
        position = found.end() + 1
    return None


def _read_text(warn_code: str, text: str, service: ServiceName | None, method: str | None) -> _Reading:
    coded = _CODED.fullmatch(text)
    code, words = (int(coded[1]), coded[2] or "") if coded else (None, text)
    candidates = (service,) if service else SERVICES
    if warn_code != _MISCELLANEOUS:
        # Other warn-codes are plain SIP's, unless the text is plainly one of ours.
        candidates = tuple(name for name in candidates if _with_text(name, words))
    readings = [(name, reading) for name in candidates if (reading := _judge(name, code, words, method))]
    if not readings:
        if service and code is not None and warn_code == _MISCELLANEOUS:
            problem = f"warning {code} is not among the known {services()[service].title} codes"
            return code, [
                _finding(service, "decision", "warning-unknown", f"{problem}; its text was not checked")
            ]
        return None, []
    name, (code, findings) = min(
        readings, key=lambda pair: max((GRAVITY[one.severity] for one in pair[1][1]), default=-1)
    )
    if warn_code != _MISCELLANEOUS:
        problem = f"an MC warning is sent with warn-code {warn_code}; use {_MISCELLANEOUS}"
        findings.append(_finding(name, "reported", "warning-warn-code", problem))
    return code, findings


def _judge(service: ServiceName, code: int | None, words: str, method: str | None) -> _Reading | None:
    """One service's view of a code and its text, or None if it knows neither."""
    by_code, by_text = None if code is None else warnings(service).get(code), _with_text(service, words)
    expected = by_code or by_text
    if expected is None:
        return None
    if by_code is by_text:
        return code, []
    title = services()[service].title
    if code is None:
        problem = f'the warning text has no code; write "{expected.code} {expected.text}"'
        return None, [_finding(service, expected.basis, "warning-code-missing", problem)]
    misprint = expected.misprint
    if misprint and misprint.code == code and method in (None, misprint.method):
        problem = (
            f"warning {code} is read as {expected.code}: the {title} procedure for {misprint.method} gives "
            f"{code}, but the table has this text under {expected.code}; see `mcx explain {misprint.finding}`"
        )
        return expected.code, [_finding(service, "decision", misprint.finding, problem)]
    right = " or ".join(f'"{row.code} {row.text}"' for row in (by_code, by_text) if row)
    problem = f'the code and text of warning "{code} {shown(words)}" disagree; in {title} write {right}'
    return code, [_finding(service, expected.basis, "warning-text", problem)]


def _with_text(service: ServiceName, words: str) -> WarningText | None:
    plain = _plain(words)
    return next((row for pattern, row in _patterns(service) if pattern.fullmatch(plain)), None)


@cache
def _patterns(service: ServiceName) -> list[tuple[re.Pattern[str], WarningText]]:
    return [
        (re.compile(re.sub("<.*>", ".+", re.escape(_plain(row.text)))), row)
        for row in warnings(service).values()
    ]


def _plain(words: str) -> str:
    # Spacing cannot count: 7.3.3 step 3 itself prints a space before the closing quote.
    return " ".join(words.split()).casefold()


def _finding(service: ServiceName, basis: Basis, rule: str, problem: str) -> Finding:
    return clause_finding(rule, "4.4", service, problem, None, basis)


def _malformed(value: str, service: ServiceName | None) -> Finding:
    # Outside an MC service nothing that we judge depends on this header.
    return Finding(
        "error" if service else "warning",
        "warning-syntax",
        "RFC 3261 20.43",
        f'the Warning header field is "{shown(value)}"; write a three-digit warn-code, a host and a quoted '
        f'text, as in {_MISCELLANEOUS} host.example "<code> <text>" (RFC 3261 20.43)',
    )
