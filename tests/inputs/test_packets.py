import hashlib
import io
import itertools
import subprocess
from contextlib import suppress

import pytest

from mcx.errors import InputError
from mcx.inputs.captures import fragments as reassembly
from mcx.inputs.reader import read_capture
from tests.inputs.build import (
    ESP,
    TCP,
    A,
    B,
    fragments,
    gtp,
    ipv4,
    null_esp,
    outcome,
    pcap,
    read,
    sip,
    tcp,
    udp,
)
from tests.inputs.samples import CAPTURES, DATAGRAM, HANDSHAKE, MESSAGE, V4
from tests.programs import require

TLS = b"\x17\x03\x03\x00\x10" + bytes(16)


def ciphertext(number):
    return hashlib.shake_128(b"%d" % number).digest(200)


@pytest.mark.parametrize("form", CAPTURES)
def test_every_form_gives_its_message(form):
    assert outcome(CAPTURES[form]) == ([MESSAGE], [])


@pytest.mark.slow
@pytest.mark.parametrize("form", [form for form in CAPTURES if not form.startswith("hep")])  # which it lacks
def test_tshark_agrees_on_frame_time_and_addresses(form, tmp_path):
    path = tmp_path / "capture"
    path.write_bytes(CAPTURES[form])
    fields = ("frame.number", "frame.time_epoch", "_ws.col.Source", "_ws.col.Destination", "sip.Call-ID")
    command = [require("tshark"), "-nr", path, "-Ysip", "-Tfields", *(f"-e{field}" for field in fields)]
    command += ["-oesp.enable_null_encryption_decode_heuristic:TRUE"]
    if form.startswith("pseudowire"):  # no label says what follows it
        command += ["-dmpls.label==32," + ("pwethnocw" if "without" in form else "pwethcw")]
    shown = subprocess.run(command, capture_output=True, check=True).stdout
    frame, time, source, destination, call_id = shown.decode().rstrip().split("\t")
    [message], _ = read(CAPTURES[form])
    assert (message.frame, message.source[0], message.destination[0]) == (int(frame), source, destination)
    assert (message.time or 0, call_id) == (pytest.approx(float(time or 0), abs=1e-7), "1")


@pytest.mark.parametrize(("iv", "check_length"), [(0, 12), (0, 16), (0, 24), (0, 32), (8, 16)])
def test_null_esp_is_read_with_any_integrity_check_and_padding(iv, check_length):
    messages = [sip(1, b"x" * size) for size in range(1, 5)]
    packets = [ipv4(null_esp(udp(m), check_length=check_length, iv=b"\xee" * iv), ESP) for m in messages]
    assert outcome(pcap(packets)) == (messages, [])


def test_other_traffic_is_passed_over_in_silence():
    packets = [
        ipv4(udp(b"\r\n\r\n")),
        ipv4(udp(b"")),
        ipv4(udp(b"GET / HTTP/1.1\r\n\r\n")),
        ipv4(b"\x03\x03" + bytes(6) + V4, protocol=1),
        ipv4(null_esp(b"\x08" + bytes(7), protocol=1), ESP),
        ipv4(udp(b"\xff", (4500, 4500))),
        ipv4(udp(bytes(4) + ciphertext(1), (4500, 4500))),
        ipv4(udp(b"\x32\x01\x00\x04" + bytes(8), (2152, 2152))),
        ipv4(gtp(bytes(8), 0x34, b"\0\0\0\x85")),
        ipv4(ciphertext(2), protocol=132),
        fragments(udp(bytes(200)), 64)[0],
        bytes(20),
    ]
    assert outcome(pcap(packets)) == ([], [])
    assert outcome(pcap([bytes(12) + b"\x08\x06" + bytes(28)], 1)) == ([], [])


def test_a_cause_is_reported_once_with_its_first_frame_and_a_count():
    _, findings = read(pcap([V4] + [ipv4(ciphertext(number), ESP) for number in range(2000)]))
    [finding] = findings.values()
    assert (finding.severity, finding.rule, finding.frame) == ("warning", "encrypted-esp", 2)
    assert "(from 192.0.2.1 to 192.0.2.2, and 1,999 more like it)" in finding.message


