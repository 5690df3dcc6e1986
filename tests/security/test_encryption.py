import re
import subprocess

import pytest
from lxml import etree

from mcx.errors import InputError
from mcx.security.encryption import encrypt
from mcx.security.keys import Key, Protection
from mcx.sip.message import parse_sip
from mcx.wire.protection.protecting import protect
from mcx.wire.xml.info import read_info
from tests.programs import require
from tests.sip.text import register
from tests.wire.xml.bodies import CLIENT, TOKEN, USER, any_ext, body, read, verdicts

KEY = Key("AAAAAQ==", bytes(range(16)))
KEYS = {KEY.name: KEY.secret}
WRAPPER = "<mcpttString>urn:uuid:1</mcpttString>"
TEMPLATE = """<EncryptedData xmlns="http://www.w3.org/2001/04/xmlenc#"
  Type="http://www.w3.org/2001/04/xmlenc#Content">
<EncryptionMethod Algorithm="http://www.w3.org/2009/xmlenc11#aes128-gcm"/>
<KeyInfo xmlns="http://www.w3.org/2000/09/xmldsig#"><KeyName>AAAAAQ==</KeyName></KeyInfo>
<CipherData><CipherValue/></CipherData></EncryptedData>"""
OPTIONAL_PARTS = rb'\sType="[^"]*"|<EncryptionMethod[^>]*>|<KeyInfo.*</KeyInfo>'


def sealed(content=WRAPPER, name="X-client-id", **options):
    return f'<{name} type="Encrypted">{encrypt(content, KEY, **options)}</{name}>'


@pytest.mark.parametrize("optional_parts", [True, False])
def test_the_right_key_gives_the_value(optional_parts):
    info = read(sealed(optional_parts=optional_parts), keys={"short": b"1", "other": bytes(16)} | KEYS)
    assert (info.values, info.findings) == ({"mcptt-client-id": "urn:uuid:1"}, ())
    assert (info.encrypted, info.unread) == ({"mcptt-client-id"}, {})


@pytest.mark.parametrize("keys", [{}, {"other": KEY.secret}])
def test_without_the_key_the_content_is_not_checked(keys):
    info = read(sealed(), keys=keys)
    assert (info.values, info.unread, verdicts(info)) == ({}, {"mcptt-client-id": "no-key"}, ["note no-key"])


def test_a_wrong_key_is_told_to_be_the_derived_one():
    info = read(sealed(), keys={KEY.name: bytes(16)})
    assert (info.unread, verdicts(info)) == ({"mcptt-client-id": "wrong-key"}, ["error wrong-key"])
    assert "derived" in info.findings[0].message


def test_an_unread_element_is_not_taken_for_an_absent_one():
    info = read(sealed("<mcpttBoolean>1</mcpttBoolean>", "alert-ind"))
    assert (info.get("alert-ind"), info.unread) == (None, {"alert-ind": "no-key"})


@pytest.mark.parametrize(
    ("pattern", "replacement", "cause"),
    [
        ("#Content", "#Element", "Type"),
        ("aes128-gcm", "aes256-gcm", "algorithm"),
        ("CipherValue", "CipherReference", "has no <xenc:CipherData>"),
        ("(?<=<xenc:CipherValue>)", "é", "not base64"),
        ("(?<=<xenc:CipherValue>)[^<]+", "AAAA", "3 bytes"),
    ],
)
def test_the_structure_is_checked_without_a_key(pattern, replacement, cause):
    info = read(re.sub(pattern, replacement, sealed()))
    assert verdicts(info) == ["error encrypted-data"]
    assert cause in info.findings[0].message


