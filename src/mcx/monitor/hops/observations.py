"""Validates one message, and keeps only what the monitor needs of it."""

import re
from typing import Any, Generic, TypeVar, Union

from msgspec import Struct
from msgspec.structs import replace

from mcx.catalog.services import SERVICES, Edition, ServiceName
from mcx.identity import identity
from mcx.messages.base import REQUESTS, Answer, Crossing, Invalid, Request, WithToken
from mcx.messages.finding import Finding
from mcx.registry import BUILTIN, Registry
from mcx.security.claims import claimed_user, claims_of
from mcx.security.keyring import Keyring
from mcx.sip.headers import name_pattern
from mcx.sip.memo import remembered
from mcx.sip.message import SipMessage
from mcx.sip.values import parse_address, split_list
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
#: A third-party REGISTER may have it in the registrar's response that it carries.
_ASSOCIATED = re.compile(rb"\n%b((?>(?:.|\n[ \t])*))" % name_pattern("p-associated-uri"))
_identity = remembered(identity)

M = TypeVar("M")
#: A message, the service that it is for, and the ID that a server files it under if it names one.
Content = tuple[ServiceName | None, Any, str | None]


class Observed(Struct, Generic[M], frozen=True, gc=False, array_like=True):
    #: The branch of the top Via.
    branch: str = ""
    #: Call-ID, CSeq number and method, which a proxy passes on unchanged.
    call: str = ""
    #: 0 for a request.
    status: int = 0
    method: str = ""
    is_mc: bool = False
    contents: tuple[tuple[ServiceName | None, M, str | None], ...] = ()
    findings: tuple[Finding, ...] = ()
    #: Whether it has a key upload, a signature or an encrypted element.
    is_protected: bool = False
    #: The URI in the To of a REGISTER, of its response, or of a MESSAGE that may be for a client.
    recipient: str = ""
    #: The other identities that a REGISTER registers (RFC 7315 4.1).
    associated: tuple[str, ...] = ()
    #: That of a response to a SUBSCRIBE.
    to_tag: str = ""
    # The rest is set only for a request.
    uri: str = ""
    #: The host, with any port, in the top Via, and how many Via values there are.
    sent_by: str = ""
    vias: int = 0
    #: Whether a node of the trust domain has vouched for the sender.
    is_asserted: bool = False
    has_expires: bool = False
    edition: Edition | None = None
    #: When its token says that it expires.
    token_expiry: float | None = None

    @property
    def transaction(self) -> str:
        """The same for a request, its retransmissions and its answers."""
        return f"{self.branch} {self.call}"


Observation = Observed[Any]


def decodable(procedures: Registry) -> Any:
    """The type by which msgspec can read an observation back, with any procedure's messages in it."""
    procedures.load("messages")
    return Observed[Union[Answer, *REQUESTS.values()]]  # type: ignore[misc]


def observe(data: bytes, keys: Keyring, procedures: Registry = BUILTIN) -> Observation | None:
    """None for SIP that cannot be Mission Critical, which is told without parsing it."""
    if _is_other_sip(data):
        return None
    reading = read(data, keys, procedures=procedures)
    if (sip := reading.sip) is None:
        return Observed(is_mc=b"3gpp.mc" in data.lower(), findings=reading.findings)
    via, is_register = sip.via, sip.method == "REGISTER"
    messages = [message for _, message in reading.messages]
    may_reach_client = any(isinstance(one, Crossing) and one.REACHES_CLIENT for one in messages)
    to = sip.address("to") if is_register or may_reach_client or sip.method == "SUBSCRIBE" else None
    found: Observation = Observed(
        branch=via.parameters.get("branch", "") if via else "",
        call=f"{sip.call_id} {sip.cseq} {sip.method}",
        status=sip.status,
        method=sip.method,
        is_mc=reading.is_mc or (bool(reading.findings) and _is_unread_mc(data, messages)),
        contents=tuple(
            (service, one, one.owner() if isinstance(one, Request) else None)
            for service, one in reading.messages
        ),
        findings=reading.findings,
        is_protected=not reading.protection.is_clear,
        recipient=identity(to.uri) if to else "",
        associated=_associated(data) if is_register else (),
        to_tag=to.parameters.get("tag", "") if to and sip.method == "SUBSCRIBE" else "",
    )
    return found if sip.status else with_claims(_as_request(found, sip, reading.edition))


def _as_request(found: Observation, sip: SipMessage, edition: Edition | None) -> Observation:
    via = sip.via
    return replace(
        found,
        uri=_identity(sip.uri),
        sent_by="" if not via else via.host if via.port is None else f"{via.host}:{via.port}",
        vias=len(sip.headers("via")),
        is_asserted="p-asserted-identity" in sip.fields,
        has_expires="expires" in sip.fields,
        edition=edition,
    )


def with_claims(request: Observation) -> Observation:
    """With the users that its tokens name, and the expiry."""
    contents, expiry = list(request.contents), None
    for at, (service, message, user_id) in enumerate(contents):
        if isinstance(message, WithToken):
            contents[at] = service, message, claimed_user(message.token, service or SERVICES[0]) or user_id
            expiry = claims_of(message.token).get("exp")
    is_time = type(expiry) in (int, float) and 0 < expiry < 2**53  # type: ignore[operator]
    return replace(request, contents=tuple(contents), token_expiry=float(expiry) if is_time else None)  # type: ignore[arg-type]


def _is_unread_mc(data: bytes, messages: list[Any]) -> bool:
    """A request that breaks a limit or its framing may hide the body that names its service."""
    return any(isinstance(message, Invalid) for message in messages) and b"3gpp.mc" in data.lower()


def _associated(data: bytes) -> tuple[str, ...]:
    values = (
        value for line in _ASSOCIATED.findall(data) for value in split_list(line.decode(errors="replace"))
    )
    return tuple(identity(address.uri) for value in values if (address := parse_address(value.strip())))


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
