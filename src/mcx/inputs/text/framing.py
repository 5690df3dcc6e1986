"""Takes one message, or one XML document, out of a stream of lines, and gives back the lines that are not its own."""

import re
from collections.abc import Iterator
from itertools import chain

from mcx.inputs.text.bodies import Announced, Framed, announced, closing, end_of
from mcx.inputs.text.lines import (
    CORE_HEADER,
    HEADER,
    XML_START,
    Line,
    Lines,
    bare,
    is_logged,
    is_rule,
    start_in,
)
from mcx.inputs.text.margins import Margins, message_margins
from mcx.inputs.text.repairs import Repair
from mcx.inputs.text.splits import is_header, is_start_of_name, is_wrapped
from mcx.sip.faults import MAX_HEADER_LINES, MAX_MESSAGE
from mcx.sip.headers import CONTENT_TYPE

#: A message is over after this many lines in a row that are not its own.
_MOST_FOREIGN = 200

#: No log is known to split an entry that is shorter than this.
_SHORTEST_ENTRY = 800

_COMMON_HEADER = re.compile(
    rb"(?:content-[a-z-]++|contact|expires|event|route|p-[a-z-]++|[vftilcm])[ \t]*+:", re.IGNORECASE
)
_WHOLE_HEADER = re.compile(rb"[A-Za-z][\w-]*+ ?: |[A-Z][\w-]*+:")
_NAME = re.compile(rb"[A-Z][\w-]*+\n")
#: The end of a line after which a header may have white space.
_BEFORE_SPACE = re.compile(rb"(?:[,;]|\A[\w-]++:(?: \w++)?|SIP/2\.0/[A-Z]{2,4})\r?\n\Z")
_ARROW = re.compile(rb" -?> ")
_ELISION = re.compile(
    rb"\s*+[\[(<]?(?:\.{3,}|\xe2\x80\xa6|(?i:snip|snipped|omitted|redacted|removed))[\])>]?\s*+"
)
_CONTENT_TYPE = re.compile(CONTENT_TYPE + rb"(message/sip)?", re.IGNORECASE)
_BODY_START = re.compile(rb"--[^\s-]|--+\S*?\w|v=0\s*+\Z|%b" % XML_START.pattern)

#: One of the message's lines, and its place among the lines taken from the stream.
_Own = tuple[int, Line]


