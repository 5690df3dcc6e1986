import io
import itertools

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mcx.inputs.captures import tcp as reassembly
from mcx.render.pcap import PcapWriter
from tests.inputs.build import (
    A6,
    ACK,
    B6,
    RST,
    SYN,
    TCP,
    A,
    B,
    connection,
    ipv4,
    outcome,
    pcap,
    read,
    sip,
    tcp,
    udp,
)

ONE, TWO, THREE = MESSAGES = [sip(number, b"<a>%d</a>" % number) for number in (1, 2, 3)]
STREAM = b"".join(MESSAGES)
SIZE = len(ONE)
OTHER = ipv4(udp(bytes(48), (123, 123)))
OPEN = ipv4(tcp(-1, flags=SYN), TCP)


def segment(start, end=None, stream=STREAM, first=0, port=40000):
    return ipv4(tcp(first + start, stream[start:end], (port, 5060)), TCP)


def ack(position):
    return ipv4(tcp(0, ports=(5060, 40000), flags=ACK, ack=position), TCP, (B, A))


def test_a_message_belongs_to_the_frame_that_completes_it():
    messages, findings = read(pcap([segment(0, SIZE + 50), ack(SIZE + 50), segment(SIZE + 50)]))
    assert [(message.frame, message.data) for message in messages] == [(1, ONE), (3, TWO), (3, THREE)]
    assert {(m.source, m.destination, m.transport) for m in messages} == {((A, 40000), (B, 5060), "tcp")}
    assert not findings


@pytest.mark.parametrize("opening", [[], [OPEN]], ids=["no syn", "syn"])
def test_a_stream_may_come_a_byte_at_a_time(opening):
    assert outcome(pcap(opening + [segment(at, at + 1) for at in range(len(STREAM))])) == (MESSAGES, [])


@settings(derandomize=True, deadline=None, max_examples=150)
@given(st.data(), st.sets(st.integers(1, len(STREAM) - 1), max_size=12), st.sampled_from([0, 2**32 - 200]))
def test_order_repetition_overlap_and_wrapping_change_nothing(data, cuts, first):
    spans = list(itertools.pairwise([0, *sorted(cuts), len(STREAM)]))
    spans += [(start, end + 30) for start, end in data.draw(st.lists(st.sampled_from(spans), max_size=5))]
    packets = [segment(start, end, first=first) for start, end in data.draw(st.permutations(spans))]
    assert outcome(pcap([ipv4(tcp(first - 1, flags=SYN), TCP), *packets])) == (MESSAGES, [])


def test_the_first_segments_of_a_capture_may_be_swapped():
    assert outcome(pcap([segment(20, 90), segment(0, 20), segment(90)])) == (MESSAGES, [])
    assert outcome(pcap([segment(SIZE), segment(0, SIZE)])) == ([TWO, THREE], ["tcp-gap"])


def test_keep_alives_are_passed_over():
    stream = b"\r\n\r\n" + ONE + b"\r\n\r\n" + TWO + b"\r\n"
    for opening in ([], [OPEN]):
        assert outcome(pcap([*opening, segment(0, 4, stream), segment(4, None, stream)])) == ([ONE, TWO], [])


def test_a_capture_may_begin_anywhere_in_a_message():
    for start in range(1, SIZE):
        assert outcome(pcap([segment(start)])) == ([TWO, THREE], ["tcp-gap"])


def test_a_message_inside_a_body_is_not_taken_for_one_on_the_wire():
    stream = sip(9, ONE, b"message/sip") + TWO
    assert outcome(pcap([segment(40, None, stream)])) == ([TWO], ["tcp-gap"])


def test_reading_goes_on_after_a_gap_with_each_message_at_its_own_frame():
    messages, findings = read(pcap([segment(0, SIZE + 40), segment(SIZE + 60), ack(0)]))
    assert [(message.frame, message.data) for message in messages] == [(1, ONE), (2, THREE)]
    assert (list(findings), findings["tcp-gap"].frame) == (["tcp-gap"], 2)
    assert "more like it" not in findings["tcp-gap"].message


@pytest.mark.parametrize(
    ("packets", "step"),
    [
        ([segment(2 * SIZE), ack(3 * SIZE), *[OTHER] * 6], 1),
        ([ack(2 * SIZE), segment(2 * SIZE), *[OTHER] * 6], 1),
        ([segment(2 * SIZE), *[OTHER] * 6], 31),
        ([segment(2 * SIZE)] * 2100, 0),
    ],
    ids=["acknowledged after", "acknowledged before", "too long ago", "too much held"],
)
def test_a_gap_that_will_not_be_filled_does_not_hold_messages_back(packets, step):
    later = segment(0, None, sip(4), port=40001)
    assert outcome(pcap([segment(0, SIZE), *packets, later], step=step)) == (
        [ONE, THREE, sip(4)],
        ["tcp-gap"],
    )


