"""`mcx.model_check`: tries every order of events within some bounds."""

from collections.abc import Iterable

from msgspec import Struct

from mcx.api.arguments import Location, each_of
from mcx.catalog.services import SERVICES, Edition, ServiceName
from mcx.errors import one_of
from mcx.lab.scenario import scenario_text
from mcx.messages.trace import Trace
from mcx.model.records import Method
from mcx.model.stepping import LegacyRole, load_model
from mcx.verify.configuration import Configuration, Network, configuration
from mcx.verify.report import check
from mcx.verify.search import Limits

_USUAL, _LIMITS = Configuration(), Limits()


class Failure(Struct, frozen=True):
    """One way in which a property fails, by the shortest run that shows it."""

    property: str
    way: str
    #: The id of the defect in the standard, if this failure is on record.
    finding: str | None
    trace: Trace
    #: The run as a scenario in TOML, which `mcx run` replays.
    scenario: str


class ModelChecked(Struct, frozen=True):
    states: int
    #: False if the search stopped at a limit.
    complete: bool
    #: Whether each property holds, by its id. It is None where an incomplete search found no failure.
    properties: dict[str, bool | None]
    failures: tuple[Failure, ...]
    #: The machines that nothing fired.
    unfired: tuple[str, ...] = ()

    @property
    def holds(self) -> bool:
        return all(self.properties.values())


def model_check(
    *,
    network: Network = _USUAL.network,
    moves: int = _USUAL.moves,
    clients: int = _USUAL.clients,
    by: Method = _USUAL.by,
    impatient: bool = False,
    changing_policy: bool = False,
    expiry: bool = False,
    one_open_message: bool = False,
    intruder: bool = False,
    legacy: Iterable[LegacyRole] = (),
    alternatives: Iterable[str] = (),
    procedures: Iterable[str] = (),
    service: ServiceName = "mcptt",
    edition: Edition = "cr",
    gateways: bool = True,
    machines: Location | None = None,
    proposal: Location | None = None,
    max_states: int = _LIMITS.states,
    max_memory: int = _LIMITS.megabytes,
) -> ModelChecked:
    """Check one configuration, as `mcx verify` does with the options of these names. `procedures` is --with."""
    listed = {
        "legacy": each_of(legacy),
        "alternatives": each_of(alternatives),
        "procedures": each_of(procedures),
    }
    given = locals() | listed
    bounds = configuration(**{name: given[name] for name in Configuration.__struct_fields__})
    one_of("service", service, SERVICES)
    report = check(load_model(machines, proposal), bounds, Limits(max_states, max_memory), service)
    return ModelChecked(
        states=report.result.states,
        complete=report.result.stopped_at is None,
        properties={name: verdict.holds for name, verdict in report.result.verdicts.items()},
        failures=tuple(
            Failure(found.claim_id, found.way, found.finding, found.trace, scenario_text(found.scenario))
            for found in report.counterexamples
        ),
        unfired=report.result.unfired,
    )
