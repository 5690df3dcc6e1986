"""Finds the values that a person blanked out, so that the rest of the message can be judged."""

import re

from mcx.inputs.text.lines import Line, split_lines
from mcx.inputs.text.repairs import Repair
from mcx.sip.headers import CONTENT_LENGTH

_WORDS = (
    rb"redact|remov|hid(?:den|e)|mask|snip|omit|censor|secret|private|sensitive|anonym|elided|filtered|scrubbed"
    rb"|truncated|deleted|stripped|obfuscat|placeholder|\bcut\b|shortened"
)
_NAMES = rb"token|jwt|your|\bmy\b|\b(?:ip|host|domain|user(?:name)?|id|uuid|imsi|number)\b|_(?:ip|id)\b|\.\.\.|\*|xxx"
_PLACEHOLDER = re.compile(
    rb"(<)?<(?!/|sips?:|tel:|urn:|mc(?:ptt|video|data))(?=[^<>]{0,40}?(?:%b|%b))"
    rb"[\w\s.,:=*-]{1,60}+/?>(?(1)>)|-++ ?8< ?-++"
    rb"|[\[{](?=[^\[\]]{0,40}?(?:%b|[ _]ip\b|\bip\b))[\w .,:*-]{1,60}+[\]}]"
    rb"|\*{3,}+(?:\w++\*++)?|\bredacted\b|\xe2\x96\x88(?:\xe2\x96\x88)+" % (_WORDS, _NAMES, _WORDS),
    re.IGNORECASE,
)
_STARRED_ADDRESS = re.compile(rb"(?<![\w.*#])(?=[\d.]*+[*#])[\d*#]{1,3}(?:\.[\d*#]{1,3}){3}(?![\w.*#])")
#: Any words in brackets are a placeholder where only a value can stand: as the whole of an element's content,
_ANY_WORDS = re.compile(rb"\s*+<(?![a-z]++:|/|mc(?:ptt|video|data))[\w .,:-]{1,60}+>\s*+")
#: or as the user, the host or the port of an address.
_IN_ADDRESS = re.compile(
    rb"(sips?:|@|SIP/2\.0/[A-Z]{2,4} |received=)(?:<[\w .-]{1,60}+>|\$?\{[\w.-]{1,60}+\}|\$[A-Z_]++\b(?!@))"
)
_PORT = re.compile(rb"(?<=[\w\0\]]):(?:<[\w -]{1,60}+>|\0mcx\0|[xX]{4,5}+|PORT)(?=[;>,\s]|\Z)")
_LENGTH = re.compile(
    CONTENT_LENGTH + rb"(?:[(\[<{].{0,40}[)\]>}]|[.xX?]{3,}|\xe2\x80\xa6|redacted)\s*+", re.I
)
#: An element with no child but, perhaps, a placeholder that looks like a tag.
_LEAF = re.compile(
    rb"(<([\w:.-]++)[^<>]*+>)([^<>]*+(?:<{1,3}+[^<>/]{1,60}+/?>{1,3}+[^<>]*+|<[ -]*+)?)(?=</\2>)"
)
_HEADER_LINE = re.compile(rb"^(?:[A-Za-z][\w-]*+ ?:|[A-Z]++ sips?:)[^\0\n]*+", re.MULTILINE)
#: A quick test for text that may have a placeholder.
_HINT = re.compile(rb"[*#$\[{\xe2]|<(?!sip)|EDACTED|edacted|:[xXP]")
#: In a token, what could have been sent but is far likelier an edit.
_SHORTENED = re.compile(rb"\.\.\.|\xe2\x80\xa6|\A\s*+(?:[xX]{4,}+|[$(]?\{.*\}|\(.*\))\s*+\Z")
_TOKEN = re.compile(rb"(access-token[^<>]*+>\s*+<[\w:]++>)([^<>]++)")
_STAND_IN = b"redacted"
#: Holds the stand-in's place for a moment, so that a value which already says "redacted" shows as changed.
_MARK = b"\0mcx\0"


def unredacted(lines: list[Line], is_edited: bool = False) -> list[Line]:
    """The lines with a stand-in that is well-formed in place of each placeholder, such as <redacted> or ***.

    If they are not known to be as sent, a token with dots for its end counts too.
    """
    text = b"".join([line.text for line in lines])
    mended = _LEAF.sub(_unredacted_value, text) if b"</" in text else text
    if is_edited:
        mended = _TOKEN.sub(
            lambda found: (
                found[1] + _MARK if _SHORTENED.search(found[2]) and b"\n" not in found[2] else found[0]
            ),
            mended,
        )
    mended = _HEADER_LINE.sub(_unredacted_header, mended)
    if mended == text:
        return lines
    return [
        line if new == line.text else line.changed(new.replace(_MARK, _STAND_IN), Repair.REDACTED)
        for line, new in zip(lines, split_lines(mended), strict=True)
    ]


def _unredacted_value(leaf: re.Match[bytes]) -> bytes:
    if not _HINT.search(leaf[3]):
        return leaf[0]
    content = _PLACEHOLDER.sub(lambda found: _MARK + b"\n" * found[0].count(b"\n"), leaf[3])
    if leaf[2].endswith((b"String", b"URI")) and _ANY_WORDS.fullmatch(content):
        content = _MARK + b"\n" * content.count(b"\n")
    if leaf[2].endswith(b"URI") and content.strip() == _MARK:
        content = content.replace(_MARK, b"sip:%b@%b.invalid" % (_MARK, _MARK))
    return leaf[1] + content


def _unredacted_header(line: re.Match[bytes]) -> bytes:
    if not _HINT.search(line[0]):
        return line[0]
    text = _PLACEHOLDER.sub(_MARK, _STARRED_ADDRESS.sub(_MARK, line[0]))
    text = _IN_ADDRESS.sub(lambda found: found[1] + _MARK, text)
    return _PORT.sub(_port, text)


def _port(found: re.Match[bytes]) -> bytes:
    """A user's name follows a colon too."""
    return found[0] if found.string.endswith((b"sip", b"sips"), 0, found.start()) else b":5060"


def with_length(lines: list[Line]) -> list[Line]:
    """The lines with a number for a Content-Length such as `...` or `[len]`. It is put right with the line ends."""
    return [
        line.changed(b"Content-Length: 0\r\n", Repair.REDACTED) if _LENGTH.fullmatch(line.text) else line
        for line in lines
    ]
