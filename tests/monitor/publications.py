"""PUBLISH requests and their answers, written out in full, for captures that no scenario gives."""

import base64
import json
from itertools import count

from mcx.messages.trace import Entry

INFO_TYPE = "application/vnd.3gpp.mcptt-info+xml"
_numbers = count(1)


def unsigned_token(user, **claims):
    parts = (b'{"alg":"ES256"}', json.dumps({"mcptt_id": user, **claims}).encode(), bytes(range(64)))
    return ".".join(base64.urlsafe_b64encode(part).decode().rstrip("=") for part in parts)


def info(token, client="urn:uuid:1"):
    return (
        '<mcpttinfo xmlns="urn:3gpp:ns:mcpttInfo:1.0"><mcptt-Params>'
        f'<mcptt-access-token type="Normal"><mcpttString>{token}</mcpttString></mcptt-access-token>'
        f'<mcptt-client-id type="Normal"><mcpttString>{client}</mcpttString></mcptt-client-id>'
        "</mcptt-Params></mcpttinfo>"
    )


def exchange(
    method, headers, body, status, answered_with=(), sender="client", identity="sip:phone@ims.b.example"
):
    number = next(_numbers)
    dialog = [
        f"Via: SIP/2.0/UDP 192.0.2.9:5060;branch=z9hG4bK{number}",
        f"From: <{identity}>;tag={number}",
        f"Call-ID: call-{number}",
        f"CSeq: 1 {method}",
    ]
    own = [
        f"To: <{identity}>",
        "Max-Forwards: 70",
        f"P-Asserted-Identity: <{identity}>",
        *headers,
        f"Content-Length: {len(body)}",
    ]
    answered_with = [f"To: <{identity}>;tag=r{number}", *answered_with]
    request = "\r\n".join([f"{method} sip:mcptt@b.example SIP/2.0", *dialog, *own, "", ""]).encode() + body
    answer = "\r\n".join([f"SIP/2.0 {status} Reason", *dialog, *answered_with, "Content-Length: 0", "", ""])
    return [
        Entry(sender=sender, receiver="server", label="", sip=request),
        Entry(sender="server", receiver=sender, label="", sip=answer.encode()),
    ]


def registration(token=None, client="urn:uuid:1", expires=600, answered_with=(), **ends):
    headers = [f"Contact: <sip:{client[9:]}@192.0.2.9>", f"Expires: {expires}"]
    headers += [f"Content-Type: {INFO_TYPE}"] * bool(token)
    body = info(token, client).encode() if token else b""
    return exchange("REGISTER", headers, body, 200, [f"Expires: {expires}", *answered_with], **ends)


def publication(
    token=None, *, quotes=None, expires=600, status=200, tag="t1", warning=None, client="urn:uuid:1", **ends
):
    """With no token it is a refresh or a removal."""
    headers = ["Event: poc-settings", f"Expires: {expires}", *[f"SIP-If-Match: {quotes}"] * bool(quotes)]
    body = ""
    if token:
        headers.append("Content-Type: multipart/mixed;boundary=b")
        settings = (
            '<poc-settings xmlns="urn:oma:params:xml:ns:poc:poc-settings"><entity id="e"/></poc-settings>'
        )
        parts = {INFO_TYPE: info(token, client), "application/poc-settings+xml": settings}
        body = (
            "".join(f"--b\r\nContent-Type: {kind}\r\n\r\n{text}\r\n" for kind, text in parts.items())
            + "--b--\r\n"
        )
    answered_with = [f"SIP-ETag: {tag}", f"Expires: {expires}"] * (status == 200)
    answered_with += [f'Warning: 399 b.example "{warning}"'] * bool(warning)
    return exchange("PUBLISH", headers, body.encode(), status, answered_with, **ends)
