"""The files of the built-in lab. Its keys are made afresh each time, so that none is ever shipped."""

import os
import secrets
from functools import partial
from pathlib import Path

from mcx.catalog.services import SERVICES
from mcx.errors import InputError
from mcx.lab.deployment import CLIENT
from mcx.lab.sections import features, sections
from mcx.model.records import gateway_of, server_of
from mcx.security.authority import SEED_BYTES
from mcx.security.keys import KEY_BYTES
from mcx.security.tokens import Algorithm, Issuer, new_signing_key
from mcx.wire.xml.documents import ServiceConfiguration, UserProfile, write_configuration, write_profile

_ALGORITHMS: dict[str, Algorithm] = {"a.example": "ES256", "b.example": "RS256", "c.example": "ES256"}
_LIMIT = 2
_GROUPS = ("sip:dispatch@a.example", "sip:incident@a.example")
# User, profile index, whether it is pre-selected, and the systems that it may migrate to.
_PROFILES = (
    ("roamer", 1, True, ("b.example", "c.example")),
    ("roamer", 2, False, ()),
    ("resident", 1, False, ()),
    ("courier", 1, True, ("b.example",)),
    ("courier", 2, False, ("c.example",)),
)

_HEAD = """\
# An mcx lab. Paths are relative to this file.
format = 1

# With `false` the systems do not hide their topology, and their servers talk directly.
# A system then needs no `gateway`.
gateways = true

# With `true`, every hop is encrypted and signed, and a request that is not is refused. A list such as
# [["client", "server.a.example"]] does that for some hops. All keys follow from the authority's secret.
protect = false
key-authority = { uri = "kms.example", secret = "authority.key" }

# Decisions of ours, and clauses that we know only by report, which `mcx test` is to count as errors.
# require = ["untrusted-sender", "7.3.5"]

# For nodes with `transport = "tls"`. {node} is a node's name, or "client". Add your own authority to the list.
tls = { authorities = ["tls/authority.crt"], certificate = "tls/{node}.crt", key = "tls/{node}.key" }

# A system has a server and a gateway, named server.SYSTEM and gateway.SYSTEM. To put your own
# implementation in a node's place, give its address and add `external = true`; add
# `transport = "tcp"` or "tls" if the others should reach it so. A node may also have:
#   headers = { Route = "<sip:...;lr>" }   further headers for each request to it
#   credentials = { password = "..." }     for its Digest challenges; `challenge = true` has our server make them
#   tls = { require-client-certificate = true }   or its own certificate, key and name, or `verify = false`
# These keys of a system are optional:
#   admits = ["b.example"]         the systems whose users its server lets in (default: all)
#   interconnects = ["b.example"]  the systems that its gateway talks to (default: all)
#   primary-wait = 16              seconds that its server waits for a primary's verdict
#   retention = 0                  seconds that it keeps a mapping after deauthorisation
#   identities.mcptt = "sip:..."   a public service identity (default: sip:SERVICE@SYSTEM)
#   ids = ["tel:+15550100"]        IDs in this system whose host does not say so
#   audience = "https://..."       its name in a token's `aud`; a token for another is refused
#   tokens.file = "tokens.txt"     its users' tokens from your own identity server, one a line
#   tokens.command = "./token {id} {service}"   or a program that prints one
# To accept another identity server's tokens, add its `iss` and its JWKS to `trusts`.
# If your server takes a REGISTER in only one form, add `wrapping = "bare"`, "multipart" or "none" to it.
"""
_SYSTEM = """
[systems."{name}"]
server = {{ address = "127.0.0.1:{port}" }}
gateway = {{ address = "127.0.0.1:{gateway_port}" }}
issuer = "https://id.{name}"
signing-key = "{name}/signing-key.pem"
trusts = [{{ issuer = "https://id.{name}", jwks = "{name}/jwks.json" }}]
# TS 24.484 service configuration documents, which hold the limit on simultaneous authorisations.
configurations = {configurations}
"""
_USERS = """
# A user has an ID at home, one in each partner system, and TS 24.484 user profiles.
# A partner ID gets service only by migrating. Any other ID with a good token is at home in its system.
# `public-ids = ["sip:..."]` gives the SIP identities of a user's clients, if they must be certain ones.

[users."sip:roamer@a.example"]
partner-ids = ["sip:roamer@b.example", "sip:roamer@c.example"]
profiles = {roamer}

[users."sip:resident@a.example"]
partner-ids = ["sip:resident@b.example"]
profiles = {resident}

# The tester needs a second user who may migrate, and a profile that lists one partner and not another.
[users."sip:courier@a.example"]
partner-ids = ["sip:courier@b.example", "sip:courier@c.example"]
profiles = {courier}
"""
_TAIL = """
# To encrypt a hop under a key that you have derived yourself, with no signature and no key upload, name
# its two ends ("client" is any client) and a file that holds the AES-128 key in hex.
# [[hop]]
# between = ["client", "server.a.example"]
# key-name = "AAAAAQ=="
# key = "a.example/client.key"

# How the report of `mcx test` names your implementation.
# [implementation]
# name = "Example MCX server"
# version = "4.2.0, build 1187"

# Faults that are not to fail `mcx test`, each by its id in the report, with your reason.
# [waivers]
# "multiple-devices/missing" = "Planned for 4.3."

# What your implementation can do. `mcx test` skips the cases that need more.
[supports]
services = ["mcptt", "mcvideo", "mcdata"]
methods = ["register", "publish"]
migration = true
limit = true
log-off = true
settings-only = true
several-devices = true
subscription = true
{features}# fresh-users = false   if it serves only the users that are listed above
"""


