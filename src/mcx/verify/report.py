"""A search's result, with each counterexample replayed, as text, JSON and the sections of a page."""

from collections.abc import Iterator
from typing import Any

import click
import msgspec
from msgspec import Struct

from mcx.catalog.clauses import clauses
from mcx.catalog.findings import spec_findings
from mcx.catalog.services import ServiceName
from mcx.lab.scenario import Scenario, scenario_text
from mcx.messages.trace import Trace
from mcx.model.stepping import Model
from mcx.render.pages import Section, Tone
from mcx.render.text_chart import text_chart
from mcx.render.trace_json import trace_json
from mcx.verify.breaches import mark
from mcx.verify.configuration import Configuration
from mcx.verify.properties import known_race
from mcx.verify.replay import replay, scenario_of
from mcx.verify.search import Limits, Progress, Result, Verdict, verify

WORDS = {True: "holds", False: "fails", None: "incomplete"}
COLOURS = {True: "green", False: "red", None: "yellow"}
TONES: dict[bool | None, Tone] = {True: "good", False: "bad", None: "doubtful"}


class Counterexample(Struct, frozen=True):
    claim_id: str
    way: str
    scenario: Scenario
    trace: Trace
    #: The entry in spec/findings.toml of which this run is an instance.
    finding: str | None

    @property
    def name(self) -> str:
        return "-".join(filter(None, (self.claim_id, self.way)))

    @property
    def diagnosis(self) -> str:
        if not self.finding:
            return "This run is none of the known failures of the standard."
        known = spec_findings()[self.finding]
        return f"{known.title}. This {known.nature} is on record: mcx explain {self.finding}"


class Report:
    def __init__(self, result: Result, model: Model, service: ServiceName) -> None:
        self.result, self.service = result, service
        self.proposal = model.proposal.name if model.proposal else None
        self.title = f"{result.configuration}{f', under {self.proposal}' if self.proposal else ''}"
        self.counterexamples = list(self._replays(model))

    def _replays(self, model: Model) -> Iterator[Counterexample]:
        bounds = self.result.configuration
        for claim_id, verdict in self.result.verdicts.items():
            for run in verdict.counterexamples:
                scenario = scenario_of(run, verdict.claim, bounds, model)
                finding = known_race(run, claim_id, model.procedures)
                trace = replay(scenario, bounds.applied_to(model), self.service).trace
                mark(trace, verdict.claim, run.way)
                yield Counterexample(claim_id, run.way, scenario, trace, finding)

    def _against(self, verdict: Verdict) -> list[Counterexample]:
        return [found for found in self.counterexamples if found.claim_id == verdict.claim.id]

    def _clause(self, verdict: Verdict) -> str:
        return clauses()[verdict.claim.clause].label(self.service)

    @property
    def holds(self) -> bool:
        """Whether the search is complete, and every property holds."""
        return all(verdict.holds for verdict in self.result.verdicts.values())

    @property
    def extent(self) -> str:
        result = self.result
        stop = f"; incomplete, stopped at the limit of {result.stopped_at}" if result.stopped_at else ""
        unreduced = "" if result.reduced else ", with no reduction, since the gateway's table is changed"
        return f"{result.states:,} states in {result.seconds:.1f} s{unreduced}{stop}"

    def brief(self) -> str:
        """The bounds, and a line for each failure."""
        return "\n".join([self._heading(), f"  {self.extent}: {self._tally}", *self._failures()])

    def _failures(self) -> Iterator[str]:
        for machine in self.result.unfired:
            yield f"  {click.style('unfired', fg='yellow')} {machine}: no property says anything of this machine"
        for verdict in self.result.verdicts.values():
            if verdict.holds is False:
                known = dict.fromkeys(filter(None, (c.finding for c in self._against(verdict))))
                races = "; ".join(f"{name}: {spec_findings()[name].nature}" for name in known)
                yield f"  {_word(verdict)} {verdict.claim.id}{f' ({races})' if races else ''}"

    @property
    def _tally(self) -> str:
        verdicts = self.result.verdicts.values()
        held, unknown = (sum(verdict.holds is said for verdict in verdicts) for said in (True, None))
        return f"{held} of {len(verdicts)} properties hold" + f", and {unknown} are undecided" * bool(unknown)

    def full(self) -> str:
        """Every property, a chart for each failure, and the sum of it."""
        lines = [self._heading(), self.extent, ""]
        for verdict in self.result.verdicts.values():
            claim = verdict.claim
            lines.append(
                f"  {_word(verdict, 10)} {claim.id:<16}  {claim.statement} [{self._clause(verdict)}]"
            )
        for found in self.counterexamples:
            lines += ["", text_chart(found.trace)]
            lines += [f"The replay differs: {surprise}" for surprise in found.trace.surprises]
            lines.append(found.diagnosis)
        return "\n".join([*lines, "", self._tally, *self._failures()])

    def _heading(self) -> str:
        return click.style(self.title, bold=True)

    def as_json(self) -> dict[str, Any]:
        result = self.result
        said = {
            "configuration": result.configuration,
            "proposal": self.proposal,
            "states": result.states,
            "seconds": round(result.seconds, 3),
            "complete": result.stopped_at is None,
            "unfired": result.unfired,
            "properties": [self._property_json(verdict) for verdict in result.verdicts.values()],
        }
        return msgspec.json.decode(msgspec.json.encode(said), type=dict[str, Any])

    def _property_json(self, verdict: Verdict) -> dict[str, Any]:
        against = self._against(verdict)
        return {
            "id": verdict.claim.id,
            "kind": verdict.claim.kind,
            "statement": verdict.claim.statement,
            "clause": self._clause(verdict),
            "holds": verdict.holds,
            "counterexample": trace_json(against[0].trace)["steps"] if against else [],
            "failures": [
                {"way": found.way, "finding": found.finding, "scenario": scenario_text(found.scenario)}
                for found in against
            ],
        }

    def sections(self) -> Iterator[Section]:
        verdicts = self.result.verdicts
        found_any = {verdict.holds for verdict in verdicts.values()}
        worst = next(holds for holds in (False, None, True) if holds in found_any)
        said = "; ".join(f"{claim_id} {WORDS[verdict.holds]}" for claim_id, verdict in verdicts.items())
        said += "".join(f"; nothing fired {machine}" for machine in self.result.unfired)
        yield Section(self.title, f"{self.extent}. {said}.", WORDS[worst], TONES[worst])
        for found in self.counterexamples:
            yield Section(
                found.scenario.title, f"{found.scenario.summary} {found.diagnosis}", trace=found.trace
            )


def check(
    model: Model,
    configuration: Configuration,
    limits: Limits | None = None,
    service: ServiceName = "mcptt",
    progress: Progress = lambda _: None,
) -> Report:
    """Searches one configuration, and replays each counterexample as SIP."""
    return Report(verify(model, configuration, limits, progress), model, service)


def _word(verdict: Verdict, width: int = 0) -> str:
    return click.style(WORDS[verdict.holds].ljust(width), fg=COLOURS[verdict.holds])
