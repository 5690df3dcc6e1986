"""`mcx test` against a reference peer that wants TLS, or Digest."""

import re
import shutil

import pytest
from click.testing import CliRunner

from mcx.cli import main
from mcx.lab.template import write_lab
from mcx.live import challenges
from tests.live.phone import SERVER_A
from tests.peers import HOST, lab_on_disk, lab_with, serving
from tests.tester.suites import NODES, mutant

PASSWORD = "open sesame"
CREDENTIALS = f'credentials = {{ password = "{PASSWORD}" }}'


def mcx_test(directory, lab, machine, *options):
    target = f"{HOST}:{lab.endpoint(NODES[machine]).port}"
    line = ["test", "--lab", directory, "--machine", machine, "--target", target, "--criterion", "transition"]
    return CliRunner().invoke(main, list(map(str, [*line, *options])), catch_exceptions=False)


@pytest.mark.parametrize(
    ("machine", "more"),
    [
        ("gateway", ""),
        pytest.param("partner-server", "tls.require-client-certificate = true", marks=pytest.mark.slow),
    ],
)
def test_tls_on_one_node_is_all_that_is_needed_and_the_capture_has_what_was_inside(machine, more, tmp_path):
    lab_on_disk(tmp_path)
    lab = lab_with(tmp_path, NODES[machine], more, "tls")
    with serving(lab, None, [NODES[machine]]):
        done = mcx_test(tmp_path, lab, machine, "--strict", "--timeout", 10, "--pcap", tmp_path / "run.pcap")
    assert done.exit_code == 0 and " 0 failed, 0 inconclusive" in done.stdout, done.output
    assert b"Via: SIP/2.0/TLS" in (tmp_path / "run.pcap").read_bytes()


@pytest.mark.parametrize(
    ("transport", "cause"), [("tls", "its certificate cannot be verified"), ("tcp", "TLS")]
)
def test_a_failed_handshake_is_exit_2_with_its_cause(transport, cause, tmp_path):
    lab = lab_on_disk(tmp_path / "theirs", transport)
    write_lab(tmp_path / "ours")
    shutil.copy(tmp_path / "theirs/lab.toml", tmp_path / "ours")
    with serving(lab, None, [NODES["gateway"]]):
        done = mcx_test(tmp_path / "ours", lab, "gateway", "--transport", "tls", "--timeout", 1)
    assert done.exit_code == 2 and re.search(rf"\(.*{cause}", done.stderr), done.output


def test_a_challenge_is_met_and_no_report_shows_how(tmp_path):
    lab_on_disk(tmp_path)
    header = 'headers.Proxy-Authorization = "Basic c2VjcmV0OnNlY3JldA=="'
    lab = lab_with(tmp_path, SERVER_A, f"challenge = true, {CREDENTIALS}, {header}")
    files = {kind: tmp_path / f"report.{kind}" for kind in ("html", "junit", "pcap")}
    options = ["--case", "transition/publish-further-device", "--json"]
    options += [word for kind, file in files.items() for word in (f"--{kind}", file)]
    silent = mutant("service-authorisation/publish-further-device/drop-action/indicate-multiple-devices")
    with serving(lab, silent, [SERVER_A]):
        done = mcx_test(tmp_path, lab, "service-authorisation", *options)
    assert done.exit_code == 1 and "wrong-multiple-devices" in done.stdout, done.output
    answers = re.findall(r'response="(\w+)"', files["pcap"].read_bytes().decode("latin-1"))
    reports = done.output + files["html"].read_text() + files["junit"].read_text()
    assert answers and "Proxy-Authorization" in reports
    assert not [secret for secret in (PASSWORD, "c2VjcmV0", *answers) if secret in reports]


@pytest.mark.parametrize("spared", [(), ("REGISTER", "SUBSCRIBE")])
def test_with_no_credentials_the_challenge_is_named_and_is_no_fault(spared, tmp_path, monkeypatch):
    monkeypatch.setattr(challenges, "_UNCHALLENGED", ("OPTIONS", *spared))
    lab_on_disk(tmp_path)
    lab = lab_with(tmp_path, SERVER_A, f"challenge = true, {CREDENTIALS}")
    lab_with(tmp_path, SERVER_A, "")
    with serving(lab, None, [SERVER_A]):
        done = mcx_test(tmp_path, lab, "service-authorisation")
    assert done.exit_code == 2 and 'with 401 (Digest, realm "a.example"' in done.stderr, done.output
