"""The keys that protect XML, and how they derive from a CSK or an SPK (TS 33.180 F.1.4)."""

import binascii
import os
from typing import Literal

from msgspec import Struct

from mcx.errors import InputError
from mcx.xml.parsing import shown

KEY_BYTES = 16
ID_BYTES = 4
#: What a key is for, by the top four bits of its ID.
PURPOSES = ("GMK", "PCK", "CSK", "SPK", "MKFC", "MSCCK", "MuSiK")
#: Ends the finding about a key that does not fit.
DERIVATION_ADVICE = (
    "the derivation from a CSK or SPK rests on one outside implementation, so if the key is right, "
    "give the derived keys themselves with --key"
)

_TO_ENCRYPT, _TO_SIGN = b"\x51", b"\x52"

Verdict = Literal["valid", "invalid", "unchecked"]


class Key(Struct, frozen=True):
    """The keys that derive from one CSK or SPK for one user."""

    #: The `KeyName` as it is written.
    name: str
    #: The AES key.
    secret: bytes
    #: The HMAC key, if it is known.
    signing: bytes | None = None
    #: The ID that went into the derivation, or None for keys that were given already derived.
    user: str | None = None

    def __post_init__(self) -> None:
        if len(self.secret) != KEY_BYTES:
            raise InputError(f'the key "{shown(self.name)}" has {len(self.secret)} bytes; AES-128 takes 16')

    def __repr__(self) -> str:
        return f"Key({self.name!r}, ...)"


class Protection(Struct, frozen=True):
    """How a sender protects a message."""

    key: Key
    encrypt: bool = True
    #: It has no effect with a key that cannot sign.
    sign: bool = True
    #: An I_MESSAGE that carries the key to the receiver.
    upload: bytes | None = None
    #: Elements to encrypt beyond those that always are.
    also: tuple[str, ...] = ()


class Upload(Struct, frozen=True, kw_only=True):
    """What a receiver made of one I_MESSAGE."""

    data: bytes
    #: The key's ID in 8 hex digits, or "" if not even that can be read.
    id: str = ""
    purpose: str = "unknown"
    signature: Verdict = "invalid"
    opened: bool = False
    #: None for a party that is hidden behind a UID which no known identity has.
    initiator: str | None = None
    responder: str | None = None
    #: The keys that derive from it, if it was opened and its user is known.
    key: Key | None = None
    #: The rule that it breaks, if any.
    rule: Literal["mikey-syntax", "mikey-signature", "mikey-key"] | None = None
    #: Why it breaks that rule; or, with no rule, what was left unchecked.
    remark: str = ""

    def summary(self) -> dict[str, str | bool]:
        return {"id": self.id, "purpose": self.purpose, "signature": self.signature, "opened": self.opened}

    def __repr__(self) -> str:
        return f"Upload({self.summary()})"


def derive(xpk: bytes, key_id: bytes, user: str) -> Key:
    """`user` is the client's MC service ID under a CSK, and the sender's public service identity under an SPK."""
    # Imported here because most commands meet no protection.
    import hmac

    inputs = with_length(user.encode(errors="replace")) + with_length(key_id)
    secret, signing = (
        hmac.digest(xpk, use + inputs, "sha256")[-KEY_BYTES:] for use in (_TO_ENCRYPT, _TO_SIGN)
    )
    return Key(binascii.b2a_base64(key_id, newline=False).decode(), secret, signing, user)


def new_xpk(purpose: Literal["CSK", "SPK"]) -> tuple[bytes, bytes]:
    """A random ID and key."""
    key_id = PURPOSES.index(purpose) << 28 | int.from_bytes(os.urandom(ID_BYTES)) >> 4
    return key_id.to_bytes(ID_BYTES), os.urandom(KEY_BYTES)


def purpose_of(key_id: bytes) -> str:
    tag = key_id[0] >> 4
    return PURPOSES[tag] if tag < len(PURPOSES) else "unknown"


def with_length(field: bytes) -> bytes:
    """One input of 3GPP's key derivation function, which puts each length after its field."""
    if len(field) > 0xFFFF:
        raise InputError("an ID of more than 65,535 bytes cannot go into a key derivation")
    return field + len(field).to_bytes(2)
