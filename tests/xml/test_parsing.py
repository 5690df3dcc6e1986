import pytest

from mcx.xml.parsing import XmlError, parse_xml


def refusal(data):
    with pytest.raises(XmlError) as raised:
        parse_xml(data)
    return raised.value.finding


@pytest.mark.parametrize(
    ("declared", "actual"),
    [
        ("UTF-8", "utf-8-sig"),
        ("UTF-8", "utf-16"),
        ("UTF-16", "utf-16-be"),
        ("UTF-16", "utf-8"),
        ("UTF-32", "utf-32"),
        ("ISO-8859-1", "latin-1"),
        ("windows-1252", "cp1252"),
    ],
)
def test_any_marked_or_declared_encoding_gives_the_same_text(declared, actual):
    assert parse_xml(f'<?xml version="1.0" encoding="{declared}"?><a>Zoë</a>'.encode(actual)).text == "Zoë"


@pytest.mark.parametrize(
    "data",
    [
        b"<a>Zo\xeb</a>",
        b'<?xml version="1.0" encoding="klingon"?><a/>',
        b'<?xml version="1.0" encoding="punycode"?><a/>',
        b'<?xml version="1.0" encoding="base64"?><a/>',
        b'<?xml version="1.0" encoding="US-ASCII"?><a>\xeb</a>',
    ],
)
def test_a_wrong_encoding_is_named(data):
    assert refusal(data).rule == "xml-encoding"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("dtd", ['<!DOCTYPE a [<!ENTITY e "x">]>', '<!DOCTYPE a SYSTEM "missing.dtd">'])
def test_a_dtd_is_refused(dtd, encoding):
    finding = refusal(f'<?xml version="1.0"?>\n<!-- a -->\n{dtd}<a>&e;</a>'.encode(encoding))
    assert (finding.rule, finding.line) == ("xml-dtd", 3)


def test_an_encoding_does_not_hide_a_dtd():
    assert refusal(b'<?xml version="1.0" encoding="UTF-7"?>+ADw-!DOCTYPE a+AD4-<a/>').rule == "xml-dtd"


def test_the_word_doctype_in_a_comment_or_in_text_is_no_dtd():
    assert parse_xml(b"<!-- <!DOCTYPE a> --><a><![CDATA[<!DOCTYPE]]></a>").text == "<!DOCTYPE"


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "empty"),
        (b"hello", "no root element"),
        (b"<a><b></a>", "end tag"),
        (b"<a><b>", "cut short"),
        (b"<a/><b/>", "follows the end"),
        (b"<a>&nbsp;</a>", "entities are refused"),
        (b"<a>x&y</a>", "&amp;"),
        (b"<a b=c/>", 'name="value"'),
        (b"<p:a/>", "prefix"),
        (b'<a><p:b/><c xmlns="relative"/></a>', "prefix"),
        (b'<a p:b="1"><c xml:space="odd"/></a>', "prefix"),
        (b"<a>\x01</a>", "character"),
        (b'\n<?xml version="1.0"?><a/>', "very start"),
    ],
)
def test_broken_xml_gets_its_cause(data, cause):
    assert cause in refusal(data).message


@pytest.mark.parametrize("end", [b"\n", b"\r\n", b"\r"])
def test_lines_are_counted_with_any_line_end(end):
    assert refusal(end.join([b"<a>", b"<b>", b"</a>"])).line == 3


def test_the_depth_limit_is_64():
    assert parse_xml(b"<a>" * 64 + b"</a>" * 64).tag == "a"
    for depth in (65, 5000):
        assert "more than 64 deep" in refusal(b"<a>" * depth + b"</a>" * depth).message


def test_the_size_limit_is_one_mebibyte():
    assert parse_xml(b"<a/>".ljust(2**20)).tag == "a"
    assert "1 MiB" in refusal(b"<a/>".ljust(2**20 + 1)).message


def test_namespaces_are_limited_in_number_and_length():
    many = " ".join(f'xmlns:p{number}="urn:p"' for number in range(1000))
    assert refusal(f"<a {many}/>".encode()).rule == "limit"
    assert refusal(f'<a xmlns="urn:{"a" * 9000}"/>'.encode()).rule == "limit"
    assert len(parse_xml(b"<a>" + b'<b xmlns="urn:b"/>' * 1000 + b"</a>")) == 1000