@pytest.mark.parametrize(
    ("params", "expected"),
    [
        (sealed().replace('"Encrypted"', '"Normal"'), "error type-mismatch"),
        (sealed().replace(' type="Encrypted"', ""), "note type-attribute-optional"),
        (sealed("<mcpttBoolean>1</mcpttBoolean>", "alert-ind-rcvd"), "error not-encryptable"),
        (sealed("<mcpttURI>urn:uuid:1</mcpttURI>"), "error wrapper"),
        (sealed("urn:uuid:1"), "warning bare-text"),
        (sealed("<mcpttString>"), "error encrypted-data"),
        (sealed('<!DOCTYPE a [<!ENTITY e "x">]>&e;'), "error encrypted-data"),
        (TOKEN + sealed(), "warning mixed-protection"),
        (sealed(name="X-access-token") + CLIENT, "warning mixed-protection"),
    ],
)
def test_encrypted_content_keeps_the_rules(params, expected):
    info = read(params, keys=KEYS)
    assert (verdicts(info), info.findings[0].line) == ([expected], 3)


def test_the_two_elements_whose_schema_type_has_no_room_are_decrypted():
    group = sealed("<mcpttURI>sip:g@a</mcpttURI>", "associated-group-id")
    area = sealed("<mcpttBoolean>true</mcpttBoolean>", "group-geo-area-ind")
    info = read(USER + group + any_ext(area), keys=KEYS)
    assert (info.get("associated-group-id"), info.get("group-geo-area-ind")) == ("sip:g@a", True)


def test_plaintext_may_use_a_prefix_of_the_body():
    params = sealed("<p:mcpttString>1</p:mcpttString>")
    data = body(params).replace(b"<mcpttinfo", b'<mcpttinfo xmlns:p="urn:3gpp:ns:mcpttInfo:1.0"')
    assert read_info(data, keys=KEYS).values == {"mcptt-client-id": "1"}


def test_no_iv_is_used_twice():
    assert encrypt(WRAPPER, KEY) != encrypt(WRAPPER, KEY)


def test_a_key_has_16_bytes_and_does_not_show_them():
    with pytest.raises(InputError, match="32 bytes"):
        Key("k", bytes(32))
    assert "secret" not in repr(Key("k", b"secret-of-16-len"))


def xmlsec(directory, action, *arguments):
    (directory / "key").write_bytes(KEY.secret)
    command = [require("xmlsec1"), action, f"--aeskey:{KEY.name}", "key", *arguments]
    return subprocess.run(command, cwd=directory, capture_output=True, check=True, timeout=30).stdout


@pytest.mark.slow
@pytest.mark.parametrize("optional_parts", [True, False])
def test_xmlsec_decrypts_what_we_encrypt(tmp_path, optional_parts):
    if optional_parts:
        data = parse_sip(protect(register(body=body(CLIENT)), Protection(KEY))).body
    else:
        # xmlsec1 has no other means of knowing the parts that are left out, so it gets the template's.
        value = re.search("CipherValue>([^<]+)", sealed(optional_parts=False))[1]
        filled = TEMPLATE.replace("<CipherValue/>", f"<CipherValue>{value}</CipherValue>")
        data = body(f"<X-client-id>{filled}</X-client-id>")
    (tmp_path / "body.xml").write_bytes(data)
    clear = etree.fromstring(xmlsec(tmp_path, "--decrypt", "body.xml"))
    assert clear.findtext(".//mcptt-client-id/mcpttString", namespaces=clear.nsmap) == "urn:uuid:1"


@pytest.mark.slow
@pytest.mark.parametrize("optional_parts", [True, False])
def test_we_decrypt_what_xmlsec_encrypts(tmp_path, optional_parts):
    (tmp_path / "body.xml").write_bytes(body(CLIENT.replace("Normal", "Encrypted")))
    (tmp_path / "template.xml").write_text(TEMPLATE)
    node = "urn:3gpp:ns:mcpttInfo:1.0:mcptt-client-id"
    data = xmlsec(tmp_path, "--encrypt", "--xml-data", "body.xml", "--node-name", node, "template.xml")
    if not optional_parts:
        data, removed = re.subn(OPTIONAL_PARTS, b"", data)
        assert removed == 3
    info = read_info(data, keys=KEYS)
    assert b"urn:uuid:1" not in data
    assert (info.values, info.findings) == ({"mcptt-client-id": "urn:uuid:1"}, ())
