"""One request for each message that stands for many, so that a tester has something to send."""

import re

from mcx.catalog.elements import ElementValue
from mcx.catalog.kinds import kinds
from mcx.catalog.services import Edition, ServiceName
from mcx.messages.base import EventPackage, Invalid, ListedMessage, Message, Undecryptable, UnlistedRequest
from mcx.wire.bodies import SETTINGS_TYPE
from mcx.wire.xml.info_writer import write_info

PACKAGE = EventPackage("poc-settings", SETTINGS_TYPE)
CLIENT_ID = "urn:uuid:00000000-0000-4000-8000-000000000000"

_AUTHORISATION: dict[str, ElementValue] = {"X-access-token": "sample", "X-client-id": CLIENT_ID}
_MIGRATION: dict[str, ElementValue] = {
    "X-request-uri": "sip:sample@primary.invalid",
    "partner-X-id": "sip:sample@partner.invalid",
    "selected-user-profile-index": 1,
}
#: An emergency notification is the one listed kind that every service marks in its info body.
_EMERGENCY: dict[str, ElementValue] = {"alert-ind": True}


def info_body(service: ServiceName, message: Message, edition: Edition) -> bytes | None:
    """None for a message whose own fields make its body. That of `Undecryptable` is sound until it is protected."""
    match message:
        case ListedMessage(kind=name):
            return write_info(service, edition, _values_of_kind(service, name))
        case UnlistedRequest():
            return write_info(service, edition, {"X-client-id": CLIENT_ID})
        case Invalid() | Undecryptable():
            whole = write_info(
                service, edition, _MIGRATION if message.method == "MESSAGE" else _AUTHORISATION
            )
            if isinstance(message, Undecryptable):
                return whole
            # The commonest fault in real bodies: bare text where a wrapper belongs.
            return re.sub(rf"</?{service}(?:String|URI)>".encode(), b"", whole)
    return None


def _values_of_kind(service: ServiceName, name: str) -> dict[str, ElementValue]:
    """What marks the named kind, if one value in the info body does; else what marks another listed kind."""
    tests = (test for kind in kinds(service) if kind.name == name and not kind.event for test in kind.when)
    for test in tests:
        if test.element and not (test.body or test.icsi or test.has):
            return {test.element: test.values[0]}
    return _EMERGENCY
