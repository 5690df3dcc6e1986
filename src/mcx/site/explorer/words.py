"""A search's result as the tables that explorer.js reads. Whatever depends on the service is a list of three."""

from functools import cache, partial
from typing import Any

import msgspec
from msgspec.structs import replace

from mcx.catalog.services import SERVICES, Edition, ServiceName
from mcx.catalog.warnings import warning_named, warnings
from mcx.messages.base import Answer
from mcx.messages.trace import Fired, label
from mcx.model.events import Command, Send, Timer
from mcx.model.stepping import Model
from mcx.render.listing import Line, listing
from mcx.render.markup import render
from mcx.site.examples import envelope, response
from mcx.site.explorer.search import Search, unusual
from mcx.site.survey import Survey
from mcx.verify.configuration import PRIMARY
from mcx.verify.facts import facts_of
from mcx.verify.parts import Answering, Asking, Cause, Move
from mcx.verify.properties import PROPERTIES, WAYS, shown_by
from mcx.wire.writing import write_request

_UNUSUAL = {
    "token-is-good": "the token is bad",
    "limit": "the user's limit is reached",
    "may-migrate": "the profile forbids it",
    "interconnects": "the gateway's policy forbids it",
}
_PROPERTIES = {claim.id: claim for claim in PROPERTIES}


class Words:
    def __init__(self, survey: Survey, page: str, model: Model, edition: Edition) -> None:
        self._model, self._edition = model, edition
        self._link = partial(survey.address_if_any, page, under=model)
        self._numbers: dict[bytes, int] = {}
        self._line, self._message = cache(self._pooled_line), cache(self._pooled_message)
        self._firing = cache(self._pooled_firing)

    @property
    def pool(self) -> list[msgspec.Raw]:
        """Everything that stands in many places, and is named there by its number."""
        return list(map(msgspec.Raw, self._numbers))

    def _pooled(self, value: object) -> int:
        return self._numbers.setdefault(msgspec.json.encode(value), len(self._numbers))

    def tables(self, search: Search) -> dict[str, Any]:
        facts = [facts_of(local, self._model) for _, local in search.locals]
        fact_numbers = {fact: number for number, fact in enumerate(dict.fromkeys(facts))}
        states = self._changing_states(search)
        locals_: list[dict[str, Any]] = [
            {
                "states": self._pooled(states[number]),
                "facts": fact_numbers[facts[number]],
                "own": search.own_causes(number),
                "on": {},
            }
            for number in range(len(search.locals))
        ]
        for (local, cause), options in search.options.items():
            locals_[local]["on"][cause] = [(self._move(one.move), one.after, *one.posts) for one in options]
        worlds = {tuple(facts[local] for local in rest) for rest in search.rests}
        verdicts = {
            ",".join(str(fact_numbers[fact]) for fact in world): self._pooled(
                self._breaches(shown_by(dict(zip(search.names, world, strict=True))))
            )
            for world in sorted(worlds, key=lambda world: list(map(fact_numbers.get, world)))
        }
        return {
            "nodes": [(name, _role(name)) for name in search.names],
            "start": search.start,
            "locals": locals_,
            "causes": [self._pooled(self._cause(cause)) for cause in search.causes],
            "verdicts": verdicts,
        }

    def _changing_states(self, search: Search) -> list[dict[str, str]]:
        """For each local state, those of its machines. A machine that never moves at that node is left out."""
        tables = self._model.tables
        states = [(node, self._model.states(local.record)) for node, local in search.locals]
        moving = {(node, m) for node, own in states for m, state in own.items() if state != tables[m].initial}
        return [{m: state for m, state in own.items() if (node, m) in moving} for node, own in states]

    def _cause(self, cause: Cause) -> dict[str, Any]:
        """`key` names it in the page's address, in a way that holds under another proposal too."""
        if isinstance(cause, Command):
            key = "-".join(filter(None, (cause.event, (cause.system or "").partition(".")[0])))
            return {"kind": "command", "key": key, "label": [cause.label] * len(SERVICES)}
        if isinstance(cause, Timer):
            words = f"timer: {cause.event.replace('-', ' ')}"
            return {"kind": "timer", "key": cause.event, "label": [words] * len(SERVICES)}
        ends = {"from": cause.sender, "to": cause.receiver}
        request = cause if isinstance(cause, Asking) else cause.request
        if isinstance(cause, Answering) and cause.answer is None:
            words = f"no answer from {cause.sender}"
            return {"kind": "timeout", "key": "timeout", "label": [words] * len(SERVICES), **ends}
        answer = cause.answer if isinstance(cause, Answering) else None
        send = replace(request.send, ref=None)
        return ends | {
            "kind": "answer" if answer else "request",
            "key": str(answer.status) if answer else send.message.event,
            "label": [
                label(_in_service(answer, service) if answer else send.message) for service in SERVICES
            ],
            "sip": [self._message(request.sender, send, answer, service) for service in SERVICES],
        }

    def _pooled_message(self, sender: str, send: Send, answer: Answer | None, service: ServiceName) -> int:
        uri, identity = (
            text.replace(f":{SERVICES[0]}@", f":{service}@") for text in (send.uri, send.identity)
        )
        sip = write_request([(service, send.message)], envelope(sender, uri, identity), self._edition)
        if answer:
            sip = response(sip, _in_service(answer, service), send.to, service, self._edition)
        lines = listing(sip, send.message.event, service, send.to.startswith("client."), self._model)
        return self._pooled(list(map(self._line, lines)))

    def _pooled_line(self, line: Line) -> int:
        return self._pooled(str(render("line.html", line=line, link=self._link)))

    def _move(self, move: Move) -> int:
        fired = zip(*(move.step.fired(move.node, s) for s in SERVICES), strict=True) if move.step else ()
        return self._pooled(
            {
                "lost": move.lost,
                "unusual": [(question, _UNUSUAL[question]) for question in unusual(move)],
                "fired": [self._firing(tuple(replace(one, node="") for one in each)) for each in fired],
                "breaks": self._breaches([(name, "") for name in move.breaks]),
            }
        )

    def _pooled_firing(self, in_each_service: tuple[Fired, ...]) -> int:
        fired = in_each_service[0]
        name = f"{fired.machine}/{fired.id}"
        row = next(row for row in self._model.tables[fired.machine].rows if row.id == fired.id)
        return self._pooled(
            {
                "machine": fired.machine,
                "source": fired.source,
                "target": fired.target,
                "says": fired.says,
                "transition": (name, self._link("transition", name)),
                "clause": [one.clause for one in in_each_service],
                "clausePage": self._link("clause", row.clause or ""),
                "decisionPage": fired.decision and self._link("finding", fired.decision),
            }
        )

    def _breaches(self, shown: list[tuple[str, str]]) -> list[tuple[str, str, str]]:
        """Each property that is broken, its page, and what is wrong. A witness is shown, and never broken."""
        return [
            (
                name,
                self._link("property", name),
                f"Now {WAYS[way]}." if way else f"It says: {claim.statement}",
            )
            for name, way in dict.fromkeys(shown)
            if (claim := _PROPERTIES[name]).kind != "witness"
        ]


def _role(node: str) -> str:
    kind, _, system = node.partition(".")
    return kind if kind == "client" else f"{'primary' if system == PRIMARY else 'partner'} {kind}"


def _in_service(answer: Answer, service: ServiceName) -> Answer:
    """The search is made in the first service, and a warning may have another code in the others."""
    name = warnings(SERVICES[0])[answer.warning].name if answer.warning else None
    return replace(answer, warning=warning_named(service, name).code) if name else answer
