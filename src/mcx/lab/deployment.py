"""A lab: the systems, users and keys that the machines run among."""

import hashlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from itertools import combinations, permutations
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, get_args

from msgspec import Struct
from msgspec.structs import replace

from mcx.catalog.services import SERVICES, ServiceName
from mcx.errors import InputError
from mcx.identity import Identity, host_of, identity
from mcx.lab.tokens import TokenCommand, TokenFile
from mcx.model.records import Method, Role, gateway_of, server_of
from mcx.security.authority import Authority
from mcx.security.keyring import Keyring
from mcx.security.keys import Key, derive
from mcx.sip.digest import Algorithm, Credentials
from mcx.text import printable, suggestion
from mcx.wire.writing import Wrapping
from mcx.wire.xml.documents import UserProfile

if TYPE_CHECKING:
    # A check with no lab need not wait for the libraries that verify tokens.
    from mcx.security.tokens import Issuer
    from mcx.security.trust import TrustedIssuer

Transport = Literal["udp", "tcp", "tls"]
TRANSPORTS: tuple[Transport, ...] = get_args(Transport)
#: Stands for every client, and for the SIP core, at one end of a protected hop.
CLIENT = "client"
#: The two ends of a hop.
Ends = frozenset[str]


@dataclass(frozen=True)
class LabFile:
    """A file that the lab names, and that is read only when it is needed."""

    path: Path
    read: Callable[[], bytes] = field(compare=False, repr=False)

    def __str__(self) -> str:
        return printable(str(self.path))


class TlsSettings(Struct, frozen=True):
    """What a node shows over TLS, and how the others check it."""

    certificate: LabFile | None = None
    #: With None, the key is in the certificate's file.
    key: LabFile | None = None
    #: The name in its certificate, if that is neither the node's name nor its host.
    name: str | None = None
    #: Whether those who call it verify its certificate.
    verify: bool = True
    require_client_certificate: bool = False


class Endpoint(Struct, frozen=True):
    """Where a server or gateway is."""

    name: str
    role: Role
    system: str
    host: str
    port: int
    #: How other nodes send to it.
    transport: Transport = "udp"
    #: It is someone's own implementation, which `mcx serve` leaves to them.
    external: bool = False
    #: The one form of REGISTER that a server takes. With None, a tester tries them.
    wrapping: Wrapping | None = None
    tls: TlsSettings = TlsSettings()
    #: What every request to it has beside its own headers.
    headers: tuple[tuple[str, str], ...] = ()
    #: What its Digest challenges are answered with.
    credentials: tuple[Credentials, ...] = ()
    #: The algorithms with which a reference peer challenges clients for those credentials.
    challenge: tuple[Algorithm, ...] = ()


class System(Struct, frozen=True, kw_only=True):
    name: str
    server: Endpoint
    #: A lab without gateways need not give one.
    gateway: Endpoint | None
    #: None where the lab does not hold the system's signing key.
    issuer: "Issuer | None"
    trusted: tuple["TrustedIssuer", ...]
    #: Where its users' tokens come from, if the lab is not to sign them.
    tokens: TokenFile | TokenCommand | None = None
    #: The names by which a token's `aud` may mean this system. With none, `aud` is not read.
    audience: tuple[str, ...] = ()
    admits: frozenset[str]
    interconnects: frozenset[str]
    primary_wait: float
    retention: float
    identities: dict[ServiceName, Identity]
    limits: dict[ServiceName, int | None]


class User(Struct, frozen=True, kw_only=True):
    id: Identity
    #: The user's ID in each partner system.
    partner_ids: dict[str, Identity] = {}
    #: The public identities of the user's clients, in each system for which the lab gives any.
    public_ids: dict[str, tuple[Identity, ...]] = {}
    profiles: tuple[UserProfile, ...] = ()


class Supports(Struct, frozen=True, rename="kebab", forbid_unknown_fields=True):
    """What the implementation under test can do. Cases that need more are skipped."""

    services: tuple[ServiceName, ...] = SERVICES
    methods: tuple[Method, ...] = ("register", "publish")
    migration: bool = True
    #: It applies the lab's limit on simultaneous authorisations.
    limit: bool = True
    log_off: bool = True
    settings_only: bool = True
    several_devices: bool = True
    subscription: bool = True
    #: It serves a user whom the lab does not list. With None, a tester finds out.
    fresh_users: bool | None = None


class Implementation(Struct, frozen=True, forbid_unknown_fields=True):
    """How a test report names the product under test."""

    name: str = ""
    version: str = ""


