"""Rebuilds messages from the tree that Wireshark and `tshark -V` print."""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from mcx.inputs.losses import Cause, Losses
from mcx.inputs.text.lines import HEADER, Line, Lines
from mcx.inputs.text.repairs import Repair
from mcx.sip.faults import MAX_MIME_DEPTH
from mcx.sip.headers import CONTENT_LENGTH

_START = re.compile(rb"(?:Request|Status)-Line(?: \[\S++\])?: (?=.*SIP/2\.0)")
_INDENT = b" \t>"
_SHORTENED = re.compile(rb" ?\[(?:truncated|\xe2\x80\xa6)\](?:: )?")
_BOUNDARY = re.compile(rb"(?:First b|Last b|B)oundary: (?:\\r)?(?:\\n)?(.+)")
_LINE_ENDS = re.compile(rb"(?:\\r|\\n)+\Z")
_LENGTH = re.compile(CONTENT_LENGTH)


class _Item(NamedTuple):
    depth: int
    #: Its text is the item's label.
    line: Line


_Tree = list[_Item]


def without_trees(lines: Iterable[Line], losses: Losses) -> Iterator[Line]:
    stream = Lines(lines)
    for line in stream:
        if b"-Line" not in line.text or not (found := _START.search(line.text)):
            yield line
        elif not line.text[: found.start()].strip(_INDENT) and (message := _message(_tree(line, stream), 0)):
            yield from message
        else:
            losses.add(Cause.UNREAD_DISSECTION, None, line=line.number)


def _tree(first: Line, stream: Lines) -> _Tree:
    """The first item, its siblings, and all that is under them."""
    tree = [_item(first)]
    for line in stream:
        item = _item(line)
        is_next_message = item.depth == tree[0].depth and _START.match(item.line.text)
        if item.depth < tree[0].depth or not item.line.text or is_next_message:
            stream.give_back([line])
            break
        tree.append(item)
    return tree


def _item(line: Line) -> _Item:
    label = line.text.lstrip(_INDENT)
    depth = len(line.text) - len(label)
    label, shortened = _SHORTENED.subn(b"", label.rstrip(), 1)
    if shortened:  # the mark has a space before it
        return _Item(depth - depth % 2, line.changed(label, Repair.DISSECTION, Repair.PART_NOT_SHOWN))
    return _Item(depth, line.changed(label, Repair.DISSECTION))


def _branches(tree: _Tree) -> list[tuple[Line, _Tree]]:
    """Each item at the top of the tree, with all that is under it."""
    branches: list[tuple[Line, _Tree]] = []
    for item in tree:
        if item.depth <= tree[0].depth + 1:
            branches.append((item.line, []))
        else:
            branches[-1][1].append(item)
    return branches


def _ended(line: Line, text: bytes) -> Line:
    return line.changed(_LINE_ENDS.sub(b"", text) + b"\r\n")


def _headers(tree: _Tree) -> list[Line]:
    return [_ended(line, line.text) for line, _ in _branches(tree) if HEADER.match(line.text)]


def _message(tree: _Tree, depth: int) -> list[Line]:
    """Nothing if the headers are not shown. If the body is not, the message falls short of its length."""
    sections = {line.text.lower(): under for line, under in _branches(tree)}
    headers = _headers(sections.get(b"message header", []))
    if not (headers and _START.match(tree[0].line.text)):
        return []
    if body := _content(sections.get(b"message body", []), depth):
        length = b"Content-Length: %d\r\n" % sum(len(line.text) for line in body)
        headers = [line.changed(length) if _LENGTH.match(line.text) else line for line in headers]
    start = tree[0].line
    return [_ended(start, start.text.partition(b": ")[2]), *headers, _ended(headers[-1], b""), *body]


def _content(tree: _Tree, depth: int) -> list[Line]:
    for line, under in _branches(tree) if depth <= MAX_MIME_DEPTH else ():
        if line.text.startswith(b"Session Description"):  # which nothing checks
            return [_ended(line, b"v=0")]
        if not under:
            continue
        if line.text.startswith(b"eXtensible Markup"):
            return _xml(under)
        if line.text.startswith(b"MIME Multipart"):
            return _multipart(under, depth + 1)
        if line.text.startswith(b"Session Initiation"):
            return _message(under, depth + 1)
        if line.text.startswith(b"Line-based text"):
            return [_ended(item.line, item.line.text) for item in under]
    return []


def _multipart(tree: _Tree, depth: int) -> list[Line]:
    lines: list[Line] = []
    is_whole = True
    for line, under in _branches(tree):
        if found := _BOUNDARY.match(line.text):
            lines.append(_ended(line, found[1]))
        elif line.text.startswith(b"Encapsulated multipart part") and lines:
            if content := _content(under, depth):
                lines += [*_headers(under), _ended(line, b""), *content]
            else:
                lines.pop()
                is_whole = False
    if len(lines) < 2:
        return []
    return lines if is_whole else [lines[0].changed(lines[0].text, Repair.PART_NOT_SHOWN), *lines[1:]]


def _xml(tree: _Tree) -> list[Line]:
    """The tree has an item for each tag, attribute and text. A value is put back on the line of its tags."""
    rows: list[list[Line]] = []
    last, in_tag = b">", False
    for _, line in tree:
        text = re.sub(rb"\\[rnt]", b" ", line.text)
        if text.startswith((b"[Expert Info", b"[Severity", b"[Group", b"[Closing an", b"[ ERROR")):
            continue
        if not rows or (text.startswith(b"<") and last.endswith(b">")):
            rows.append([])
        rows[-1].append(line.changed(b" " + text if in_tag else text))
        last, in_tag = text, (in_tag or text.startswith(b"<")) and not text.endswith(b">")
    return [
        Line(
            row[0].number,
            b"".join(line.text for line in row) + b"\r\n",
            max((r.repairs for r in row), key=len),
        )
        for row in rows
    ]
