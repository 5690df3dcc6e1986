"""SIP messages as text (RFC 3261 sections 7, 19, 20 and 25), with multipart bodies (RFC 2046 5.1)."""

import re
import secrets
from dataclasses import dataclass, field
from ipaddress import ip_address

COMPACT = {
    "Accept-Contact": "a",
    "Allow-Events": "u",
    "Call-ID": "i",
    "Contact": "m",
    "Content-Length": "l",
    "Content-Type": "c",
    "Event": "o",
    "From": "f",
    "To": "t",
    "Via": "v",
}
LONG = {short: name for name, short in COMPACT.items()}
REASONS = {
    100: "Trying",
    200: "OK",
    202: "Accepted",
    400: "Bad Request",
    403: "Forbidden",
    404: "Not Found",
    405: "Method Not Allowed",
    406: "Not Acceptable",
    412: "Conditional Request Failed",
    415: "Unsupported Media Type",
    420: "Bad Extension",
    423: "Interval Too Brief",
    480: "Temporarily Unavailable",
    481: "Call/Transaction Does Not Exist",
    483: "Too Many Hops",
    486: "Busy Here",
    489: "Bad Event",
    500: "Server Internal Error",
    504: "Server Time-out",
}
FOREVER = 2**32 - 1


class Malformed(ValueError):
    """A message or a body that cannot be read."""


@dataclass
class Message:
    method: str | None = None
    uri: str | None = None
    status: int | None = None
    headers: list = field(default_factory=list)
    body: bytes = b""

    def lines(self, name):
        return [value for each, value in self.headers if each.lower() == name.lower()]

    def get(self, name, default=None):
        return next(iter(self.lines(name)), default)

    def values(self, name):
        """Every value of a header that is a comma-separated list."""
        return [value for line in self.lines(name) for value in split(line, ",")]

    def token(self, name):
        """A header's value without its parameters."""
        return self.get(name, "").partition(";")[0].strip().lower()

    def parts(self):
        """The bodies, as (media type, content)."""
        if not self.token("Content-Type").startswith("multipart/"):
            return [(self.token("Content-Type"), self.body)] if self.body else []
        boundary = parameters(self.get("Content-Type")).get("boundary")
        if not boundary:
            raise Malformed("a multipart body has no boundary")
        pieces = re.split(
            rb"\r?\n--" + re.escape(boundary.encode()) + rb"(?:--)?[ \t]*(?=\r?\n|\Z)", b"\n" + self.body
        )
        found = []
        for piece in pieces[1:-1]:
            head, content = _head_and_body(piece)
            found += Message(headers=_headers(head[1:]), body=content).parts()
        return found

    def part(self, media_type):
        return next((content for kind, content in self.parts() if kind == media_type), None)

    def encode(self, compact=False):
        if self.method:
            first = f"{self.method} {self.uri} SIP/2.0"
        else:
            first = f"SIP/2.0 {self.status} {REASONS.get(self.status, 'Other')}"
        headers = [each for each in self.headers if each[0].lower() != "content-length"]
        headers.append(("Content-Length", len(self.body)))
        lines = [f"{COMPACT.get(name, name) if compact else name}: {value}" for name, value in headers]
        return "\r\n".join([first, *lines, "", ""]).encode() + self.body


def _head_and_body(data):
    head, *body = re.split(rb"\r?\n\r?\n", data, maxsplit=1)
    text = re.sub(r"\r?\n[ \t]+", " ", head.decode(errors="replace"))
    return re.split(r"\r?\n", text.rstrip()), b"".join(body)


def _headers(lines):
    headers = []
    for line in lines:
        name, colon, value = line.partition(":")
        if not colon:
            raise Malformed("a header has no colon")
        headers.append((LONG.get(name.strip().lower(), name.strip()), value.strip()))
    return headers


def parse(data):
    (first, *lines), body = _head_and_body(data.lstrip(b"\r\n"))
    message = Message(headers=_headers(lines), body=body)
    if match := re.fullmatch(r"SIP/2\.0 ([1-6]\d\d)( .*)?", first):
        message.status = int(match[1])
    elif match := re.fullmatch(r"(\S+) (\S+) SIP/2\.0", first):
        message.method, message.uri = match.groups()
    else:
        raise Malformed("no start line")
    length = message.get("Content-Length", "")
    if length.isdecimal():
        message.body = body[: number(length)]
    return message


def multipart(parts):
    """The Content-Type and the body that hold these (media type, content) pairs."""
    boundary = unique()
    body = b"".join(
        f"--{boundary}\r\nContent-Type: {kind}\r\n\r\n".encode() + content + b"\r\n"
        for kind, content in parts
    )
    return f"multipart/mixed;boundary={boundary}", body + f"--{boundary}--\r\n".encode()


def unique():
    return secrets.token_hex(8)


def number(text):
    if not re.fullmatch(r"[0-9]{1,20}", text):
        raise Malformed("not a number")
    return min(int(text), FOREVER)


def split(text, separator):
    """Split at the separators that stand outside quotes and angle brackets."""
    pieces = re.findall(rf'(?:"(?:\\.|[^"\\])*"|<[^>]*>|[^{separator}])+', text)
    return [piece.strip() for piece in pieces]


def parameters(value):
    pairs = (piece.partition("=") for piece in split(value, ";")[1:])
    return {name.strip().lower(): text.strip().strip('"') for name, _, text in pairs}


def uri_of(value):
    """The URI in a From, To, Contact, Route or identity header."""
    first = re.sub(r'"(?:\\.|[^"\\])*"', "", next(iter(split(value, ";")), ""))
    match = re.search(r"<([^>]*)>", first)
    return (match[1] if match else first).strip()


def identity_of(value):
    """A header's URI, reduced so that equal addresses of record compare equal (RFC 3261 10.3 step 5)."""
    user, at, host = uri_of(value).rpartition("@")
    return user + at + host.partition(";")[0].lower() if at else host


def _host_and_port(uri):
    rest = re.sub(r"^sips?:", "", uri or "").rpartition("@")[2]
    host, _, port = re.split(r"[;?]", rest)[0].partition(":")
    return host.lower(), int(port) if re.fullmatch(r"[0-9]{1,5}", port) and int(port) < 2**16 else 5060


def host_of(uri):
    return _host_and_port(uri)[0]


def sent_by(via):
    return _host_and_port("".join(via.partition(";")[0].rpartition("/")[2].split()[1:]))


def address_of(value, default):
    """Where a Contact or a route points. There is no DNS here, so a name gives `default`."""
    host, port = _host_and_port(uri_of(value))
    try:
        ip_address(host)
    except ValueError:
        return default
    return host, port
