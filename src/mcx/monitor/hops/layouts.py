"""Spares the reader those messages that differ from an earlier one only in names.

A message's layout is its text without the values of `_VALUE`, together with which of those are equal. The reader reads
a layout once, with markers for the values. If it finds nothing to remark on, its result serves every message of that
layout, with their values for the markers. This file judges nothing: whatever is in doubt goes to the reader.

That is exact because each value is in its one canonical spelling, in characters that no grammar around it gives a
meaning, so the reader can only copy it or compare it with another. `_UNFIT` has the layouts for which that fails.
"""

import re
from bisect import bisect_left
from collections.abc import Callable
from itertools import chain
from operator import itemgetter
from typing import NamedTuple

from msgspec import json

from mcx.messages.base import ListedMessage, UnlistedRequest
from mcx.monitor.hops.observations import METHODS, Observation, decodable, observe, with_claims
from mcx.registry import BUILTIN, Registry
from mcx.security.keyring import Keyring
from mcx.sip.headers import CONTENT_LENGTH

#: Below this size a message is within every limit that depends on the length of a value.
_LONGEST = 8192
_MOST_LAYOUTS, _MOST_VALUES = 2048, 64
_STARTS = (b"SIP/2.0 ", *map(str.encode, METHODS))
_HOST = rb"[a-z0-9.-]++(?>(?::[1-9][0-9]{0,4}+)?)"
#: A match starts with a rare character, so that the search is quick, and then looks back: first at the last letter of
#: the name, and then at all of it. The text before a value shows which start it had.
_VALUE = re.compile(
    rb"""(?::(?<=[Ddeghilopqr]:)\ ?+|=(?<=[dghty]=)|P\ |J(?<=yJ)|\n--)(
      (?<=\ )(?:
          (?:(?<=\nCall-ID:\ )|(?<=\ni:\ ))[\w.@:-]++(?=\r)
        | (?:(?<=\nCSeq:\ )|(?<=\nContent-Length:\ )|(?<=\nl:\ ))[1-9][0-9]{0,8}+(?=[ \r])
        | (?:(?<=\nSIP-ETag:\ )|(?<=\nSIP-If-Match:\ ))[\w.-]++(?=\r)
        | (?:(?<=/UDP\ )|(?<=/TCP\ ))HOST(?=;)
        | (?:(?<=\nDate:\ )|(?<=\nP-Charging-Vector:\ )|(?<=\nP-Access-Network-Info:\ ))[\w ,;=:.+-]++(?=\r)
      )
    | (?<=[ <>"]sip:)[\w.+-]++@HOST(?=[ <>;"])
    | (?<==)(?:
          (?:(?<=;branch=)|(?<=>;tag=)|(?<=;received=)|(?<=;rport=))[\w.-]++(?=[;\r])
        | (?<=boundary=)[\w.-]*\w(?=[;\r])
      )
    | (?<=[<>"]urn:uuid:)[0-9a-f-]++(?=[<>"])
    | (?<=<tel:)\+[0-9]++(?=>)
    | (?<=>eyJ)[\w.-]++(?=<)
    | (?<=\r\n--)[\w.-]*\w(?=(?:--)?(?:\r|\Z))
    )""".replace(b"HOST", _HOST),
    re.VERBOSE,
)
#: The reader looks for a service's name anywhere in some headers.
_NAMES_A_SERVICE = re.compile(rb"3gpp(?:-service|\.mc)")

#: What kind of value follows a text. Each kind's marker has its form, and a capital shows if its case is changed.
_KIND = re.compile(rb"(?:sip|uuid|tel|CSeq|Content-Length|\nl|>ey|Date|Vector|Info)(?=(?:: ?|J)\Z)")
_MARKERS = {b"sip": b"Qz%dq@qz", b"uuid": b"fade%dfade", b"tel": b"+9887766%02d", b"CSeq": b"39887766%02d"}
_WORD, _TOKEN, _LENGTHS, _UNREAD = (
    b"Qz%dq",
    b">ey",
    (b"Content-Length", b"\nl"),
    (b"Date", b"Vector", b"Info"),
)
_MARKER = re.compile(rb"([Qq]z[0-9]++q(?:@qz)?|fade[0-9]++fade|[+3]9887766[0-9]{2})")
#: In a message that has its markers.
_UNFIT = re.compile(
    rb"""
    # Content that is not as it is written.
      <! | <\?(?!xml\ ) | & | \0 | encoding\s*=\s*.(?!utf-8) | \n(?:content-[a-z-]*encoding|e)\s*:
    # Another spelling of a URI or a boundary, which a value might equal.
    | @(?!qz[ <>;"]) | uuid:(?!fade\d+fade) | tel:(?!\+9887766) | \n--(?!qz)
    # A value out of its place, where its length, its order or its case could matter.
    | \n(?!(?:via|v):\ )[^\n]*(?:;branch=|;received=|;rport=|/udp\ |/tcp\ )qz
    | \n(?!(?:from|f|to|t):\ )[^\n]*;tag=qz
    | \n(?!(?:content-type|c):\ )[^\n]*boundary=qz
    | (?:\nwarning(?:[^\n]|\n[ \t])*? | xmlns[^=]*=\s*.[^"']*?)(?:qz|fade|9887766)
    """,
    re.VERBOSE | re.IGNORECASE,
)
_LENGTH = re.compile(rb"\n%b0*[1-9]" % CONTENT_LENGTH)
#: An info body of another type is found only if it starts early enough in its part.
_INFO_ROOT, _INFO_TYPE = (
    re.compile(rb"<[\w.:-]*info[\s>]"),
    re.compile(rb"\n(?i:content-type|c): \S*-info\+xml"),
)
_Decode = Callable[[bytes], Observation]


