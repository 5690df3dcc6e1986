"""Digest authentication (RFC 3261 22), with the algorithms of RFC 8760 and the computation of RFC 7616 3.4."""

import hashlib
import re
import secrets
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal
from urllib.parse import unquote

from mcx.errors import InputError
from mcx.identity import identity
from mcx.sip.editing import with_headers
from mcx.sip.faults import quote
from mcx.sip.message import SipMessage
from mcx.sip.values import parameters, quoted, split_list

Algorithm = Literal["SHA-512-256", "SHA-256", "MD5"]
#: Each one's name in `hashlib`, the strongest first.
ALGORITHMS: dict[Algorithm, str] = {"SHA-512-256": "sha512_256", "SHA-256": "sha256", "MD5": "md5"}
#: The statuses that challenge.
CHALLENGES = (401, 407)

#: The header that holds a challenge, and the one that answers it.
_HEADERS = {"WWW-Authenticate": "Authorization", "Proxy-Authenticate": "Proxy-Authorization"}
_HASHES = {f"{name}{variant}": known for name, known in ALGORITHMS.items() for variant in ("", "-SESS")}
_UNQUOTED = ("algorithm", "qop", "nc")
#: The challenges to one request that are answered. A server might otherwise call every nonce stale.
_MOST_TRIES = 4
_TRY = re.compile(r"\.try([0-9])$")

Fields = Mapping[str, str]


@dataclass(frozen=True)
class Credentials:
    password: str = field(repr=False)
    #: `{user}` and `{host}` stand for the parts of the URI in the request's From.
    username: str = "{user}"
    #: If these are given, the credentials serve only this realm, and only requests from this URI.
    realm: str | None = None
    identity: str | None = None

    def username_for(self, sender: str) -> str:
        user, at, host = sender.partition(":")[2].partition("@")
        user, host = unquote(user.partition(";")[0]), re.split("[;?]", host if at else user)[0]
        return self.username.replace("{user}", user).replace("{host}", host)


def credentials_for(known: Sequence[Credentials], realm: str, sender: str) -> Credentials | None:
    """The first that fit, with those for this very sender before those for anyone."""
    fitting = [
        one
        for one in known
        if one.realm in (None, realm) and (one.identity is None or identity(one.identity) == identity(sender))
    ]
    return min(fitting, key=lambda one: one.identity is None, default=None)


def sender_of(request: SipMessage) -> str:
    address = request.address("from")
    return address.uri if address else ""


def read_fields(value: str) -> Fields:
    """The parameters of a Digest challenge, or of the answer to one. Another scheme has none."""
    scheme, rest = [*value.split(None, 1), "", ""][:2]
    items = split_list(rest) if scheme.lower() == "digest" else []
    return {name: text for item in items for name, text in parameters(f";{item}").items()}


def algorithm_of(fields: Fields) -> str:
    return fields.get("algorithm", "MD5").upper()


def response_to(fields: Fields, password: str, method: str, body: bytes = b"") -> str:
    """The `response` that goes with the other fields of an Authorization header."""
    algorithm = algorithm_of(fields)

    def hashed(*parts: str) -> str:
        return hashlib.new(_HASHES[algorithm], ":".join(parts).encode("utf-8", "surrogateescape")).hexdigest()

    secret = hashed(fields["username"], fields["realm"], password)
    if algorithm.endswith("-SESS"):
        secret = hashed(secret, fields["nonce"], fields["cnonce"])
    request = [method, fields["uri"]]
    if fields.get("qop") == "auth-int":
        request.append(hashlib.new(_HASHES[algorithm], body).hexdigest())
    counted = [fields["nc"], fields["cnonce"], fields["qop"]] if "qop" in fields else []
    return hashed(secret, fields["nonce"], *counted, hashed(*request))


