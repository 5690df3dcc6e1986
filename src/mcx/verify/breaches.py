"""Marks the step of a chart at which a property stops holding."""

from copy import copy
from typing import Any

from mcx.catalog.services import Edition, ServiceName
from mcx.lab.deployment import Lab
from mcx.lab.runner import Outcome, run_scenario
from mcx.lab.scenario import Scenario
from mcx.messages.trace import Breach, Entry, Trace
from mcx.model.environment import Environment
from mcx.model.events import Event
from mcx.model.records import ClientRecord, Place, Record, server_of
from mcx.model.stepping import Model, Step
from mcx.registry import Registry
from mcx.verify.claims import Change, Exploration, Property
from mcx.verify.configuration import PARTNERS, PRIMARY, USER, Configuration
from mcx.verify.facts import Facts, expired_after, facts_of, wanted_after
from mcx.verify.parts import Local
from mcx.verify.properties import PROPERTIES, broken_by, shown_by

_CLAIMS = {claim.id: claim for claim in PROPERTIES}


def mark(trace: Trace, claim: Property, way: str, entry: Entry | None = None) -> None:
    """By default, on the last step that fired anything or, for a property at rest, that changed a state."""
    fired = [entry for entry in trace.entries if entry.transitions]
    changed = [entry for entry in fired if any(one.source != one.target for one in entry.transitions)]
    asked = claim.statement[0].lower() + claim.statement[1:]
    says = f"{claim.ways[way].capitalize()}." if way else f"It asks that {asked}"
    for marked in [entry] if entry else (fired if claim.in_step else changed)[-1:]:
        marked.breaks += (Breach(claim.id, says),)


def with_breaches(
    scenario: Scenario, lab: Lab, model: Model, service: ServiceName = "mcptt", edition: Edition = "cr"
) -> Outcome:
    """Runs a scenario, and marks each client that is cut off and each disagreement that is left at the end.

    The properties are about one user of the built-in lab, so any other scenario is only run.
    """
    changes: list[Change] = []
    watched = _watched(model.requesting(scenario.procedures).with_legacy(scenario.legacy), changes)
    outcome = run_scenario(scenario, lab, watched, service, edition)
    if {client.user for client in scenario.clients.values()} != {USER}:
        return outcome
    # A procedure that the scenario asks for brings its own properties, and the records that they read.
    asked = Registry(one for one in model.procedures if one.name in scenario.procedures)
    own = [one for one in asked.declared("properties", Property) if one.applies(Configuration(clients=2))]
    explorations = asked.declared("properties", Exploration)
    fired = (entry for entry in outcome.trace.entries for _ in entry.transitions)
    locals_: dict[str, Local] = {}
    for change in changes:
        entries = [next(fired, None) for _ in change.step.firings]
        for claim in (_CLAIMS["no-cut-off"], *own):
            if broken_by(change, [claim]):
                mark(outcome.trace, claim, "", entries[0])
        _follow(locals_, change)
        if any(change.after.user_id in one.records for one in explorations):
            locals_[change.after.user_id] = Local(change.after)
    simulator = outcome.simulator
    timers = model.proposal.timers if model.proposal else ()
    if not (
        simulator.in_flight or simulator.transactions or any(t.event in timers for *_, t in simulator.timers)
    ):
        world = {server_of(system): Facts() for system in (PRIMARY, *PARTNERS)}
        shown = {name for one in explorations for name in one.shows}
        world |= {name: facts_of(local, model, shown) for name, local in locals_.items()}
        if all({facts.served_by, facts.wanted} <= {None, PRIMARY, *PARTNERS} for facts in world.values()):
            for claim_id, way in dict.fromkeys((*shown_by(world), *shown_by(world, own))):
                if (claim := (_CLAIMS | {one.id: one for one in own})[claim_id]).kind == "at-rest":
                    mark(outcome.trace, claim, way)
    return outcome


def _watched(model: Model, changes: list[Change]) -> Model:
    def step(place: Place, record: Record, event: Event, env: Environment) -> Step:
        taken = model.step(place, record, event, env)
        changes.append(Change("", place, record, event, {}, taken, model, env))
        return taken

    watched: Any = copy(model)
    watched.step = step
    return watched  # type: ignore[no-any-return]


def _follow(locals_: dict[str, Local], change: Change) -> None:
    before, after, event = change.before, change.after, change.event
    if isinstance(before, ClientRecord):
        wanted = locals_.get(before.client_id, Local(before)).wanted
        locals_[before.client_id] = Local(after, wanted=wanted_after(wanted, before, event))
    elif change.place.role == "server" and after.user_id == change.env.id_in(USER, change.place.system):
        name = server_of(change.place.system)
        expired = locals_.get(name, Local(before)).expired
        locals_[name] = Local(after, expired=expired_after(expired, before, event, after))
