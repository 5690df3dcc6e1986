import base64
import gzip
import json
import quopri
import random
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from mcx.errors import InputError
from mcx.lab.loading import load_lab
from mcx.monitor import monitor, results
from tests.live.phone import Phone, migrate_and_return
from tests.monitor.captures import A, address, capture, checked, edited, mcx, messages, without
from tests.monitor.publications import INFO_TYPE, exchange, info, unsigned_token
from tests.peers import lab_on_disk, serve_process

WHOLE = messages()
FAULTY = without(WHOLE, lambda entry: "deauthorisation" in entry.label)
SAMPLES = [*WHOLE, *messages("second-device-at-home", edition="published"), *messages("log-off")]
OTHER = b"OPTIONS sip:x SIP/2.0\r\nnot a header\r\n\r\n"


def test_a_clean_capture_is_summed_up_by_node_user_and_transition():
    done = mcx(
        "check", "--json", "-", stdin=gzip.compress(capture([*WHOLE, replace(WHOLE[0], sip=OTHER), WHOLE[0]]))
    )
    report = json.loads(done.stdout)
    assert (done.exit_code, report["findings"]) == (0, [])
    assert (report["messages"], report["mc_messages"], report["retransmissions"]) == (28, 27, 1)
    roles = sorted(node["roles"][-1] for node in report["nodes"])
    assert roles == ["client", "gateway", "gateway", "partner", "primary"]
    fired = [f"{t.machine}/{t.id}" for entry in WHOLE for t in entry.transitions if t.machine != "client"]
    assert report["transitions"] == {name: fired.count(name) for name in fired}
    assert [user["ids"] for user in report["users"]] == [["sip:roamer@a.example", "sip:roamer@b.example"]]


def test_a_fault_is_told_with_its_frame_node_and_clause(tmp_path):
    (tmp_path / "a.pcap").write_bytes(capture(FAULTY))
    done = mcx("check", tmp_path / "a.pcap")
    assert done.exit_code == 1
    assert (
        f"a.pcap: frame 17: error: {address(A)[0]}:5060, for sip:roamer@a.example: expected MESSAGE"
        in done.stdout
    )
    assert "TS 24.379 7A.6.2" in done.stdout
    assert mcx("check", tmp_path / "a.pcap", "--user", "sip:roamer@b.example").exit_code == 1
    assert "no message of the user sip:x@y" in mcx("check", tmp_path / "a.pcap", "--user", "sip:x@y").stderr


def test_the_page_has_a_chart_with_the_finding_and_no_token_or_markup_from_the_capture(tmp_path):
    data = capture(edited(FAULTY, b"Max-Forwards", b"Subject: <script>alert(1)</script>\r\nMax-Forwards"))
    mcx("check", "-", "--html", tmp_path / "a.html", stdin=data)
    page = (tmp_path / "a.html").read_text()
    assert "<svg" in page and page.count("and none came") >= 2 and "&lt;script&gt;alert" in page
    assert "<script>alert" not in page and "eyJ" not in page
    mcx("check", "-", "--html", tmp_path / "a.html", "--show-tokens", stdin=data)
    assert "eyJ" in (tmp_path / "a.html").read_text()


def test_a_file_that_cannot_be_read_is_exit_2_and_the_others_are_judged(tmp_path):
    (tmp_path / "empty.pcap").write_bytes(capture([replace(WHOLE[0], sip=OTHER)]))
    done = mcx("check", "--json", tmp_path / "missing", tmp_path / "empty.pcap")
    assert done.exit_code == 2 and "missing: No such file" in done.stderr
    assert [json.loads(line)["findings"][0]["rule"] for line in done.stdout.splitlines()] == [
        "unreadable",
        "nothing-judged",
    ]


def test_plain_concatenated_messages_are_judged_without_addresses_or_times():
    log = b"\r\n".join(
        entry.sip for entry in edited(messages("bad-token"), b"403 Forbidden", b"404 Not Found")
    )
    assert mcx("check", "-", stdin=log).exit_code == 1
    assert mcx("check", "-", stdin=b"\r\n".join(entry.sip for entry in WHOLE)).exit_code == 0


def test_a_labs_keys_open_a_capture_of_its_peers(tmp_path):
    lab_on_disk(tmp_path, "tcp")
    hop = '[[hop]]\nbetween = ["gateway.a.example", "gateway.b.example"]\n'
    hop += 'key-name = "AAAAAQ=="\nkey = "a.example/client.key"\n'
    (tmp_path / "lab.toml").write_text((tmp_path / "lab.toml").read_text() + hop)
    opened = []
    with serve_process("--lab", tmp_path, "--pcap", tmp_path / "a.pcap", "--quiet"):
        migrate_and_return(load_lab(tmp_path), lambda *args: opened.append(Phone(*args)) or opened[-1], "tcp")
    for phone in opened:
        phone.close()
    assert [
        f["rule"] for f in json.loads(mcx("check", "--json", tmp_path / "a.pcap").stdout)["findings"]
    ] == ["no-key"]
    report = json.loads(mcx("check", "--json", "--lab", tmp_path, tmp_path / "a.pcap").stdout)
    assert (report["findings"], report["transitions"]["gateway/let-in"]) == ([], 2)
    assert {"name": A, "roles": ["server", "primary"], "requests": 2, "findings": 0} in report["nodes"]


