"""Released names, which proposals import. The guards and actions are in the folders of `mcx.procedures`."""

from mcx.model.context import *
from mcx.model.procedures import (
    answers,
    bindings,
    client,
    gateway,
    partner,
    peers,
    primary,
    protection,
    publication,
    subscription,
)
from mcx.model.traceability import rules_of
