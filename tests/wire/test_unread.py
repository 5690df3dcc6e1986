import mcx
from mcx.sip.mime import join_parts


def message(*parts):
    media_type, body = join_parts(parts)
    head = (
        "MESSAGE sip:bob@a.example SIP/2.0\r\nVia: SIP/2.0/UDP 127.0.0.1;branch=z9hG4bK1\r\nMax-Forwards: 70\r\n"
        "From: <sip:alice@a.example>;tag=1\r\nTo: <sip:bob@a.example>\r\nCall-ID: 1\r\nCSeq: 1 MESSAGE\r\n"
        f"Content-Type: {media_type}\r\nContent-Length: {len(body)}\r\n\r\n"
    )
    return head.encode() + body


def unread(data):
    return [found for found in mcx.parse(data).findings if found.rule == "body-unread"]


def test_a_body_that_nothing_reads_is_named_even_if_it_is_ill_formed():
    (note,) = unread(message(("application/resource-lists+xml", b"<resource-lists")))
    assert (note.severity, note.line) == ("note", 11)
    assert "application/resource-lists+xml" in note.message


def test_each_type_is_named_once_in_a_file():
    one = message(("text/plain", b"a\r\n"), ("application/sdp", b"v=0\r\n"))
    assert len(unread(one + one)) == 2


def test_a_message_whose_bodies_are_all_read_has_no_such_note():
    assert not unread(mcx.Builder("sip:phone@ims.a.example", "sip:mcptt@a.example").publish("token"))
