"""Where a body ends in a text that goes on after it.

Content-Length cannot say by itself: saving changes line ends, and people edit what they paste. So the body's own
structure decides, and the length settles what structure leaves open.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

from mcx.inputs.text.lines import XML_START, Line, bare, is_logged, is_rule, start_in
from mcx.inputs.text.repairs import Repair
from mcx.sip.faults import MAX_MIME_DEPTH
from mcx.sip.headers import CONTENT_LENGTH, CONTENT_TYPE

_LENGTH = re.compile(rb"^%b0*(\d{1,10})" % CONTENT_LENGTH, re.MULTILINE)
_TYPE = re.compile(rb"^%b([^\s;]*+)(.*+(?:\n[ \t].*+)*)" % CONTENT_TYPE, re.MULTILINE)
_BOUNDARY = re.compile(rb'boundary\s*+=\s*+(?:"([^"\n]{1,200})"|([^\s;"]{1,200}))', re.IGNORECASE)
_ROOT = re.compile(
    rb"(?>(?:\xef\xbb\xbf|\s++|<\?.*?\?>|<!--.*?-->|<!DOCTYPE[^>]*+>)*)<[\r\n]*+([\w:.-]{1,200}+)([^<>]*+>)?",
    re.DOTALL,
)
OUR_ROOT = re.compile(rb"mc(?:ptt|video|data)|poc-settings|service-configuration", re.IGNORECASE)
_LF = ord("\n")
_LINE_END = re.compile(rb"[ \t]*+\r*+\n")
_REST_OF_NAME = re.compile(rb"[\r\n]++([\w:.-]{1,200}+)")
_SDP = re.compile(rb"\s*+v=0\s*?\n(?>(?:[a-z] ?=.*+\n?)*)")
_INNER_HEAD = re.compile(rb"\s*+[^\n]*+\n(?>(?:(?:[A-Za-z][\w.-]*+[ \t]*+:|[ \t]++\S).*+\n?)*)(\r*+\n)?")


class Announced(NamedTuple):
    """What the headers say of the body."""

    length: int | None = None
    media_type: bytes = b""
    boundary: bytes = b""

    @property
    def has_body(self) -> bool:
        return bool(self.media_type) if self.length is None else self.length > 0


@dataclass(slots=True)
class Framed:
    """A message as it was saved, without anything around it."""

    #: From the start line to the empty line. A document has none.
    head: list[Line] = field(default_factory=list)
    body: list[Line] = field(default_factory=list)
    announced: Announced = Announced()  # noqa: RUF009
    is_whole: bool = True
    #: Changes to the message as a whole, each with its line.
    repairs: dict[Repair, int] = field(default_factory=dict)


def announced(head: bytes) -> Announced:
    length, content_type = _LENGTH.search(head), _TYPE.search(head)
    boundary = content_type and _BOUNDARY.search(content_type[2])
    return Announced(
        int(length[1]) if length else None,
        content_type[1].lower() if content_type else b"",
        boundary[1] or boundary[2] if boundary else b"",
    )


def root_of(text: bytes) -> bytes:
    """The local name of the root element, if this starts as XML."""
    found = _ROOT.match(text)
    return found[1].rpartition(b":")[2] if found else b""


def closing(text: bytes, body: Announced, depth: int = 0) -> int | None:
    """Where the text closes the multipart, the message, the XML or the SDP that it opens."""
    if body.boundary:
        found = _broken_anywhere(b"--%b--" % body.boundary).search(text)
    elif body.media_type == b"message/sip":
        return _end_of_message(text, depth) if depth <= MAX_MIME_DEPTH else None
    elif XML_START.match(text) and (root := _ROOT.match(text)):
        found = root if (root[2] or b"").endswith(b"/>") else _end_tag(text, root)
    else:
        found = _SDP.match(text)
    return found.end() if found else None


def _end_tag(text: bytes, root: re.Match[bytes]) -> re.Match[bytes] | None:
    name = root[1]
    found = _broken_anywhere(b"</%b>" % name).search(text, root.end())
    if found is None and (rest := _REST_OF_NAME.match(text, root.end(1))):
        return _broken_anywhere(b"</%b%b>" % (name, rest[1])).search(text, rest.end())
    return found


def _end_of_message(text: bytes, depth: int) -> int | None:
    head = _INNER_HEAD.match(text)
    if head is None:
        return None
    inner = announced(head[0])
    if not inner.has_body:
        return head.end() if head[1] or inner.length == 0 else None
    end = closing(text[head.end() :], inner, depth + 1)
    return None if end is None else head.end() + end


@lru_cache(maxsize=64)
def _broken_anywhere(mark: bytes) -> re.Pattern[bytes]:
    """A log may split a line at any byte."""
    characters = [re.escape(bytes([byte])) for byte in mark]
    return re.compile(rb"[\r\n]{0,2}".join(characters).removesuffix(b">") + (rb"\s*+>" * mark.endswith(b">")))


def lengths(text: bytes) -> tuple[int, int, int]:
    """The size on the wire if the line ends are intact, if they were CRLF, and if they were LF."""
    plain = len(text) - text.count(b"\r")
    return len(text), plain + text.count(b"\n"), plain


def fits(text: bytes, length: int) -> bool:
    """Whether Content-Length counts this text, with or without a last line end."""
    intact, with_crlf, with_lf = lengths(text.rstrip())
    return length in (intact, intact + 1, intact + 2, with_crlf, with_crlf + 2, with_lf, with_lf + 1)


def _cut(lines: list[bytes], length: int, line_end: int) -> int | None:
    """Where Content-Length falls if each line end had this many bytes."""
    offset, left = 0, length
    for line in lines:
        size = len(bare(line))
        if left <= size:
            break
        offset, left = offset + len(line), left - size - line_end
    else:
        return offset if left == 0 else None
    return offset + left if left >= 0 else None


def _cuts(lines: list[bytes], length: int, has_crlf: bool) -> Iterator[int | None]:
    """The likeliest first."""
    if has_crlf:
        yield length
    yield _cut(lines, length, 2)
    yield length
    yield _cut(lines, length, 1)


class End(NamedTuple):
    at: int
    #: False if the body stops before it is closed and before its length is reached.
    is_whole: bool = True


def end_of(lines: list[bytes], body: Announced, closed: int | None, has_crlf: bool) -> End:
    """Where the body ends in these lines. `closed` is its `closing`."""
    text = b"".join(lines)
    for cut in _cuts(lines, body.length, has_crlf) if body.length else ():
        if cut is None or cut > len(text) or not _ends_line(text, cut) or text.startswith(b"\r\n", cut - 1):
            continue
        if closed is None:
            last_line = text[text.rfind(b"\n", 0, cut - 1) + 1 : cut + 200]
            if not (_goes_on(text, cut) or (XML_START.match(text) and is_rule(last_line))):
                return End(cut)
        elif cut >= len(text[:closed].rstrip()):
            extra = text[closed:cut].strip()
            # Other text after the closing is the sender's only if the count can hardly be chance.
            is_last = XML_START.match(text) and not text[cut:].strip()
            is_certain = (has_crlf and cut == body.length) or is_last
            if not extra or (
                is_certain and re.match(rb'[^"]*?\w', extra) and not (is_logged(extra) or is_rule(extra))
            ):
                return End(cut)
    if closed is not None:
        line_end = _LINE_END.match(text, closed)
        return End(line_end.end() if line_end and body.length and text[closed - 1] != _LF else closed)
    cut = _before_other_text(lines, body)
    # An editor may have dropped the last line break.
    return End(cut, max(lengths(text[:cut])) + 2 >= (body.length or 0))


def _ends_line(text: bytes, cut: int) -> bool:
    """Whether no more than a closing mark or the next message follows on the line."""
    rest = text[cut : cut + 4096].partition(b"\n")[0]
    is_closing = not re.search(rb"\w", rest) or rest.startswith((b'",', b'";')) or is_rule(rest)
    return text[cut - 1] == _LF or is_closing or start_in(rest) == 0


def _goes_on(text: bytes, cut: int) -> bool:
    """Whether XML that is not well-formed goes on after a cut that fell on a line end by chance."""
    rest = text[cut : cut + 200]
    return bool(XML_START.match(text) and rest.lstrip().startswith(b"<") and not is_rule(rest))


def _before_other_text(lines: list[bytes], body: Announced) -> int:
    """For a body that does not close: the end of its last line before the log's own text."""
    offset = end = 0
    for line in lines:
        if is_rule(line) or is_logged(line):
            break
        if not line.strip() and body.length and offset >= body.length and not body.boundary:
            break
        offset += len(line)
        if line.strip():
            end = offset - (0 if body.length else len(line) - len(bare(line)))
    return end
