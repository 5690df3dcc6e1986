"""Reads a lab: `lab.toml` and the documents and keys that it names."""

import re
from collections.abc import Callable, Collection, Iterable
from functools import cache, partial
from pathlib import Path
from types import GenericAlias
from typing import Annotated, Any, TypeVar, cast

from msgspec import Meta, Struct, defstruct, field
from msgspec.structs import replace

from mcx.catalog.clauses import clauses
from mcx.catalog.findings import spec_findings
from mcx.catalog.services import SERVICES, ServiceName
from mcx.errors import InputError
from mcx.files import Document, KeyPath, check_format, choices, decode_text, read_bytes
from mcx.identity import Identity, host_of, identity
from mcx.lab.deployment import (
    CLIENT,
    Endpoint,
    Ends,
    Implementation,
    Lab,
    LabFile,
    Supports,
    System,
    TlsSettings,
    Transport,
    User,
)
from mcx.lab.sections import features, sections
from mcx.lab.template import lab_files, tls_files
from mcx.lab.tokens import TokenCommand, TokenFile
from mcx.model.records import Role, gateway_of, server_of
from mcx.platforms import split_command
from mcx.security.authority import SEED_BYTES, Authority
from mcx.security.keys import KEY_BYTES, Key
from mcx.security.tokens import Issuer
from mcx.security.trust import TrustedIssuer
from mcx.sip.digest import ALGORITHMS, Algorithm, Credentials
from mcx.sip.headers import full_name
from mcx.text import printable
from mcx.wire.registration import address_of_record
from mcx.wire.writing import Wrapping
from mcx.wire.xml.documents import parse_configuration, parse_profile

FORMAT = 1
T = TypeVar("T")

_ADDRESS = re.compile(r"(?:\[([0-9A-Fa-f:.]+)\]|([A-Za-z0-9.-]+)):([0-9]{1,5})")
_DOMAIN = re.compile(r"[a-z0-9]([a-z0-9.-]*[a-z0-9])?")
_URI = re.compile(r"[A-Za-z][A-Za-z0-9+.-]*:[^\s<>\"\x00-\x1f\x7f]+")

#: The headers that tell one transaction from another, or describe its body.
_OWN_HEADERS = ("via", "call-id", "cseq", "content-length", "content-type")


class _Section(Struct, rename="kebab", forbid_unknown_fields=True):
    pass


class _NodeTls(_Section):
    certificate: str | None = None
    key: str | None = None
    name: str | None = None
    verify: bool | None = None
    require_client_certificate: bool | None = None


class _Tls(_NodeTls):
    authorities: str | tuple[str, ...] = ()


class _Credentials(_Section):
    password: str
    username: str = "{user}"
    realm: str | None = None
    identity: str | None = None


class _Node(_Section):
    address: str
    transport: Transport = "udp"
    external: bool = False
    tls: _NodeTls | None = None
    headers: dict[str, str | tuple[str, ...]] = {}
    credentials: _Credentials | tuple[_Credentials, ...] = ()


class _Server(_Node):
    wrapping: Wrapping | None = None
    challenge: bool | tuple[Algorithm, ...] = False


class _Tokens(_Section):
    file: str | None = None
    command: str | list[str] | None = None


class _Trust(_Section):
    issuer: str
    jwks: str


class _System(_Section):
    server: _Server
    gateway: _Node | None = None
    issuer: str | None = None
    signing_key: str | None = None
    trusts: tuple[_Trust, ...] = ()
    tokens: _Tokens | None = None
    audience: str | tuple[str, ...] = ()
    admits: tuple[str, ...] | None = None
    interconnects: tuple[str, ...] | None = None
    primary_wait: Annotated[float, Meta(gt=0, le=86_400)] = 16
    retention: Annotated[float, Meta(ge=0, le=2**32)] = 0
    identities: dict[ServiceName, str] = {}
    configurations: tuple[str, ...] = ()
    ids: tuple[str, ...] = ()


