"""The part that signs a message's XML bodies: detached XML signatures with HMAC-SHA-256 (6.6.3, F.6)."""

import base64
import hashlib
import hmac
from collections.abc import Iterable, Mapping
from typing import NamedTuple
from urllib.parse import quote, unquote

from lxml import etree

from mcx.errors import InputError
from mcx.security.encryption import XMLDSIG
from mcx.security.keys import Key
from mcx.xml.datatypes import DECLARATION, SPACE, escape
from mcx.xml.parsing import Node, line_of, parse_xml, shown, split_tag, wrong_namespace

NAMESPACE = "urn:3gpp:ns:mcpttSignedDoc:1.0"
#: A message has one for each XML body.
MAX_REFERENCES = 16
#: Making the canonical form can take quadratic time.
MAX_BYTES = 65_536

_SHA_256 = "http://www.w3.org/2001/04/xmlenc#sha256"
_HMAC_SHA_256 = "http://www.w3.org/2001/04/xmldsig-more#hmac-sha256"
_INCLUSIVE = "http://www.w3.org/TR/2001/REC-xml-c14n-20010315"
_EXCLUSIVE = "http://www.w3.org/2001/10/xml-exc-c14n#"
_INCLUSIVE_1_1 = "http://www.w3.org/2006/12/xml-c14n11"
_XML = "{http://www.w3.org/XML/1998/namespace}"
_INHERITED_IN_1_1 = [_XML + name for name in ("lang", "space", "base")]


class SignatureError(InputError):
    """A part that is not of the form that F.6 gives it."""

    def __init__(self, node: Node, problem: str) -> None:
        super().__init__(problem)
        self.line = line_of(node)


class Reference(NamedTuple):
    content_id: str
    digest: bytes

    def covers(self, body: bytes) -> bool:
        return hashlib.sha256(body).digest() == self.digest


class Signature(NamedTuple):
    line: int
    references: list[Reference]
    key_name: str | None
    #: The canonical form of `SignedInfo`, which is what the HMAC covers.
    signed_info: bytes
    value: bytes

    def signer(self, keys: Iterable[Key]) -> Key | None:
        """The one of these keys that made it."""
        for key in keys:
            if key.signing and hmac.compare_digest(_mac(key.signing, self.signed_info), self.value):
                return key
        return None


def write_signatures(bodies: Mapping[str, bytes], key_name: str, signing_key: bytes) -> bytes:
    """The part that signs these bodies, which are given by Content-ID."""
    signatures = ""
    for content_id, body in bodies.items():
        # This is already in canonical form, but for the namespaces that `SignedInfo` inherits.
        content = (
            f'<ds:CanonicalizationMethod Algorithm="{_INCLUSIVE}"></ds:CanonicalizationMethod>'
            f'<ds:SignatureMethod Algorithm="{_HMAC_SHA_256}"></ds:SignatureMethod>'
            f'<ds:Reference URI="cid:{quote(content_id, safe="@")}">'
            f'<ds:DigestMethod Algorithm="{_SHA_256}"></ds:DigestMethod>'
            f"<ds:DigestValue>{_base64(hashlib.sha256(body).digest())}</ds:DigestValue></ds:Reference>"
        )
        canonical = f'<ds:SignedInfo xmlns="{NAMESPACE}" xmlns:ds="{XMLDSIG}">{content}</ds:SignedInfo>'
        signatures += (
            f'  <ds:Signature xmlns:ds="{XMLDSIG}">\r\n    <ds:SignedInfo>{content}</ds:SignedInfo>\r\n'
            f"    <ds:SignatureValue>{_base64(_mac(signing_key, canonical.encode()))}</ds:SignatureValue>\r\n"
            f"    <ds:KeyInfo><ds:KeyName>{escape(key_name)}</ds:KeyName></ds:KeyInfo>\r\n  </ds:Signature>\r\n"
        )
    return f'{DECLARATION}<signatures xmlns="{NAMESPACE}">\r\n{signatures}</signatures>\r\n'.encode()


def read_signatures(data: bytes) -> list[Signature]:
    """Raises `XmlError` or `SignatureError`."""
    root = parse_xml(data, comments=True)
    if len(data) > MAX_BYTES:
        raise SignatureError(root, f"it is larger than {MAX_BYTES:,} bytes, the most that mcx reads")
    namespace, name = split_tag(root)
    if name != "signatures":
        raise SignatureError(root, f"the root element is <{shown(name)}>; expected <signatures>")
    if namespace != NAMESPACE:
        raise SignatureError(root, wrong_namespace(root, NAMESPACE))
    if len(root.findall(f".//{{{XMLDSIG}}}Reference")) > MAX_REFERENCES:
        raise SignatureError(root, f"it signs more than {MAX_REFERENCES} bodies, the most that mcx reads")
    return [_signature(node) for node in _children(root, "Signature")]


