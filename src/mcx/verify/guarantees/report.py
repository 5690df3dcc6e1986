"""Searches the node of every machine, and tells the result as text, JSON and the sections of a page."""

import time
from collections.abc import Iterator, Mapping
from typing import Any

import click

from mcx.catalog.guarantees import statements
from mcx.catalog.services import Edition, ServiceName
from mcx.judge.alternatives import allowed
from mcx.lab.deployment import Lab
from mcx.messages.trace import Entry, Trace
from mcx.model.stepping import Model
from mcx.outcomes.seen import Got, Replied, Sent
from mcx.outcomes.wording import finding_of
from mcx.render.pages import Section
from mcx.render.text_chart import text_chart
from mcx.render.trace_json import trace_json
from mcx.stimuli.setup import setup
from mcx.verify.guarantees.search import Counterexample, Search
from mcx.verify.report import COLOURS, TONES, WORDS


class GuaranteeReport:
    def __init__(self, model: Model, labs: Mapping[str, Lab], service: ServiceName, edition: Edition) -> None:
        """The nodes may take any allowed alternative at any step, so one search covers every mixture of them."""
        self._labs, self._service, self._edition = list(labs), service, edition
        self.states, self.is_complete = 0, True
        #: The ids of those that some node took.
        self.alternatives: set[str] = set()
        #: The shortest for each way to break a guarantee, with the name of its lab.
        self.counterexamples: dict[str, tuple[Counterexample, str]] = {}
        started = time.perf_counter()
        for name, lab in labs.items():
            for machine in model.tables:
                self._add(Search(setup(model, lab, machine, service, edition), may_choose=True), name)
        self.seconds = time.perf_counter() - started

    def _add(self, search: Search, lab: str) -> None:
        for graph in search.graphs:
            self.states += len(graph.arrows)
            self.is_complete &= graph.is_complete
            self.alternatives.update(name for edge in graph.edges for name in edge.alternatives)
        for found in search.counterexamples():
            known = self.counterexamples.get(found.breach.id)
            if not known or len(found.edges) < len(known[0].edges):
                self.counterexamples[found.breach.id] = found, lab

    @property
    def holds(self) -> bool | None:
        """None if the search stopped before it could tell."""
        return False if self.counterexamples else self.is_complete or None

    @property
    def verdicts(self) -> dict[str, bool | None]:
        """SIP's own rules are left out. They are kept by the transaction layer, which no table describes."""
        broken = {found.breach.guarantee for found, _ in self.counterexamples.values()}
        own = (name for name, one in statements().items() if not one.source)
        return {name: name not in broken and (self.is_complete or None) for name in own}

    @property
    def title(self) -> str:
        return f"The guarantees, {self._edition} edition, each node among neighbours that may do anything"

    @property
    def extent(self) -> str:
        held = sum(holds is True for holds in self.verdicts.values())
        stop = "" if self.is_complete else ", incomplete"
        return (
            f"{self.states:,} states in {self.seconds:.1f} s{stop}: {held} of {len(self.verdicts)} guarantees hold, "
            f"for the reference and any mixture of {len(self.alternatives)} alternatives"
        )

    def text(self) -> str:
        lines = [click.style(self.title, bold=True), f"  {self.extent}"]
        if untaken := [one.id for one in allowed() if one.id not in self.alternatives]:
            lines.append(f"  these alternatives never apply here: {', '.join(untaken)}")
        for found, lab in self.counterexamples.values():
            lines += ["", text_chart(self._trace(found, lab))]
            lines.append(f"  {click.style(WORDS[False], fg=COLOURS[False])} {found.breach.id}")
        return "\n".join(lines)

    def as_json(self) -> dict[str, Any]:
        return {
            "edition": self._edition,
            "labs": self._labs,
            "states": self.states,
            "seconds": round(self.seconds, 3),
            "complete": self.is_complete,
            "alternatives": sorted(self.alternatives),
            "verdicts": [{"id": name, "holds": holds} for name, holds in self.verdicts.items()],
            "breaches": [
                {
                    "id": found.breach.id,
                    "says": found.breach.text,
                    "machine": found.setup.machine,
                    "lab": lab,
                    "alternatives": found.alternatives,
                    "counterexample": trace_json(self._trace(found, lab))["steps"],
                }
                for found, lab in self.counterexamples.values()
            ],
        }

    def sections(self) -> Iterator[Section]:
        yield Section(self.title, f"{self.extent}.", WORDS[self.holds], TONES[self.holds])
        for found, lab in self.counterexamples.values():
            trace = self._trace(found, lab)
            yield Section(trace.title, trace=trace)

    def _trace(self, found: Counterexample, lab: str) -> Trace:
        entries = list(_entries(found))
        entries[-1].findings = (finding_of(found.breach, f"The {found.setup.place.role}", self._service),)
        taking = f", for a node that takes {' and '.join(found.alternatives)}" if found.alternatives else ""
        return Trace(title=f"{found.breach.guarantee} fails in the {lab} lab{taking}", entries=entries)


def _entries(found: Counterexample) -> Iterator[Entry]:
    node = found.setup.node
    for edge, says in zip(found.edges, found.steps, strict=True):
        if not any(isinstance(seen, Got) for seen, _ in edge.view.events):
            yield Entry(sender=node, label=says)
        for seen, _ in edge.view.events:
            match seen:
                case Got():
                    yield Entry(
                        sender=seen.sender, receiver=node, label=says.removeprefix(f"{seen.sender} sends ")
                    )
                case Sent():
                    yield Entry(sender=node, receiver=seen.to, label=seen.request.label)
                case Replied():
                    yield Entry(sender=node, receiver=seen.to.sender, label=seen.answer.label, is_answer=True)