def authorised(request: SipMessage, challenge: SipMessage, known: Sequence[Credentials]) -> bytes:
    """The request to send after a 401 or a 407: with the credentials, the next CSeq and a new branch.

    Raises `InputError`, which names the challenge, if there is no use in sending it again.
    """
    tries = int(found[1]) if (found := _TRY.search(request.branch)) else 1
    answers = [
        (answering, value)
        for asking, answering in _HEADERS.items()
        for value in _answers(request, answering, challenge.fields.get(asking.lower(), ()), known, tries)
    ]
    if not answers:
        raise InputError(_unanswerable(request, challenge))
    branch = f"{_TRY.sub('', request.branch)}.try{tries + 1}"
    top, *others = request.fields["via"]
    vias = [("Via", via) for via in (top.replace(request.branch, branch, 1), *others)]
    return with_headers(request.raw, [*vias, ("CSeq", f"{request.cseq + 1} {request.method}"), *answers])


def _answers(
    request: SipMessage, header: str, challenges: Sequence[str], known: Sequence[Credentials], tries: int
) -> list[str]:
    """For each realm, the answer to the first of its challenges that we understand (RFC 8760 2.4)."""
    sent = {read_fields(value).get("realm"): value for value in request.fields.get(header.lower(), ())}
    answers: dict[str | None, str] = {}
    for fields in filter(_is_understood, map(read_fields, challenges)):
        realm = fields["realm"]
        if realm in answers or not (credentials := credentials_for(known, realm, sender_of(request))):
            continue
        # An IMS client's first REGISTER has the header too, with an empty response.
        was_tried = read_fields(sent.get(realm, "")).get("response")
        if tries >= _MOST_TRIES or (was_tried and fields.get("stale", "").lower() != "true"):
            name = quote(credentials.username_for(sender_of(request)))
            raise InputError(f"the password of {name} in the realm {quote(realm)} was refused")
        answers[realm] = _answer(request, fields, credentials)
    # An earlier hop's realm must still be answered.
    return list((sent | answers).values()) if answers else []


def _protections(challenge: Fields) -> list[str]:
    """The qualities of protection that are offered and that we have, the plainer first."""
    offered = [word.strip().lower() for word in challenge.get("qop", "").split(",")]
    return [qop for qop in ("auth", "auth-int") if qop in offered]


def _is_understood(challenge: Fields) -> bool:
    is_whole = "realm" in challenge and "nonce" in challenge and algorithm_of(challenge) in _HASHES
    return is_whole and ("qop" not in challenge or bool(_protections(challenge)))


def _answer(request: SipMessage, challenge: Fields, credentials: Credentials) -> str:
    fields = {"username": credentials.username_for(sender_of(request)), "uri": request.uri}
    fields |= {
        name: challenge[name] for name in ("realm", "nonce", "algorithm", "opaque") if name in challenge
    }
    # Only a server of RFC 2069, which has nothing but MD5, offers no qop. RFC 8760 2.6 makes auth the default.
    if "qop" in challenge or algorithm_of(challenge) != "MD5":
        qop = next(iter(_protections(challenge)), "auth")
        fields |= {"qop": qop, "nc": "00000001", "cnonce": secrets.token_hex(8)}
    fields["response"] = response_to(fields, credentials.password, request.method, request.body)
    items = (f"{name}={text if name in _UNQUOTED else quoted(text)}" for name, text in fields.items())
    return f"Digest {', '.join(items)}"


def _offered(challenge: SipMessage) -> Iterator[str]:
    return (value for name in _HEADERS for value in challenge.fields.get(name.lower(), ()))


def _unanswerable(request: SipMessage, challenge: SipMessage) -> str:
    start = f"the {request.method} was challenged with {challenge.status}"
    if fields := next(filter(_is_understood, map(read_fields, _offered(challenge))), None):
        return (
            f"{start} (Digest, realm {quote(fields['realm'])}, {algorithm_of(fields)}), and the lab has no "
            f"`credentials` for {quote(sender_of(request))} at that node; add, for example, "
            'credentials = { username = "...", password = "..." }'
        )
    value = next(_offered(challenge), None)
    if value is None:
        return f"{start}, which has no {' or '.join(_HEADERS)}"
    fields = read_fields(value)
    kind = f"Digest {algorithm_of(fields)}" if fields else value.partition(" ")[0]
    return (
        f"{start} in a way that mcx cannot answer ({quote(kind)}); it has Digest with {', '.join(ALGORITHMS)}"
    )