class _User(_Section):
    partner_ids: tuple[str, ...] = ()
    public_ids: tuple[str, ...] | dict[str, tuple[str, ...]] = ()
    profiles: tuple[str, ...] = ()


class _Hop(_Section):
    between: tuple[str, str]
    key_name: str
    key: str


class _Authority(_Section):
    uri: str
    secret: str


class _File(_Section):
    format: int
    systems: dict[str, _System]
    users: dict[str, _User] = {}
    gateways: bool = True
    hop: tuple[_Hop, ...] = ()
    key_authority: _Authority | None = None
    protect: bool | tuple[tuple[str, str], ...] = False
    supports: Supports = Supports()
    implementation: Implementation = Implementation()
    require: tuple[str, ...] = ()
    waivers: dict[str, str] = {}
    tls: _Tls = field(default_factory=_Tls)


@cache
def _with_sections() -> type[_File]:
    added: list[Any] = [
        (one.name, GenericAlias(dict, (str, one.shape)), field(default_factory=dict)) for one in sections()
    ]
    keys = [(name.replace("-", "_"), bool, False) for name in features()]
    supports = defstruct("Supports", keys, bases=(Supports,), frozen=True)
    added.append(("supports", supports, supports()))
    return cast("type[_File]", defstruct("_File", added, bases=(_File,)))


def parse_address(text: str) -> tuple[str, int]:
    found = _ADDRESS.fullmatch(text)
    if not found or int(found[3]) > 65_535:
        raise InputError(f"{printable(text)!r} is not HOST:PORT, such as 127.0.0.1:5070 or [::1]:5070")
    return found[1] or found[2], int(found[3])


def load_lab(path: Path | None = None, gateways: bool = True) -> Lab:
    """The lab in a folder or in its `lab.toml`, or the built-in one. With `gateways` false it uses none."""
    if path is None:
        lab = _builtin_lab()
    else:
        file = path if path.is_file() or path.name == "lab.toml" else path / "lab.toml"
        document = Document(decode_text(read_bytes(file), file), file)
        lab = _Reader(document, file.parent, lambda name: read_bytes(file.parent / name), gateways).lab()
    return lab if gateways else replace(lab, gateways=False)


@cache
def _builtin_lab() -> Lab:
    files, certificates = lab_files(), cache(tls_files)
    document = Document(files["lab.toml"].decode(), "the built-in lab")
    return _Reader(document, Path(), lambda name: files.get(name) or certificates()[name]).lab()


def _several(value: T | tuple[T, ...]) -> tuple[T, ...]:
    return value if isinstance(value, tuple) else (value,)


