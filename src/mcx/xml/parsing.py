"""The one way from bytes to an XML tree: bounded, with no DTD, no entity and no network."""

import codecs
import re
import threading

from lxml import etree

from mcx.errors import InputError
from mcx.files import marked_encoding
from mcx.messages.finding import Finding
from mcx.text import printable

Node = etree._Element

MAX_BYTES = 2**20
MAX_DEPTH = 64
# A namespace is declared once and costs time at every element under it. Only a large body can abuse that.
MAX_NAMESPACES = 128
MAX_NAMESPACE_LENGTH = 256
_SMALL_BODY = 8192


class _Parsers(threading.local):
    """Each thread has its own, since a parser keeps the log of its last document."""

    def __init__(self) -> None:
        # A parser sees only UTF-8, so no encoding can hide a DTD from the check that comes before it.
        self.keeping_comments = {
            comments: etree.XMLParser(
                encoding="utf-8",
                resolve_entities=False,
                load_dtd=False,
                no_network=True,
                remove_comments=not comments,
                remove_pis=not comments,
                collect_ids=False,
            )
            for comments in (False, True)
        }


_PARSERS = _Parsers()
_TOO_DEEP = etree.XPath("/*" * (MAX_DEPTH + 1))
_DECLARED_ENCODING = re.compile(rb"""<\?xml\s[^>]{0,200}?encoding\s*=\s*["']([A-Za-z][\w.-]*)["']""")
_PLAIN_START = re.compile(rb"""<[a-z]|<\?xml version=["']1\.0["'](?: ?\?>| encoding=["'](?:UTF|utf)-8["'])""")
_DTD = re.compile(rb"(?>(?:\xef\xbb\xbf|\s++|<!--.*?-->|<\?.*?\?>)*)<!DOCTYPE", re.DOTALL)
# A declaration that could be read as ASCII is not in UTF-16 or UTF-32: somebody converted the text.
_READ_AS_UTF8 = ("utf-8", "utf-16", "utf-32")
# Python has codecs for more than character sets.
_NOT_CHARACTER_SETS = {"idna", "punycode", "unicode-escape", "raw-unicode-escape", "undefined"}

_UNFINISHED = "the text ends before every element is closed; it may have been cut short"
_AMPERSAND = "an & starts no character reference; write it as &amp;"
_ATTRIBUTE = 'an attribute is not of the form name="value"'
_CHARACTER = "there is a character that XML does not allow"
#: Our words for the parser's error codes.
_CAUSES = {
    "ERR_DOCUMENT_EMPTY": "there is no root element where one should start",
    "ERR_DOCUMENT_END": "something follows the end of the root element",
    "ERR_TAG_NAME_MISMATCH": "an end tag does not match the element that is open",
    "ERR_TAG_NOT_FINISHED": _UNFINISHED,
    "ERR_GT_REQUIRED": "a tag is not closed with >",
    "ERR_NAME_REQUIRED": "a < or & is followed by no name; in text, write them as &lt; and &amp;",
    "ERR_ENTITYREF_SEMICOL_MISSING": _AMPERSAND,
    "ERR_UNDECLARED_ENTITY": "it uses an entity, and entities are refused; write the character itself",
    "ERR_ATTRIBUTE_NOT_STARTED": _ATTRIBUTE,
    "ERR_ATTRIBUTE_NOT_FINISHED": _ATTRIBUTE,
    "ERR_ATTRIBUTE_WITHOUT_VALUE": _ATTRIBUTE,
    "ERR_LT_IN_ATTRIBUTE": "an attribute's value holds a <, or lacks its closing quote",
    "ERR_ATTRIBUTE_REDEFINED": "an element has the same attribute twice",
    "ERR_INVALID_CHAR": _CHARACTER,
    "ERR_COMMENT_NOT_FINISHED": "a comment is not closed with -->",
    "ERR_HYPHEN_IN_COMMENT": "a comment holds two hyphens in a row",
    "ERR_CDATA_NOT_FINISHED": "a CDATA section is not closed with ]]>",
    "ERR_RESERVED_XML_NAME": "the XML declaration is not at the very start; remove what comes before it",
    "NS_ERR_UNDEFINED_NAMESPACE": "a namespace prefix is used but not declared; add its xmlns attribute",
}
_CAUSE_BY_CODE = {getattr(etree.ErrorTypes, name): cause for name, cause in _CAUSES.items()}


class XmlError(InputError):
    """Bytes that are not XML, or that are refused."""

    def __init__(self, finding: Finding) -> None:
        super().__init__(finding.message)
        self.finding = finding