class Lab(Struct, frozen=True, kw_only=True):
    systems: dict[str, System]
    users: dict[Identity, User]
    #: Every partner ID of every user.
    visitors: frozenset[Identity]
    #: The system of each ID whose host does not name it.
    id_systems: dict[Identity, str] = {}
    gateways: bool = True
    #: Derived keys that encrypt a hop, which then still takes what is clear.
    hop_keys: dict[Ends, Key] = {}
    authority: Authority | None = None
    #: The hops on which every request must be encrypted and signed.
    protected: frozenset[Ends] = frozenset()
    supports: Supports = Supports()
    implementation: Implementation = Implementation()
    #: The ids of the decisions and the clauses from which a tester is to count any difference as an error.
    require: tuple[str, ...] = ()
    #: By a fault's id, why it is not to fail a test.
    waivers: dict[str, str] = {}
    #: What each procedure's `Section` has read.
    sections: dict[str, Any] = {}
    #: The authorities of TLS certificates. With none, those of the operating system count.
    tls_authorities: tuple[LabFile, ...] = ()
    client_tls: TlsSettings = TlsSettings()

    @property
    def endpoints(self) -> dict[str, Endpoint]:
        nodes = (node for system in self.systems.values() for node in (system.server, system.gateway))
        return {node.name: node for node in nodes if node}

    def endpoint(self, name: str) -> Endpoint:
        if name not in (endpoints := self.endpoints):
            raise InputError(f"the lab has no node {printable(name)}{suggestion(name, endpoints)}")
        return endpoints[name]

    def tls_of(self, end: str) -> TlsSettings:
        return self.client_tls if end == CLIENT else self.endpoint(end).tls

    def with_node(self, name: str, **changes: Any) -> "Lab":
        """The same lab, with other values in the fields of one node's `Endpoint`."""
        node = self.endpoint(name)
        system = replace(self.systems[node.system], **{node.role: replace(node, **changes)})
        return replace(self, systems={**self.systems, node.system: system})

    def system_of(self, user_id: str) -> str:
        """It is "" for an ID that has no host and that the lab does not list."""
        return (self.id_systems and self.id_systems.get(identity(user_id))) or host_of(user_id) or ""

    def public_ids(self, user_id: str, system: str) -> tuple[Identity, ...]:
        """Those that the lab gives a user's clients in one system. The user is named by their primary ID."""
        user = self.users.get(identity(user_id))
        return user.public_ids.get(system, ()) if user else ()

    def token_for(self, user_id: str, service: ServiceName, now: float) -> str:
        """A good access token: from the system's own source if it has one, and else signed here."""
        if source := self.home_of(user_id).tokens:
            return source.token(identity(user_id), service)
        return self.issuer_of(user_id).issue(user_id, now, scope=[service])

    def home_of(self, user_id: str) -> System:
        system = self.systems.get(self.system_of(user_id))
        if not system:
            known = ", ".join(self.systems)
            raise InputError(f"{printable(user_id)} is not an ID in any system of the lab ({known})")
        return system

    def issuer_of(self, user_id: str) -> "Issuer":
        system = self.home_of(user_id)
        if not system.issuer:
            raise InputError(f"the lab has no signing-key for {system.name}, so it cannot make a token there")
        return system.issuer

    def end(self, node: str) -> str:
        """A server's or a gateway's own name, and `CLIENT` for any other."""
        system = node.partition(".")[2]
        return node if system in self.systems and node in (server_of(system), gateway_of(system)) else CLIENT

    @property
    def hops(self) -> frozenset[Ends]:
        """Each pair that may talk, with gateways or without."""
        pairs = [(CLIENT, system.server.name) for system in self.systems.values()]
        pairs += [
            (one.name, other.name)
            for one, other in combinations(self.endpoints.values(), 2)
            if one.role == other.role or one.system == other.system
        ]
        return frozenset(map(frozenset, pairs))

    def requires_protection(self, one: str, other: str) -> bool:
        return bool(self.protected) and frozenset((self.end(one), self.end(other))) in self.protected

    def key_between(self, one: str, other: str) -> Key | None:
        """The key that `[[hop]]` gives two nodes."""
        return self.hop_keys.get(frozenset((self.end(one), self.end(other)))) if self.hop_keys else None

    def keys_of(self, node: str) -> dict[str, bytes]:
        """Those of a node's `[[hop]]` entries, by KeyName."""
        return {key.name: key.secret for ends, key in self.hop_keys.items() if self.end(node) in ends}

    def spk(self, ends: Ends) -> tuple[bytes, bytes]:
        """The ID and the key that are provisioned between two servers. They follow from the authority's secret."""
        assert self.authority
        drawn = hashlib.blake2b(
            " ".join(sorted(ends)).encode(), key=self.authority.seed, person=b"SPK"
        ).digest()
        # The top four bits of an SPK's ID are 3.
        return bytes([0x30 | drawn[0] & 0x0F]) + drawn[1:4], drawn[4:20]

    def sending_identity(self, node: str, service: ServiceName) -> str:
        """What a server or a gateway calls itself, which goes into the keys that derive from an SPK."""
        system = self.systems[node.partition(".")[2]]
        return system.identities[service] if node == system.server.name else f"sip:{node}"

    def server_key(self, sender: str, receiver: str, service: ServiceName) -> Key:
        key_id, spk = self.spk(frozenset((sender, receiver)))
        return derive(spk, key_id, self.sending_identity(sender, service))

    def keyring(self, node: str | None = None) -> Keyring:
        """A new ring with the keys that a node holds, or with all of the lab's."""
        end = node and self.end(node)
        ring = Keyring(key for ends, key in self.hop_keys.items() if end is None or end in ends)
        if self.authority:
            for key in self._server_keys(
                self.hops if end is None else {one for one in self.protected if end in one}
            ):
                ring.add(key)
            owners = {
                uri: system.server.name
                for system in self.systems.values()
                for uri in system.identities.values()
            }
            owners |= dict.fromkeys([*self.users, *self.visitors], CLIENT)
            ring.add_authority(self.authority, [uri for uri in owners if end in (None, owners[uri])], owners)
        return ring

    def _server_keys(self, hops: Iterable[Ends]) -> Iterator[Key]:
        for ends in hops:
            for sender, receiver in permutations(ends) if CLIENT not in ends else ():
                yield from (self.server_key(sender, receiver, service) for service in SERVICES)
