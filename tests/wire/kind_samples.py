"""Builds the SIP MESSAGE requests that the tests of kinds read."""

from typing import NamedTuple

TITLES = {"mcptt": "MCPTT", "mcvideo": "MCVideo", "mcdata": "MCData"}
ORIGINATING, TERMINATING = "originating-participating", "terminating-participating"
CONTROLLING, NON_CONTROLLING = "controlling", "non-controlling"
ICSI = "urn:urn-7:3gpp-service.ims.icsi."


class Sample(NamedTuple):
    """The parts of a MESSAGE that matter. "@" stands for the service's name."""

    parts: tuple = ()
    headers: tuple = ()
    uri: str = "sip:psi@a.example"

    def encode(self, service):
        headers = self.headers or (f"P-Asserted-Service: {ICSI}{service}",)
        parts = "".join(
            f"--b\r\nContent-Type: {kind}\r\n\r\n{text}\r\n" for kind, text in self.parts or [TEXT]
        )
        body = f"{parts}--b--\r\n".replace("@", service).encode("latin-1")
        lines = [
            f"MESSAGE {self.uri} SIP/2.0",
            "Via: SIP/2.0/UDP b.example;branch=z9hG4bK1",
            "Max-Forwards: 70",
            "From: <sip:sender@b.example>;tag=1",
            f"To: <{self.uri}>",
            "Call-ID: 1",
            "CSeq: 1 MESSAGE",
            *headers,
            "Content-Type: multipart/mixed;boundary=b",
            f"Content-Length: {len(body)}",
        ]
        return "\r\n".join([*lines, "", ""]).encode() + body


def body(suffix, text):
    return Sample(((f"application/vnd.3gpp.@-{suffix}", text),))


def info(params="", extension=""):
    content = params + (f"<anyExt>{extension}</anyExt>" if extension else "")
    return body("info+xml", f'<@info xmlns="urn:3gpp:ns:@Info:1.0"><@-Params>{content}</@-Params></@info>')


def plain(name, value):
    return f"<{name}>{value}</{name}>"


def wrapped(name, wrapper, value):
    return f'<{name} type="Normal"><@{wrapper}>{value}</@{wrapper}></{name}>'


def request(value):
    return info(extension=plain("request-type", value))


def response(value):
    return info(extension=plain("response-type", value))


def location(content, root="location-info"):
    return body("location-info+xml", f'<{root} xmlns="urn:3gpp:ns:@LocationInfo:1.0">{content}</{root}>')


def regroup(
    action, members="", group="<preconfigured-group>tel:1</preconfigured-group>", suffix="regroup+xml"
):
    params = plain("preconfig-group-id", group) + members + plain("regroup-action", action)
    content = plain("@regroup-Params", params)
    return body(suffix, f'<@regroup xmlns="urn:3gpp:ns:preconfiguredRegroup:1.0">{content}</@regroup>')


def data(accepted, sample=None, asserted=None, header="P-Asserted-Service"):
    contact = f'Accept-Contact: *;+g.3gpp.icsi-ref="{ICSI.replace(":", "%3A")}mcdata.{accepted}";require'
    return (sample or info())._replace(headers=(contact, f"{header}: {ICSI}mcdata.{asserted or accepted}"))


def signalling(octet):
    return body("signalling", chr(octet) + "\x01\x00\x00")


TEXT = ("text/plain", "hello")
ALERT = info(wrapped("alert-ind", "Boolean", "true"))
EMERGENCY = info(wrapped("emergency-ind", "Boolean", "false"))
USER = wrapped("@-request-uri", "URI", "tel:1")
PARTNER = wrapped("partner-@-id", "URI", "tel:2")
PRIMARY = wrapped("primary-@-id", "URI", "tel:1")
PROFILE = plain("selected-user-profile-index", plain("user-profile-index", 1))
RESULT = wrapped("migration-auth-result", "Boolean", "false")
GROUPS = plain("groups-for-regroup", plain("group", "tel:3"))
USERS = plain("users-for-regroup", plain("user", "tel:4"))
DEAUTHORISE = "migration-service-deauthorization-notification"