class _Reader:
    """Each `key` below is the way to a value in lab.toml, by which a fault finds its line."""

    def __init__(
        self, document: Document, directory: Path, read: Callable[[str], bytes], gateways: bool = True
    ) -> None:
        self.directory, self.read, self._fault = directory, read, document.fault
        self.file = document.shaped(_with_sections())
        check_format(document.name, self.file.format, FORMAT)
        self.gateways = gateways and self.file.gateways
        self.id_systems = {
            self._id(("systems", name, "ids", n), user_id): name
            for name, section in self.file.systems.items()
            for n, user_id in enumerate(section.ids)
        }
        self._seen: set[tuple[str, str]] = set()

    def lab(self) -> Lab:
        systems = {name: self._system(name, section) for name, section in self.file.systems.items()}
        users = [self._user(user_id, section) for user_id, section in self.file.users.items()]
        lab = Lab(
            systems=systems,
            users={user.id: user for user in users},
            visitors=frozenset(user_id for user in users for user_id in user.partner_ids.values()),
            id_systems=self.id_systems,
            gateways=self.file.gateways,
            supports=self.file.supports,
            implementation=self.file.implementation,
            require=tuple(self._required(n, name) for n, name in enumerate(self.file.require)),
            waivers={name: self._reason(name, reason) for name, reason in self.file.waivers.items()},
            tls_authorities=tuple(map(self._file, _several(self.file.tls.authorities))),
            client_tls=self._tls(CLIENT, _NodeTls()),
        )
        read = {one.name: one.read(getattr(self.file, one.name), lab, self._fault) for one in sections()}
        lab = replace(lab, sections=read)
        hop_keys = dict(self._hop(n, hop, lab) for n, hop in enumerate(self.file.hop))
        return replace(lab, hop_keys=hop_keys, authority=self._authority(), protected=self._protected(lab))

    def _at(self, key: KeyPath, make: Callable[[], T], file: str = "") -> T:
        try:
            return make()
        except InputError as error:
            raise self._fault(key, f"{printable(file)}: {error}" if file else error) from None

    def _once(self, key: KeyPath, value: str, problem: str) -> None:
        if (value, problem) in self._seen:
            raise self._fault(key, f"{printable(value)} {problem}")
        self._seen.add((value, problem))

    def _known(self, key: KeyPath, kind: str, name: str, known: Collection[str]) -> str:
        if name not in known:
            raise self._fault(key, f"the lab has no {kind} {printable(name)!r}{choices(name, known)}")
        return name

    def _id(self, key: KeyPath, uri: str) -> Identity:
        if not _URI.fullmatch(uri):
            raise self._fault(key, f"{printable(uri)!r} is not a URI, such as sip:name@a.example")
        return identity(uri)

    def _parsed(self, key: KeyPath, file: str, parse: Callable[[bytes], T]) -> T:
        return self._at(key, partial(parse, self._at(key, partial(self.read, file))), file)

    def _documents(self, key: KeyPath, files: Iterable[str], parse: Callable[[bytes, str], T]) -> list[T]:
        return [
            self._at((*key, n), partial(parse, self._at((*key, n), partial(self.read, file)), file))
            for n, file in enumerate(files)
        ]

    def _endpoint(self, name: str, role: Role, system: str, node: _Node) -> Endpoint:
        key = ("systems", system, role)
        host, port = self._at((*key, "address"), lambda: parse_address(node.address))
        if port:
            self._once((*key, "address"), f"{host}:{port}", "is the address of two nodes")
        endpoint = Endpoint(
            name,
            role,
            system,
            host,
            port,
            node.transport,
            node.external,
            tls=self._tls(name, node.tls or _NodeTls()),
            headers=tuple(
                self._header((*key, "headers", header), header, value)
                for header, values in node.headers.items()
                for value in _several(values)
            ),
            credentials=tuple(
                self._credentials((*key, "credentials"), one) for one in _several(node.credentials)
            ),
        )
        if not isinstance(node, _Server):
            return endpoint
        if node.challenge and not node.credentials:
            raise self._fault(
                (*key, "challenge"), 'this needs `credentials = { password = "..." }` beside it'
            )
        algorithms = tuple(ALGORITHMS) if node.challenge is True else node.challenge or ()
        return replace(endpoint, wrapping=node.wrapping, challenge=algorithms)

    def _file(self, name: str) -> LabFile:
        return LabFile(self.directory / name, partial(self.read, name))

    def _tls(self, node: str, own: _NodeTls) -> TlsSettings:
        """What a node does not say for itself, `[tls]` says. A certificate and its key go together."""
        shared = self.file.tls
        files = own if own.certificate else shared
        certificate, key, name = (
            text and text.replace("{node}", node)
            for text in (files.certificate, own.key or files.key, own.name or shared.name)
        )
        requires = own.require_client_certificate
        return TlsSettings(
            certificate=self._file(certificate) if certificate else None,
            key=self._file(key) if key else None,
            name=name,
            verify=shared.verify is not False if own.verify is None else own.verify,
            require_client_certificate=bool(
                shared.require_client_certificate if requires is None else requires
            ),
        )

    def _header(self, key: KeyPath, name: str, value: str) -> tuple[str, str]:
        if not full_name(name):
            raise self._fault(key, f"{printable(name)!r} is not the name of a header")
        if full_name(name) in _OWN_HEADERS:
            raise self._fault(key, f"each request has its own {name}, which a lab cannot set")
        if not value.isprintable():
            raise self._fault(key, "a header is one line, with no control character")
        return name, value

    def _credentials(self, key: KeyPath, section: _Credentials) -> Credentials:
        if not f"{section.username}{section.realm}".isprintable():
            raise self._fault(key, "a username or a realm is one line, with no control character")
        sender = self._id(key, section.identity) if section.identity else None
        return Credentials(section.password, section.username, section.realm, sender)

    def _system(self, name: str, section: _System) -> System:
        key = ("systems", name)
        if not _DOMAIN.fullmatch(name):
            raise self._fault(key, "a system's name is a domain name in lower case")
        if self.gateways and not section.gateway:
            raise self._fault(
                key, "this system has no `gateway`; give it one, or put `gateways = false` at the top"
            )

        def others(part: str, names: tuple[str, ...] | None) -> frozenset[str]:
            listed = self.file.systems if names is None else names
            return frozenset(self._known((*key, part), "system", n, self.file.systems) for n in listed) - {
                name
            }

        audience = _several(section.audience)
        signer = partial(Issuer, section.issuer or f"https://id.{name}", audience=audience)
        trusted = [self._trusted((*key, "trusts"), one) for one in section.trusts]
        configurations = self._documents(
            (*key, "configurations"), section.configurations, parse_configuration
        )
        for n, configuration in enumerate(configurations):
            self._once((*key, "configurations", n), configuration.service, f"has two documents in {name}")
        return System(
            name=name,
            server=self._endpoint(server_of(name), "server", name, section.server),
            gateway=self._endpoint(gateway_of(name), "gateway", name, section.gateway)
            if section.gateway
            else None,
            issuer=self._parsed((*key, "signing-key"), section.signing_key, signer)
            if section.signing_key
            else None,
            trusted=tuple(trusted),
            tokens=self._tokens((*key, "tokens"), section.tokens) if section.tokens else None,
            audience=audience,
            admits=others("admits", section.admits),
            interconnects=others("interconnects", section.interconnects),
            primary_wait=section.primary_wait,
            retention=section.retention,
            identities={
                service: self._id(
                    (*key, "identities", service), section.identities.get(service, f"sip:{service}@{name}")
                )
                for service in SERVICES
            },
            limits={configuration.service: configuration.limit for configuration in configurations},
        )

    def _trusted(self, key: KeyPath, section: _Trust) -> TrustedIssuer:
        read = partial(self.read, section.jwks)
        return self._parsed(key, section.jwks, lambda _: TrustedIssuer(section.issuer, read))

    def _tokens(self, key: KeyPath, section: _Tokens) -> TokenFile | TokenCommand:
        try:
            words = split_command(section.command) if isinstance(section.command, str) else section.command
        except ValueError as error:
            raise self._fault((*key, "command"), str(error).lower()) from None
        if section.file and not words:
            return TokenFile(self.directory / section.file)
        if words and not section.file:
            return TokenCommand(words, self.directory)
        raise self._fault(key, "give either `file` or `command`")

    def _placed(self, key: KeyPath, uri: str) -> tuple[str, Identity]:
        """A user's ID, after the system that it is in."""
        user_id = self._id(key, uri)
        system = self.id_systems.get(user_id) or host_of(user_id) or ""
        if system not in self.file.systems:
            problem = f"{user_id} is in no system; list it in a system's `ids`, or use a system as its host"
            raise self._fault(key, f"{problem}{choices(system, self.file.systems)}")
        self._once(key, user_id, "is given to two users")
        return system, user_id

    def _user(self, written: str, section: _User) -> User:
        key: KeyPath = ("users", written)
        home, user_id = self._placed(key, written)
        partner_ids = [
            self._placed((*key, "partner-ids", n), uri) for n, uri in enumerate(section.partner_ids)
        ]
        for system in (home, *(system for system, _ in partner_ids)):
            self._once((*key, "partner-ids"), system, f"has two IDs for {user_id}")
        profiles = self._documents((*key, "profiles"), section.profiles, parse_profile)
        for n, profile in enumerate(profiles):
            self._once(
                (*key, "profiles", n),
                f"{profile.service} profile {profile.index}",
                f"is there twice for {user_id}",
            )
        key = (*key, "public-ids")
        listed = section.public_ids if isinstance(section.public_ids, dict) else {home: section.public_ids}
        public_ids = {
            self._known(key, "system", system, self.file.systems): tuple(
                address_of_record(self._id(key, uri)) for uri in uris
            )
            for system, uris in listed.items()
        }
        return User(
            id=user_id, partner_ids=dict(partner_ids), public_ids=public_ids, profiles=tuple(profiles)
        )

    def _ends(self, key: KeyPath, ends: tuple[str, str], lab: Lab) -> Ends:
        return frozenset(self._known(key, "node", end, [CLIENT, *lab.endpoints]) for end in ends)

    def _hop(self, number: int, hop: _Hop, lab: Lab) -> tuple[Ends, Key]:
        key = ("hop", number)
        ends = self._ends((*key, "between"), hop.between, lab)
        self._once((*key, "key-name"), hop.key_name, "names two keys")
        self._once((*key, "between"), " and ".join(sorted(ends)), "have two keys")
        secret = self._parsed(
            (*key, "key"), hop.key, partial(_from_hex, "the derived AES-128 key", KEY_BYTES)
        )
        return ends, Key(hop.key_name, secret)

    def _required(self, number: int, name: str) -> str:
        """A clause may be named as any service's report cites it."""
        ids = {clause.label(service): clause.id for clause in clauses().values() for service in SERVICES}
        ids |= {one: one for one in clauses()}
        ids |= {one.id: one.id for one in spec_findings().values() if one.kind != "race"}
        if name not in ids:
            problem = f"{printable(name)!r} is neither a decision nor a clause{choices(name, ids)}"
            raise self._fault(("require", number), problem)
        return ids[name]

    def _reason(self, fault: str, reason: str) -> str:
        if not reason.strip():
            raise self._fault(("waivers", fault), "a waiver needs a reason, which the report will show")
        return reason

    def _authority(self) -> Authority | None:
        if (section := self.file.key_authority) is None:
            return None
        seed = partial(_from_hex, "the key authority's secret", SEED_BYTES)
        return Authority(section.uri, self._parsed(("key-authority", "secret"), section.secret, seed))

    def _protected(self, lab: Lab) -> frozenset[Ends]:
        protect = self.file.protect
        if protect and not self.file.key_authority:
            example = '{ uri = "kms.example", secret = "authority.key" }'
            problem = (
                f"this needs `key-authority = {example}`, and {2 * SEED_BYTES} random hex digits in that file"
            )
            raise self._fault(("protect",), problem)
        if isinstance(protect, bool):
            return lab.hops if protect else frozenset()
        listed = [self._ends(("protect", n), pair, lab) for n, pair in enumerate(protect)]
        for n, ends in enumerate(listed):
            if ends not in lab.hops:
                raise self._fault(("protect", n), f"{' and '.join(protect[n])} never talk to each other")
        return frozenset(listed)


def _from_hex(what: str, size: int, data: bytes) -> bytes:
    digits = decode_text(data, what).strip()
    if not re.fullmatch(rf"[0-9A-Fa-f]{{{2 * size}}}", digits):
        raise InputError(f"expected {what} as {2 * size} hex digits")
    return bytes.fromhex(digits)
