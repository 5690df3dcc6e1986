"""The grammar inside header values: lists, parameters, addresses, Via and URIs (RFC 3261 25.1).

`sipmessage` is not used for this. It rejects valid RFC 4475 values, and importing it takes a large share of
the time that `mcx validate` has. No pattern here backtracks on a long value. A repeated group is atomic and not
possessive, since Python before 3.11.5 matches a possessive group wrongly.
"""

import re
from collections.abc import Mapping

from msgspec import Struct

from mcx.sip.memo import remembered

#: That of a URI or a Via that names none (RFC 3261 19.1.2).
DEFAULT_PORT = 5060
DEFAULT_TLS_PORT = 5061
#: Timer F of RFC 3261, by when a request has had its answer or will get none.
TRANSACTION_SECONDS = 32

TOKEN = r"[A-Za-z0-9.!%*_+`'~-]++"
_QUOTED = r'"(?>(?:[^"\\]++|\\.)*)"'
_HOST = r"(?:[A-Za-z0-9_.-]++|\[[0-9A-Fa-f:.]++\])"
_PARAMETERS = rf'(?>(?:\s*+;\s*+{TOKEN}(?:\s*+=\s*+(?:{_QUOTED}|[^\s;,"]++))?)*)'
_URI_PART = r"(?:[A-Za-z0-9_.!~*'()&=+$,;?/:\[\]-]++|%[0-9A-Fa-f]{2})"
_URI = (
    rf"(?i:sips?):(?>(?:(?>{_URI_PART}+)@)?){_HOST}(?::[0-9]++)?(?:[;?](?>{_URI_PART}*))?"
    rf"|(?!(?i:sips?):)[A-Za-z][A-Za-z0-9+.-]*+:(?>(?:{_URI_PART}|[@#])+)"
)


def _pattern(source: str) -> re.Pattern[str]:
    return re.compile(source, re.ASCII | re.DOTALL)


_ITEM = _pattern(r'(?>(?:[^,"<]++|"(?>(?:[^"\\]++|\\.?)*)"?|<[^>]*+>?)+)')
_PARAMETER = _pattern(rf';\s*+([^\s;="]++)\s*+(?:=\s*+({_QUOTED}|[^;]*+))?')
_ADDRESS = _pattern(rf'(?:(?:{_QUOTED}\s*+|[^"<]*+)<({_URI})>|([^\s;<>",]++))({_PARAMETERS})')
_VIA = _pattern(
    rf"{TOKEN}\s*+/\s*+{TOKEN}\s*+/\s*+({TOKEN})\s++({_HOST})(?:\s*+:\s*+([0-9]{{1,5}}))?({_PARAMETERS})"
)
_WHOLE_URI = _pattern(_URI)
_ESCAPE = _pattern(r"\\(.)")


class Address(Struct, frozen=True, gc=False):
    """The value of From, To, Contact or an identity header."""

    uri: str
    parameter_text: str

    @property
    def parameters(self) -> Mapping[str, str]:
        return parameters(self.parameter_text)

    @property
    def expires(self) -> str | None:
        # Feature tags make a Contact long, and most have no expiry, so look before parsing.
        return self.parameters.get("expires") if "expires" in self.parameter_text.lower() else None


class Via(Struct, frozen=True, gc=False):
    transport: str
    host: str
    port: int | None
    parameter_text: str

    @property
    def parameters(self) -> Mapping[str, str]:
        return parameters(self.parameter_text)


def host_port(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def split_list(value: str) -> list[str]:
    """The items of a header line. A comma inside quotes or angle brackets does not part them."""
    if "," not in value:
        return [value] if value else []
    return [item for found in _ITEM.findall(value) if (item := found.strip(" \t"))]


@remembered
def parameters(value: str) -> Mapping[str, str]:
    """Every `;name=value`, by lower-case name and without quotes. A bare name has the value ""."""
    found = {}
    for name, text in _PARAMETER.findall(value):
        found[name.lower()] = _unquote(text.rstrip()) if '"' in text else text.rstrip()
    return found


def quoted(text: str) -> str:
    return '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"'


def _unquote(text: str) -> str:
    if len(text) < 2 or text[0] != '"' or text[-1] != '"':
        return text
    return _ESCAPE.sub(r"\1", text[1:-1]) if "\\" in text else text[1:-1]


def bare(value: str | None) -> str:
    """A media type or an event package in lower case, without its parameters."""
    return value.partition(";")[0].replace(" ", "").replace("\t", "").lower() if value else ""


def parse_number(value: str | None) -> int | None:
    """Decimal digits as a number. More than 18 digits are past every limit, and read as 10**18."""
    if not value or not value.isdigit() or not value.isascii():
        return None
    if len(value) <= 18:
        return int(value)
    digits = value.lstrip("0") or "0"
    return int(digits) if len(digits) <= 18 else 10**18


def parse_address(value: str) -> Address | None:
    found = _ADDRESS.fullmatch(value)
    if found is None:
        return None
    bracketed, plain, rest = found.groups()
    return Address(bracketed or plain, rest) if bracketed or is_uri(plain) else None


@remembered
def parse_via(value: str) -> Via | None:
    found = _VIA.fullmatch(value)
    if found is None:
        return None
    transport, host, port, rest = found.groups()
    return Via(transport.upper(), host, int(port) if port else None, rest)


@remembered
def is_uri(text: str) -> bool:
    """Whether this is a SIP URI, or an absolute URI of another scheme such as `tel:`."""
    return _WHOLE_URI.fullmatch(text) is not None
