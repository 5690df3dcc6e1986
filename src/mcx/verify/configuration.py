"""The bounds of one search."""

from typing import Annotated, Literal, get_args

from msgspec import Meta, Struct

from mcx.catalog.services import Edition
from mcx.model.records import Method

Network = Literal["ordered", "reordering", "lossy"]
NETWORKS: tuple[Network, ...] = get_args(Network)
MOST_MOVES = 20

#: The built-in lab's user who may migrate, and that user's systems.
USER = "sip:roamer@a.example"
PRIMARY = "a.example"
PARTNERS = ("b.example", "c.example")


class Configuration(Struct, frozen=True, kw_only=True, rename="kebab", forbid_unknown_fields=True):
    edition: Edition = "cr"
    network: Network = "ordered"
    #: How often the user asks to be served somewhere, on all their clients together.
    moves: Annotated[int, Meta(ge=1, le=MOST_MOVES)] = 3
    clients: Annotated[int, Meta(ge=1, le=2)] = 1
    #: How the first client authorises. The second does it the other way.
    by: Method = "publish"
    #: A client may move on before its answer, and a partner may stop waiting for a verdict that is on its way.
    impatient: bool = False
    #: The gateways' policy and the limit may change in the middle of a run.
    changing_policy: bool = False
    #: Registrations, publications and kept mappings may expire.
    expiry: bool = False
    gateways: bool = True

    @property
    def methods(self) -> dict[str, Method]:
        """How each client authorises, by its name."""
        other: Method = "register" if self.by == "publish" else "publish"
        return {"phone": self.by, "tablet": other} if self.clients == 2 else {"phone": self.by}

    def __str__(self) -> str:
        manner = "impatient" if self.impatient else "patient"
        methods = " and ".join(method.upper() for method in self.methods.values())
        parts = [
            f"{self.edition} edition",
            f"{self.network} network",
            f"{self.clients} {manner} client{'s' * (self.clients > 1)} by {methods}",
            f"{self.moves} move{'s' * (self.moves > 1)}",
            "changing policy" * self.changing_policy,
            "expiry" * self.expiry,
            "no gateways" * (not self.gateways),
        ]
        return ", ".join(filter(None, parts))
