"""The runs from which a draft takes its charts and examples."""

from collections.abc import Iterator
from contextlib import suppress

from msgspec.structs import replace

from mcx.catalog.services import Edition, ServiceName
from mcx.errors import InputError
from mcx.lab.loading import load_lab
from mcx.lab.scenario import FORMAT, Authorise, Client, Scenario, builtin_scenarios, load_scenario, step_for
from mcx.messages.trace import Entry, Trace
from mcx.model.events import Command
from mcx.model.stepping import Model
from mcx.render.findings import masked_entry
from mcx.verify.breaches import with_breaches
from mcx.verify.claims import Exploration
from mcx.verify.configuration import USER


def built_in(scenario: str) -> Scenario:
    return load_scenario(builtin_scenarios()[scenario])


def played(scenario: Scenario, model: Model, service: ServiceName, edition: Edition) -> Trace:
    """With gateways only if the scenario asks for them, and with tokens masked."""
    trace = with_breaches(scenario, replace(load_lab(None), gateways=False), model, service, edition).trace
    return replace(trace, entries=list(map(masked_entry, trace.entries)))


def requests_sent(model: Model, service: ServiceName, edition: Edition) -> Iterator[Entry]:
    """Under the proposal: after each command that it adds, and in each built-in scenario."""
    for scenario in (*_with_new_commands(model), *map(built_in, builtin_scenarios())):
        # A proposal may rightly take away a message or a timer that a scenario's steps count on.
        with suppress(InputError):
            entries = played(scenario, model, service, edition).entries
            yield from (entry for entry in entries if entry.sip and not entry.is_answer)


def _with_new_commands(model: Model) -> Iterator[Scenario]:
    explorations = model.procedures.declared("properties", Exploration)
    with_arguments = {command.event: command for one in explorations for command in one.commands}
    for name in model.vocabulary.commands:
        if name not in model.base.vocabulary.commands:
            steps = Authorise(client="phone"), step_for(with_arguments.get(name, Command(name)), "phone")
            yield Scenario(format=FORMAT, title=name, clients={"phone": Client(user=USER)}, steps=steps)
