"""TLS for one node of a lab (RFC 3261 26.3.1), with certificates read as RFC 5922 7 says."""

import ssl
import tempfile
from collections.abc import Collection, Mapping
from contextlib import suppress
from functools import cached_property
from ipaddress import ip_address
from pathlib import Path
from typing import Any

from mcx.errors import InputError
from mcx.lab.deployment import CLIENT, Lab, TlsSettings
from mcx.text import printable

_RECORD = 16_384
#: OpenSSL's reasons, in words that say what to change. Any other is given in OpenSSL's own.
_CAUSES = {
    "WRONG_VERSION_NUMBER": "it does not speak TLS",
    "UNSUPPORTED_PROTOCOL": "it has no version of TLS from 1.2 on",
    "TLSV1_ALERT_PROTOCOL_VERSION": "it has no version of TLS from 1.2 on",
    "PEER_DID_NOT_RETURN_A_CERTIFICATE": "it showed no client certificate, and the lab requires one",
    "TLSV13_ALERT_CERTIFICATE_REQUIRED": "it requires a client certificate; give `tls.certificate` in the lab",
    "TLSV1_ALERT_UNKNOWN_CA": "it does not trust the authority of our certificate",
    "SSLV3_ALERT_BAD_CERTIFICATE": "it does not accept our certificate",
    "SSLV3_ALERT_CERTIFICATE_EXPIRED": "our certificate has expired",
}
#: OpenSSL's codes for a certificate whose chain leads to no authority that is trusted.
_UNTRUSTED = (2, 7, 18, 19, 20, 21)


class TlsError(Exception):
    """Its text says why a connection cannot go on."""


class Tls:
    """What the node `name`, or `CLIENT`, shows and accepts. A file is read when it is first needed.

    `listens` is whether the connections that others open to it are TLS. By default the lab says.
    """

    def __init__(self, lab: Lab, name: str, listens: bool | None = None) -> None:
        self._lab, self._name = lab, name
        self._own = lab.tls_of(name)
        self.listens = (
            name != CLIENT and lab.endpoint(name).transport == "tls" if listens is None else listens
        )
        if self.listens and not self._own.certificate:
            raise InputError(
                'TLS needs a certificate: give `tls = { certificate = "FILE", key = "FILE" }`, '
                "or use a lab from `mcx init`"
            )
        self._server = self._context(ssl.PROTOCOL_TLS_SERVER) if self.listens else None
        if self._server and self._own.require_client_certificate:
            self._server.verify_mode = ssl.CERT_REQUIRED

    def accept(self) -> "Session":
        assert self._server
        return Session(self._server)

    def call(self, node: str | None) -> "Session":
        """Towards a node of the lab, or else a client, whose certificate may have any name."""
        names = self._names_of(node) if node in self._lab.endpoints else []
        server_name = next((name for name in reversed(names) if not _is_address(name)), None)
        try:
            if self._lab.tls_of(node or CLIENT).verify:
                return Session(self._verifying, server_name, names)
            return Session(self._unverifying, server_name)
        except InputError as error:
            raise TlsError(error) from None

    def client_context(self) -> ssl.SSLContext:
        """A new one, which trusts the lab's authorities and shows this node's certificate."""
        return self._context(ssl.PROTOCOL_TLS_CLIENT)

    def neighbour(self, names: Collection[str]) -> str:
        """The one node that talks to this one and has any of these names. Anyone else is a client."""
        lab = self._lab
        neighbours = (node for node in lab.endpoints if frozenset((node, self._name)) in lab.hops)
        named = [node for node in neighbours if any(name in names for name in self._names_of(node))]
        return named[0] if len(named) == 1 else CLIENT

    def _names_of(self, node: str) -> list[str]:
        """Those of which its certificate must have one. Loopback is every node's, so it names none."""
        place = self._lab.endpoint(node)
        if place.tls.name:
            return [_plain(place.tls.name)]
        is_local = place.host == "localhost" or (
            _is_address(place.host) and ip_address(place.host).is_loopback
        )
        return [node] if is_local else [node, _plain(place.host)]

    @cached_property
    def _verifying(self) -> ssl.SSLContext:
        context = self.client_context()
        context.check_hostname = False  # It knows nothing of SIP URIs, and would take wildcards.
        return context

    @cached_property
    def _unverifying(self) -> ssl.SSLContext:
        context = self.client_context()
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
        return context

    def _context(self, side: "ssl._SSLMethod") -> ssl.SSLContext:
        context = ssl.SSLContext(side)
        context.minimum_version = ssl.TLSVersion.TLSv1_2
        context.options |= ssl.OP_NO_RENEGOTIATION
        # A neighbour's own certificate may be trusted in place of its authority's.
        context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
        for file in self._lab.tls_authorities:
            try:
                context.load_verify_locations(cadata=file.read().decode("ascii", "ignore"))
            except (ssl.SSLError, ValueError):
                raise InputError(f"{file}: this is not a certificate in PEM form") from None
        if not self._lab.tls_authorities:
            context.load_default_certs()
        _show(context, self._own)
        return context


