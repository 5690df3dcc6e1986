"""For this package's own tests: a small lab, and its nodes wired together in memory."""

import json
import re

import jwt
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec

from . import make_node, sip
from .bodies import Info, Settings, write_settings
from .lab import SERVICES

A, B, C, D = SYSTEMS = "a.example", "b.example", "c.example", "d.example"
ANN, BOB = "sip:ann@a.example", "sip:bob@a.example"
HOME, NORTH, SOUTH, CLOSED = (f"sip:{name}@{A}" for name in ("home", "north", "south", "closed"))
FAR, FAR_CLOSED = f"sip:far@{B}", f"sip:closed@{B}"
CORE = "127.0.0.1", 7000


def write_lab(folder, affiliation=False):
    """Ann and Bob of A may go to B, C and D by profile 1, and nowhere by profile 2. D talks to nobody.

    Profile 1 has one implicit group, and an N2 of 3.
    """
    lines = []
    for number, name in enumerate(SYSTEMS):
        key = ec.generate_private_key(ec.SECP256R1())
        form = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        (folder / f"{name}.pem").write_bytes(key.private_bytes(*form))
        public = jwt.algorithms.ECAlgorithm.to_jwk(key.public_key(), as_dict=True)
        (folder / f"{name}.json").write_text(json.dumps({"keys": [public]}))
        lines += [
            f'[systems."{name}"]',
            f'server.address = "127.0.0.1:{5100 + number}"',
            f'gateway.address = "127.0.0.1:{5200 + number}"',
            f'issuer = "{name}"',
            f'signing-key = "{name}.pem"',
            f'trusts = [{{ issuer = "{name}", jwks = "{name}.json" }}]',
            f"configurations = {[f'{service}.xml' for service in SERVICES]}",
            "interconnects = []" if name == D else "",
        ]
    for name, service in SERVICES.items():
        limit = "<max-simultaneous-authorizations>2</max-simultaneous-authorizations>"
        (folder / f"{name}.xml").write_text(f'<c xmlns="urn:3gpp:ns:{name}ServiceConfig:1.0">{limit}</c>')
        tag, root = f"Partner{service.spelling}SystemId", f"{name}-user-profile"
        partners = "<Pre-selected-indication/>" + "".join(f"<{tag}>{each}</{tag}>" for each in (B, C, D))
        groups = f"<ImplicitAffiliations><entry><uri-entry>{HOME}</uri-entry></entry></ImplicitAffiliations>"
        for index, content in ((1, f"{partners}{groups}<MaxAffiliationsN2>3</MaxAffiliationsN2>"), (2, "")):
            (folder / f"{name}-{index}.xml").write_text(
                f'<{root} user-profile-index="{index}">{content}</{root}>'
            )
    for user in (ANN, BOB):
        lines += [
            f'[users."{user}"]',
            f"partner-ids = {[user.replace(A, each) for each in (B, C, D)]}",
            f"profiles = {[f'{name}-{index}.xml' for name in SERVICES for index in (1, 2)]}",
        ]
    for group in (NORTH, SOUTH, FAR, CLOSED, FAR_CLOSED):
        members = [BOB] if group in (CLOSED, FAR_CLOSED) else [ANN, ANN.replace(A, B)]
        lines += [f'[groups."{group}"]', f"members = {members}"]
    if affiliation:
        lines += ["[supports]", "affiliation = true"]
    (folder / "lab.toml").write_text("\n".join(lines))


class Network:
    """Every node has the same switches. The test itself stands at CORE, and answers requests with 200."""

    def __init__(self, folder, service="mcptt", **switches):
        self.folder, self.options = folder, {"service": service, **switches}
        self.now = 1_800_000_000.0
        self.nodes, self.log = {}, []
        self.down = set()
        self.home = self._add("server", A)
        self.lab = self.home.lab

    def _add(self, role, system, **more):
        node = make_node(self.folder, role, system, **self.options, **more)
        self.nodes[node.address] = node
        return node

    def client(self, user=ANN, port=6000):
        return self._add("client", A, user=user, address=("127.0.0.1", port))

    def _node_at(self, address):
        """Nodes start when they are first needed, which keeps the tests fast."""
        for system in self.lab.systems.values():
            if address not in self.nodes and address in (system.server, system.gateway):
                self._add("server" if address == system.server else "gateway", system.name)
        return None if address in self.down else self.nodes.get(address)

    def carry(self, source, datagrams):
        queue = [(source, *each) for each in datagrams]
        while queue:
            source, data, target = queue.pop(0)
            self.log.append((source, target, data))
            if node := self._node_at(target):
                queue += [(target, *each) for each in node.receive(data, source, self.now)]
            elif target == CORE and (request := sip.parse(data)).method:
                queue.append((CORE, sip.Message(status=200, headers=request.headers).encode(), source))

    def command(self, client, name, **options):
        self.carry(client.address, client.command(name, self.now, **options))

    def wait(self, seconds):
        end = self.now + seconds
        while (due := min(node.next_deadline() or end for node in self.nodes.values())) < end:
            self.now = due
            for node in list(self.nodes.values()):
                self.carry(node.address, node.tick(due))
        self.now = end

    def received(self, address):
        return [sip.parse(data) for _, target, data in self.log if target == address]

    def transcript(self):
        """The log without what is random in it."""
        return [(*ends, re.sub(rb"[0-9a-f]{16}|\.[\w-]{86}<", b"", data)) for *ends, data in self.log]

    def token(self, user=ANN, signer=None, algorithm="ES256", **changes):
        system, service = self.lab.system_of(user), self.lab.service
        claims = {
            "iss": system.name,
            f"{service.name}_id": user,
            "scope": service.scope,
            "exp": self.now + 60,
        }
        key = (self.folder / f"{signer or system.name}.pem").read_bytes()
        return jwt.encode(claims | changes, None if algorithm == "none" else key, algorithm)

    def ask(self, method, headers, body, system=A, sender="sip:ue@core.example", to=None):
        """Send a request from CORE to a server. Returns its final response, if there is one yet."""
        target = self.lab.systems[system]
        request = self.home.request(method, target.identity, sender, headers.items(), to=to)
        request.headers.insert(0, ("Via", f"SIP/2.0/UDP 127.0.0.1:{CORE[1]};branch=z9hG4bK{sip.unique()}"))
        if body:
            request.headers.append(("Content-Type", body[0]))
            request.body = body[1]
        self.carry(CORE, [(request.encode(), target.server)])
        answers = [each for each in self.received(CORE) if each.get("Call-ID") == request.get("Call-ID")]
        return next((each for each in answers if (each.status or 0) >= 200), None)

    def publish(self, info, headers=None, **options):
        headers = {"Event": "poc-settings", "Expires": "7200", **(headers or {})}
        settings = write_settings({"client": Settings("manual")}, self.home.on)
        return self.ask(
            "PUBLISH", headers, info and sip.multipart([self.home.info.write(info), settings]), **options
        )

    def register(self, info, system=A):
        """A third-party REGISTER with a bare message/sip body."""
        kind, content = self.home.info.write(info)
        inner = sip.Message("REGISTER", f"sip:{system}", headers=[("Content-Type", kind)], body=content)
        body = "message/sip", inner.encode()
        return self.ask(
            "REGISTER", {"Expires": "600"}, body, system, "sip:core.example", "sip:ue@core.example"
        )

    def subscribe(self, **options):
        headers = {"Event": "poc-settings", "Contact": f"<sip:127.0.0.1:{CORE[1]}>"}
        return self.ask("SUBSCRIBE", headers, self.home.info.write(Info(request_uri=ANN)), **options)