class Framer:
    """Frames one message, whose first line has been taken from the stream."""

    def __init__(self, stream: Lines, margins: Margins) -> None:
        self._stream, self._margins = stream, margins
        #: Every line taken from the stream. Those that become part of the message are struck out.
        self._taken: list[Line | None] = []
        self._own: Iterator[_Own] = self._own_lines()
        self._repairs: dict[Repair, int] = {}
        self._has_crlf = False

    def message(self, start: Line) -> Framed:
        start = self._margins.without_suffix(start)
        self._has_crlf = start.text.endswith(b"\r\n")
        framed = Framed([start], repairs=self._repairs)
        has_empty_line = self._read_head(framed)
        if self._has_body(framed.announced, has_empty_line):
            self._read_body(framed, [], restores_empty_lines=not has_empty_line)
        if not has_empty_line:
            if framed.body:
                self._repairs[Repair.EMPTY_LINE] = framed.body[0].number
            elif framed.announced.length != 0:
                framed.is_whole = self._may_be_whole(framed)
                if framed.is_whole:
                    self._repairs[Repair.NO_END] = framed.head[-1].number
        return self._finished(framed, start)

    def _may_be_whole(self, framed: Framed) -> bool:
        """Of headers with no Content-Length, no empty line and no body."""
        names = {line.text[:2].lower() for line in framed.head if CORE_HEADER.match(line.text)} - {b"ma"}
        has_ended = framed.head[-2].text.endswith(b"\r\n" if self._has_crlf else b"\n")
        if after := next(self._own, None):  # which may be the first letters of another header
            has_ended &= (
                is_logged(after[1].text) or is_rule(after[1].text) or start_in(after[1].text) is not None
            )
        return framed.announced == Announced() and len(names) >= 5 and has_ended

    def document(self, start: Line) -> Framed:
        framed = Framed(repairs=self._repairs)
        self._taken.append(start)
        self._read_body(framed, [(0, self._margins.without_suffix(start))], restores_empty_lines=False)
        self._taken[0] = None if self._taken[0] is start else self._taken[0]
        return self._finished(framed, start)

    def _finished(self, framed: Framed, start: Line) -> Framed:
        last = max((index for index, line in enumerate(self._taken) if line is None), default=0)
        for line in self._taken[:last]:
            if line and line.text.strip():
                self._repairs.setdefault(Repair.FOREIGN_LINES, line.number)
        self._stream.give_back([line for line in self._taken if line])
        self._repairs.update(dict.fromkeys(self._margins.repairs, start.number))
        if self._margins.is_double_spaced:
            self._repairs[Repair.DOUBLE_SPACED] = start.number
        return framed

    def _own_lines(self) -> Iterator[_Own]:
        margins, taken = self._margins, self._taken
        foreign, spacer_due = 0, margins.is_double_spaced
        for line in self._stream:
            taken.append(line)
            inside = margins.inside(line, self._stream)
            if inside is None:
                foreign += 1
                if foreign > _MOST_FOREIGN:
                    return
            elif spacer_due and not inside.text.strip():
                taken[-1], spacer_due = None, False
            else:
                foreign, spacer_due = 0, margins.is_double_spaced
                if margins.is_quoted:  # a string may hold several lines
                    yield from ((len(taken) - 1, piece) for piece in inside.split(inside.text))
                else:
                    yield len(taken) - 1, inside

    def _unread(self, *lines: _Own) -> None:
        self._own = chain(lines, self._own)

    def _claim(self, own: _Own) -> Line:
        self._taken[own[0]] = None
        return own[1]

    def _next_message(self, own: _Own) -> int | None:
        """Where another message starts in this line."""
        index, line = own
        at = start_in(line.text)
        if at is None:
            return None
        following = Lines(chain(filter(None, self._taken[index + 1 : index + 41]), self._stream.ahead(40)))
        raw = (self._taken[index] or line).text
        return at if message_margins(raw, start_in(raw) or 0, following) else None

    def _read_head(self, framed: Framed) -> bool:
        """Whether the headers end with an empty line."""
        block, ending = self._header_block()
        texts = [line.text for _, line in block]
        framed.announced = body = announced(b"".join(texts))
        has_empty_line = ending is not None and not ending[1].text.strip()
        head = framed.head
        for count, own in enumerate(block):
            text = texts[count]
            is_log_line = is_logged(text)
            if count and is_start_of_name(texts[count - 1], text) and self._is_split(texts, count):
                head[-1] = head[-1].joined(self._claim(own), Repair.JOINED)
                continue
            if not is_log_line and (is_header(text) or (text[0] in b" \t" and count)):
                head.append(self._claim(own))
                continue
            goes_on = any(
                CORE_HEADER.match(later) or _COMMON_HEADER.match(later) for later in texts[count + 1 :]
            )
            is_sent_so = text.endswith(b"\r\n") and not is_log_line
            if not (goes_on or (has_empty_line and (body.length != 0 or is_sent_so))):
                self._unread(*block[count:], *filter(None, [ending]))
                head.append(head[-1].changed(b"\r\n"))
                return False
            if is_log_line:
                continue
            if _ELISION.fullmatch(text):
                self._repairs[Repair.REDACTED] = self._claim(own).number
            elif is_start_of_name(text, b"".join(texts[count + 1 : count + 2])):
                head.append(self._claim(own))
            elif count and not is_sent_so and is_wrapped(texts[count - 1], text):
                space = b" " if _BEFORE_SPACE.search(head[-1].text) else b""
                head[-1] = head[-1].joined(self._claim(own).changed(space + text), Repair.UNFOLDED)
            elif self._is_split(texts, count) or (self._margins.is_prefixed and len(head[-1].text) > 72):
                head[-1] = head[-1].joined(self._claim(own), Repair.JOINED)
            else:
                head.append(self._claim(own))  # for the validator to report
        if ending and has_empty_line:
            head.append(self._claim(ending).changed(b"\r\n"))
        else:
            self._unread(*filter(None, [ending]))
            head.append(head[-1].changed(b"\r\n"))
        return has_empty_line

    def _is_split(self, headers: list[bytes], count: int) -> bool:
        """Whether a log may have begun a new entry at this one of the headers."""
        return self._margins.is_prefixed and sum(map(len, headers[:count])) > _SHORTEST_ENTRY

    def _header_block(self) -> tuple[list[_Own], _Own | None]:
        """The lines that may be headers, and the line that cannot be one."""
        block: list[_Own] = []
        has_type = has_length = False
        for own in self._mended_head():
            text = own[1].text
            if header := HEADER.match(text):
                name = header[0].lower()
                has_type = has_type or name.startswith((b"content-type", b"c:"))
                is_last, has_length = has_length, has_length or name.startswith((b"content-length", b"l:"))
                if is_last and self._next_message(own) is not None:  # after a label such as "Sent:"
                    return block, own
            elif (
                not text.strip()
                or is_rule(text)
                or self._next_message(own) is not None
                or (has_type and _BODY_START.match(text))
            ):
                return block, own
            block.append(own)
            if len(block) > MAX_HEADER_LINES:
                break
        return block, None

    def _mended_head(self) -> Iterator[_Own]:
        """The lines, without an empty one after the start line, and with those joined that the log split."""
        is_first = True
        while own := next(self._own, None):
            text = own[1].text
            is_spare = is_first and not text.strip()
            may_be_split = (
                self._has_crlf and not text.endswith(b"\r\n") and text.strip() and not is_logged(text)
            )
            is_first = False
            if (is_spare or may_be_split) and (after := next(self._own, None)):
                rest = self._margins.resumed(after[1], is_due=True) if is_logged(after[1].text) else after[1]
                if is_spare and HEADER.match(after[1].text):
                    self._repairs[Repair.SPARE_LINE] = self._claim(own).number
                    own = after
                elif may_be_split and _is_rest_of_header(text, rest.text):
                    self._claim(after)
                    own = own[0], own[1].joined(rest, Repair.JOINED)
                else:
                    self._unread(after)
            yield own

    def _has_body(self, body: Announced, has_empty_line: bool) -> bool:
        """A length of 0, or none, may be wrong: someone who adds a body by hand forgets it."""
        if body.length or (body.has_body and has_empty_line):
            return True
        own = next(self._own, None)
        if own is None:
            return False
        self._unread(own)
        text = own[1].text
        if body.media_type == b"message/sip":
            return text.startswith(b"REGISTER ")
        return bool(_BODY_START.match(text) and not is_rule(text) and (body.media_type or b"xml" in text))

    def _read_body(self, framed: Framed, lines: list[_Own], restores_empty_lines: bool) -> None:
        body = framed.announced
        candidates = self._body_lines(body)
        if restores_empty_lines:
            candidates = _with_empty_lines(candidates, body)
        lines, closed = _gathered(chain(lines, candidates), body)
        texts = [line.text for _, line in lines]
        left, framed.is_whole = end_of(texts, body, closed, self._has_crlf)
        for index, line in lines:
            if left <= 0:
                break
            raw, self._taken[index] = self._taken[index], None
            framed.body.append(line if left >= len(line.text) else line.changed(line.text[:left]))
            if raw and (rest := self._rest_of(raw, line, left)):
                self._taken[index] = rest
            left -= len(line.text)

    def _rest_of(self, raw: Line, line: Line, used: int) -> Line | None:
        """What follows the body on its last line."""
        rest = line.text[used:]
        if not line.text.endswith(b"\n") and (at := start_in(raw.text)) is not None:
            rest += raw.text[at:]
        return raw.changed(rest) if rest.strip() else None

    def _body_lines(self, body: Announced) -> Iterator[_Own]:
        """The lines up to the next message. One that is this message's content does not count."""
        is_due = body.media_type.startswith(b"message/sip")
        had_cr = True
        for own in self._own:
            index, line = own
            has_cr = line.text.endswith(b"\r\n")
            if is_due and start_in(line.text) == 0:
                is_due = False
            elif (at := self._next_message(own)) is not None:
                if at:
                    yield index, line.changed(line.text[:at])
                return
            elif found := _CONTENT_TYPE.match(line.text):
                is_due = bool(found[1])
            elif self._margins.entry_prefix and is_logged(line.text):
                own = index, self._margins.resumed(line, is_due=has_cr and not had_cr)
            had_cr = has_cr
            yield own


