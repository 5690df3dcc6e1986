"""`mcx.machine`: one table as a stock `transitions.Machine`, which takes SIP."""

from itertools import count
from typing import Any

from transitions import EventData, Machine

from mcx.api.arguments import Content, Location, content_of, lab_at
from mcx.catalog.services import EDITIONS, SERVICES, Edition, ServiceName
from mcx.errors import InputError, one_of
from mcx.identity import identity
from mcx.lab.injection import usual_sender
from mcx.lab.node import Node
from mcx.lab.simulator import Simulator
from mcx.messages.base import Answer, Message, Request
from mcx.model.addressing import NOBODY, blank_record, named_user
from mcx.model.context import Context
from mcx.model.events import Answered, Command, Event, Received, Send, Signal, Timer
from mcx.model.machines import build_machine
from mcx.model.records import gateway_of, server_of
from mcx.model.stepping import load_model
from mcx.model.tables import Table


def machine(
    name: str,
    edition: Edition = "cr",
    *,
    system: str | None = None,
    user: str | None = None,
    service: ServiceName = "mcptt",
    lab: Location | None = None,
    machines: Location | None = None,
    proposal: Location | None = None,
    kind: type[Machine] = Machine,
    **options: Any,
) -> Machine:
    """A role's machine, for one user. It is its own model, and after each event has `record` and `outputs`.

    It runs in the lab's first system or, as a partner, in its second. A client is the lab's first user's, and any
    other role takes its user from the first request. `kind` is a class of the library's, which is given the `options`.
    """
    model, deployment = load_model(machines, proposal), lab_at(lab)
    table = model.tables[one_of("machine", name, model.tables)]
    simulator = Simulator(
        deployment, model, one_of("service", service, SERVICES), one_of("edition", edition, EDITIONS)
    )
    if table.role == "client":
        node = simulator.add_client("phone", identity(user or next(iter(deployment.users))))
    else:
        systems = list(deployment.systems)
        system = one_of("system", system or systems[name == "partner-server" and len(systems) > 1], systems)
        node = simulator.nodes[
            deployment.endpoint((server_of if table.role == "server" else gateway_of)(system)).name
        ]
    driver = _Driver(table, simulator, node, user)
    callbacks: dict[str, Any] = {"prepare_event": driver.prepare, "after_state_change": driver.conclude}
    built = build_machine(kind, table, edition, model.guards, model.actions, **callbacks, **options)
    vars(built).update(record=driver.first_record, outputs=[])
    return built


class _Driver:
    """Turns a trigger's arguments into the context that guards and actions read, and keeps what they leave."""

    def __init__(self, table: Table, simulator: Simulator, node: Node, user: str | None) -> None:
        self._table, self._simulator, self._node = table, simulator, node
        self.first_record = next(
            iter(node.records.values()), blank_record(node.role, identity(user or NOBODY))
        )
        self._unanswered: list[Send] = []
        self._transactions = map(str, count(1))

    def prepare(self, data: EventData) -> None:
        own: Any = data.model
        service = self._simulator.service
        event = self._event(data.event.name, *data.args, **data.kwargs)
        record, env = own.record, self._node.environment(service)
        if isinstance(event, Received) and (user := named_user(self._node.role, event.message, env)):
            if record.user_id not in (NOBODY, user):
                raise InputError(f"this machine is for {record.user_id}, and the request is about {user}")
            record = record if record.user_id else blank_record(self._node.role, user)
        # The library lets its user set the state.
        record = self._table.put(record, own.state)
        own.context = Context(
            self._table.name, self._node.places[service], record, event, env, self._simulator.model.tables
        )

    def conclude(self, data: EventData) -> None:
        own: Any = data.model
        own.record, own.outputs = own.context.record, [output for _, output in own.context.effects]
        if isinstance(own.context.cause, Answered):
            del self._unanswered[0]
        self._unanswered += [output for output in own.outputs if isinstance(output, Send)]

    def _event(self, name: str, message: Content | None = None, **fields: Any) -> Event:
        kind = self._simulator.model.vocabulary.causes[name]
        if kind in (Timer, Command, Signal):
            own: Event = kind(name, **fields)
            return own
        if kind is Answered and not self._unanswered:
            raise InputError(f"{name} ends a request of this machine's, and none is open")
        if name == "no-answer":
            return Answered(self._unanswered[0])
        if message is None:
            raise InputError(f"give {name} the SIP message that fires it")
        reading = self._node.read(content_of(message), self._simulator.service)
        read: list[Message] = [
            one for service, one in reading.messages if service in (None, self._simulator.service)
        ]
        match next((one for one in read if one.event == name), None):
            case Answer() as answer:
                return Answered(self._unanswered[0], answer)
            case Request() as request:
                sender = fields.get("sender") or usual_sender(self._simulator, self._node.name, reading)
                return Received(request, sender, next(self._transactions))
        errors = [finding.message for finding in reading.findings if finding.severity == "error"]
        fired = " and ".join(one.event for one in read) or f"no event of {self._simulator.service}"
        raise InputError(": ".join([f"this message fires {fired}, and not {name}", *errors[:1]]))