class _Length(NamedTuple):
    """A Content-Length is the sum of the fixed text that it covers and of some values."""

    value: int
    fixed: int
    covers: slice


class _Template(NamedTuple):
    #: The observation as JSON, with %b for each value. No value has a character that JSON escapes.
    text: bytes
    arguments: Callable[[list[bytes]], object]
    lengths: tuple[_Length, ...]
    has_token: bool

    def filled(self, values: list[bytes], decode: _Decode) -> Observation | None:
        text, arguments, lengths, has_token = self
        for at, fixed, covers in lengths:
            if int(values[at]) != fixed + len(b"".join(values[covers])):
                return None
        found = decode(text % arguments(values))
        return with_claims(found) if has_token else found


class Layouts:
    def __init__(self, keys: Keyring, procedures: Registry = BUILTIN) -> None:
        self._keys, self._procedures = keys, procedures
        self._decode = json.Decoder(decodable(procedures)).decode
        #: How many messages have gone to the reader.
        self.read = 0
        #: A layout that has come only once has True, and one that must always be read has False.
        self._known: dict[object, _Template | bool] = {}

    def observe(self, data: bytes) -> Observation | None:
        """The same as `observations.observe`."""
        if len(data) > _LONGEST or not data.startswith(_STARTS):
            return self._read(data)
        pieces = _VALUE.split(data)
        values = pieces[1::2]
        if len(values) > _MOST_VALUES or _NAMES_A_SERVICE.search(b" ".join(values).lower()):
            return self._read(data)
        pieces[1::2] = map(values.index, values)
        known = self._known.get(layout := tuple(pieces))
        if type(known) is _Template:
            return known.filled(values, self._decode) or self._read(data)
        found = self._read(data)
        if len(self._known) >= _MOST_LAYOUTS:
            self._known.clear()
        if known is not False and _is_plain(found):
            self._known[layout] = known is None or self._checked_template(data, values, found)
        return found

    def _checked_template(
        self, data: bytes, values: list[bytes], found: Observation | None
    ) -> _Template | bool:
        """`found` is what the reader made of `data`, which the template must give too."""
        template = _template(data, values, self._procedures)
        return template if template and template.filled(values, self._decode) == found else False

    def _read(self, data: bytes) -> Observation | None:
        self.read += 1
        return observe(data, self._keys, self._procedures)


def _is_plain(found: Observation | None) -> bool:
    """Some kinds of MESSAGE are told by a word in the Request-URI."""
    return not (
        found is None
        or found.method not in METHODS
        or found.findings
        or found.is_protected
        or any(isinstance(message, ListedMessage | UnlistedRequest) for _, message, _ in found.contents)
    )


def _template(data: bytes, values: list[bytes], procedures: Registry) -> _Template | None:
    spans = [match.span(1) for match in _VALUE.finditer(data)]
    edges = [0, *(edge for span in spans for edge in span), len(data)]
    fixed = [data[start:end] for start, end in zip(edges[::2], edges[1::2], strict=True)]
    kinds = [kind[0] if (kind := _KIND.search(text[-20:])) else b"" for text in fixed[:-1]]
    markers = [
        _MARKERS.get(kind, _WORD) % values.index(value) for kind, value in zip(kinds, values, strict=True)
    ]
    numbers = {marker: at for at, marker in enumerate(markers) if kinds[at] not in _UNREAD}
    lengths = [_length(data, spans, at) for at, kind in enumerate(kinds) if kind in _LENGTHS]
    # The innermost length comes last, and its digits count towards those around it.
    for at, size, covers in reversed(lengths):
        markers[at] = b"%d" % (size + len(b"".join(markers[covers])))
    marked = b"".join(chain.from_iterable(zip(fixed, [*markers, b""], strict=True)))
    if _UNFIT.search(marked) or len(_LENGTH.findall(marked)) != len(lengths) or _MARKER.search(data):
        return None
    if len(_INFO_ROOT.findall(marked)) > len(_INFO_TYPE.findall(marked)):
        return None
    if not (data.isascii() and _is_plain(general := observe(marked, Keyring(), procedures))):
        return None
    pieces = _MARKER.split(text := json.encode(general).replace(b"%", b"%%"))
    tokens = [b'"eyJ%b"' % marker for kind, marker in zip(kinds, markers, strict=True) if kind == _TOKEN]
    # What follows from a token's claims is worked out anew, and for that the message must hold the token.
    if not (set(pieces[1::2]) <= numbers.keys() and all(b'"token":' + token in text for token in tokens)):
        return None
    used = [numbers[marker] for marker in pieces[1::2]]
    return (
        _Template(b"%b".join(pieces[::2]), itemgetter(*used), tuple(lengths), bool(tokens)) if used else None
    )


def _length(data: bytes, spans: list[tuple[int, int]], at: int) -> _Length:
    start = data.find(b"\r\n\r\n", spans[at][1]) + 4
    end = start + int(data[slice(*spans[at])])
    covers = slice(bisect_left(spans, (start,)), bisect_left(spans, (end,)))
    return _Length(at, end - start - sum(last - first for first, last in spans[covers]), covers)
