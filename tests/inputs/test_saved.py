import re

import pytest

from mcx.errors import InputError
from mcx.inputs.reader import read_messages
from mcx.inputs.saved import read_saved
from mcx.wire.reading import read
from tests.sip.text import (
    AUTHORISATION,
    CLIENT,
    PARTNER_ELEMENT,
    SETTINGS,
    faults,
    info,
    multipart,
    publish,
    register,
    request,
    response,
    third_party,
    wrapped,
)

PARTS = multipart(("message/sip", register()), ("message/sip", response(200, "REGISTER")))
MESSAGES = {
    "register": register(),
    "publish": publish(),
    "no body": response(403, "PUBLISH"),
    "third party": third_party(register(body=b"")),
    "nested": third_party(PARTS["body"], media_type=PARTS["media_type"]),
}


def only_message(data):
    (message,), _ = read_messages(data)
    return message.data


def serious(reading):
    return [fault for fault in faults(reading) if fault[1] not in ("saved-text", "body-unread")]


def lf(data):
    return data.replace(b"\r\n", b"\n")


def prefixed(prefix):
    def save(data):
        lines = enumerate(lf(data).decode().splitlines(), 95)
        return "".join(f"{prefix.format(number)}{line}".rstrip() + "\n" for number, line in lines).encode()

    return save


