"""URIs that compare as the RFCs say: SIP by RFC 3261 19.1.4 and RFC 5954, tel by RFC 3966 4, URNs by RFC 8141 3.

RFC 3261's rule is not transitive: `sip:a@b` equals both `sip:a@b;x=1` and `sip:a@b;x=2`, which differ. So it cannot key
a record, and there are two things here. `same_uri` is the rule itself, for Contacts. An `Identity` leaves out the
parameters that the rule can ignore, so that all the spellings that equal one URI name one user.
"""

import re
from contextlib import suppress
from ipaddress import IPv6Address
from typing import NamedTuple, NewType
from urllib.parse import quote, unquote_to_bytes

#: A URI in its one canonical spelling, so that `==` and dictionaries compare it rightly. Make one with `identity`.
Identity = NewType("Identity", str)

_CANONICAL = re.compile(r"sip:[\w.+-]++@[a-z0-9.-]++|urn:uuid:[0-9a-f-]++", re.ASCII)
#: The first @ ends the userinfo, even if no host follows.
_SIP = re.compile(
    r"(?i:(sips?)):(?>(?:([^@]++)@)?)(\[[^\]]++\]|[^\s:;?@]++)(?::([0-9]++))?(?:;([^?]*+))?(?:\?(.*))?",
    re.DOTALL,
)
#: An escape, or a character that a URI can hold only as one.
_ESCAPABLE = re.compile(r"%[0-9A-Fa-f]{2}|[^\w.!~*'();/?:@&=+$,\[\]-]", re.ASCII)
_MARKS = "-_.!~*'()"
_VISUAL_SEPARATORS = str.maketrans("", "", "-.()")
#: A URI that has one of these differs from one that lacks it. RFC 3261's examples add `transport` to its rule.
_SIGNIFICANT = frozenset({"user", "ttl", "method", "maddr", "transport"})


class _SipUri(NamedTuple):
    """Each part is in its canonical spelling."""

    scheme: str
    userinfo: str
    host: str
    port: str
    parameters: dict[str, str]
    headers: list[str]

    def __str__(self) -> str:
        userinfo, port = self.userinfo and f"{self.userinfo}@", self.port and f":{self.port}"
        kept = {name: value for name, value in self.parameters.items() if name in _SIGNIFICANT}
        headers = f"?{'&'.join(self.headers)}" if self.headers else ""
        return f"{self.scheme}:{userinfo}{self.host}{port}{_written(kept)}{headers}"


def identity(text: str) -> Identity:
    """Text that is no URI stays as it is, and equals only itself."""
    if _CANONICAL.fullmatch(text):
        return Identity(text)
    if uri := _sip_uri(text):
        return Identity(str(uri))
    scheme, colon, rest = text.partition(":")
    match scheme.lower() if colon else "":
        case "tel":
            return Identity(f"tel:{_telephone(rest)}")
        case "urn":
            namespace, colon, name = rest.partition(":")
            # A UUID's digits are read in any case (RFC 9562 4).
            name = name.lower() if namespace.lower() == "uuid" else name
            return Identity(f"urn:{namespace.lower()}{colon}{name}")
    return Identity(text)


def same_uri(one: str, other: str) -> bool:
    if one == other:
        return True
    if identity(one) != identity(other):
        return False
    first, second = _sip_uri(one), _sip_uri(other)
    shared = first.parameters.items() if first and second else ()
    return all(second and second.parameters.get(name, value) == value for name, value in shared)


def host_of(text: str) -> str | None:
    """The host of a SIP URI, in lower case. Other URIs have none."""
    if text.startswith("sip:") and _CANONICAL.fullmatch(text):
        return text.partition("@")[2]
    uri = _sip_uri(text)
    return uri.host if uri else None


def _sip_uri(text: str) -> _SipUri | None:
    found = _SIP.fullmatch(text)
    if found is None:
        return None
    scheme, userinfo, host, port, parameters, headers = found.groups("")
    if host.startswith("["):
        with suppress(ValueError):
            host = f"[{IPv6Address(host[1:-1])}]"
    fields = (field.partition("=") for field in _unescaped(headers).split("&") if field)
    return _SipUri(
        scheme.lower(),
        _unescaped(userinfo),
        host.lower(),
        port and (port.lstrip("0") or "0"),
        _parameters(parameters),
        sorted(f"{name.lower()}={value}" for name, _, value in fields),
    )


def _telephone(text: str) -> str:
    number, _, rest = text.partition(";")
    parameters = _parameters(rest)
    for name, value in parameters.items():
        if name == "ext" or (name == "phone-context" and value.startswith("+")):
            parameters[name] = value.translate(_VISUAL_SEPARATORS)
    return _unescaped(number).translate(_VISUAL_SEPARATORS).lower() + _written(parameters)


def _parameters(text: str) -> dict[str, str]:
    pairs = (pair.partition("=") for pair in _unescaped(text).lower().split(";"))
    return {name: value for name, _, value in pairs if name}


def _written(parameters: dict[str, str]) -> str:
    return "".join(f";{name}={value}" if value else f";{name}" for name, value in sorted(parameters.items()))


def _unescaped(text: str) -> str:
    """With an escape only where one is needed. A reserved character differs from its escape, so both stay."""

    def canonical(found: re.Match[str]) -> str:
        is_escape = len(found[0]) == 3
        octets = unquote_to_bytes(found[0]) if is_escape else found[0].encode(errors="surrogatepass")
        return quote(octets, safe=_MARKS)

    return _ESCAPABLE.sub(canonical, text)