def _is_rest_of_header(first: bytes, text: bytes) -> bool:
    """Of two lines where only the second ends with the CR that the message's other lines have."""
    if not (text.endswith(b"\r\n") and text.strip()) or is_logged(text) or start_in(text) is not None:
        return False
    is_own_line = _COMMON_HEADER.match(text) or _WHOLE_HEADER.match(text) or _BODY_START.match(text)
    if HEADER.match(first):
        return not is_own_line
    return bool(_NAME.fullmatch(first) and HEADER.match(bare(first) + text) and not CORE_HEADER.match(text))


def _gathered(candidates: Iterator[_Own], body: Announced) -> tuple[list[_Own], int | None]:
    """Enough lines to hold the whole body, and its closing. Only a body that closes can go on after a log's line."""
    lines: list[_Own] = []
    kept: list[_Own] = []
    size, enough, is_text = 0, (body.length or 0) + 512, False
    for own in candidates:
        lines.append(own)
        text = own[1].text
        size += len(text)
        if found := _CONTENT_TYPE.match(text):  # a part of plain text may hold anything
            is_text = b"text/" in text[found.end() :]
        if is_text or not _interrupts(text, body):
            kept.append(own)
        elif _ARROW.search(text) or not is_logged(text) or text.startswith(b"#"):
            # An empty line goes before a packet's heading, unless the body has its length with it.
            while kept and not kept[-1][1].text.strip() and size < (body.length or 0):
                kept.pop()
        if size > enough:
            if size > MAX_MESSAGE or _is_closed(kept, body):
                break
            enough = min(2 * size, MAX_MESSAGE)
    closed = closing(b"".join([line.text for _, line in kept]), body)
    return (lines, None) if closed is None else (kept, closed)


def _is_closed(lines: list[_Own], body: Announced) -> bool:
    text = b"".join([line.text for _, line in lines])
    closed = closing(text, body)
    return closed is not None and closed < len(text)


def _interrupts(text: bytes, body: Announced) -> bool:
    if is_rule(text):
        return b"]]>" not in text and not (body.boundary and text.startswith(b"--" + body.boundary))
    return is_logged(text)


def _with_empty_lines(lines: Iterator[_Own], body: Announced) -> Iterator[_Own]:
    """Whatever dropped the empty line after the headers dropped those in each part too."""
    in_head = False
    for index, line in lines:
        text = line.text
        if is_logged(text):
            yield index, line
            continue
        opens = bool(body.boundary and text.startswith(b"--")) or start_in(text) == 0
        if in_head and text.strip() and (opens or not (HEADER.match(text) or text.startswith(b"Content"))):
            yield index, line.changed(b"\r\n" if text.endswith(b"\r\n") else b"\n")
        in_head = (opens and not bare(text).endswith(b"--")) or (
            in_head and bool(HEADER.match(text) or text.startswith(b"Content"))
        )
        yield index, line