FORMS = {
    "as sent": lambda data: data,
    "LF": lf,
    "CR": lambda data: data.replace(b"\r\n", b"\r"),
    "CRCRLF": lambda data: data.replace(b"\r\n", b"\r\r\n"),
    "mixed": lambda data: re.sub(rb"([>0])\r\n", rb"\1\n", data),
    "trimmed": lambda data: lf(data).rstrip(),
    "padded": lambda data: b"\n \n" + lf(data) + b"\n\n",
    "terminal": lambda data: b"".join(line.ljust(200) + b"\n" for line in data.splitlines()),
    "BOM": lambda data: data.decode().encode("utf-8-sig"),
    "UTF-16": lambda data: data.decode().encode("utf-16"),
    "UTF-16 unmarked": lambda data: lf(data).decode().encode("utf-16-be"),
    "logcat": prefixed("03-14 09:26:53.{0:03}  812 {0:5} D SipStack: "),
    "syslog": prefixed("<14>Mar  4 09:26:{} core sip[77]: "),
    "numbered": prefixed("{:6}  "),
    "indented": prefixed("    "),
    "quoted": prefixed("> "),
    "syslog octal": lambda data: b"Mar 4 core: " + data.replace(b"\r\n", b"#015#012") + b"\n",
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", MESSAGES)
def test_saved_text_is_restored_to_the_bytes_that_were_sent(name, form):
    saved = FORMS[form](MESSAGES[name])
    assert only_message(saved) == MESSAGES[name]
    assert serious(read_saved(saved)) == []


@pytest.mark.parametrize("form", ["LF", "BOM", "UTF-16", "logcat", "syslog"])
def test_a_bare_body_is_read_too(form):
    reading = read_saved(FORMS[form](AUTHORISATION))
    assert (reading.bodies[0].get("X-client-id"), serious(reading)) == (CLIENT, [])


def test_a_bare_body_is_known_by_its_root():
    assert read_saved(SETTINGS).settings.answer_mode == "manual"
    assert faults(read_saved(b"\n<absence/>")) == [("error", "root", 2)]
    assert not read_saved(b"<unclosed>").valid
    kind = wrapped("req-type", "String", "migration-service-deauthorization-notification")
    assert faults(read_saved(info(PARTNER_ELEMENT, f"<anyExt>{kind}</anyExt>"))) == [
        ("error", "element-missing", 1)
    ]


@pytest.mark.parametrize("length", [b"0", b"17", b"9999"])
def test_a_length_that_line_ends_do_not_explain_is_a_warning(length):
    reading = read_saved(re.sub(rb"Length: \d+", b"Length: " + length, register()))
    assert (reading.messages, faults(reading)) == (
        read(register()).messages,
        [("warning", "content-length", 10)],
    )


def test_a_length_that_counts_lf_alone_is_no_fault():
    reading = read_saved(lf(register(body=lf(AUTHORISATION))))
    assert (reading.messages, reading.findings) == (read(register()).messages, ())


def test_binary_parts_keep_their_bytes():
    sent = request("MESSAGE", **multipart(("application/octet-stream", b"\n\x00\r\r\n\xff\n")))
    assert only_message(sent) == sent


@pytest.mark.parametrize(
    ("document", "named"),
    [
        (
            b'<mcptt-UE-initial-configuration xmlns="urn:3gpp:mcptt:mcpttUEinitConfig:1.0"/>',
            "UE configuration",
        ),
        (b'<watcherinfo xmlns="urn:ietf:params:xml:ns:watcherinfo"/>', "watcherinfo"),
        (b'<xs:schema xmlns:xs="http://www.w3.org/2001/XMLSchema"/>', "XMLSchema"),
    ],
)
def test_a_document_of_another_kind_is_named_and_not_checked(document, named):
    (finding,) = read_saved(document).findings
    assert (finding.severity, finding.rule, named in finding.message) == ("warning", "not-checked", True)


@pytest.mark.parametrize(
    ("text", "named"),
    [
        (b'<!DOCTYPE scenario SYSTEM "sipp.dtd">\n<scenario name="a"><send/></scenario>', "a SIPp scenario"),
        (register().replace(b"\r\n", b" "), "lost its line breaks"),
        (b"Mar 01 10:00:00 proxy kamailio[9]: [1.2K blob data]\n", "journalctl with --all"),
        (b"    Request-Line: OPTIONS sip:a.example SIP/2.0\n    Message Header\n", "Wireshark dissection"),
        (b"PK\x03\x04" + register(), "a zip archive"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_with_nothing_to_read_says_what_it_seems_to_be(text, named):
    with pytest.raises(InputError, match=named):
        read_messages(text)


def test_a_second_message_is_not_taken_for_a_body():
    assert faults(read_saved(lf(register(body=b"") + response(200, "REGISTER", "Expires: x")))) == [
        ("error", "header-value", 18)
    ]


@pytest.mark.parametrize("save", [bytes, lf])
def test_a_log_is_described_by_its_first_message_with_a_body(save):
    reading = read_saved(
        save(request("OPTIONS") + publish() + b"\r\n-----\r\nreceived:\r\n" + response(403, "PUBLISH"))
    )
    assert reading.messages == read(publish()).messages
    assert [finding.rule for finding in reading.findings] == ["saved-text"]


def test_a_configuration_document_is_checked_as_far_as_it_is_used():
    profile = (
        b'\n<mcptt-user-profile xmlns="urn:3gpp:mcptt:user-profile:1.0" user-profile-index="1"><Common>'
        b"<MCPTTUserID><uri-entry>sip:a@b</uri-entry></MCPTTUserID></Common></mcptt-user-profile>"
    )
    assert faults(read_saved(profile)) == [("note", "not-checked", 2)]
    (finding,) = read_saved(profile.replace(b"user-profile-index", b"index")).findings
    assert (finding.severity, finding.line) == ("error", 2)
    assert finding.message.startswith("the root element has no user-profile-index")


def test_lines_are_those_of_the_file():
    saved = b"\nTX 523 bytes to UDP 192.0.2.1:5060:\n" + lf(register("Expires: x"))
    assert faults(read_saved(saved)) == [("error", "header-value", 11)]
    assert faults(read_saved(b"\n\n" + register().replace(b"R sip", b"R  sip"))) == [
        ("error", "start-line", 3)
    ]


def test_a_broken_start_line_is_not_skipped_for_the_message_inside():
    broken = third_party(register()).replace(b" SIP/2.0\r\n", b"\r\n", 1)
    assert not read_saved(broken).valid
    assert [finding.rule for finding in read_saved(b"plain words").findings] == ["start-line", "unreadable"]