@pytest.mark.parametrize(
    ("data", "rule", "severity"),
    [
        (pcap([ipv4(tcp(1, TLS, (40000, 5061)), TCP)]), "sip-over-tls", "warning"),
        (pcap([ipv4(tcp(1, TLS, (40000, 443)), TCP)]), "other-tls", "note"),
        (pcap([ipv4(udp(ciphertext(1)[:20], (4500, 4500)))]), "encrypted-esp", "warning"),
        (pcap([ipv4(udp(b"\x17\xfe\xfd" + bytes(20), (40000, 5061)))]), "sip-over-tls", "warning"),
        (pcap([ipv4(udp(b"\xf8" + ciphertext(1)))]), "sigcomp", "warning"),
        (pcap([ipv4(HANDSHAKE[0], protocol=253)]), "unknown-carrier", "warning"),
        (pcap([V4], 147), "unknown-link-type", "warning"),
        (pcap([ipv4(bytes(28) + MESSAGE, protocol=132)]), "unknown-carrier", "warning"),
        (pcap([ipv4(udp(b"HEP3\x01\x00" + MESSAGE))]), "unknown-carrier", "warning"),
        (pcap([bytes(4) + b"\x01" + MESSAGE], 252), "unknown-carrier", "warning"),
        (pcap([V4[:10]]), "malformed-packet", "warning"),
        (pcap([b"\x41" + V4[1:]]), "malformed-packet", "warning"),
        (pcap([ipv4(b"", protocol=4) * 3000]), "malformed-packet", "warning"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_read_is_named(data, rule, severity):
    messages, findings = read(data)
    assert (messages, [(f.rule, f.severity) for f in findings.values()]) == ([], [(rule, severity)])


@pytest.mark.parametrize(
    "packet",
    [
        V4,
        ipv4(tcp(1, MESSAGE), TCP),
        ipv4(gtp(V4)),
        ipv4(null_esp(DATAGRAM), ESP),
        fragments(DATAGRAM, 160)[0],
    ],
    ids=["udp", "tcp", "gtp", "esp", "fragment"],
)
def test_no_snap_length_gives_part_of_a_message_or_silence(packet):
    for snap in range(1, len(packet)):
        assert outcome(pcap([packet], snap=snap)) in (([], ["short-snap-length"]), ([], ["malformed-packet"]))
    assert outcome(pcap([packet], snap=96)) == ([], ["short-snap-length"])


def test_a_snap_length_that_cuts_only_media_is_no_loss():
    assert outcome(pcap([ipv4(udp(b"\x80" + bytes(900))), V4], snap=500)) == ([MESSAGE], [])


@pytest.mark.parametrize("version", [4, 6])
def test_fragments_may_come_in_any_order(version):
    for packets in itertools.permutations(fragments(DATAGRAM, 64, version)):
        assert outcome(pcap(packets)) == ([MESSAGE], [])


def test_fragments_seen_on_two_interfaces_are_not_missing():
    pieces = fragments(DATAGRAM, 64)
    assert outcome(pcap([piece for piece in pieces for _ in range(2)])) == ([MESSAGE], [])
    assert outcome(pcap(pieces * 2)) == ([MESSAGE] * 2, [])


def test_overlapping_fragments_are_joined():
    packets = fragments(DATAGRAM, 96)[:1] + fragments(DATAGRAM, 64)[:0:-1]
    assert outcome(pcap(packets)) == ([MESSAGE], [])


def test_packets_that_share_an_identification_are_not_mixed():
    one, two = sip(1, b"x" * 90), sip(2, b"y" * 90)
    first, second = fragments(udp(one), 128), fragments(udp(two), 128)
    assert outcome(pcap(first + second[::-1])) == ([one, two], [])
    assert outcome(pcap(first[:1] + second)) == ([two], ["missing-fragments"])


def with_checksum(payload):
    """RFC 768, word by word."""
    datagram = udp(payload)
    data = bytes([192, 0, 2, 1, 192, 0, 2, 2, 0, 17]) + datagram[4:6] + datagram + b"\0"
    total = sum(data[at] << 8 | data[at + 1] for at in range(0, len(data) - 1, 2))
    while total >> 16:
        total = (total & 0xFFFF) + (total >> 16)
    return datagram[:6] + (total ^ 0xFFFF).to_bytes(2) + payload


@pytest.mark.parametrize("size", [90, 101])
def test_the_checksum_shows_a_fragment_that_is_left_from_an_earlier_datagram(size):
    one, two = sip(1, b"x" * 90), sip(2, b"y" * size)
    first, second = fragments(with_checksum(one), 160), fragments(with_checksum(two), 160)
    assert outcome(pcap(first[1:] + second)) == ([two], ["missing-fragments"])
    assert outcome(pcap(first[:1] + second[::-1])) == ([two], ["missing-fragments"])
    assert outcome(pcap(first[:1] + second[1:])) == ([], ["spliced-fragments"])


@pytest.mark.parametrize("lost", range(3))
def test_a_missing_fragment_is_reported(lost):
    pieces = fragments(DATAGRAM, 64)
    assert outcome(pcap(pieces[:lost] + pieces[lost + 1 :])) == ([], ["missing-fragments"])


def test_fragments_are_given_up_in_time_and_when_memory_is_short(monkeypatch):
    pieces = fragments(DATAGRAM, 64)
    assert outcome(pcap(pieces, step=31)) == ([], ["missing-fragments"])
    crowd = [fragments(DATAGRAM, 64, identification=100 + number)[0] for number in range(50)]
    data = pcap(pieces[:1] + crowd + pieces[1:])
    assert outcome(data)[0] == [MESSAGE]
    monkeypatch.setattr(reassembly, "_BUDGET", 5000)
    assert outcome(data)[0] == []


def test_the_caller_learns_on_which_links_something_was_lost():
    def lost(data, *hosts):
        reading = read_capture(io.BytesIO(data))
        with suppress(InputError):
            list(reading)
        return reading.may_have_lost(*((host, 5060) for host in hosts))

    encrypted = pcap([ipv4(ciphertext(1), ESP)])
    assert all(lost(encrypted, *hosts) for hosts in ((A, B), (B, A), (B,), ()))
    assert not any(lost(encrypted, *hosts) for hosts in ((A, "192.0.2.3"), ("192.0.2.3",), (A, A)))
    assert lost(pcap([V4], 147), A, B)
    assert not lost(pcap([V4, ipv4(tcp(1, TLS, (40000, 443)), TCP)]))