def test_a_call_flow_that_is_ended_for_its_size_gives_no_false_alarm(monkeypatch):
    for most in range(2, 13):
        monkeypatch.setattr(monitor, "_MOST_HOPS", most)
        assert "error" not in checked(capture(WHOLE)).counts


def test_findings_past_the_limit_are_counted(monkeypatch):
    monkeypatch.setattr(results, "MOST_FINDINGS", 1)
    faulty = edited(edited(WHOLE, b"SIP-ETag", b"X-Tag"), b"Expires: 600000", b"Expires: soon")
    assert [finding.rule for finding in checked(capture(faulty)).findings][1:] == ["limit"]


@pytest.mark.slow
@settings(derandomize=True, max_examples=100, deadline=None)
@given(st.integers())
def test_a_damaged_capture_never_raises(seed):
    chance = random.Random(seed)
    entries = chance.sample(SAMPLES, 30)
    data = bytearray(
        capture(
            sorted(entries, key=SAMPLES.index) if seed % 2 else entries,
            transport=chance.choice(["udp", "tcp"]),
        )
    )
    for _ in range(chance.randrange(12)):
        data[chance.randrange(len(data))] = chance.randrange(256)
    try:
        found = checked(bytes(data), charts=True, lab=load_lab() if seed % 3 else None)
    except InputError as error:
        assert "no SIP" in str(error) or "seems to be" in str(error)
    else:
        assert found.messages or found.findings


def _wrapped_base64(data):
    return base64.encodebytes(data).replace(b"\n", b"\r\n")


@pytest.mark.parametrize(
    ("headers", "encode"),
    [
        ([], lambda text: text.encode("utf-16")),
        (["Content-Transfer-Encoding: base64"], lambda text: _wrapped_base64(text.encode())),
        (
            ["Content-Encoding: gzip", "Content-Transfer-Encoding: base64"],
            lambda text: _wrapped_base64(gzip.compress(text.encode())),
        ),
        (["Content-Transfer-Encoding: quoted-printable"], lambda text: quopri.encodestring(text.encode())),
    ],
)
def test_no_encoding_lets_a_token_into_the_page_or_the_copy(tmp_path, headers, encode):
    token = unsigned_token("sip:u1@b.example")
    body = encode(info(token))
    headers = [*headers, f"Content-Type: {INFO_TYPE}", "Contact: <sip:phone@192.0.2.9>"]
    data = capture(exchange("REGISTER", headers, body, 200))
    mcx("check", "-", "--html", tmp_path / "a.html", "--pcap", tmp_path / "a.pcap", stdin=data)
    assert "sip:u1@b.example" in (tmp_path / "a.html").read_text()
    pieces = [token[at : at + 16].encode() for at in range(len(token) - 16)]
    pieces += body.split(b"\r\n")[:-1] if "base64" in str(headers) else []
    for name in ("a.html", "a.pcap"):
        written = re.sub(rb"\0|\\x00|\xe2\x90\x80|=\r?\n", b"", (tmp_path / name).read_bytes())
        assert [piece for piece in pieces if piece in written] == []


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "it is empty"),
        (b"Dear colleague, the trace is attached.\n", "seems to be"),
        (capture([]), "no SIP that can be read"),
        (capture([replace(WHOLE[0], sip=b"\x01\x02\x03\x04" + WHOLE[0].sip)]), "At frame 1"),
    ],
)
def test_a_file_with_no_sip_that_can_be_read_is_exit_2_with_the_cause(content, cause):
    done = mcx("check", "-", stdin=content)
    assert done.exit_code == 2 and cause in done.stderr


def test_sip_that_could_not_be_read_is_reported_beside_what_could():
    hidden = replace(WHOLE[0], sip=b"\x01\x02\x03\x04" + WHOLE[0].sip)
    done = mcx("check", "--json", "--strict", "-", stdin=capture([*WHOLE, hidden, hidden]))
    (finding,) = json.loads(done.stdout)["findings"]
    assert (done.exit_code, finding["severity"], finding["frames"]) == (1, "warning", [27, 28])


def test_in_a_log_a_finding_has_the_line_of_the_file():
    lines = [b"Jan 31 12:00:00 host sip[7]: " + line for line in WHOLE[0].sip.split(b"\r\n")]
    log = b"\n".join([b"starting", b"", *lines]).replace(b"Max-Forwards: 70", b"Max-Forwards: xx")
    found = json.loads(mcx("check", "--json", "-", stdin=log).stdout)["findings"]
    (error,) = (finding for finding in found if finding["severity"] == "error")
    assert b"Max-Forwards" in log.split(b"\n")[error["line"] - 1]


def test_an_input_is_never_overwritten(tmp_path):
    (tmp_path / "a.pcap").write_bytes(data := capture(WHOLE))
    assert mcx("check", tmp_path / "a.pcap", "--pcap", tmp_path / "a.pcap").exit_code == 2
    assert (tmp_path / "a.pcap").read_bytes() == data