def test_a_gap_at_either_end_is_reported():
    assert outcome(pcap([OPEN, segment(SIZE)])) == ([TWO, THREE], ["tcp-gap"])
    assert outcome(pcap([segment(0, SIZE), ack(2 * SIZE)])) == ([ONE], ["tcp-gap"])
    assert outcome(pcap([segment(0, SIZE), ack(SIZE + 1)])) == ([ONE], [])


def test_half_a_message_is_reported_and_not_given():
    assert outcome(pcap([segment(0, SIZE + 50)])) == ([ONE], ["unfinished-message"])


def test_a_cut_segment_gives_its_whole_messages():
    packets = [segment(0, 2 * SIZE), segment(2 * SIZE)]
    assert outcome(pcap(packets, snap=40 + SIZE + 10)) == ([ONE, THREE], ["short-snap-length"])


def test_bytes_between_messages_are_reported():
    assert outcome(pcap([segment(0, None, ONE + b"stray\r\n" + TWO)])) == ([ONE, TWO], ["unframed-stream"])


def test_the_same_ports_may_serve_a_new_connection():
    reset = ipv4(tcp(SIZE, b"go away", flags=RST), TCP)
    again = [ipv4(tcp(9, flags=SYN), TCP), segment(0, None, TWO, first=10)]
    far = segment(0, None, THREE, first=2**30)
    assert outcome(pcap([OPEN, segment(0, SIZE), OPEN, segment(0, SIZE), reset, *again, far])) == (
        MESSAGES,
        [],
    )


def test_another_protocol_is_not_read_as_sip():
    download = b"HTTP/1.1 200 OK\r\n\r\n"
    assert outcome(pcap([OPEN, segment(0, 19, download), segment(0, 5, download, first=99)])) == ([], [])
    for cut in (19, 400):
        packets = [OPEN, segment(0, cut, download + ONE), segment(cut, None, download + ONE)]
        assert outcome(pcap(packets)) == ([], ["unknown-carrier"])


def test_idle_streams_are_closed_when_memory_is_short(monkeypatch):
    crowd = [segment(0, None, b"hello", port=port) for port in range(1000, 1050)]
    data = pcap([segment(0, 50), *crowd, segment(50)])
    assert outcome(data) == (MESSAGES, [])
    monkeypatch.setattr(reassembly, "_BUDGET", 20_000)
    assert outcome(data) == ([TWO, THREE], ["unfinished-message", "tcp-gap"])


@pytest.mark.parametrize("transport", ["udp", "tcp"])
def test_what_the_writer_writes_is_read_back(transport):
    ends = [((A, 1), (B, 2)), ((B, 2), (A, 1)), ((A6, 1), (B6, 2))]
    sent = [(1.25, *pair, sip(1, b"x" * size)) for size in (0, 3000, 200_000, 1) for pair in ends]
    stream = io.BytesIO()
    writer = PcapWriter(stream)
    for call in sent:
        writer.write(*call, transport)
    messages, findings = read(stream.getvalue())
    assert ([(m.time, m.source, m.destination, m.data) for m in messages], findings) == (sent, {})


def test_an_acknowledgement_may_be_captured_before_the_segment_that_it_acknowledges():
    packets = [OPEN, segment(0, 40), segment(80), ack(3 * SIZE), segment(40, 80)]
    assert outcome(pcap(packets)) == (MESSAGES, [])


def test_a_misdated_frame_does_not_end_the_wait_for_a_segment():
    header, wild = pcap([]), pcap([OTHER], step=86_400)
    data = pcap([OPEN, segment(80)]) + wild[len(header) :] + pcap([segment(0, 80)])[len(header) :]
    assert outcome(data) == (MESSAGES, [])


@pytest.mark.parametrize("port", [5060, 8080])
@pytest.mark.parametrize("opening", [0, 2], ids=["syn", "no syn"])
def test_any_segment_that_is_lost_and_acknowledged_is_a_gap(port, opening):
    answer = sip(1, start=b"SIP/2.0 200 OK")
    packets = connection(ONE[:60], (ONE[60:], answer), b"", ports=(40000, port))
    for lost in (2, 3, 4):
        data = pcap([*packets[opening:lost], *packets[lost + 1 :]])
        assert outcome(data) == ([ONE] if lost == 4 else [answer], ["tcp-gap"]), lost
