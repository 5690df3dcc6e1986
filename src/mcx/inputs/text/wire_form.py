"""Gives a saved message its CRs back and sets each Content-Length, part by part, so that binary parts stay intact."""

import re
from collections.abc import Callable

from mcx.messages.finding import Finding
from mcx.sip.faults import MAX_HEADER_LINES, MAX_MIME_DEPTH, MAX_PARTS, rfc_finding
from mcx.sip.headers import CONTENT_LENGTH
from mcx.sip.mime import MESSAGE_SIP, boundary_of, delimiters, header_block, split_head
from mcx.sip.values import bare, parse_number

_LENGTH = re.compile(rb"^(%b)[0-9]++" % CONTENT_LENGTH, re.MULTILINE)
_LINE_END = re.compile(rb"\r{0,2}\n")
_EMPTY_LINE = re.compile(rb"\n[ \t]*+\r?\n")


def wire_form(message: bytes, length: int | None) -> tuple[bytes, list[Finding]]:
    """The bytes that were sent, and a finding for each length that line ends do not explain.

    Headers and boundaries end with CRLF, but the text between them may have been sent with either line end. A
    signature covers its bytes, so the one is chosen that gives the stated length.
    """
    body = split_head(message)[1]
    if length is not None and length == len(body):
        return _Mender(bytes).result(message)
    with_crlf = _Mender(_crlf).result(message)
    if length is None or len(split_head(with_crlf[0])[1]) == length:
        return with_crlf
    with_lf = _Mender(_lf).result(message)
    return with_lf if len(split_head(with_lf[0])[1]) == length else with_crlf


class _Mender:
    def __init__(self, line_ends: Callable[[bytes], bytes]) -> None:
        self._line_ends = line_ends
        self._findings: list[Finding] = []
        self._parts = 0

    def result(self, message: bytes) -> tuple[bytes, list[Finding]]:
        return self._mend(message, 1, 0, is_message=True), self._findings

    def _mend(self, data: bytes, line: int, depth: int, *, is_message: bool) -> bytes:
        self._parts += not is_message
        if is_message:
            data = _with_empty_line(data)
        head, body = split_head(data)
        lines = head.count(b"\n")
        if not (body or depth) and b"ength: 0\r" in head:  # half of all messages
            return _crlf(head)
        if depth > MAX_MIME_DEPTH or self._parts > MAX_PARTS or lines > MAX_HEADER_LINES:
            return _crlf(head) + body  # the validator names the limit
        block = header_block(head, line)
        media_type, boundary = bare(block.header("content-type")), boundary_of(block)
        if "content-encoding" in block.fields:
            mended = body
        elif media_type == MESSAGE_SIP and body.strip():
            mended = self._mend(body, line + lines, depth + 1, is_message=True)
        elif media_type.startswith("multipart/") and boundary:
            mended = self._multipart(body, boundary, line + lines, depth)
        else:
            is_text = media_type.endswith(("xml", "/sdp")) or media_type.startswith("text/")
            is_encoded = bare(block.header("content-transfer-encoding")) in ("base64", "quoted-printable")
            mended = self._line_ends(body) if is_text or is_encoded else body
        stated = parse_number(block.header("content-length")) if is_message else None
        if stated is not None and stated != len(mended):
            mended = self._fit(stated, body, mended, block.line_of("content-length"))
            if len(mended) != stated:
                head = _LENGTH.sub(rb"\g<1>%d" % len(mended), head, 1)
        return _crlf(head) + mended

    def _multipart(self, body: bytes, boundary: bytes, line: int, depth: int) -> bytes:
        pieces, done = [], 0
        for index, delimiter in enumerate(delimiters(body, boundary)):
            if index > MAX_PARTS:
                break
            start = max(delimiter.start, done)
            between = body[done:start]
            pieces.append(self._mend(between, line, depth + 1, is_message=False) if index else _crlf(between))
            pieces.append(_crlf(body[start : delimiter.end]))
            line += body.count(b"\n", done, delimiter.end)
            done = delimiter.end
        return b"".join(pieces) + _crlf(body[done:])

    def _fit(self, stated: int, saved: bytes, mended: bytes, line: int) -> bytes:
        """The body at its stated length, if an editor's last line end is all the difference."""
        if stated <= len(mended) and not mended[stated:].strip():
            return mended[:stated]
        ending = self._line_ends(b"\r\n")
        if stated == len(mended) + len(ending):
            return mended + ending
        shortest = len(_lf(saved.rstrip()))
        if stated in (shortest, shortest + 1) or len(saved.rstrip()) <= stated <= len(saved):
            return mended
        problem = (
            f"Content-Length is {stated}, but with CRLF line ends the body has {len(mended)} bytes; "
            "all of them were read, which a receiver would not do"
        )
        self._findings.append(rfc_finding("content-length", "RFC 3261 20.14", problem, line, "warning"))
        return mended


def _with_empty_line(message: bytes) -> bytes:
    """Editors trim the empty line after a message that has no body, and terminals pad it."""
    found = _EMPTY_LINE.search(message)
    if found is None:
        return message.rstrip() + b"\r\n\r\n"
    return message[: found.start()] + b"\n\r\n" + message[found.end() :]


def _crlf(text: bytes) -> bytes:
    return text if text.count(b"\n") == text.count(b"\r\n") else _LINE_END.sub(b"\r\n", text)


def _lf(text: bytes) -> bytes:
    return text.replace(b"\r\n", b"\n")
