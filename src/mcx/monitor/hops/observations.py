"""Validates one message, and keeps only what the monitor needs of it."""

import re

from msgspec import Struct
from msgspec.structs import replace

from mcx.catalog.services import SERVICES, Edition, ServiceName
from mcx.identity import identity
from mcx.messages.finding import Finding
from mcx.messages.protocol import Answer, Deauthorisation, Message, Migration, Request
from mcx.model.procedures.peers import ends
from mcx.security.claims import claimed_user, claims_of
from mcx.security.keyring import Keyring
from mcx.sip.headers import name_pattern
from mcx.sip.memo import remembered
from mcx.wire.reading import read

#: The methods of the procedures.
METHODS = ("REGISTER", "PUBLISH", "MESSAGE", "SUBSCRIBE", "NOTIFY")
_STARTS = tuple(method.encode() for method in METHODS)
_CSEQ_METHOD = re.compile(rb"\n%b(?:[ \t]*+[0-9]++[ \t]++([A-Z]++)\r\n(?![ \t]))?" % name_pattern("cseq"))
#: Without one of these no message names a service, has a service's warning, or hides either in an encoding.
_SIGNS = (
    *map(str.encode, SERVICES), b"warning", b"content-encoding", b"transfer-encoding",
    b"\ne:", b"\ne ", b"\ne\t", b"\re",
)  # fmt: skip
_identity = remembered(identity)

#: A message, the service that it is for, and the ID that a server files it under if it names one.
Content = tuple[ServiceName | None, Request | Answer, str | None]


class Observation(Struct, frozen=True, gc=False, array_like=True):
    #: The branch of the top Via.
    branch: str = ""
    #: Call-ID, CSeq number and method, which a proxy passes on unchanged.
    call: str = ""
    #: 0 for a request.
    status: int = 0
    method: str = ""
    is_mc: bool = False
    contents: tuple[Content, ...] = ()
    findings: tuple[Finding, ...] = ()
    #: Whether it has a key upload, a signature or an encrypted element.
    is_protected: bool = False
    # The rest is set only for a request.
    #: The Request-URI, and the URI in the To of a deauthorisation.
    uri: str = ""
    recipient: str = ""
    #: The host, with any port, in the top Via, and how many Via values there are.
    sent_by: str = ""
    vias: int = 0
    #: Whether a node of the trust domain has vouched for the sender.
    is_asserted: bool = False
    edition: Edition | None = None
    #: When its token says that it expires.
    token_expiry: float | None = None

    @property
    def transaction(self) -> str:
        """The same for a request, its retransmissions and its answers."""
        return f"{self.branch} {self.call}"


def observe(data: bytes, keys: Keyring) -> Observation | None:
    """None for SIP that cannot be Mission Critical, which is told without parsing it."""
    if _is_other_sip(data):
        return None
    reading = read(data, keys)
    if (sip := reading.sip) is None:
        return Observation(is_mc=b"3gpp.mc" in data.lower(), findings=reading.findings)
    via = sip.via
    found = Observation(
        branch=via.parameters.get("branch", "") if via else "",
        call=f"{sip.call_id} {sip.cseq} {sip.method}",
        status=sip.status,
        method=sip.method,
        is_mc=reading.is_mc,
        contents=tuple([(service, message, _named_user(message)) for service, message in reading.messages]),  # type: ignore[misc]
        findings=reading.findings,
        is_protected=not reading.protection.is_clear,
    )
    if sip.status:
        return found
    is_notice = any(isinstance(message, Deauthorisation) for _, message in reading.messages)
    found = replace(
        found,
        uri=_identity(sip.uri),
        recipient=identity(to.uri) if is_notice and (to := sip.address("to")) else "",
        sent_by="" if not via else via.host if via.port is None else f"{via.host}:{via.port}",
        vias=len(sip.headers("via")),
        is_asserted="p-asserted-identity" in sip.fields,
        edition=reading.edition,
    )
    return with_claims(found)


def with_claims(request: Observation) -> Observation:
    """With the users that its tokens name, and the expiry."""
    contents, expiry = list(request.contents), None
    for at, (service, message, user_id) in enumerate(contents):
        if (token := getattr(message, "token", None)) is not None:
            contents[at] = service, message, claimed_user(token, service or SERVICES[0]) or user_id
            expiry = claims_of(token).get("exp")
    is_time = type(expiry) in (int, float) and 0 < expiry < 2**53  # type: ignore[operator]
    return replace(request, contents=tuple(contents), token_expiry=float(expiry) if is_time else None)  # type: ignore[arg-type]


def _is_other_sip(data: bytes) -> bool:
    """Whether it is of another method, and has no sign of a service."""
    if data.startswith(_STARTS):
        return False
    # Only the header block counts: the body may hold another message, with a CSeq of its own.
    found = _CSEQ_METHOD.search(data, 0, data.find(b"\r\n\r\n") + 2)
    method = found and found[1]
    if not method or method in _STARTS or not data.startswith((b"SIP/2.0 ", method + b" ")):
        return False
    return not any(map(data.lower().__contains__, _SIGNS))


def _named_user(message: Message) -> str | None:
    if isinstance(message, Migration):
        return ends(message)[1]
    return getattr(message, "partner_id" if hasattr(message, "token") else "user_id", None)
