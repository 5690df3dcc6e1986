"""SIP messages written out as text, so that the readers are tested on bytes that our writer did not make."""

from mcx.wire.writing import Envelope

USER = "sip:roamer@a.example"
VISITOR = "sip:roamer@b.example"
CLIENT = "urn:uuid:6a1f0c52-7d3e-4b8a-9c11-0e5d2f7a4b90"
CONTACT = "sip:roamer@192.0.2.7:5062"
INFO_TYPE = "application/vnd.3gpp.mcptt-info+xml"
SETTINGS_TYPE = "application/poc-settings+xml"
ENVELOPE = Envelope(
    "sip:mcptt@a.example", USER, USER, "SIP/2.0/UDP 192.0.2.7:5062", "z9hG4bK1", "call-1", "tag-1"
)
SETTINGS = (
    b'<poc-settings xmlns="urn:oma:params:xml:ns:poc:poc-settings">\r\n'
    b'<entity id="e"><am-settings><answer-mode>manual</answer-mode></am-settings></entity>\r\n'
    b"</poc-settings>"
)


def wrapped(name, wrapper, value):
    return f'<{name} type="Normal"><X{wrapper}>{value}</X{wrapper}></{name}>'


TOKEN_ELEMENT = wrapped("X-access-token", "String", "opaque-secret")
CLIENT_ELEMENT = wrapped("X-client-id", "String", CLIENT)
USER_ELEMENT = wrapped("X-request-uri", "URI", USER)
PARTNER_ELEMENT = wrapped("partner-X-id", "URI", VISITOR)
PROFILE_ELEMENT = (
    "<anyExt><selected-user-profile-index><user-profile-index>2</user-profile-index>"
    "</selected-user-profile-index></anyExt>"
)


def info(*elements, service="mcptt"):
    lines = ['<Xinfo xmlns="urn:3gpp:ns:XInfo:1.0">', "<X-Params>", *elements, "</X-Params>", "</Xinfo>"]
    return "\r\n".join(lines).replace("X", service).encode()


AUTHORISATION = info(TOKEN_ELEMENT, CLIENT_ELEMENT)


def message(start, method, *extra, body=b"", media_type=INFO_TYPE, sender=USER):
    lines = [
        start,
        "Via: SIP/2.0/UDP 192.0.2.7:5062;branch=z9hG4bK1",
        "Max-Forwards: 70",
        f"From: <{sender}>;tag=1",
        f"To: <{USER}>" + ";tag=2" * start.startswith("SIP/"),
        "Call-ID: call-1",
        f"CSeq: 7 {method}",
        *extra,
        *([f"Content-Type: {media_type}"] if body else []),
        f"Content-Length: {len(body)}",
    ]
    return "\r\n".join(lines).encode() + b"\r\n\r\n" + body


def request(method, *extra, **rest):
    return message(f"{method} sip:a.example SIP/2.0", method, *extra, **rest)


def response(status, method, *extra, **rest):
    return message(f"SIP/2.0 {status} Reason", method, *extra, **rest)


def register(*extra, body=AUTHORISATION, **rest):
    return request("REGISTER", f"Contact: <{CONTACT}>", *extra, body=body, **rest)


def third_party(body, *extra, media_type="message/sip", expires=600):
    contact = 'Contact: <sip:core.a.example>;+g.3gpp.registration-token="ue-1"'
    headers = (contact, f"Expires: {expires}", *extra)
    return request("REGISTER", *headers, body=body, media_type=media_type, sender="sip:core.a.example")


def multipart(*parts, boundary="b"):
    """The keyword arguments for a message with these parts, each a Content-Type and its content."""
    body = b"".join(
        f"--{boundary}\r\nContent-Type: {kind}\r\n\r\n".encode() + data + b"\r\n" for kind, data in parts
    )
    return {
        "body": body + f"--{boundary}--\r\n".encode(),
        "media_type": f"multipart/mixed;boundary={boundary}",
    }


def publish(*extra, body=AUTHORISATION):
    return request(
        "PUBLISH", "Event: poc-settings", *extra, **multipart((INFO_TYPE, body), (SETTINGS_TYPE, SETTINGS))
    )


def faults(reading):
    return [(finding.severity, finding.rule, finding.line) for finding in reading.findings]
