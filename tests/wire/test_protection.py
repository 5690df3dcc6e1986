"""What `protect` sends and `read` finds. The order of the checks is that of TS 24.379 7.3.1A and 7.3.3."""

import re

import pytest
from msgspec.structs import replace

from mcx.messages.protocol import Invalid, Undecryptable
from mcx.security.keyring import Keyring
from mcx.security.keys import Key, Protection, derive
from mcx.sip.entities import entity, new_part, with_parts
from mcx.sip.message import parse_sip
from mcx.wire.protection.protecting import protect
from mcx.wire.reading import read
from tests.security.parties import KEY, XPK_ID, ring, server, uploaded
from tests.sip.text import (
    AUTHORISATION,
    CLIENT,
    CLIENT_ELEMENT,
    INFO_TYPE,
    SETTINGS_TYPE,
    USER,
    USER_ELEMENT,
    info,
    multipart,
    publish,
    register,
    request,
    response,
    third_party,
    wrapped,
)

KEYS = Keyring([KEY])
SIGNED = protect(publish(), Protection(KEY))


def verdicts(reading):
    return [f"{finding.severity} {finding.rule}" for finding in reading.findings]


def edited(data, old, new):
    message = entity(data)
    assert old in message.body
    return bytes(message.with_content(message.body.replace(old, new, 1)))


@pytest.mark.parametrize(
    "clear",
    [
        register(),
        publish(),
        third_party(register()),
        third_party(**multipart(("message/sip", register()), ("message/sip", response(200, "REGISTER")))),
        register(body=AUTHORISATION.decode().encode("utf-16")),
        register().replace(b"Content-Type", b"c").replace(b"Content-Length", b"l"),
    ],
    ids=range(6),
)
def test_a_protected_request_reads_as_the_clear_one(clear):
    data = protect(clear, uploaded())
    reading = read(data, server())
    assert (reading.messages, reading.findings) == (read(clear).messages, ())
    found = reading.protection
    assert (found.signature, found.unsigned, found.exposed, found.key) == (
        "valid",
        False,
        False,
        uploaded().key,
    )
    assert [upload.opened for upload in found.uploads] == [True]
    assert b"opaque-secret" not in data
    assert CLIENT.encode() not in data


def test_an_upload_protects_its_own_request_and_later_ones():
    keys, later = ring(), protect(publish(), replace(uploaded(), upload=None))
    assert read(later, keys).protection.fault == "no-key"
    assert read(protect(register(), uploaded()), keys).protection.fault is None
    assert read(later, keys).protection.key == uploaded().key


def test_a_binary_upload_keeps_its_line_end_bytes():
    data = bytes(with_parts(entity(register()), [new_part("application/mikey", uploaded().upload)]))
    assert read(data, server()).protection.uploads[0].opened


def test_a_response_is_protected_too_and_keeps_its_answer():
    clear = response(
        200, "REGISTER", body=info(f"<anyExt>{wrapped('multiple-devices-ind', 'Boolean', 'true')}</anyExt>")
    )
    assert read(protect(clear, Protection(KEY)), KEYS).messages[0][1].multiple_devices
    spoilt = read(protect(clear, Protection(KEY), "changed-body"), KEYS)
    assert (verdicts(spoilt), spoilt.messages[0][1].status) == (["error signature-digest"], 200)


def test_a_message_with_no_xml_is_sent_as_it_is():
    refresh = request("PUBLISH", "Event: poc-settings", "SIP-If-Match: 1")
    assert protect(refresh, uploaded()) == refresh
    found = read(refresh).protection
    assert (found.is_clear, found.unsigned, found.exposed) == (True, False, False)


@pytest.mark.parametrize(
    ("fault", "cause", "finding"),
    [
        ("bad-upload", "bad-upload", "error mikey-signature"),
        ("changed-body", "bad-signature", "error signature-digest"),
        ("bad-signature", "bad-signature", "error signature"),
        ("mixed", "mixed", "warning mixed-protection"),
        ("wrong-key", "wrong-key", "error wrong-key"),
        ("no-key", "no-key", "note no-key"),
    ],
)
def test_each_fault_is_refused_for_its_own_cause(fault, cause, finding):
    reading = read(protect(publish(), uploaded(), fault), server())
    assert reading.messages == (("mcptt", Undecryptable(method="PUBLISH", cause=cause)),)
    assert (reading.protection.fault, set(verdicts(reading))) == (cause, {finding})


@pytest.mark.parametrize(("fault", "lacks"), [("unsigned", (True, False)), ("clear", (False, True))])
def test_missing_protection_is_shown_and_left_to_the_hop(fault, lacks):
    reading = read(protect(publish(), Protection(KEY), fault), KEYS)
    assert (reading.messages, reading.findings) == (read(publish()).messages, ())
    assert (reading.protection.unsigned, reading.protection.exposed) == lacks