def _show(context: ssl.SSLContext, own: TlsSettings) -> None:
    if own.certificate is None:
        return
    files = [file for file in (own.certificate, own.key) if file]
    # `ssl` reads a key from a file only, and the built-in lab has none.
    with tempfile.TemporaryDirectory() as private:
        chain = Path(private, "chain.pem")
        chain.write_bytes(b"\n".join(file.read() for file in files))
        try:
            context.load_cert_chain(chain, password="")
        except ssl.SSLError as error:
            problem = (
                "the key is not the certificate's"
                if error.reason in ("KEY_VALUES_MISMATCH", "NO_CERTIFICATE_ASSIGNED")
                else "expected a certificate and its unencrypted key, in PEM form"
            )
            raise InputError(f"{' and '.join(map(str, files))}: {problem}") from None


class Session:
    """The TLS of one connection, with no socket: `feed` it what arrives, and send what `outgoing` gives.

    asyncio's own TLS hides a connection until its handshake is over, and cannot write after a half-close.
    """

    def __init__(
        self, context: ssl.SSLContext, server_name: str | None = None, expected: Collection[str] = ()
    ) -> None:
        #: Whether anything has come, and whether the handshake is over.
        self.has_begun = self.is_open = False
        #: The neighbour has said that it will send no more.
        self.has_ended = False
        #: Those in the neighbour's certificate, if one was verified.
        self.names: list[str] | None = None
        self._expected = expected
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        is_server = context.protocol == ssl.PROTOCOL_TLS_SERVER
        self._ssl = context.wrap_bio(self._incoming, self._outgoing, is_server, server_name)

    def feed(self, data: bytes) -> bytes:
        """The plaintext that these bytes complete. Raises `TlsError`."""
        self._incoming.write(data)
        self.has_begun |= bool(data)
        plaintext = bytearray()
        try:
            if not self.is_open:
                self._shake_hands()
            while record := self._ssl.read(_RECORD):
                plaintext += record
            self.has_ended = True
        except ssl.SSLZeroReturnError:
            self.has_ended = True
        except ssl.SSLWantReadError:
            pass
        except ssl.SSLError as error:
            raise TlsError(_cause(error)) from None
        return bytes(plaintext)

    def seal(self, plaintext: bytes) -> bytes:
        self._ssl.write(plaintext)
        return self.outgoing()

    def close(self) -> None:
        with suppress(ssl.SSLError):
            if self.is_open:
                self._ssl.unwrap()

    def outgoing(self) -> bytes:
        return self._outgoing.read()

    def _shake_hands(self) -> None:
        self._ssl.do_handshake()
        if certificate := self._ssl.getpeercert():
            self.names = _names_in(certificate)
        if self._expected and not any(name in self._expected for name in self.names or ()):
            raise TlsError(
                f"its certificate is for {printable(', '.join(self.names or ['nobody']))}, "
                f"not for {' or '.join(self._expected)}; give the right name as that node's `tls.name`"
            )
        self.is_open = True


def _names_in(certificate: Mapping[str, Any]) -> list[str]:
    """RFC 5922 7.1: the common name counts only where there is no other, and a URI only if it has no user."""
    if "subjectAltName" not in certificate:
        return [
            _plain(value) for part in certificate["subject"] for kind, value in part if kind == "commonName"
        ]
    names = []
    for kind, value in certificate["subjectAltName"]:
        if kind in ("DNS", "IP Address"):
            names.append(_plain(value))
        elif kind == "URI" and value.lower().startswith("sip:") and "@" not in value:
            names.append(_plain(value[len("sip:") :].partition(";")[0]))
    return names


def _is_address(name: str) -> bool:
    try:
        ip_address(name)
    except ValueError:
        return False
    return True


def _plain(name: str) -> str:
    return str(ip_address(name)) if _is_address(name) else name.lower()


def _cause(error: ssl.SSLError) -> str:
    if not isinstance(error, ssl.SSLCertVerificationError):
        reason = error.reason or "failure"
        return _CAUSES.get(reason) or reason.lower().replace("_", " ")
    advice = "; add its authority to the lab's `tls.authorities`" if error.verify_code in _UNTRUSTED else ""
    return f"its certificate cannot be verified ({error.verify_message}){advice}"
