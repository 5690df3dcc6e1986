"""Writes a capture that is as varied as an operator's, without the product's own writer of messages.

Users have names and tokens of many lengths. Each node and client is of one of four makes, which differ in the order and
spelling of headers, in XML prefixes and in white space. Some clients reach their server through a SIP core, some
migrate, and a tenth of the messages are other SIP. All of it conforms, so a check must find nothing.
"""

import base64
import json
import random
import string
from collections import Counter
from itertools import pairwise
from typing import NamedTuple

from mcx.render.pcap import PcapWriter

#: How many users are in the middle of something at once, and how many messages pass in a second.
TOGETHER, RATE = 40, 1000
COMPACT = {"Via": "v", "From": "f", "To": "t", "Call-ID": "i", "Contact": "m", "Content-Type": "c",
           "Content-Length": "l", "Event": "o", "Accept-Contact": "a"}  # fmt: skip
NAMESPACES = {"mcptt": "mcpttInfo", "mcvideo": "mcvideoInfo", "mcdata": "mcdataInfo"}
SCOPES = {"mcptt": "ptt", "mcvideo": "video", "mcdata": "data"}
DEAUTHORISATION = "migration-service-deauthorization-notification"
SYSTEMS = ("police.north.example", "fire.example", "ambulance-service.west.example", "rail.example")


class Make(NamedTuple):
    agent: str
    #: The headers that come first. The others follow in the order in which they are given.
    order: tuple[str, ...]
    compact: bool
    prefix: str
    indent: str
    declaration: str
    #: As a gateway, it passes a body on byte for byte.
    copies: bool


MAKES = (
    Make("Alder/4.2", ("Via", "Max-Forwards", "From", "To"), False, "", "\r\n  ",
         '<?xml version="1.0" encoding="UTF-8"?>\r\n', True),
    Make("birch-mcx 11.0.3 (arm64)", ("Call-ID", "CSeq", "To", "From", "Via"), False, "ns2", "",
         '<?xml version="1.0" encoding="UTF-8" standalone="yes"?>', False),
    Make("Cedar", ("Via", "To", "From", "CSeq", "Content-Type"), True, "mc", "\n\t",
         "<?xml version='1.0' encoding='utf-8'?>\n", False),
    Make("DogwoodPTT-Client/2026.1", ("From", "To", "Via", "Content-Length"), False, "", "\n", "", True),
)  # fmt: skip


class Node(NamedTuple):
    address: tuple[str, int]
    make: Make
    identity: str


def nodes(role):
    number = ("server", "gateway", "core").index(role)
    return {
        system: Node((f"10.{at}.0.{number + 1}", 5060), MAKES[(at + number) % 4], f"sip:{role}@{system}")
        for at, system in enumerate(SYSTEMS)
    }


SERVERS, GATEWAYS, CORES = nodes("server"), nodes("gateway"), nodes("core")


def written(make, start, headers, body=""):
    headers = [*headers, ("Content-Length", len(body))]
    headers.sort(key=lambda pair: make.order.index(pair[0]) if pair[0] in make.order else len(make.order))
    names = COMPACT if make.compact else {}
    return "".join(
        [start, *(f"\r\n{names.get(name, name)}: {value}" for name, value in headers), "\r\n\r\n", body]
    )


def multipart(boundary, parts):
    body = "".join(f"--{boundary}\r\nContent-Type: {kind}\r\n\r\n{content}\r\n" for kind, content in parts)
    return f"multipart/mixed;boundary={boundary}", f"{body}--{boundary}--\r\n"


def element(name, wrapper):
    if wrapper.islower():
        return f"<{name}><{wrapper}>{{}}</{wrapper}></{name}>"
    return f'<{name} type="Normal"><X{wrapper}>{{}}</X{wrapper}></{name}>'


