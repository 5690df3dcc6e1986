"""Writes a tester's request as SIP, with real values or placeholders where its message has words."""

from collections.abc import Callable
from typing import Any, NamedTuple

from msgspec.structs import replace

from mcx.catalog.services import Edition, ServiceName
from mcx.security.keys import Key, Protection
from mcx.sip.editing import with_headers
from mcx.stimuli.steps import TESTER_HOST, Ask
from mcx.stimuli.variations import PLAIN, PROTECTION_FAULTS, Form, vary
from mcx.wire.protection.protecting import protect
from mcx.wire.writing import Envelope, wrap_register, write_request

#: Who a third-party REGISTER is from.
CORE = "sip:core.tester.invalid"


class Values(NamedTuple):
    """What stands for each word."""

    token: Callable[[str], str] = str
    entity_tag: Callable[[str], str] = str
    #: The tester's host and port.
    address: str = TESTER_HOST


def write_ask(
    ask: Ask,
    service: ServiceName,
    edition: Edition,
    envelope: Envelope,
    values: Values,
    key: Key | Protection | None = None,
    form: Form = PLAIN,
) -> bytes:
    """`envelope` gives the Via, branch, Call-ID and tag."""
    makers: dict[str, Callable[[str], str]] = {
        "token": values.token,
        "if_match": values.entity_tag,
        "contact": lambda contact: contact.replace(TESTER_HOST, values.address),
    }
    message: Any = ask.message
    real = {name: make(word) for name, make in makers.items() if (word := getattr(message, name, None))}
    envelope = replace(envelope, uri=ask.uri, recipient=ask.uri, sender=ask.identity, asserted=ask.identity)
    messages = [(service, replace(message, **real))]
    if ask.variation or form.layout:
        fault = next((name for name in PROTECTION_FAULTS if ask.variation == f"protection:{name}"), None)
        data = write_request(messages, envelope, edition)
        for change in (*filter(None, [None if fault else ask.variation]), *form.layout):
            data = vary(data, change, service)
        data = protect(data, Protection(key) if isinstance(key, Key) else key, fault)
    else:
        data = write_request(messages, envelope, edition, key)
    if not ask.wrapped:
        return data
    data = wrap_register(data, replace(envelope, sender=CORE, asserted=None), wrapping=form.wrapping)
    return with_headers(data, [form.header]) if form.header else data
