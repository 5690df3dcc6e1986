"""The example of each message that the site shows, as SIP, with every answer that it can get."""

from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any, get_args, get_type_hints

import msgspec
from msgspec import Struct, field

from mcx.catalog.marks import Mark, marks
from mcx.catalog.services import EDITIONS, SERVICES, Edition, ServiceName
from mcx.catalog.warnings import warning_named
from mcx.files import load_toml
from mcx.judge.alternatives import Alternative, variants, with_rules
from mcx.lab.loading import load_lab
from mcx.lab.node import Node, Subject, client_record
from mcx.messages.base import Answer, AnyRequest, Invalid, Request, Undecryptable, decode_request
from mcx.model.context import Replies
from mcx.model.records import Role
from mcx.model.stepping import Model
from mcx.render.emitted import Outcome, answers_to, outcomes, replies_to
from mcx.render.listing import Line, kinds_of, listing
from mcx.sip.message import parse_sip
from mcx.wire.writing import Envelope, wrap_register, write_request, write_response

_CLIENT_ADDRESS = "192.0.2.10:5060"


def envelope(sender: str, uri: str, identity: str, number: int = 1) -> Envelope:
    """With values that are the same in every build. A client is outside the trust domain, so it asserts nothing."""
    is_client = sender.startswith("client.")
    via = f"SIP/2.0/UDP {_CLIENT_ADDRESS if is_client else f'{sender}:5060'}"
    branch, call_id = f"z9hG4bK776asdhds{number}", f"a84b4c76e66710-{number}"
    return Envelope(
        uri, identity, uri, via, branch, call_id, "1928301774", asserted=None if is_client else identity
    )


def response(request: bytes, answer: Answer, node: str, service: ServiceName, edition: Edition) -> bytes:
    return write_response(parse_sip(request), [(service, answer)], node, "a6c85cf", edition)


class Example(Struct, frozen=True, forbid_unknown_fields=True, kw_only=True):
    """An entry of examples.toml, which explains the fields."""

    id: str
    title: str
    summary: str
    sender: str = field(name="from")
    receiver: str = field(name="to")
    via: tuple[Role, ...] = ()
    uri: str
    identity: str
    editions: tuple[Edition, ...] = EDITIONS
    scenario: str | None = None
    clauses: tuple[str, ...] = ()
    request: dict[str, Any] = {}
    #: For a third-party REGISTER, the example inside it.
    wraps: str | None = None
    accepted: dict[str, Any] = {}

    @property
    def message(self) -> Request:
        return self._message_in(SERVICES[0])

    def _message_in(self, service: ServiceName) -> Request:
        fields = msgspec.json.encode(examples()[self.wraps].request if self.wraps else self.request)
        found: Request = msgspec.json.decode(
            fields.replace(b"sip:X@", f"sip:{service}@".encode()), type=AnyRequest, dec_hook=decode_request
        )
        return found

    @property
    def role(self) -> Role:
        """That of its receiver."""
        return "client" if self.receiver.startswith("client.") else "server"

    @property
    def suits_any_server(self) -> bool:
        """It is shown at the primary with no partner in it, and is the same at any server."""
        return {self.sender, self.receiver} & {"server.a.example", "server.b.example"} == {"server.a.example"}

    def sip(self, service: ServiceName, edition: Edition) -> bytes:
        uri, identity = (text.replace("X", service) for text in (self.uri, self.identity))
        around = envelope(self.sender, uri, identity, 2 if self.wraps else 1)
        if self.wraps:
            return wrap_register(examples()[self.wraps].sip(service, edition), around)
        return write_request([(service, self._message_in(service))], around, edition)

    def lines(self, service: ServiceName, edition: Edition) -> list[Line]:
        return listing(self.sip(service, edition), self.message.event, service, self.role == "client")

    def answer_lines(self, reply: Replies, service: ServiceName, edition: Edition) -> list[Line]:
        code = warning_named(service, reply.warning).code if reply.warning else None
        answer = Answer(
            status=reply.status or 200, warning=code, **(self.accepted if reply.status == 200 else {})
        )
        return listing(
            response(self.sip(service, edition), answer, self.receiver, service, edition), None, service
        )

    def further_marks(self, service: ServiceName, edition: Edition) -> list[Mark]:
        """What this very message may have beyond the example, as against any request of its method."""
        method = self.message.method
        shown = {mark.name for line in self.lines(service, edition) for mark in line.marks}
        common = marks(service, kinds_of(method, None))
        return [
            mark
            for name, mark in marks(service, kinds_of(method, self.message.event)).items()
            if mark.name not in shown and mark.need == "optional" and mark != common.get(name)
        ]

    def answers(self, model: Model) -> dict[Replies, list[Outcome]]:
        """By status and warning, with the transitions that give each. Those of its own procedure come first."""
        machines = [name for name, table in model.tables.items() if table.role in (self.role, *self.via)]
        unreadable = set(self._refusing_unreadable(model))
        found = answers_to(self.message.event, model) + [
            o for o in outcomes(model) if o.transition in unreadable
        ]
        grouped: dict[Replies, list[Outcome]] = {}
        for one in found:
            if one.transition.partition("/")[0] in machines and one.row.edition in (None, *self.editions):
                grouped.setdefault(one.reply._replace(to=None), []).append(one)
        return dict(sorted(grouped.items(), key=lambda pair: pair[0].status or 700))

    def other_answers(self, model: Model) -> list[Alternative]:
        """The allowed alternatives under which this request is answered otherwise."""
        given = {one.transition: one.row for same in self.answers(model).values() for one in same}
        knowing, event, found = with_rules(model), self.message.event, {}
        for variant in variants(model):
            row = given.get(f"{variant.machine}/{variant.row.id}")
            if not row or (variant.alternative.given == "third-party" and not self.wraps):
                continue
            usual, other = replies_to(event, row, knowing), replies_to(event, variant.row, knowing)
            may_refuse = variant.any_refusal and any(reply.status != 200 for reply in other)
            if other and (may_refuse or other != usual):
                found[variant.alternative.id] = variant.alternative
        return list(found.values())

    def _refusing_unreadable(self, model: Model) -> Iterator[str]:
        """The transitions that a request of this method fires if it is invalid, or its protection fails."""
        method, lab = self.message.method, load_lab(None)
        causes = get_args(get_type_hints(Undecryptable)["cause"])
        requests: list[Request] = [Undecryptable(method=method, cause=cause) for cause in causes]
        system, user = next(iter(lab.systems)), next(iter(lab.users))
        for role in (self.role, *self.via):
            node = Node(role, role, system, lab, model)
            if role == "client":
                node.put(Subject("mcptt", user), client_record("phone", user, system))
            for request in (Invalid(method=method, reason=""), *requests):
                for fired in node.receive([("mcptt", request)], "", "1").fired(role):
                    yield f"{fired.machine}/{fired.id}"


@cache
def examples() -> dict[str, Example]:
    listed = load_toml(Path(__file__).with_name("examples.toml"), dict[str, list[Example]])["example"]
    return {example.id: example for example in listed}
