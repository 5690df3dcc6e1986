"""What the properties of a state at rest read in each node."""

from collections.abc import Container, Mapping
from typing import NamedTuple

from mcx.identity import Identity
from mcx.model.events import Answered, Command, Event, Timer
from mcx.model.fields import EVERY_CLIENT
from mcx.model.records import ClientRecord, Extra, Record, ServerRecord
from mcx.model.stepping import Model
from mcx.verify.configuration import PRIMARY
from mcx.verify.parts import Local


class Facts(NamedTuple):
    client_id: str | None = None
    #: The system that a client believes serves it, and the one that its user last asked for.
    served_by: str | None = None
    wanted: str | None = None
    #: The clients that a server has bound, and those whose binding has run out.
    bound: frozenset[str] = frozenset()
    expired: frozenset[str] = frozenset()
    #: The (client, partner system) pairs that a primary has on record, or that a partner holds.
    migrations: frozenset[tuple[str, str]] = frozenset()
    visitor_has_left: bool = False
    is_waiting: bool = False
    owes_answer: bool = False
    #: What the procedures show of the record. `Field.of` reads it.
    extra: Extra = ()

    def whereabouts(self, client_id: str) -> str:
        """The system where a primary takes the client to be."""
        systems = dict(self.migrations)
        return systems.get(client_id, systems.get(EVERY_CLIENT, PRIMARY))

    def clients_at(self, system: str) -> set[str]:
        return {client_id for client_id, at in self.migrations if at == system}


World = Mapping[str, Facts]


def facts_of(local: Local, model: Model, shown: Container[str] = ()) -> Facts:
    """`shown` names what to keep of `record.extra`. The less there is, the fewer worlds there are to judge."""
    record = local.record
    is_holding = isinstance(record, ServerRecord) and record.pending is not None
    return Facts(
        client_id=record.client_id if isinstance(record, ClientRecord) else None,
        served_by=served_by(record, model),
        wanted=local.wanted,
        bound=bound_clients(record),
        expired=frozenset(local.expired),
        migrations=migrations(record, model),
        visitor_has_left="left" in model.tags(record, "partner-server"),
        is_waiting=is_holding or any("waiting" in model.tags(record, machine) for machine in model.tables),
        owes_answer=bool(local.held),
        extra=tuple(pair for pair in record.extra if pair[0] in shown),
    )


def served_by(record: Record, model: Model) -> str | None:
    is_served = "served" in model.tags(record, "client")
    return record.system if is_served and isinstance(record, ClientRecord) else None


def bound_clients(record: Record) -> frozenset[Identity]:
    bindings = record.bindings if isinstance(record, ServerRecord) else ()
    return frozenset(binding.device.client_id for binding in bindings)


def migrations(record: Record, model: Model) -> frozenset[tuple[str, str]]:
    if not isinstance(record, ServerRecord):
        return frozenset()
    if model.is_initial(record, "primary-server") and "granted" not in model.tags(record, "partner-server"):
        return frozenset()
    if model.proposal and model.proposal.migrations:
        return frozenset(model.proposal.migrations(record).items())
    return frozenset({(EVERY_CLIENT, record.mapping.partner_system if record.mapping else "nowhere")})


def wanted_after(wanted: str | None, before: ClientRecord, event: Event) -> str | None:
    """Where the user last asked to be served. A log-off ends that, and so does a request that fails."""
    if isinstance(event, Command):
        return {"authorise": PRIMARY, "migrate": event.system, "log-off": None}.get(event.event, wanted)
    if isinstance(event, Answered) and event.send.ref == before.awaited and event.event != "accepted":
        return None
    return wanted


def expired_after(expired: tuple[str, ...], before: Record, event: Event, after: Record) -> tuple[str, ...]:
    ran_out = bound_clients(before) if isinstance(event, Timer) else frozenset()
    return tuple(sorted(ran_out.union(expired) - bound_clients(after)))
