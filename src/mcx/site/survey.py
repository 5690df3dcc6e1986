"""All that the site describes, with the links between its parts worked out once."""

import re
from collections.abc import Iterable, Iterator
from functools import cache

from mcx.catalog.clauses import clauses
from mcx.catalog.elements import elements
from mcx.catalog.findings import spec_findings
from mcx.catalog.guarantees import statements
from mcx.catalog.marks import header_marks
from mcx.catalog.names import meanings
from mcx.catalog.services import SERVICES
from mcx.catalog.warnings import warnings
from mcx.errors import InputError, located
from mcx.judge.alternatives import variants
from mcx.lab.loading import load_lab
from mcx.lab.runner import run_scenario
from mcx.lab.scenario import builtin_scenarios, load_scenario
from mcx.messages.trace import Trace
from mcx.model.context import Replies
from mcx.model.proposals.loading import builtin_proposals
from mcx.model.stepping import Model, load_model
from mcx.model.tables import named_rows
from mcx.model.traceability import carriers, holes
from mcx.render.emitted import Outcome, outcomes
from mcx.render.explanations.uses import Used, using
from mcx.render.places import KINDS, is_proposed, place_of, place_under
from mcx.site.examples import examples
from mcx.text import suggestion
from mcx.verify.properties import PROPERTIES
from mcx.wire.writing import reason_phrase


class Survey:
    def __init__(self, model: Model) -> None:
        self.model = model
        self.tables = tables = model.tables
        if missing := holes(tables):
            raise InputError(f"the traceability matrix has holes: {'; '.join(missing)}")
        self.examples = examples()
        #: The model under each built-in proposal.
        self.proposed = {name: model.with_proposal(name) for name in builtin_proposals()}
        self.lab = load_lab(None)
        self.rows = named_rows(tables)
        self.variants = list(variants(model))
        self.carriers = carriers(tables)
        self.scenarios = {name: load_scenario(path) for name, path in builtin_scenarios().items()}
        self.traces = {name: self._run(name) for name in self.scenarios}
        #: By kind and name, the words that a link to it shows.
        self.titles: dict[str, dict[str, str]] = {kind: {} for kind in KINDS}
        for kind, name, title in self._things():
            self.titles[kind][name] = title

    def _run(self, name: str) -> Trace:
        with located(f"scenario {name}"):
            outcome = run_scenario(self.scenarios[name], self.lab, self.model)
            if outcome.surprises:
                raise InputError(outcome.surprises[0])
        return outcome.trace

    def _things(self) -> Iterator[tuple[str, str, str]]:
        for name, table in self.tables.items():
            yield "machine", name, table.title
            yield from (("state", f"{name}/{state}", state) for state in table.states)
        yield from (("transition", name, name) for name in self.rows)
        yield from (("guard", name, name) for name in self.model.guards)
        yield from (("action", name, name) for name in self.model.actions)
        yield from (("clause", name, clause.label("mcptt")) for name, clause in clauses().items())
        yield from (("finding", name, name) for name in spec_findings())
        yield from (("scenario", name, scenario.title) for name, scenario in self.scenarios.items())
        yield from (("message", name, example.title) for name, example in self.examples.items())
        yield from (("checklist", name, f"Checklist: {table.title}") for name, table in self.tables.items())
        yield from (("suite", name, f"Test cases: {table.title}") for name, table in self.tables.items())
        yield from (("property", claim.id, claim.id) for claim in PROPERTIES)
        yield from (("guarantee", name, name) for name in statements())
        yield from (("proposal", name, name) for name in self.proposed)
        yield from (("header", name, name) for name in header_marks(SERVICES[0]) if "/" not in name)
        for sort, name in meanings():
            if sort != "word":
                yield sort, name, f"{name} {reason_phrase(int(name))}" if sort == "status" else name
        for service in SERVICES:
            yield from (("element", f"{service}/{name}", f"<{name}>") for name in elements(service))
            yield from (("warning", f"{service}/{code}", str(code)) for code in warnings(service))

    def full_name(self, kind: str, name: str) -> str:
        """The owner may be left out: a service always, the first being taken, and a machine if only one fits."""
        known = self.titles[kind]
        fitting = [name] if name in known else [full for full in known if full.endswith(f"/{name}")]
        if not fitting:
            raise InputError(f"there is no {kind} {name!r}{suggestion(name, known)}")
        if fitting[1:] and kind in ("state", "transition"):
            raise InputError(f"say which {kind} is meant: {' or '.join(fitting)}")
        return fitting[0]

    def address(self, page: str, kind: str, name: str, under: Model | None = None) -> str:
        """As seen from `page`. `under` is a model with a proposal, which may have its own thing of that name."""
        if under and is_proposed(under, kind, name) and (place := place_under(under, kind, name)):
            return place.address(root_from(page))
        return place_of(kind, self.full_name(kind, name)).address(root_from(page))

    def address_if_any(self, page: str, kind: str, name: str, under: Model | None = None) -> str:
        """For charts and listings, which may name a thing that has no page, or a section of an RFC."""
        if kind == "rfc" and (cited := re.fullmatch(r"RFC (\d+) ([\d.]+)", name)):
            return f"https://www.rfc-editor.org/rfc/rfc{cited[1]}#section-{cited[2]}"
        has_page = name in self.titles.get(kind, ()) or (under and is_proposed(under, kind, name))
        return self.address(page, kind, name, under) if has_page else ""

    def refusals(self, status: int) -> dict[Replies, list[Outcome]]:
        """By warning, the transitions that refuse with this status."""
        found: dict[Replies, list[Outcome]] = {}
        for one in outcomes(self.model):
            if one.reply.status == status >= 300:
                found.setdefault(one.reply._replace(to=None), []).append(one)
        return found

    def fired_by(self, scenario: str) -> list[str]:
        fired = (fired for entry in self.traces[scenario].entries for fired in entry.transitions)
        return list(dict.fromkeys(f"{one.machine}/{one.id}" for one in fired))

    def scenarios_with(self, transitions: Iterable[str]) -> list[str]:
        wanted = set(transitions)
        return [name for name in self.scenarios if wanted.intersection(self.fired_by(name))]

    def carrying(self, clause: str, step: str | None = None) -> list[str]:
        """The transitions behind one step, or behind any part of a clause."""
        found = {
            f"{carrier.machine}/{carrier.row.id}"
            for (cited, part), behind in self.carriers.items()
            for carrier in behind
            if cited == clause and step in (None, part)
        }
        return [name for name in self.rows if name in found]

    def rules_behind(self, clause: str, step: str) -> list[tuple[str, str]]:
        names = dict.fromkeys(carrier.rule for carrier in self.carriers.get((clause, step), ()))
        return [("guard" if name in self.model.guards else "action", name) for name in names if name]

    def using(self, kind: Used, name: str) -> list[str]:
        return using(self.model, kind, name)

    def mending(self, race: str) -> list[str]:
        return [
            name for name, model in self.proposed.items() if model.proposal and race in model.proposal.mends
        ]

    def touched_by(self, finding: str) -> list[str]:
        """The transitions that rest on a decision, or that play a race, or else those of the clauses that it is in."""
        found = spec_findings()[finding]
        if found.scenario:
            return self.fired_by(found.scenario)
        return self.using("decision", finding) or [
            name for name, row in self.rows.items() if row.clause in found.clauses
        ]


def root_from(page: str) -> str:
    return "../" * page.count("/")


@cache
def survey() -> Survey:
    return Survey(load_model())
