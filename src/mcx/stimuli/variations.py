"""Changes to a written request: harmless ones, faults in one element, and the forms that a server may want."""

import re
from collections.abc import Callable
from typing import Literal, NamedTuple

from mcx.catalog.services import ServiceName
from mcx.messages.base import ProtectionFault
from mcx.sip.headers import COMPACT
from mcx.wire.protection.protecting import Fault
from mcx.wire.writing import Wrapping

#: What a hop's protection consists of.
Measure = Literal["encryption", "signature", "upload"]

_Change = Callable[[str, str], tuple[str, str]]
_INFO = re.compile(r"<(mc\w+info) xmlns=.*?</\1>", re.DOTALL)
_UNKNOWN = '<anyExt><future-element future-attribute="1">text</future-element>'


class Form(NamedTuple):
    """One way to write a request, where the text has none or several."""

    wrapping: Wrapping = "bare"
    #: A header line that is added to it.
    header: tuple[str, str] | None = None
    #: Keys of `LAYOUTS`.
    layout: tuple[str, ...] = ()


PLAIN = Form()
#: How a SIP core may pass a client's REGISTER on. Kamailio's IMS modules add the Event header.
WRAPPINGS = {
    Form("bare"): "as the whole body of a third-party REGISTER",
    Form("multipart"): "as one part of a third-party REGISTER's multipart body",
    Form(
        "multipart", ("Event", "registration")
    ): "as one part of a third-party REGISTER with `Event: registration`",
    Form("none"): "straight from the client",
}


def _prefixes(head: str, body: str) -> tuple[str, str]:
    def prefixed(found: re.Match[str]) -> str:
        return re.sub(r"<(/?)(?![\w-]+:)(?=\w)", r"<\1mc:", found[0].replace("xmlns=", "xmlns:mc=", 1))

    return head, _INFO.sub(prefixed, body)


def _unknown_elements(head: str, body: str) -> tuple[str, str]:
    if "<anyExt>" in body:
        return head, body.replace("<anyExt>", _UNKNOWN)
    return head, re.sub(r"</mc\w+-Params>", rf"{_UNKNOWN}</anyExt>\g<0>", body)


def _compact_headers(head: str, body: str) -> tuple[str, str]:
    letters = {name: letter for letter, name in COMPACT.items()}
    return re.sub(r"(?<=\n)[\w-]+(?=:)", lambda name: letters.get(name[0].lower(), name[0]), head), body


def _header_case(head: str, body: str) -> tuple[str, str]:
    return re.sub(r"(?<=\n)[\w-]+(?=:)", lambda name: name[0].swapcase(), head), body


def _part_order(head: str, body: str) -> tuple[str, str]:
    if found := re.search(r"boundary=(\S+)", head):
        before, *parts, after = body.split(f"--{found[1]}")
        body = f"--{found[1]}".join([before, *reversed(parts), after])
    return head, body


def _header(name: str, value: str | None, body: str | None = None) -> _Change:
    """Gives a header another value, in which \\1 is its own, or with None takes it out."""

    def change(head: str, own_body: str) -> tuple[str, str]:
        head = re.sub(rf"\r\n{name}: ([^\r]*)", "" if value is None else rf"\r\n{name}: {value}", head)
        return head, own_body if body is None else body

    return change


def _replacing(pattern: str, replacement: str) -> _Change:
    return lambda head, body: (head, re.sub(pattern, replacement, body, flags=re.DOTALL))


#: Where the clauses and the schema disagree on an element's name or place, or are silent.
LAYOUTS: dict[str, _Change] = {
    "primary-id": _replacing(r"(</?)(mc\w+)-request-uri\b", r"\1primary-\2-id"),
    "no-extension": _replacing(r"\s*</?anyExt>", ""),
    "kind-outside": _replacing(r"(<anyExt>.*?)(<(req\w*-type)\b.*?</\3>)", r"\2\1"),
    "plain-kind": _replacing(r"<(req\w*-type) [^>]*><\w+>([^<]*)</\w+>", r"<\1>\2"),
    "plain-index": _replacing(r"</?user-profile-index>", ""),
}
HARMLESS: dict[str, tuple[str, _Change]] = {
    "prefixes": ("with namespace prefixes", _prefixes),
    "unknown-elements": ("with an unknown element in <anyExt>", _unknown_elements),
    "compact-headers": ("with compact header names", _compact_headers),
    "header-case": ("with header names in another case", _header_case),
    "part-order": ("with its body parts in the other order", _part_order),
}
#: It leaves the lifetime of a publication to the server (RFC 3903 4.2).
NO_EXPIRES = "no-expires"
#: Changes to a refresh that RFC 3903 6 has a server refuse, each with its id in spec/requirements.toml.
PUBLISH_FAULTS: dict[str, tuple[str, str, _Change]] = {
    "no-event": ("with no Event header", "publication/event-package", _header("Event", None)),
    "other-event": (
        "for an unknown event package",
        "publication/event-package",
        _header("Event", "no-such-package"),
    ),
    "two-tags": ("with two entity tags", "publication/one-tag", _header("SIP-If-Match", r"\1, another")),
    "no-tag": ("with neither a body nor an entity tag", "publication/content", _header("SIP-If-Match", None)),
    "other-body": (
        "with a body of an unknown type",
        "publication/content",
        _header("Event", r"\1\r\nContent-Type: application/x-unknown", "unknown\r\n"),
    ),
}
#: Each follows "protection:", and has what a receiver finds and the measure that a hop needs for it.
PROTECTION_FAULTS: dict[Fault, tuple[str, ProtectionFault, Measure]] = {
    "wrong-key": ("encrypted under a wrong key", "wrong-key", "encryption"),
    "mixed": ("with its token encrypted and its client ID in clear", "mixed", "encryption"),
    "changed-body": ("with a body that was changed after it was signed", "bad-signature", "signature"),
    "bad-signature": ("signed under a wrong key", "bad-signature", "signature"),
    "unsigned": ("with no signature", "unsigned", "signature"),
    "clear": ("with nothing encrypted", "clear", "signature"),
    "bad-upload": ("with a key upload that was changed after it was signed", "bad-upload", "upload"),
}
#: Each is followed by a colon and an element's name.
FAULTS = {"without": "without <{}>", "wrong": "with content of the wrong type in <{}>"}


def vary(request: bytes, variation: str, service: ServiceName) -> bytes:
    head, _, body = request.decode().partition("\r\n\r\n")
    kind, _, element = variation.partition(":")
    if kind in LAYOUTS:
        head, body = LAYOUTS[kind](head, body)
    elif kind in HARMLESS:
        head, body = HARMLESS[kind][1](head, body)
    elif kind in PUBLISH_FAULTS:
        head, body = PUBLISH_FAULTS[kind][2](head, body)
    elif kind == NO_EXPIRES:
        head, body = _header("Expires", None)(head, body)
    else:
        name, wrapper = re.escape(element), f"{service}Boolean"
        wrong = f'<{element} type="Normal"><{wrapper}>perhaps</{wrapper}></{element}>'
        body = re.sub(rf"<{name}[ >].*</{name}>", wrong if kind == "wrong" else "", body, flags=re.DOTALL)
    content = body.encode()
    # The length is always the last header.
    return f"{head.rpartition(' ')[0]} {len(content)}\r\n\r\n".encode() + content
