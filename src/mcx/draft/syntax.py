"""The changes to what is sent: new elements, requests and bodies, each with its schema lines and an example."""

from collections.abc import Iterator
from typing import Any

from lxml import etree

from mcx.catalog.elements import elements, real_name
from mcx.catalog.services import Edition, ServiceName
from mcx.draft.document import Block, Heading, Listing, Paragraph, one_line
from mcx.draft.runs import requests_sent
from mcx.messages.base import Request
from mcx.messages.trace import Entry, event_labelled
from mcx.model.fields import Element
from mcx.model.stepping import Model
from mcx.sip.message import parse_sip
from mcx.sip.mime import PartReader
from mcx.wire.bodies import body_types

_SCHEMA_TYPES = {int: "xs:nonNegativeInteger", str: "xs:string"}


def new_syntax(model: Model, service: ServiceName, edition: Edition) -> Iterator[list[Block]]:
    assert model.proposal
    known = body_types(model.base.procedures)
    bodies = [body for media_type, body in body_types(model.procedures).items() if media_type not in known]
    sent = list(requests_sent(model, service, edition))
    if model.proposal.elements:
        yield list(_elements(model.proposal.elements, sent, service))
    for body in bodies:
        yield [
            Paragraph(
                "A new body. The proposal reads it by code, so its type is the author's to narrow.",
                style="note",
            ),
            Heading(f"The body `{body.media_type}`", 2, "ins"),
            Paragraph(f"Its root element is `<{body.root}>`.", "ins"),
            Listing(_declaration(body.root, "xs:anyType"), "ins"),
            *_example(next((part for entry in sent for part in _parts(entry, body.media_type)), None)),
        ]
    for event, cause in model.vocabulary.causes.items():
        if issubclass(cause, Request) and event not in model.base.vocabulary.causes:
            examples = (
                entry.sip.decode() for entry in sent if entry.sip and event_labelled(entry.label) == event
            )
            yield [
                Paragraph("A new request. Its example is as the model sends it.", style="note"),
                Heading(cause.LABEL, 2, "ins"),
                *_example(next(examples, None)),
            ]


def _elements(proposed: tuple[Element[Any], ...], sent: list[Entry], service: ServiceName) -> Iterator[Block]:
    standard = elements(service)
    named = {real_name(element.name, service): element for element in proposed}
    yield Paragraph(
        "To be merged into the semantics and the schema of the info body, in annex F.1.", style="note"
    )
    yield Heading(f"Elements of `<{service}info>`", 2, "ins")
    for name, element in named.items():
        kind = standard[name].type if name in standard else _SCHEMA_TYPES[element.kind]
        yield Paragraph(f"`<{name}>`, of type `{kind}`. {one_line(element.says)}", "ins", "step", "-")
    if new := [
        _declaration(name, _SCHEMA_TYPES[one.kind]) for name, one in named.items() if name not in standard
    ]:
        yield Paragraph("The schema gains, for use in `<anyExt>`:", "ins")
        yield Listing("\n".join(new), "ins")
    infos = [part for entry in sent for part in _parts(entry, f"application/vnd.3gpp.{service}-info+xml")]
    infos.sort(key=lambda info: -len(_names_in(info) & named.keys()))
    examples = (next((info for info in infos if name in _names_in(info)), None) for name in named)
    for example in dict.fromkeys(examples):
        yield from _example(example)


def _declaration(name: str, kind: str) -> str:
    return f'<xs:element name="{name}" type="{kind}"/>'


def _example(text: str | None) -> list[Block]:
    if text is None:
        return [
            Paragraph("No run that was tried sends it, so an example is left to the author.", style="note")
        ]
    return [Paragraph("For example:", "ins"), Listing(text.replace("\r\n", "\n").strip(), "ins")]


def _parts(entry: Entry, media_type: str) -> list[str]:
    parts = PartReader([]).read(parse_sip(entry.sip or b""))
    return [part.data.decode() for part in parts if part.media_type == media_type]


def _names_in(xml: str) -> set[str]:
    return {etree.QName(node).localname for node in etree.fromstring(xml.encode()).iter("{*}*")}
