"""What SIP itself answers, before a request reaches any machine (RFC 3261 8.2)."""

import re
from typing import Literal

from mcx.messages.base import Answer
from mcx.messages.base import Header as Header
from mcx.registry import BUILTIN, Registry
from mcx.sip.message import SipMessage
from mcx.sip.mime import CONTENT_CODINGS
from mcx.sip.values import TOKEN, bare, is_uri, parse_number
from mcx.wire.bodies import media_types
from mcx.wire.interpreting import event_packages

Refusal = tuple[Answer, tuple[Header, ...]]
#: The body's encoding or its type is unknown, or no procedure takes this use of an event package.
Unsupported = Literal["encoding", "type", "event"]

METHODS = ("REGISTER", "PUBLISH", "MESSAGE", "OPTIONS", "SUBSCRIBE", "NOTIFY", "CANCEL")

#: The rest of IANA's register of SIP methods.
_OTHER_METHODS = ("INVITE", "BYE", "INFO", "PRACK", "REFER", "UPDATE")
WITH_EVENT = ("PUBLISH", "SUBSCRIBE", "NOTIFY")
_SCHEMES = ("sip", "sips", "tel")
#: Of the extensions that a request can require, only feature tags (RFC 3840) are understood.
_EXTENSIONS = ("pref",)
_ALLOW = ("Allow", ", ".join(METHODS))
_ACCEPT_ENCODING = ("Accept-Encoding", ", ".join(CONTENT_CODINGS))


def inspect_request(
    request: SipMessage,
    forwards: bool = True,
    names_a_transaction: bool = False,
    unsupported: Unsupported | None = None,
    procedures: Registry = BUILTIN,
) -> Refusal | None:
    """The answer and its extra headers, or None if SIP has nothing to say. An ACK is never answered.

    `forwards` is false for a node that passes nothing on, and so may take a request with no hops left.
    `names_a_transaction` is for a CANCEL. `unsupported` is what reading the body found.
    """
    if request.method == "ACK":
        return None
    if request.version != "SIP/2.0":
        return Answer(status=505), ()
    if request.method == "CANCEL":
        # RFC 3261 9.2: it is answered, and has no effect on any request but an INVITE.
        return Answer(status=200 if names_a_transaction else 481), ()
    if request.method not in METHODS:
        # RFC 3261 8.2.1 and 21.5.2
        return Answer(status=405 if request.method in _OTHER_METHODS else 501), (_ALLOW,)
    if refusal := _by_headers(request, forwards, procedures):
        return refusal
    if unsupported == "event":
        return Answer(status=489), (_allow_events(procedures),)
    if unsupported:
        # RFC 3261 8.2.3
        return Answer(status=415), (_ACCEPT_ENCODING if unsupported == "encoding" else _accept(procedures),)
    if request.method == "OPTIONS":
        return Answer(status=200), (_ALLOW, _allow_events(procedures), _accept(procedures), _ACCEPT_ENCODING)
    return None


def _by_headers(request: SipMessage, forwards: bool, procedures: Registry) -> Refusal | None:
    if request.uri.partition(":")[0].lower() not in _SCHEMES and is_uri(request.uri):
        return Answer(status=416), ()
    if "require" in request.fields and (unknown := _unknown_extensions(request)):
        return Answer(status=420), (("Unsupported", ", ".join(unknown)),)
    if forwards and request.method != "OPTIONS" and parse_number(request.header("max-forwards")) == 0:
        return Answer(status=483), ()
    if request.method not in WITH_EVENT:
        return None
    if (package := event_packages(procedures).get(bare(request.header("event")))) is None:
        # RFC 3903 6 step 2, RFC 6665 4.1.3 and 4.2.1.1
        return Answer(status=489), (_allow_events(procedures),)
    if request.method == "SUBSCRIBE" and not _accepts(request, package.media_type):
        return Answer(status=406), (("Accept", package.media_type),)
    return None


def _allow_events(procedures: Registry) -> Header:
    return "Allow-Events", ", ".join(event_packages(procedures))


def _accept(procedures: Registry) -> Header:
    return "Accept", ", ".join(media_types(procedures))


def _unknown_extensions(request: SipMessage) -> list[str]:
    required = request.headers("require")
    return [tag for tag in required if tag.lower() not in _EXTENSIONS and re.fullmatch(TOKEN, tag)]


def _accepts(request: SipMessage, media_type: str) -> bool:
    """With no Accept, a subscriber takes the package's own type (RFC 6665 3.1.3)."""
    ranges = set(map(bare, request.headers("accept")))
    return "accept" not in request.fields or not ranges.isdisjoint((media_type, "application/*", "*/*"))
