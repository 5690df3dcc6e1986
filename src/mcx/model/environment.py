"""The questions that a machine asks because no message answers them."""

from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

from mcx.identity import Identity
from mcx.messages.base import Value

T = TypeVar("T")


class Profile(Value, frozen=True):
    """What service authorisation reads in a user profile."""

    index: int
    preselected: bool = False
    groups: tuple[str, ...] = ()
    max_affiliations: int | None = None


class Environment(Protocol):
    """One node's view of the world, for one service. A lab answers from its keys and documents."""

    def token_user(self, token: str) -> Identity | None:
        """The ID that a token claims, whether or not the token is good."""

    def token_is_good(self, token: str) -> bool: ...

    def limit(self, user_id: Identity, profile_index: int | None) -> int | None:
        """How many clients the user may have authorised at once."""

    def counts_bound_client(self) -> bool:
        """Whether a client that is already bound counts against the limit. The text can be read both ways."""

    def profiles(self, user_id: Identity) -> tuple[Profile, ...]: ...

    def is_visitor(self, user_id: Identity) -> bool:
        """Whether this system gave the ID to another system's user."""

    def may_migrate(self, user_id: Identity, system: str, profile_index: int) -> bool: ...

    def ids_belong_together(self, primary_id: Identity, partner_id: Identity) -> bool:
        """Whether the two IDs are one user's."""

    def admits(self, system: str) -> bool:
        """Whether this server takes visitors from that system."""

    def interconnects(self, system: str) -> bool:
        """Whether this gateway passes requests to and from that system."""

    def system_of(self, user_id: Identity) -> str: ...

    def service_identity(self, system: str) -> str:
        """The public service identity of that system's server."""

    def primary_wait(self) -> float:
        """How many seconds a partner waits for the primary's verdict."""

    def retention(self) -> float:
        """How many seconds a partner keeps a mapping after deauthorisation."""

    def now(self) -> float:
        """Seconds since 1970. For a search, time stands still."""

    def new_entity_tag(self, in_use: tuple[str, ...]) -> str: ...

    def new_name(self) -> str:
        """A word that this node has not used in an earlier step, such as for a Call-ID."""

    def registered_ue(self, public_id: Identity) -> str | None:
        """The UE in the last `NoteUe` for this public identity."""

    def id_in(self, user_id: Identity, system: str) -> Identity:
        """For a client: its user's ID in that system."""

    def public_id_in(self, public_id: Identity, system: str) -> Identity:
        """For a client: the public identity that it has in that system, given the one that it has at home."""

    def token_for(self, user_id: Identity) -> str:
        """For a client: an access token from the identity server of the ID's system."""


@dataclass(frozen=True)
class Query(Generic[T]):
    """A question that one procedure adds. An environment that has no method of that name gives the `usual` answer."""

    name: str
    usual: T

    @property
    def method(self) -> str:
        return self.name.replace("-", "_")

    def ask(self, env: Environment, *about: object) -> T:
        answer: T = getattr(env, self.method, lambda *_: self.usual)(*about)
        return answer
