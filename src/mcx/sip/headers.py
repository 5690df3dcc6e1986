"""A block of header lines, in a SIP message or a MIME part. Values stay text until someone asks for one."""

import re

from mcx.messages.finding import Finding
from mcx.sip.faults import MAX_HEADER_LINES, past_limit, quote, rfc_finding
from mcx.sip.grammar import GRAMMARS
from mcx.sip.memo import remembered
from mcx.sip.values import TOKEN, split_list

# RFC 3261 7.3.3 and the IANA register of SIP header fields.
COMPACT = {
    "a": "accept-contact", "b": "referred-by", "c": "content-type", "d": "request-disposition",
    "e": "content-encoding", "f": "from", "i": "call-id", "j": "reject-contact", "k": "supported",
    "l": "content-length", "m": "contact", "o": "event", "r": "refer-to", "s": "subject", "t": "to",
    "u": "allow-events", "v": "via", "x": "session-expires", "y": "identity",
}  # fmt: skip
_NAME = re.compile(rf"({TOKEN})[ \t]*")


def name_pattern(*names: str) -> bytes:
    """For a search in bytes: one of these headers in any spelling, up to its colon (RFC 3261 7.3.1)."""
    compact = [letter for letter, name in COMPACT.items() if name in names]
    return rb"(?i:%b)[ \t]*+:" % "|".join([*names, *compact]).encode()


#: Patterns that match up to the header's value, which may stand on the next line.
CONTENT_LENGTH = name_pattern("content-length") + rb"\s*+"
CONTENT_TYPE = name_pattern("content-type") + rb"\s*+"


@remembered
def full_name(spelling: str) -> str:
    """A header's full name in lower case, or "" if this is no name."""
    found = _NAME.fullmatch(spelling)
    name = found[1].lower() if found else ""
    return COMPACT.get(name, name)


@remembered
def _well_formed(line: str) -> tuple[str, tuple[str, ...]]:
    """A header's name and its one value. The name is "" unless the line is right as it stands."""
    spelling, colon, value = line.partition(":")
    name, value = full_name(spelling), value.strip(" \t")
    if colon and (name not in GRAMMARS or GRAMMARS[name].accepts(value)):
        return name, (value,)
    return "", ()


class HeaderBlock:
    """Header names are matched in any case, and in their compact forms."""

    __slots__ = ("_first_line", "_lines", "faults", "fields", "is_well_formed")

    def __init__(self, lines: list[str], first_line: int) -> None:
        if len(lines) > MAX_HEADER_LINES:
            raise past_limit(f"there are more than {MAX_HEADER_LINES:,} header lines", first_line)
        self._lines = lines
        self._first_line = first_line
        #: What is wrong with the lines themselves.
        self.faults: tuple[Finding, ...] = ()
        fields = dict(map(_well_formed, lines))
        #: The unfolded value of each line, by the header's full name in lower case.
        self.fields: dict[str, tuple[str, ...]] = fields
        #: Every header is known to have the right form. If not, `syntax.check_headers` takes a closer look.
        self.is_well_formed = "" not in fields
        if not self.is_well_formed:
            self._unfold()
        elif len(fields) < len(lines):
            self._gather_repeats()

    def _gather_repeats(self) -> None:
        fields: dict[str, tuple[str, ...]] = {}
        for name, value in map(_well_formed, self._lines):
            if name in fields:
                fields[name] += value
                self.is_well_formed &= name not in GRAMMARS or GRAMMARS[name].is_list
            else:
                fields[name] = value
        self.fields = fields

    def _unfold(self) -> None:
        fields, values = dict[str, list[str]](), list[str]()
        for number, line in enumerate(self._lines, self._first_line):
            spelling, colon, value = line.partition(":")
            if colon and (name := full_name(spelling)):
                values = fields.setdefault(name, [])
                values.append(value.strip(" \t"))
            elif values and line.startswith((" ", "\t")):
                values[-1] = " ".join((values[-1], line.strip(" \t"))).strip(" ")
            elif not self.faults:
                # Once is enough: after a missing empty line, every line of the body would be reported.
                problem = (
                    f"{quote(line)} is not a header line; write Name: value, indent a line that continues "
                    "the one above, and put an empty line before the body"
                )
                self.faults = (rfc_finding("header-line", "RFC 3261 7.3.1", problem, number),)
        self.fields = {name: tuple(values) for name, values in fields.items()}

    def header(self, name: str) -> str | None:
        """The whole value of the first line with this name."""
        values = self.fields.get(full_name(name))
        return values[0] if values else None

    def headers(self, name: str) -> list[str]:
        """Every item of a header that holds a list, whether they share a line or not."""
        values = self.fields.get(full_name(name))
        if not values:
            return []
        if len(values) == 1:
            return split_list(values[0])
        return [item for value in values for item in split_list(value)]

    def first(self, name: str) -> str | None:
        """The first item of a header that holds a list."""
        values = self.fields.get(full_name(name))
        if values and values[0] and "," not in values[0]:
            return values[0]
        return next(iter(self.headers(name)), None) if values else None

    def line_of(self, name: str, index: int = 0) -> int:
        """The number of the line that holds a header, or of the line before the block if there is none."""
        wanted = full_name(name)
        numbers = [
            number
            for number, line in enumerate(self._lines, self._first_line)
            if full_name(line.partition(":")[0]) == wanted
        ]
        return numbers[index] if index < len(numbers) else self._first_line - 1
