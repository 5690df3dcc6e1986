"""The bounds of one search."""

from typing import Annotated, Literal, get_args

import msgspec
from msgspec import Meta, Struct
from msgspec.structs import replace

from mcx.catalog.services import Edition
from mcx.errors import InputError
from mcx.identity import identity
from mcx.judge.alternatives import with_alternatives
from mcx.model.records import Method
from mcx.model.stepping import LEGACY_ROLES, LegacyRole, Model

Network = Literal["ordered", "reordering", "lossy"]
NETWORKS: tuple[Network, ...] = get_args(Network)
MOST_MOVES = 20

#: The built-in lab's user who may migrate, and that user's systems.
USER = identity("sip:roamer@a.example")
PRIMARY = "a.example"
PARTNERS = ("b.example", "c.example")
#: Its other user, and that user's ID at the first partner.
INTRUDER, INTRUDER_AT_PARTNER = identity("sip:resident@a.example"), identity("sip:resident@b.example")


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
    #: No server sends a MESSAGE to a URI while its last one to that URI is open (RFC 3428 8).
    one_open_message: bool = False
    #: A second user shows a partner their own good token, with the first user's primary ID.
    intruder: bool = False
    #: The roles that run without the proposal.
    legacy: tuple[LegacyRole, ...] = ()
    #: Ids in machines/alternatives.toml, which the nodes take in place of the model's own choices.
    alternatives: tuple[str, ...] = ()
    #: Those to take in that are searched only on request.
    procedures: tuple[str, ...] = ()

    def applied_to(self, model: Model) -> Model:
        chosen = model
        if self.alternatives:
            chosen = with_alternatives(model, self.alternatives)
            chosen.base = with_alternatives(model.base, self.alternatives) if model.proposal else chosen
        return chosen.requesting(self.procedures).with_legacy(self.legacy)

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
            "one open MESSAGE" * self.one_open_message,
            "an intruder" * self.intruder,
            *(f"legacy {role}" for role in self.legacy),
            *self.alternatives,
            *(f"with {name}" for name in self.procedures),
        ]
        return ", ".join(filter(None, parts))


def configuration(**bounds: object) -> Configuration:
    """The bounds that a user has given, checked, and with the names in one order."""
    try:
        given = msgspec.convert({name.replace("_", "-"): v for name, v in bounds.items()}, Configuration)
    except msgspec.ValidationError as error:
        raise InputError(f"bounds: {error}".replace("$.", "")) from None
    legacy = tuple(role for role in LEGACY_ROLES if role in given.legacy)
    alternatives, procedures = (tuple(sorted(set(names))) for names in (given.alternatives, given.procedures))
    return replace(given, legacy=legacy, alternatives=alternatives, procedures=procedures)
