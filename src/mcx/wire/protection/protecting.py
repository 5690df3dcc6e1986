"""Protects a finished SIP message: encrypts its elements, signs its bodies and attaches the key (6.6)."""

import base64
import os
from collections.abc import Callable
from functools import lru_cache
from typing import Literal

from lxml import etree
from msgspec.structs import replace

from mcx.catalog.elements import elements
from mcx.catalog.services import ServiceName
from mcx.security.encryption import ENCRYPTED_DATA, encrypt
from mcx.security.keys import Key, Protection
from mcx.sip.entities import Entity, edit_parts, entity, new_part, with_parts
from mcx.sip.mime import MESSAGE_SIP
from mcx.wire.protection.verifying import MIKEY_TYPE, SIGNATURE_TYPE, is_signable
from mcx.wire.xml.info import info_types
from mcx.xml.parsing import XmlError, parse_xml, split_tag
from mcx.xml.writing import rewritten

#: The ways to spoil a message's protection, for a test of its receiver.
Fault = Literal[
    "no-key",  # encrypted and signed under a KeyName that nobody has
    "wrong-key",  # encrypted under another key of the right name, and well signed
    "mixed",  # the client ID is left in clear
    "clear",  # signed, and not encrypted
    "unsigned",  # encrypted, and not signed
    "changed-body",  # a body is changed after it is signed
    "bad-signature",  # signed under another key of the right name
    "bad-upload",  # a byte of the I_MESSAGE is changed after it is signed
]

_UNSHARED_KEY = Key("/////w==", bytes(16))


def protect(data: bytes, protection: Protection | None, fault: Fault | None = None) -> bytes:
    """A clear request or response, protected. Of a third-party REGISTER, the client's request is.

    With no `protection`, a fault is made with a key that the receiver cannot have.
    """
    if protection is None and fault is None:
        return data
    return bytes(
        _Sender(_spoilt(protection or Protection(_UNSHARED_KEY), fault), fault).message(entity(data))
    )


def _spoilt(protection: Protection, fault: Fault | None) -> Protection:
    key = protection.key
    match fault:
        case "no-key":
            return Protection(_UNSHARED_KEY)
        case "wrong-key":
            return replace(protection, key=replace(key, secret=_other(key.secret)), encrypt=True)
        case "mixed":
            return replace(protection, encrypt=True)
        case "clear":
            return replace(protection, encrypt=False)
        case "unsigned":
            return replace(protection, sign=False)
        case "changed-body":
            return replace(protection, key=replace(key, signing=key.signing or key.secret), sign=True)
        case "bad-signature":
            return replace(protection, key=replace(key, signing=_other(key.signing or key.secret)), sign=True)
        case "bad-upload":
            # Byte 18 lies in the timestamp's fraction, which only the signature guards.
            upload = protection.upload or bytes(32)
            return replace(protection, upload=upload[:18] + _other(upload[18:19]) + upload[19:])
    return protection


def _other(data: bytes) -> bytes:
    return bytes(byte ^ 0xFF for byte in data)


class _Sender:
    """Protects the bodies of one message."""

    def __init__(self, protection: Protection, fault: Fault | None) -> None:
        self.protection, self.fault = protection, fault
        self.signing_key = protection.key.signing if protection.sign else None
        #: Each XML body as it is signed, by its Content-ID.
        self.bodies: dict[str, bytes] = {}

    def message(self, message: Entity) -> Entity:
        message, added = self._entity(message), []
        if self.bodies and (upload := self.protection.upload):
            # In base64 the message survives being saved as text.
            text = base64.encodebytes(upload).strip().replace(b"\n", b"\r\n")
            added.append(new_part(MIKEY_TYPE, text, ("Content-Transfer-Encoding", "base64")))
        if self.bodies and self.signing_key:
            # Imported here because most commands sign nothing.
            from mcx.security.signatures import write_signatures

            signatures = write_signatures(self.bodies, self.protection.key.name, self.signing_key)
            added.append(new_part(SIGNATURE_TYPE, signatures))
        return with_parts(message, added) if added else message

    def _entity(self, part: Entity) -> Entity:
        if boundary := part.boundary:
            return _edited(
                part, lambda body: edit_parts(body, boundary, lambda one: bytes(self._entity(entity(one))))
            )
        if part.media_type == MESSAGE_SIP:
            return _edited(
                part, lambda inner: bytes(_Sender(self.protection, self.fault).message(entity(inner)))
            )
        if not (part.body and is_signable(part.media_type)):
            return part
        if self.protection.encrypt and (service := info_types().get(part.media_type)):
            part = _edited(part, lambda body: self._encrypted(body, service))
        content_id = (part.header("content-id") or "").strip("<>") or f"{os.urandom(6).hex()}@mcx.invalid"
        self.bodies[content_id] = part.content()
        if self.fault == "changed-body" and len(self.bodies) == 1:
            # A space inside the root changes no value, and no canonical form takes it out again.
            part = _edited(
                part, lambda body: b" </".join(body.rsplit(b"</", 1)) if b"</" in body else body + b"  "
            )
        return part.with_header("Content-ID", f"<{content_id}>") if self.signing_key else part

    def _encrypted(self, body: bytes, service: ServiceName) -> bytes:
        try:
            root = parse_xml(body, comments=True)
        except XmlError:
            return body
        if next(root.iter(ENCRYPTED_DATA), None) is not None:
            return body
        names = _sent_encrypted(service, self.protection.also)
        names -= {f"{service}-client-id" if self.fault == "mixed" else ""}
        chosen = [
            node
            for node in root.iter(f"{{{split_tag(root)[0]}}}*")
            if split_tag(node)[1] in names and len(node)
        ]
        for node in chosen:
            content = "".join(etree.tostring(child, encoding="unicode") for child in node)
            node[:], node.text = [parse_xml(encrypt(content, self.protection.key).encode())], None
            node.set("type", "Encrypted")
        return rewritten(root, body) if chosen else body


def _edited(part: Entity, edit: Callable[[bytes], bytes]) -> Entity:
    content = part.content()
    return part if (edited := edit(content)) == content else part.with_content(edited)


@lru_cache(maxsize=64)
def _sent_encrypted(service: ServiceName, also: tuple[str, ...]) -> frozenset[str]:
    listed = elements(service).items()
    return frozenset(name for name, one in listed if one.sent_encrypted or (one.encryptable and name in also))