@pytest.mark.parametrize("fault", ["wrong-key", "bad-signature"])
def test_a_key_that_does_not_fit_says_what_the_derivation_rests_on(fault):
    text = read(protect(register(), Protection(KEY), fault), KEYS).findings[0].message
    assert "one outside implementation" in text
    assert "--key" in text


@pytest.mark.parametrize("keys", [{}, {KEY.name: KEY.secret}])
def test_without_its_key_a_signature_is_unchecked_but_its_digest_is_not(keys):
    data = protect(register(), Protection(KEY, encrypt=False))
    reading = read(data, keys)
    assert (verdicts(reading), reading.messages) == (["note not-checked"], read(register()).messages)
    assert (reading.protection.signature, reading.protection.unsigned) == ("unchecked", True)
    assert verdicts(read(edited(data, b"opaque", b"Opaque"), keys)) == ["error signature-digest"]


@pytest.mark.parametrize(
    ("old", "new", "part"),
    [(b"manual", b"Manual", SETTINGS_TYPE), (b"<mcptt-Params>", b"<mcptt-Params >", INFO_TYPE)],
)
def test_a_changed_body_is_named(old, new, part):
    (finding,) = [f for f in read(edited(SIGNED, old, new), KEYS).findings if f.rule == "signature-digest"]
    assert part in finding.message


def test_any_changed_byte_of_a_signature_is_an_error():
    data = protect(register(), Protection(KEY, encrypt=False))
    signed = re.search(rb"<ds:SignedInfo>.*</ds:SignatureValue>", data, re.DOTALL).span()
    name = re.search(rb"(?<=<ds:KeyName>)[^<]+", data).span()
    for at in [*range(*signed), *range(*name)]:
        if not data[at : at + 1].isspace():
            reading = read(data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :], KEYS)
            assert (reading.valid, reading.protection.fault) == (False, "bad-signature"), at


def test_changed_line_ends_are_told_apart():
    data = protect(register(), Protection(KEY, encrypt=False))
    (finding,) = read(edited(data, AUTHORISATION, AUTHORISATION.replace(b"\r", b"")), KEYS).findings
    assert "line ends" in finding.message


def inserted(data, *headers):
    """With another info body in front of the signed one, which is the one that a machine then sees."""
    forged = bytes(new_part(INFO_TYPE, AUTHORISATION.replace(b"opaque", b"forged"), *headers))
    return edited(data, b"--b\r\n", b"--b\r\n" + forged + b"\r\n--b\r\n")


def test_a_body_that_no_signature_covers_is_unsigned():
    reading = read(inserted(SIGNED), KEYS)
    assert (reading.protection.unsigned, "warning unsigned-body" in verdicts(reading)) == (True, True)


def test_a_body_cannot_borrow_the_content_id_of_a_signed_one():
    content_id = re.search(rb"Content-ID: (\S+)", SIGNED)[1].decode()
    reading = read(inserted(SIGNED, ("Content-ID", content_id)), KEYS)
    assert (reading.protection.fault, "error signature-reference" in verdicts(reading)) == (
        "bad-signature",
        True,
    )


def test_a_user_cannot_sign_the_ciphertext_of_another():
    thief = derive(bytes(16), b"\x20\0\0\2", "sip:thief@a.example")
    stolen = protect(register(), Protection(KEY, sign=False))
    assert read(protect(stolen, Protection(thief)), Keyring([KEY, thief])).protection.fault == "wrong-key"


def test_clients_may_choose_the_same_key_id():
    others = [derive(bytes([n]) * 16, XPK_ID, USER) for n in range(3)]
    assert read(SIGNED, Keyring([*others, KEY])).protection.key == KEY


def test_a_key_that_cannot_sign_only_encrypts():
    data = protect(register(), Protection(Key(KEY.name, KEY.secret)))
    assert parse_sip(data).header("content-type") == INFO_TYPE
    assert read(data, KEYS).messages == read(register()).messages


def test_settings_alone_are_encrypted_wholly_or_not_at_all():
    """7.3.1A holds for the user's ID and the client ID of 7.3.4 too."""
    reading = read(protect(publish(body=info(USER_ELEMENT, CLIENT_ELEMENT)), Protection(KEY), "mixed"), KEYS)
    assert (reading.protection.fault, verdicts(reading)) == ("mixed", ["warning mixed-protection"])


def test_one_message_cannot_ask_for_many_pairings():
    data = bytes(with_parts(entity(register()), [new_part("application/mikey", uploaded().upload)] * 5))
    reading = read(data, server())
    assert (verdicts(reading), type(reading.messages[0][1])) == (["error limit"], Invalid)