def is_secret(name: str) -> bool:
    return name.endswith((".pem", ".key"))


def _listed(names: list[str]) -> str:
    return "[\n" + "".join(f'  "{name}",\n' for name in names) + "]"


def lab_files() -> dict[str, bytes]:
    """Each file's content, by its path in the lab."""
    sizes = {"a.example/client.key": KEY_BYTES, "authority.key": SEED_BYTES}
    files = {name: f"{secrets.token_hex(size)}\n".encode() for name, size in sizes.items()}
    text = _HEAD
    for number, (name, algorithm) in enumerate(_ALGORITHMS.items()):
        pem = files[f"{name}/signing-key.pem"] = new_signing_key(algorithm)
        files[f"{name}/jwks.json"] = Issuer(name, pem).jwks()
        documents = {
            f"{name}/{service}-configuration.xml": write_configuration(
                ServiceConfiguration(service, _LIMIT), name
            )
            for service in SERVICES
        }
        files |= documents
        port = 5070 + 10 * number
        text += _SYSTEM.format(
            name=name, port=port, gateway_port=port + 2, configurations=_listed([*documents])
        )
    profiles: dict[str, list[str]] = {}
    for user, index, preselected, partners in _PROFILES:
        for service in SERVICES:
            name = f"a.example/{user}-{service}-profile-{index}.xml"
            profiles.setdefault(user, []).append(name)
            profile = UserProfile(
                service=service,
                index=index,
                user_id=f"sip:{user}@a.example",
                preselected=preselected,
                limit=None,
                groups=_GROUPS if index == 1 else (),
                max_affiliations=8,
                partners=partners,
            )
            files[name] = write_profile(profile)
    text += _USERS.format_map({user: _listed(names) for user, names in profiles.items()})
    text += "".join(f"\n{section.example}" for section in sections())
    text += _TAIL.format(features="".join(f"{name} = true\n" for name in features()))
    return {"lab.toml": text.encode(), **files}


def tls_files() -> dict[str, bytes]:
    """A new authority, with a certificate for each node and one for the clients."""
    # Most commands have the built-in lab and no TLS, and would start later for this import.
    from mcx.security.certificates import CertificateAuthority

    authority = CertificateAuthority(f"mcx lab {secrets.token_hex(4)}")
    pairs = {"authority": (authority.certificate, authority.key), CLIENT: authority.issue(CLIENT)}
    for system in _ALGORITHMS:
        # A SIP client looks for the domain of the URI that it calls (RFC 5922 7.3).
        pairs[server_of(system)] = authority.issue(server_of(system), system)
        pairs[gateway_of(system)] = authority.issue(gateway_of(system))
    return {
        f"tls/{name}.{suffix}": pem
        for name, pair in pairs.items()
        for suffix, pem in zip(("crt", "key"), pair, strict=True)
    }


def write_lab(directory: Path) -> None:
    """Write a new lab, with keys that only their owner can read. Nothing is written if any file is in the way."""
    files = {**lab_files(), **tls_files(), ".gitignore": b"*.pem\n*.key\n"}
    if os.path.lexists(directory / ".gitignore"):
        del files[".gitignore"]
    for name in files:
        if os.path.lexists(directory / name):
            raise InputError(
                f"{directory / name} exists, and mcx init overwrites nothing; name a new directory"
            )
    # lab.toml comes last, so that it is there only if the rest is.
    for name, data in reversed(files.items()):
        (directory / name).parent.mkdir(parents=True, exist_ok=True)
        with open(
            directory / name, "xb", opener=partial(os.open, mode=0o600 if is_secret(name) else 0o666)
        ) as file:
            file.write(data)
