"""A blocking SIP client on a plain socket, which shares no transport code with the peers."""

import re
import socket
import time
import uuid

from mcx.messages.protocol import MigrationRegister, Publish, Register
from mcx.sip.message import parse_sip
from mcx.wire.writing import Envelope, write_request
from tests.peers import HOST, PATIENCE

ROAMER, VISITOR = "sip:roamer@a.example", "sip:roamer@b.example"
SERVER_A, SERVER_B = "server.a.example", "server.b.example"
GATEWAY_A, GATEWAY_B = "gateway.a.example", "gateway.b.example"


class Phone:
    """Talks to one port. `via_port` is the port in its Via, by default its own. TLS needs a `context`."""

    def __init__(self, port, transport="udp", name="phone", own_port=0, via_port=None, context=None):
        self.transport, self.name = transport, name
        self.public_id = f"sip:{name}@ims.example"
        self.client_id = uuid.uuid5(uuid.NAMESPACE_URL, name).urn
        self.socket = socket.socket(type=socket.SOCK_DGRAM if transport == "udp" else socket.SOCK_STREAM)
        self.socket.bind((HOST, own_port))
        self.socket.settimeout(PATIENCE)
        self.socket.connect((HOST, port))
        if transport == "tls":
            self.socket = context.wrap_socket(self.socket, server_hostname=HOST)
        self.port = self.socket.getsockname()[1]
        self.via = f"SIP/2.0/{transport.upper()} {HOST}:{via_port or self.port}"
        self._stream = self.socket.makefile("rb") if transport != "udp" else None

    @classmethod
    def accepted(cls, listener):
        """The end of the next connection that a peer opens."""
        phone = cls.__new__(cls)
        phone.socket = listener.accept()[0]
        phone.socket.settimeout(PATIENCE)
        phone._stream = phone.socket.makefile("rb")
        return phone

    def close(self):
        if self._stream:
            self._stream.close()
        self.socket.close()

    def send(self, data):
        self.socket.sendall(data)

    def receive(self):
        """The next message, or None if the connection has been closed."""
        if not self._stream:
            return parse_sip(self.socket.recv(65_535))
        head = b""
        while not head.endswith(b"\r\n\r\n"):
            try:
                line = self._stream.readline()
            except ConnectionResetError:
                return None
            if not line:
                return None
            head += line
        return parse_sip(head + self._stream.read(int(re.search(rb"Content-Length: (\d+)", head)[1])))

    def ask(self, data):
        self.send(data)
        return self.final()

    def final(self):
        """The next message but a 100."""
        while (answer := self.receive()) and answer.status == 100:
            pass
        return answer

    def write(self, message, service="mcptt", uri="sip:mcptt@a.example", edition="cr", key=None):
        unique = uuid.uuid4().hex
        envelope = Envelope(
            uri, self.public_id, uri, self.via, f"z9hG4bK{unique}", unique, "1", asserted=self.public_id
        )
        return write_request([(service, message)], envelope, edition, key)

    def bare(self, method="OPTIONS", *headers, via=None):
        unique = uuid.uuid4().hex
        lines = [
            f"{method} sip:mcptt@a.example SIP/2.0",
            f"Via: {via or f'{self.via};branch=z9hG4bK{unique}'}",
            f"From: <{self.public_id}>;tag=1",
            "To: <sip:mcptt@a.example>",
            f"Call-ID: {unique}",
            f"CSeq: 1 {method}",
            "Max-Forwards: 70",
            *headers,
            "Content-Length: 0",
        ]
        return "\r\n".join([*lines, "", ""]).encode()

    def publish(self, lab, user=ROAMER, service="mcptt", key=None, **fields):
        return self.write(Publish(**self._credentials(lab, user), **fields), service, key=key)

    def register(self, lab, user=ROAMER, service="mcptt", **fields):
        return self.write(Register(**self._credentials(lab, user), **fields), service)

    def migrate(self, lab, service="mcptt", profile=1, edition="cr", primary=ROAMER, visitor=VISITOR):
        request = MigrationRegister(
            **self._credentials(lab, visitor), primary_id=primary, profile_index=profile
        )
        return self.write(request, service, "sip:b.example", edition)

    def answer(self, request, status="200 OK"):
        self.send(response(request, status))

    def _credentials(self, lab, user):
        token = lab.issuer_of(user).issue(user, time.time())
        return {"public_id": self.public_id, "client_id": self.client_id, "token": token}


def response(request, status="200 OK"):
    names = ("Via", "From", "To", "Call-ID", "CSeq")
    lines = [f"{name}: {value}" for name in names for value in request.fields[name.lower()]]
    lines = [line + ";tag=2" * (line.startswith("To:") and ";tag=" not in line) for line in lines]
    return "\r\n".join([f"SIP/2.0 {status}", *lines, "Content-Length: 0", "", ""]).encode()


def eventually(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.01)


def migrate_and_return(lab, phones, transport="udp", service="mcptt", edition="cr", **options):
    """The whole visit, as its client sees it (TS 23.280 10.6.3.3.1 and 10.6.3.3.2.1)."""
    away = phones(lab.endpoint(SERVER_B).port, transport, **options)
    home = phones(lab.endpoint(SERVER_A).port, transport, **options)
    assert away.ask(away.publish(lab, VISITOR, service)).status == 403
    assert away.ask(away.migrate(lab, service, edition=edition)).status == 200
    assert away.ask(away.publish(lab, VISITOR, service)).status == 200
    assert home.ask(home.publish(lab, ROAMER, service)).status == 200
    notification = away.receive()
    assert (notification.method, notification.uri) == ("MESSAGE", away.public_id)
    assert VISITOR.encode() in notification.body
    away.answer(notification)