def _signature(node: Node) -> Signature:
    info = _child(node, "SignedInfo")
    method = _algorithm(info, "SignatureMethod", _HMAC_SHA_256)
    if method.find(f"{{{XMLDSIG}}}HMACOutputLength") is not None and _text(method) != "256":
        raise SignatureError(method, "<HMACOutputLength> shortens the HMAC; send all 256 bits")
    references = [_reference(child) for child in _children(info, "Reference")]
    key_name = node.find("{*}KeyInfo/{*}KeyName")
    name = None if key_name is None else _text(key_name) or None
    return Signature(line_of(node), references, name, _canonical(info), _binary(node, "SignatureValue"))


def _reference(node: Node) -> Reference:
    scheme, _, content_id = (uri := node.get("URI", "")).partition(":")
    if scheme.lower() != "cid":
        raise SignatureError(node, f'<Reference> has the URI "{shown(uri)}"; write cid: and a Content-ID')
    if node.find(f"{{{XMLDSIG}}}Transforms/*") is not None:
        raise SignatureError(node, "<Reference> has a transform; the digest covers the body's bytes as sent")
    _algorithm(node, "DigestMethod", _SHA_256)
    return Reference(unquote(content_id), _binary(node, "DigestValue"))


def _canonical(info: Node) -> bytes:
    method = _child(info, "CanonicalizationMethod")
    algorithm = method.get("Algorithm", "")
    comments = algorithm.endswith("#WithComments")
    form = algorithm.removesuffix("WithComments") if comments else algorithm
    exclusive = form == _EXCLUSIVE
    if not exclusive and (form[:-1] if comments else form) not in (_INCLUSIVE, _INCLUSIVE_1_1):
        problem = f'<CanonicalizationMethod> names "{shown(algorithm)}"; use "{_INCLUSIVE}"'
        raise SignatureError(method, problem)
    # lxml gets the default namespace wrong below an element that is not a root, so this one becomes one.
    alone = parse_xml(etree.tostring(info, with_tail=False), comments=True)
    if not exclusive:
        _inherit(alone, info, form.startswith(_INCLUSIVE_1_1))
    listed = method.find(f"{{{_EXCLUSIVE}}}InclusiveNamespaces")
    prefixes = listed.get("PrefixList", "").split() if exclusive and listed is not None else []
    # lxml drops "#default" from the list. That matters unless each element is in its own default namespace.
    if "#default" in prefixes and any(node.prefix and node.nsmap.get(None) for node in alone.iter("*")):
        raise _unsupported(method, 'PrefixList has "#default", and <SignedInfo> uses a prefix')
    try:
        return etree.tostring(
            alone, method="c14n", exclusive=exclusive, with_comments=comments, inclusive_ns_prefixes=prefixes
        )
    except etree.LxmlError:
        raise SignatureError(info, "<SignedInfo> has no canonical form; is a namespace relative?") from None


def _inherit(alone: Node, info: Node, is_1_1: bool) -> None:
    """Copies the xml: attributes that `info` has from its ancestors (Canonical XML 1.0 and 1.1, 2.4)."""
    if is_1_1 and sum(_XML + "base" in node.attrib for node in (info, *info.iterancestors())) > 1:
        raise _unsupported(info, "xml:base is nested, under Canonical XML 1.1")
    for ancestor in info.iterancestors():
        for name, value in ancestor.items():
            is_inherited = name in _INHERITED_IN_1_1 if is_1_1 else str(name).startswith(_XML)
            if is_inherited and alone.get(name) is None:
                alone.set(name, value)


def _unsupported(node: Node, form: str) -> SignatureError:
    return SignatureError(node, f"{form}; this form is not supported, so the signature cannot be verified")


def _children(parent: Node, name: str) -> list[Node]:
    if found := parent.findall(f"{{{XMLDSIG}}}{name}"):
        return found
    raise SignatureError(parent, f'<{split_tag(parent)[1]}> has no <{name}> in the namespace "{XMLDSIG}"')


def _child(parent: Node, name: str) -> Node:
    first, *others = _children(parent, name)
    if others:
        raise SignatureError(others[0], f"<{split_tag(parent)[1]}> has a second <{name}>")
    return first


def _algorithm(parent: Node, name: str, expected: str) -> Node:
    node = _child(parent, name)
    if (found := node.get("Algorithm", "")) != expected:
        raise SignatureError(node, f'<{name}> names "{shown(found)}"; use "{expected}"')
    return node


def _text(node: Node) -> str:
    return str(node.xpath("string()")).strip(SPACE)


def _binary(parent: Node, name: str) -> bytes:
    node = _child(parent, name)
    digits = "".join(_text(node).split())
    try:
        data = base64.b64decode(digits)
    except ValueError:
        data = b""
    if len(data) != 32 or _base64(data) != digits:
        raise SignatureError(node, f"<{name}> is not 32 bytes in base64")
    return data


def _base64(data: bytes) -> str:
    return base64.b64encode(data).decode()


def _mac(key: bytes, data: bytes) -> bytes:
    return hmac.digest(key, data, "sha256")
