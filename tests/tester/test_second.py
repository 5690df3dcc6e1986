"""The verdicts on an implementation that shares no code with ours, and on nodes with one answer to everything."""

import json
import re
import signal
import subprocess
import time

import pytest

from tests.independent.switches import BUGS, CHOICES, EVERY
from tests.peers import HOST, MCX, PATIENCE, lab_on_disk, lab_with
from tests.tester.causes import CAUSES, NEED_A_POLICY, WARNED
from tests.tester.implementation import answering
from tests.tester.second import decided, errors, exit_status, lab_folder, second_process
from tests.tester.second import tested as run
from tests.tester.suites import NODES, QUICK, results_with
from tests.tester.test_deployments import edit, mcx_test

AUTHORISATION = "service-authorisation"
#: One of each kind runs with the quick tests.
COMMONEST = {
    "false-then-true", "deauthorises-on-forged-token", "gateway-never-answers", "client-swaps-ids",
    "client-shows-home-token", "register-binds-nobody", "migration-ends-home-bindings", "gateway-is-a-proxy",
}  # fmt: skip


def each(switches):
    return [
        pytest.param(name, machine, marks=() if name in COMMONEST else pytest.mark.slow)
        for name, switch in switches.items()
        for machine in switch.machines
        if machine in EVERY
    ]


@pytest.mark.parametrize(("bug", "machine"), each(BUGS))
def test_a_bug_is_named_in_at_most_three_errors(bug, machine):
    results = run(machine, bugs=[bug], criteria=QUICK, folder=lab_folder(bug in NEED_A_POLICY))
    if bug in WARNED:
        assert any(WARNED[bug] in fault.message for fault in results.faults if fault.severity == "warning")
        return
    said = [fault.message for fault in errors(results)]
    assert exit_status(results) == 1 and len(said) <= 3, said
    assert any(re.search(CAUSES[bug], message) for message in said), said


@pytest.mark.parametrize(("choice", "machine"), each(CHOICES))
def test_a_sound_choice_passes(choice, machine):
    results = run(machine, choices=[choice], criteria=QUICK)
    assert exit_status(results) == 0, [results.why_untested, *(fault.message for fault in errors(results))]
    assert decided(results) >= 0.9


@pytest.mark.slow
@pytest.mark.parametrize("service", ["mcptt", "mcvideo", "mcdata"])
@pytest.mark.parametrize("machine", EVERY)
def test_the_whole_suite_passes(machine, service):
    results = run(machine, service=service)
    assert (exit_status(results), errors(results)) == (0, []) and decided(results) >= 0.9


@pytest.mark.parametrize("status", [200, 403, None])
@pytest.mark.parametrize("machine", NODES)
def test_one_answer_to_everything_meets_nothing_that_is_checked_or_stored(machine, status):
    results = results_with(machine, [answering(status, "", "SIP-ETag: same", "Expires: 3600")])
    met = {one.id for one in results.requirements if one.verdict == "met"}
    assert exit_status(results) in (1, 2)
    assert met <= {
        "F.1.2", "message", "publication/expires", "publication/entity-tag", "publication/lifetime",
        "guarantee/one-final-response", "guarantee/headers-echoed",
    }  # fmt: skip


def test_a_check_is_met_by_two_cases_that_differ_in_it():
    results = run("primary-server", criteria=QUICK)
    evidence = next(one.evidence for one in results.requirements if one.id == "7A.6.1/1")
    purposes = " ".join(case.purpose for case in results.cases if case.id in evidence)
    assert len(evidence) == 2 and "response: true" in purposes and "response: false" in purposes


def test_a_lab_with_one_roaming_user_says_what_to_add(tmp_path):
    lab_on_disk(tmp_path)
    edit(tmp_path, r'^\[users."sip:courier[^[]*\[[^[]*\[[^]]*\]', "")
    results = run("primary-server", criteria=QUICK, folder=tmp_path)
    reasons = {one.id: one.reason for one in results.requirements if one.verdict == "untested"}
    assert exit_status(results) == 0
    assert "add a second user" in reasons["guarantee/users-independent"]
    assert "a profile that lists only one of them" in reasons["guarantee/one-true-verdict"]


@pytest.fixture
def port(tmp_path):
    return lab_on_disk(tmp_path).endpoint("server.a.example").port


def test_a_fault_has_the_same_id_in_every_run_over_a_socket(tmp_path, port):
    options = "--case", "guarantee/one-true-verdict.user-1*"
    with second_process(tmp_path, "primary-server", bugs=["false-then-true"]):
        reports = [mcx_test(tmp_path, "primary-server", port, *options)[1] for _ in range(2)]
    assert [[fault["id"] for fault in one["faults"]] for one in reports] == [
        ["one-true-verdict/two/false-and-then-true"]
    ] * 2


def test_a_rewrite_and_the_labs_headers_reach_the_wire(tmp_path, port):
    lab_with(tmp_path, "server.a.example", 'headers = { Organization = "Rail" }')
    script, capture = tmp_path / "rewrite.py", tmp_path / "run.pcap"
    script.write_text(
        "def outgoing(message, node):\n    return message.replace(b'Rail', node.encode())\n"
        "def incoming(message, node):\n    return message.replace(b'>true<', b'>false<')\n"
    )
    options = "--case", "transition/migration-granted", "--rewrite", script, "--pcap", capture
    with second_process(tmp_path, "primary-server"):
        status, report, _ = mcx_test(tmp_path, "primary-server", port, *options)
    assert b"Organization: gateway.a.example\r\n" in capture.read_bytes()
    assert status == 1 and "verdict false" in report["faults"][0]["message"]


def test_a_run_that_uses_up_its_budget_reports_what_it_has_not_run(tmp_path, port):
    with second_process(tmp_path, "primary-server"):
        status, report, said = mcx_test(
            tmp_path, "primary-server", port, "--budget=0.01", "--criterion=guard"
        )
    assert status == 2 and "--budget of 0.01 s" in said
    assert report["passed"] == 1 and "--budget" in report["cases"][-1]["reason"]


@pytest.mark.slow
def test_an_interrupted_run_still_writes_its_report(tmp_path, port):
    capture = tmp_path / "run.pcap"
    command = [*MCX, "test", "--lab", tmp_path, "--machine", AUTHORISATION, "--target", f"{HOST}:{port}"]

    def default_interrupt():
        signal.signal(signal.SIGINT, signal.default_int_handler)

    with (
        second_process(tmp_path, AUTHORISATION),
        subprocess.Popen(
            [*command, "--json", "--pcap", capture], stdout=subprocess.PIPE, preexec_fn=default_interrupt
        ) as tester,
    ):
        deadline = time.monotonic() + 4 * PATIENCE
        while time.monotonic() < deadline and not (capture.exists() and capture.stat().st_size > 500_000):
            time.sleep(0.02)
        tester.send_signal(signal.SIGINT)
        report = json.loads(tester.communicate(timeout=PATIENCE)[0])
    assert tester.returncode == 130 and report["passed"] > 0
    assert "the run was interrupted" in {case["reason"] for case in report["cases"]}


@pytest.mark.slow
def test_a_silence_in_cleaning_up_hides_no_other_fault():
    results = run(AUTHORISATION, bugs=["log-off-never-answered", "accepts-unsigned-token"], criteria=QUICK)
    assert {fault.rule for fault in errors(results)} == {"one-final-response", "credentials"}