class User:
    """Each of `day`'s messages is (sender, receiver, text)."""

    def __init__(self, number, seed):
        self.chance = chance = random.Random(f"{number} {seed}")
        own = random.Random(number)
        self.name = "".join(own.choices(string.ascii_lowercase, k=own.randint(1, 24))) + f".{number}"
        self.service = own.choices(list(NAMESPACES), (6, 2, 2))[0]
        self.home, self.away = own.sample(SYSTEMS, 2)
        self.public_id = f"sip:+{own.randrange(10 ** own.randint(3, 7))}{number:06}@ims.{self.home}"
        self.client_id = f"urn:uuid:{own.randbytes(4).hex()}-0e48-41b2-bc67-{own.randbytes(6).hex()}"
        address = f"172.{16 + number // 65536}.{number // 256 % 256}.{number % 256}", own.randint(5060, 60000)
        self.client = Node(address, own.choice(MAKES), self.public_id)
        self.uses_core, self.migrates = own.random() < 0.4, chance.random() < 0.4
        self.icsi = f"urn:urn-7:3gpp-service.ims.icsi.{self.service}"
        self.icsi_tag = f'+g.3gpp.icsi-ref="{self.icsi.replace(":", "%3A")}"'
        self.info_type = f"application/vnd.3gpp.{self.service}-info+xml"

    def word(self, shortest, longest):
        return self.chance.randbytes(longest).hex()[: self.chance.randint(shortest, longest)]

    def id_in(self, system):
        return f"sip:{self.name}@{system}"

    def token(self, system):
        claims = {
            "iss": f"https://id.{system}",
            "jti": self.word(8, 120),
            "exp": 2_000_000_000,
            "scope": f"3gpp:mc:{SCOPES[self.service]}_service",
            f"{self.service}_id": self.id_in(system),
        }
        algorithm, size = self.chance.choice((("ES256", 64), ("RS256", 256), ("RS256", 384)))
        parts = (
            json.dumps({"alg": algorithm}).encode(),
            json.dumps(claims).encode(),
            self.chance.randbytes(size),
        )
        return ".".join(base64.urlsafe_b64encode(part).decode().rstrip("=") for part in parts)

    def info(self, make, elements, extensions=()):
        """Each element is (name, wrapper, value), with X for the service."""
        lines = [element(name, wrapper) for name, wrapper, _ in elements]
        if extensions:
            lines += ["<anyExt>", *(element(name, wrapper) for name, wrapper, _ in extensions), "</anyExt>"]
        text = make.indent.join(["<Xinfo NS>", "<X-Params>", *lines, "</X-Params>", "</Xinfo>"])
        if make.prefix:
            text = text.replace("<", f"<{make.prefix}:").replace(f"<{make.prefix}:/", f"</{make.prefix}:")
        namespace = (
            f'xmlns{":" * bool(make.prefix)}{make.prefix}="urn:3gpp:ns:{NAMESPACES[self.service]}:1.0"'
        )
        text = text.replace("X", self.service).replace("NS", namespace)
        return make.declaration + text.format(*(value for _, _, value in (*elements, *extensions)))

    def request(self, sender, receiver, method, uri, to, headers=(), content=None):
        """The request, and a function that gives its 200."""
        host, port = sender.address
        dialog = [
            ("Via", f"SIP/2.0/UDP {host}:{port};branch=z9hG4bK{self.word(10, 32)};rport"),
            ("From", f"<{sender.identity}>;tag={self.word(4, 16)}"),
            ("Call-ID", f"{self.word(12, 36)}@{host}"),
            ("CSeq", f"{self.chance.randint(1, 40_000)} {method}"),
        ]
        kind, body = content or (None, "")
        headers = [
            *dialog,
            ("To", f"<{to}>"),
            ("Max-Forwards", 70),
            *headers,
            ("User-Agent", sender.make.agent),
        ]
        text = written(
            sender.make, f"{method} {uri} SIP/2.0", headers + [("Content-Type", kind)] * bool(kind), body
        )

        def answer(*further):
            own = [("To", f"<{to}>;tag={self.word(4, 16)}"), *further, ("Server", receiver.make.agent)]
            return receiver, sender, written(receiver.make, "SIP/2.0 200 OK", dialog + own)

        return (sender, receiver, text), answer

    def credentials(self, system, *further):
        token, client = (
            ("X-access-token", "String", self.token(system)),
            ("X-client-id", "String", self.client_id),
        )
        return [token, *further[:1], client, *further[1:]]

    def register(self, system, body, meanwhile=()):
        host, port = self.client.address
        contact = "Contact", f"<sip:{self.name}@{host}:{port}>;+g.3gpp.{self.service};{self.icsi_tag}"
        first = CORES[system] if self.uses_core else SERVERS[system]
        asked, answer = self.request(
            self.client, first, "REGISTER", f"sip:{system}", self.public_id, [contact, ("Expires", 600_000)],
            (self.info_type, body),
        )  # fmt: skip
        yield asked
        if self.uses_core:
            yield (accepted := answer(contact, ("Expires", 600_000)))
            wrapped = "message/sip", asked[2]
            if self.chance.random() < 0.5:
                wrapped = multipart(self.word(6, 30), [wrapped, ("message/sip", accepted[2])])
            contact = "Contact", f"<{first.identity}>"
            asked, answer = self.request(
                first, SERVERS[system], "REGISTER", SERVERS[system].identity, self.public_id,
                [contact, ("Expires", 600_000)], wrapped,
            )  # fmt: skip
            yield asked
        yield from meanwhile
        yield answer(contact, ("Expires", 600_000))

    def publish(self, system, content, *headers, expires=4294967295):
        server, tag = SERVERS[system], self.word(6, 24)
        headers = [("Event", "poc-settings"), ("Expires", expires), ("P-Asserted-Identity", f"<{self.public_id}>"),
                   ("P-Asserted-Service", self.icsi), *headers]  # fmt: skip
        asked, answer = self.request(
            self.client, server, "PUBLISH", server.identity, self.public_id, headers, content
        )
        yield asked
        yield answer(("SIP-ETag", tag), ("Expires", min(expires, 86_400)))
        return tag

    def authorise(self, system):
        make, mode = self.client.make, self.chance.choice(("automatic", "manual"))
        settings = make.declaration + make.indent.join([
            '<poc-settings xmlns="urn:oma:params:xml:ns:poc:poc-settings">', f'<entity id="{self.client_id}">',
            f"<am-settings><answer-mode>{mode}</answer-mode></am-settings>", "</entity>", "</poc-settings>",
        ])  # fmt: skip
        parts = [
            (self.info_type, self.info(make, self.credentials(system))),
            ("application/poc-settings+xml", settings),
        ]
        return (yield from self.publish(system, multipart(self.word(6, 30), parts)))

    def message(self, path, uri, elements, extensions):
        """A MESSAGE along a path of nodes, and the answers back."""
        headers = [("P-Asserted-Service", self.icsi), ("Accept-Contact", f"*;+g.3gpp.{self.service};require;explicit"),
                   ("Accept-Contact", f"*;{self.icsi_tag};require;explicit")]  # fmt: skip
        answers, body = [], ""
        for sender, receiver in pairwise(path):
            body = body if body and sender.make.copies else self.info(sender.make, elements, extensions)
            asked, answer = self.request(
                sender, receiver, "MESSAGE", uri, uri, [("P-Asserted-Identity", f"<{sender.identity}>"), *headers],
                (self.info_type, body),
            )  # fmt: skip
            yield asked
            answers.append(answer())
        yield from reversed(answers)

    def migrate_and_return(self):
        home, away = self.home, self.away
        out = [SERVERS[home], GATEWAYS[home], GATEWAYS[away], SERVERS[away]]
        ids = [("X-request-uri", "URI", self.id_in(home)), ("partner-X-id", "URI", self.id_in(away))]
        profile = [("selected-user-profile-index", "user-profile-index", 1)]
        result = [("migration-auth-result", "Boolean", "true")]
        granted = (ids, result) if self.service == "mcvideo" else (ids + result, [])
        asking = [
            *self.message(out[::-1], SERVERS[home].identity, ids, profile),
            *self.message(out, SERVERS[away].identity, *granted),
        ]
        yield from self.register(
            away, self.info(self.client.make, self.credentials(away, *ids), profile), asking
        )
        yield from self.authorise(away)
        yield from self.authorise(home)
        ended = [("req-type", "String", DEAUTHORISATION), ("primary-X-id", "URI", self.id_in(home))]
        yield from self.message(out, SERVERS[away].identity, ids[1:], ended)
        yield from self.message([SERVERS[away], self.client], self.public_id, ids[1:], ended)

    def stay_at_home(self):
        if self.uses_core:
            yield from self.register(self.home, self.info(self.client.make, self.credentials(self.home)))
        tag = yield from self.authorise(self.home)
        if self.chance.random() < 0.5:
            tag = yield from self.publish(self.home, None, ("SIP-If-Match", tag))
        if self.chance.random() < 0.5:
            yield from self.publish(self.home, None, ("SIP-If-Match", tag), expires=0)

    def other_sip(self):
        core, peer = CORES[self.home], f"sip:{self.word(3, 12)}@ims.{self.home}"
        offer = f"v=0\r\no=- {self.word(8, 16)} 1 IN IP4 {self.client.address[0]}\r\n"
        offer += "s=-\r\nt=0 0\r\nm=audio 4000 RTP/AVP 8\r\n"
        method, content = self.chance.choice(
            [
                ("OPTIONS", None),
                ("INVITE", ("application/sdp", offer)),
                ("MESSAGE", ("text/plain", self.word(5, 140))),
            ]
        )
        asked, answer = self.request(self.client, core, method, peer, peer, content=content)
        return asked, answer()

    def day(self):
        for message in self.migrate_and_return() if self.migrates else self.stay_at_home():
            yield message
            if self.chance.random() < 1 / 18:
                yield from self.other_sip()


def write(stream, users, days=1, numbered=False, loss=0):
    """Counts the messages, and the users who migrate and return.

    `numbered` gives each a header that no other has. `loss` is the share of them that the capture lacks.
    """
    chance, losing, counts = random.Random(0), random.Random(1), Counter()
    waiting = (User(number, day) for day in range(days) for number in range(users))
    writer, active = PcapWriter(stream), []
    while True:
        while len(active) < TOGETHER and (user := next(waiting, None)):
            active.append(user.day())
            counts["migrations"] += user.migrates
        if not active:
            return counts
        if message := next(day := chance.choice(active), None):
            if losing.random() < loss:
                counts["lost"] += 1
                continue
            sender, receiver, text = message
            counts["messages"] += 1
            text = text.replace("\r\n", f"\r\nX-Serial: {counts['messages']}\r\n", numbered)
            writer.write(1.79e9 + writer.frames / RATE, sender.address, receiver.address, text.encode())
        else:
            active.remove(day)
