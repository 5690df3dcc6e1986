"""The guards and actions that the tables name, one file a procedure."""

from mcx.model.context import ACTIONS, GUARDS
from mcx.model.procedures import answers, bindings, client, gateway, partner, peers, primary, publication

__all__ = [
    "ACTIONS",
    "GUARDS",
    "answers",
    "bindings",
    "client",
    "gateway",
    "partner",
    "peers",
    "primary",
    "publication",
]
