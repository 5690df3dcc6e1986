import hashlib
import hmac
import subprocess

import pytest

from mcx.security.keys import derive, new_xpk, purpose_of
from mcx.security.signatures import SignatureError, read_signatures, write_signatures
from tests.programs import require
from tests.security.parties import KEY
from tests.sip.text import AUTHORISATION

DSIG = "http://www.w3.org/2000/09/xmldsig#"
INCLUSIVE = "http://www.w3.org/TR/2001/REC-xml-c14n-20010315"
INCLUSIVE_1_1 = "http://www.w3.org/2006/12/xml-c14n11"
EXCLUSIVE = "http://www.w3.org/2001/10/xml-exc-c14n#"
TEMPLATE = f"""<s:signatures xmlns:s="urn:3gpp:ns:mcpttSignedDoc:1.0" xmlns:more="urn:more" xml:lang="en">
<Signature xmlns="{DSIG}"><SignedInfo> <!-- a comment -->
  <CanonicalizationMethod Algorithm="{{}}">{{}}</CanonicalizationMethod>
  <SignatureMethod Algorithm="http://www.w3.org/2001/04/xmldsig-more#hmac-sha256"/>
  <Reference URI="cid:info@a.example"><DigestMethod Algorithm="http://www.w3.org/2001/04/xmlenc#sha256"/>
  <DigestValue/></Reference></SignedInfo>
<SignatureValue/><KeyInfo><KeyName>{KEY.name}</KeyName></KeyInfo></Signature></s:signatures>"""


def test_the_keys_derive_as_ts_33_180_f_1_4_lays_down():
    key = derive(b"k" * 16, b"\x20\0\0\1", "sip:a@b")
    expected = [
        hmac.digest(b"k" * 16, code + b"sip:a@b\0\7\x20\0\0\1\0\4", hashlib.sha256)[16:]
        for code in (b"\x51", b"\x52")
    ]
    assert [key.name, key.secret, key.signing] == ["IAAAAQ==", *expected]


@pytest.mark.parametrize(("purpose", "tag"), [("CSK", 2), ("SPK", 3)])
def test_a_new_keys_id_shows_its_purpose(purpose, tag):
    key_id, key = new_xpk(purpose)
    assert (key_id[0] >> 4, purpose_of(key_id), len(key)) == (tag, purpose, 16)


def with_prefix(template):
    for name in ("Sign", "Canon", "Ref", "Digest", "Key"):
        template = template.replace(f"<{name}", f"<d:{name}").replace(f"</{name}", f"</d:{name}")
    return template.replace(f'xmlns="{DSIG}"', f'xmlns:d="{DSIG}" xmlns="urn:default"')


def xmlsec(directory, action, part, body=AUTHORISATION):
    for name, data in (("key", KEY.signing), ("body", body), ("part", part)):
        (directory / name).write_bytes(data)
    options = [f"--hmackey:{KEY.name}", "key", "--url-map:cid:info@a.example", "body"]
    command = [require("xmlsec1"), action, *options, "part"]
    return subprocess.run(command, cwd=directory, capture_output=True, check=False, timeout=30)


@pytest.mark.slow
def test_xmlsec_accepts_our_signature_and_only_for_its_body(tmp_path):
    part = write_signatures({"info@a.example": AUTHORISATION}, KEY.name, KEY.signing)
    assert xmlsec(tmp_path, "--verify", part).returncode == 0
    assert xmlsec(tmp_path, "--verify", part, AUTHORISATION + b" ").returncode != 0


@pytest.mark.slow
@pytest.mark.parametrize("prefixed", [False, True])
@pytest.mark.parametrize(
    ("form", "content"),
    [
        (INCLUSIVE, ""),
        (f"{INCLUSIVE}#WithComments", ""),
        (INCLUSIVE_1_1, ""),
        (EXCLUSIVE, ""),
        (f"{EXCLUSIVE}WithComments", ""),
        (EXCLUSIVE, f'<InclusiveNamespaces xmlns="{EXCLUSIVE}" PrefixList="more"/>'),
    ],
)
def test_we_accept_the_signature_of_xmlsec(tmp_path, form, content, prefixed):
    template = TEMPLATE.format(form, content)
    template = with_prefix(template) if prefixed else template
    (signature,) = read_signatures(xmlsec(tmp_path, "--sign", template.encode()).stdout)
    assert signature.signer([KEY]) == KEY
    assert signature.references[0].covers(AUTHORISATION)


DEFAULT = f'<InclusiveNamespaces xmlns="{EXCLUSIVE}" PrefixList="#default more"/>'


@pytest.mark.slow
@pytest.mark.parametrize(
    ("form", "content", "outer", "inner", "prefixed", "is_supported"),
    [
        (INCLUSIVE, "", 'xml:id="a" xml:other="b"', "", False, True),
        (INCLUSIVE, "", 'xml:base="http://a.example/x/"', 'xml:base="y/"', False, True),
        (INCLUSIVE_1_1, "", 'xml:id="a" xml:base="http://a.example/x/"', "", False, True),
        (INCLUSIVE_1_1, "", 'xml:base="http://a.example/x/"', 'xml:base="y/"', False, False),
        (EXCLUSIVE, DEFAULT, "", "", False, True),
        (EXCLUSIVE, DEFAULT, "", "", True, False),
    ],
)
def test_a_rare_form_verifies_or_is_said_not_to_be_supported(
    tmp_path, form, content, outer, inner, prefixed, is_supported
):
    template = TEMPLATE.format(form, content).replace('xml:lang="en"', outer)
    template = template.replace("<Signature ", f"<Signature {inner} ")
    signed = xmlsec(tmp_path, "--sign", (with_prefix(template) if prefixed else template).encode()).stdout
    if is_supported:
        assert read_signatures(signed)[0].signer([KEY]) == KEY
    else:
        with pytest.raises(SignatureError, match="not supported"):
            read_signatures(signed)
