"""Moves a message's fields to and from the elements of its info body, as `spec/messages.toml` lays down."""

from functools import cache
from typing import Any

from mcx.catalog.clauses import clause_finding
from mcx.catalog.contents import Contents, contents
from mcx.catalog.elements import real_name
from mcx.catalog.services import Edition, ServiceName
from mcx.identity import identity
from mcx.messages.base import Extras, Message
from mcx.messages.finding import Finding
from mcx.wire.bodies import InfoBody


@cache
def _sources(event: str, service: ServiceName) -> list[tuple[str, str, bool]]:
    """Each field with an element that may hold it, and whether it is an ID. A later element wins."""
    listed = contents()[event]
    return [
        (field, real_name(element, service), field.endswith("_id"))
        for elements in (listed.fallback, listed.optional, listed.required)
        for field, element in elements.items()
    ]


def fields_of(listed: Contents, body: InfoBody) -> dict[str, Any]:
    """The fields whose elements are there and can be read. An ID is given in its canonical spelling."""
    values, fields = body.info.values, {}
    for field, name, is_id in _sources(listed.event, body.service):
        if name in values:
            fields[field] = identity(str(values[name])) if is_id else values[name]
    return fields


def extras_of(listed: Contents, body: InfoBody, is_relayed: bool) -> Extras:
    """The elements that no schema has; and, of a message that is passed on, all the others that no field holds."""
    if not is_relayed:
        return body.info.unknown
    taken = _taken(listed.event)
    for field, element in listed.fallback.items():
        if not body.has(listed.required[field]):
            taken += (element,)
    return body.info.extras(taken)


@cache
def _taken(event: str) -> tuple[str, ...]:
    listed = contents()[event]
    return *listed.required.values(), *listed.optional.values(), *(mark.element for mark in listed.marker)


def missing_elements(event: str, body: InfoBody) -> list[Finding]:
    listed = contents()[event]
    return [
        clause_finding(
            "element-missing",
            listed.clause,
            body.service,
            f"this {listed.title} has no <{body.name(element)}>; add it",
            body.part.line,
            listed.basis,
        )
        for field, element in listed.required.items()
        if body.lacks(element) and body.lacks(listed.fallback.get(field, element))
    ]


def marked_event(body: InfoBody) -> str | None:
    """The migration message that a body says it is."""
    for event, listed in contents().items():
        if any(body.info.get(marker.element) == marker.value for marker in listed.marker):
            return event
    return None


def intended_event(body: InfoBody) -> str | None:
    """The migration message that the body of a MESSAGE was meant to be, however much it lacks."""
    telling = (event for event, listed in contents().items() if listed.telltale and body.has(listed.telltale))
    return marked_event(body) or next(telling, None)


def elements_of(message: Message, service: ServiceName, edition: Edition) -> dict[str, Any]:
    """The values for the message's info body, which are none if it needs no such body."""
    listed = contents().lookup(message.event)
    if listed is None:
        return {}
    values = {
        element: value
        for field, element in (listed.required | listed.optional).items()
        if (value := getattr(message, field)) is not None
    }
    for marker in listed.marker:
        if edition in marker.editions and service in marker.services:
            values[marker.element] = marker.value
    return values
