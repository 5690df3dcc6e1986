"""Leaves out the orders of events that no property can tell apart.

A MESSAGE between two systems makes three hops, and its answer three more. Most states of the full system differ only
in how far such traffic has come. These rules remove them, and each leaves every run a real one:

1. A gateway keeps nothing of one request that bears on another. So its state travels with the request that it
   relays, and comes back with the answer.
2. An answer that the first sender will ignore, whatever state it is in by then, is delivered before anything else
   happens. By rule 1 it changes nothing at the gateways on its way either.
3. Where links keep no order, a gateway takes each message before anything else happens. Any delay that the message
   could have had at the gateway, it can have on its last hop instead.
4. Where links keep order, a message waits only between the two gateways, and makes its first and last hops before
   anything else happens. Each pair of systems has that link to itself, so every order of arrival is still there. A
   refusal may be a gateway's own, so it can wait on its last hop too. The rule is not used if policy may change,
   since it then matters when a gateway takes a message.
5. Of several nodes that have such a message to take, the first goes first. Their steps do not bear on each other.
6. If a procedure says that it does not matter, a patient client's request and its answer are delivered at once. The
   client could as well have given its command later.

So clients and servers go through the same steps as in the full system, and come to rest in the same states. A run
that never ends might starve other moves under rules 2 to 6, but that run is itself reported, as a livelock.

Rule 2 is read from the tables in hand. Rule 1 is true of the built-in gateway, whose guards ask about other requests
only to choose between rows that send the same; with a gateway that relays otherwise, nothing is reduced. The tests
compare the reduced search with the full one.
"""

from collections.abc import Sequence

from mcx.catalog.services import Edition
from mcx.messages.base import REQUESTS, Crossing
from mcx.model.events import Send
from mcx.model.stepping import Model, builtin_model
from mcx.model.tables import Table
from mcx.verify.claims import Exploration
from mcx.verify.configuration import Configuration
from mcx.verify.parts import Answering, Asking, Flight, goes_in_turn

_OUTCOMES = ("accepted", "refused", "no-answer")
# This guard compares `Send.ref` with a transaction handle, so it never holds for a request that has no `ref`.
_NEEDS_A_REF = ("register-depends-on-it", True)


class Reduction:
    def __init__(
        self,
        model: Model,
        configuration: Configuration,
        wanted: bool = True,
        explorations: Sequence[Exploration] = (),
    ) -> None:
        self._explorations = explorations
        self._has_near_clients = (
            any(one.has_near_clients for one in explorations) and not configuration.impatient
        )
        self._model, self._configuration = model, configuration
        own, builtin = (
            _behaviour(m.tables["gateway"], configuration.edition) for m in (model, builtin_model())
        )
        self.applies = wanted and (own == builtin or not configuration.gateways)

    def is_prompt(self, flight: Flight) -> bool:
        """Whether the message is delivered before anything else happens."""
        if not self.applies or self.is_ignored(flight):
            return self.applies
        if self._has_near_clients and any(
            node.startswith("client.") for node in (flight.sender, flight.receiver)
        ):
            return True
        from_gateway, to_gateway = (node.startswith("gateway.") for node in (flight.sender, flight.receiver))
        if self._configuration.network != "ordered":
            return to_gateway
        if self._configuration.changing_policy or from_gateway == to_gateway:
            return False
        return to_gateway or isinstance(flight, Asking) or bool(flight.answer and flight.answer.accepted)

    def is_ignored(self, flight: Flight) -> bool:
        """Whether this is an answer that can change nothing, and so need not be lost either."""
        if not (self.applies and isinstance(flight, Answering)):
            return False
        lossy = self._configuration.network == "lossy"
        outcomes = (flight.answer.event,) if flight.answer and not lossy else _OUTCOMES
        return not self.reacts_to(flight.request.origin.send, *outcomes)

    def reacts_to(self, send: Send, *outcomes: str) -> bool:
        """Whether the sender of a request may do anything when it ends in one of these ways."""
        if goes_in_turn(send, self._configuration.one_open_message):
            return True
        is_legacy = send.machine.removesuffix("-server") in self._model.legacy
        table = (self._model.base if is_legacy else self._model).tables[send.machine]
        known = [one.guards_on_answer(send) for one in self._explorations]
        never = {(guard, not value) for values in known for guard, value in values.items()}
        never |= {_NEEDS_A_REF} if send.ref is None else set()
        return any(
            (row.do or row.to) and never.isdisjoint(row.conditions)
            for row in table.rows_in(self._configuration.edition)
            if not set(outcomes).isdisjoint(row.events)
        )


def _behaviour(table: Table, edition: Edition) -> set[object]:
    """On the events that a search brings to a gateway, and whatever the states are called."""
    place = {state: number for number, state in enumerate(table.states)}
    return {
        (tuple(map(place.get, table.sources(row))), event, row.when, row.do, place.get(row.to or ""))
        for row in table.rows_in(edition)
        for event in row.events
        if event in _OUTCOMES or issubclass(REQUESTS.get(event, object), Crossing)
    }