def parse_xml(data: bytes, *, comments: bool = False) -> Node:
    """The root element. Comments and processing instructions are dropped unless `comments` asks for them."""
    if len(data) > MAX_BYTES:
        raise _refusal("limit", f"the XML has {len(data):,} bytes, and the limit for a body is 1 MiB", 1)
    if not _PLAIN_START.match(data):
        data = _as_utf8(data)
    if b"\n" not in data:
        data = data.replace(b"\r", b"\n")
    if b"!" in data and (prolog := _DTD.match(data)):
        message = "the XML has a DTD; DTDs and entities are refused, so remove the <!DOCTYPE>"
        raise _refusal("xml-dtd", message, _line(data, prolog.end()))
    parser = _PARSERS.keeping_comments[comments]
    try:
        root = etree.fromstring(data, parser)
    except etree.XMLSyntaxError as error:
        raise _syntax_error(data, error.code, str(error), error.lineno) from None  # type: ignore[attr-defined]
    # lxml judges by the last diagnostic, so a warning hides an error before it.
    for entry in parser.error_log:
        if entry.level >= etree.ErrorLevels.ERROR:
            raise _syntax_error(data, entry.type, entry.message, entry.line)
    if data.count(b"<") > MAX_DEPTH and isinstance(deep := _TOO_DEEP(root), list) and deep:
        raise _too_deep(line_of(deep[0]))  # type: ignore[arg-type]
    if len(data) > _SMALL_BODY:
        _check_namespaces(root)
    return root


def line_of(node: Node) -> int:
    return node.sourceline or 1  # type: ignore[return-value]


def split_tag(node: Node) -> tuple[str, str]:
    """The namespace, which may be empty, and the local name."""
    namespace, _, name = node.tag.rpartition("}")
    return namespace[1:], name


def wrong_namespace(node: Node, expected: str) -> str:
    """The words for an element that is not in the namespace `expected`."""
    namespace, name = split_tag(node)
    found = f'is in the namespace "{shown(namespace)}"' if namespace else "has no namespace"
    return f'<{name}> {found}; write xmlns="{expected}"'


def shown(text: str) -> str:
    """Someone's text, made short and safe enough for a finding."""
    return printable(text if len(text) <= 80 else f"{text[:77]}...")


def _check_namespaces(root: Node) -> None:
    declared = {"".join(pair) for _, pair in etree.iterwalk(root, events=("start-ns",))}
    if len(declared) > MAX_NAMESPACES or max(map(len, declared), default=0) > MAX_NAMESPACE_LENGTH:
        limit = f"{MAX_NAMESPACES} different ones, of {MAX_NAMESPACE_LENGTH} characters each"
        raise _refusal("limit", f"the XML's namespace declarations pass the limit of {limit}", line_of(root))


def _as_utf8(data: bytes) -> bytes:
    encoding = marked_encoding(data)
    declared = None if encoding else _DECLARED_ENCODING.match(data)
    try:
        if declared:
            encoding = declared[1].decode()
            codec = codecs.lookup(encoding).name
            if codec in _NOT_CHARACTER_SETS:
                raise LookupError(encoding)
            if codec.startswith(_READ_AS_UTF8):
                return data
        return data.decode(encoding).encode() if encoding else data
    except LookupError:
        message = f'the XML declares the unknown encoding "{shown(encoding or "")}"; use UTF-8'
        raise _refusal("xml-encoding", message, 1) from None
    except UnicodeError as error:
        raise _undecodable(data, encoding or "", error) from None


def _syntax_error(data: bytes, code: int, text: str, line: int | None) -> XmlError:
    try:
        data.decode()
    except UnicodeDecodeError as undecodable:
        return _undecodable(data, "UTF-8", undecodable)
    line = line or 1
    if "depth" in text.partition(":")[0].split():
        return _too_deep(line)
    cause = _CAUSE_BY_CODE.get(code, "the markup is broken here")
    message = f"the XML is not well-formed: {cause if data.strip() else 'it is empty'} (XML 1.0 2.1)"
    return XmlError(Finding("error", "xml-syntax", "XML 1.0 2.1", message, line))


def _undecodable(data: bytes, encoding: str, error: UnicodeError) -> XmlError:
    message = f"the XML is not {encoding} text; save it as UTF-8, or declare its real encoding"
    return _refusal("xml-encoding", message, _line(data, getattr(error, "start", 0)))


def _too_deep(line: int) -> XmlError:
    return _refusal("limit", f"the XML is nested more than {MAX_DEPTH} deep, which is the limit", line)


def _refusal(rule: str, message: str, line: int) -> XmlError:
    return XmlError(Finding("error", rule, "", message, line))


def _line(data: bytes, offset: int) -> int:
    return data.count(b"\n", 0, offset) + 1
