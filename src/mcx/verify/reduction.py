"""Leaves out the orders of events that no property can tell apart.

A MESSAGE between two systems makes three hops, and its answer three more. Most states of the full system differ only
in how far such traffic has come. Three rules remove them, and each leaves every run a real one:

1. A gateway keeps nothing of one request that bears on another. So its state travels with the request that it
   relays, and comes back with the answer.
2. An answer that the first sender will ignore, whatever state it is in by then, is delivered before anything else
   happens. By rule 1 it changes nothing at the gateways on its way either.
3. Where links keep no order, a gateway takes each message before anything else happens. Any delay that the message
   could have had at the gateway, it can have on its last hop instead.

So clients and servers go through the same steps as in the full system, and come to rest in the same states. A run
that never ends might starve other moves under rules 2 and 3, but that run is itself reported, as a livelock.

Rule 2 is read from the tables in hand. Rule 1 is true of the built-in gateway, whose guards ask about other requests
only to choose between rows that send the same; with any other gateway table nothing is reduced. The tests compare
the reduced search with the full one.
"""

from mcx.catalog.services import Edition
from mcx.model.stepping import Model, builtin_model
from mcx.model.tables import Table
from mcx.verify.configuration import Configuration
from mcx.verify.parts import Answering, Flight

_OUTCOMES = ("accepted", "refused", "no-answer")
# This guard compares `Send.ref` with a transaction handle, so it never holds for a request that has no `ref`.
_NEEDS_A_REF = ("register-depends-on-it", True)


class Reduction:
    def __init__(self, model: Model, configuration: Configuration, wanted: bool = True) -> None:
        self._tables, self._configuration = model.tables, configuration
        own, builtin = (
            _behaviour(m.tables["gateway"], configuration.edition) for m in (model, builtin_model())
        )
        self.applies = wanted and (own == builtin or not configuration.gateways)

    def is_prompt(self, flight: Flight) -> bool:
        """Whether the message is delivered before anything else happens."""
        unordered = self._configuration.network != "ordered"
        return self.is_ignored(flight) or (
            self.applies and unordered and flight.receiver.startswith("gateway.")
        )

    def is_ignored(self, flight: Flight) -> bool:
        """Whether this is an answer that can change nothing, and so need not be lost either."""
        if not (self.applies and isinstance(flight, Answering)):
            return False
        send, lossy = flight.request.origin.send, self._configuration.network == "lossy"
        outcomes = {flight.answer.event} if flight.answer and not lossy else set(_OUTCOMES)
        return not any(
            (row.do or row.to) and (send.ref is not None or _NEEDS_A_REF not in row.conditions)
            for row in self._tables[send.machine].rows_in(self._configuration.edition)
            if outcomes.intersection(row.events)
        )


def _behaviour(table: Table, edition: Edition) -> set[object]:
    return {(table.sources(row), row.events, row.when, row.do, row.to) for row in table.rows_in(edition)}
