"""`mcx test` in labs that are set up as people deploy a server, and against one that answers out of turn."""

import json
import random
import re
import sys
import time

import pytest
from click.testing import CliRunner

from mcx.cli import main
from mcx.lab.loading import load_lab
from mcx.model.stepping import builtin_model, load_model
from mcx.tester.generate.generator import Generator
from tests.peers import HOST, lab_on_disk, serving
from tests.tester.habits import FAULTY, habit
from tests.tester.implementation import Habit, Implementation, answering, listening, ruling
from tests.tester.suites import NODES

AUTHORISATION = "service-authorisation"
BRIEFLY = "--criterion", "transition", "--criterion", "requirement"


@pytest.fixture
def directory(tmp_path):
    lab_on_disk(tmp_path)
    return tmp_path


def edit(directory, pattern, replacement):
    path = directory / "lab.toml"
    text, count = re.subn(pattern, replacement, path.read_text(), flags=re.MULTILINE)
    assert count
    path.write_text(text)


def mcx_test(directory, machine, port, *options):
    """The exit status, the JSON and what was said on stderr."""
    arguments = [
        "test",
        "--lab",
        directory,
        "--machine",
        machine,
        "--target",
        f"{HOST}:{port}",
        "--json",
        *options,
    ]
    done = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    return done.exit_code, json.loads(done.stdout), done.stderr


def against_reference(directory, machine, *options, model=None):
    lab = load_lab(directory)
    with serving(lab, model, [NODES[machine]]):
        return mcx_test(directory, machine, lab.endpoint(NODES[machine]).port, "--timeout", 10, *options)


def against(directory, machine, habits, *options, delay=lambda _: 0):
    made = Generator(builtin_model(), load_lab(directory), machine, "mcptt", "cr")
    with listening(Implementation(made, made.suite_of((), {}), *habits), made.setup.lab, delay) as port:
        return mcx_test(directory, machine, port, *options)


def verdicts(report):
    return {one["id"]: one["verdict"] for one in report["requirements"]}


def errors(report):
    return [fault for fault in report["faults"] if fault["severity"] == "error"]


def test_public_identities_may_differ_from_the_mc_id(directory, tmp_path):
    ids = [f"sip:+1555010{number}@ims.a.example" for number in range(3)]
    edit(directory, r'^(\[users."sip:roamer@a.example"\])', rf"\1\npublic-ids = {json.dumps(ids)}")
    status, report, _ = against_reference(
        directory, AUTHORISATION, *BRIEFLY, "--strict", "--pcap", tmp_path / "t.pcap"
    )
    asserted = set(re.findall(rb"P-Asserted-Identity: <([^>]*)>", (tmp_path / "t.pcap").read_bytes()))
    assert (status, report["faults"]) == (0, []) and verdicts(report)["7.3.3/3a"] == "met"
    own = {one.decode() for one in asserted if not one.startswith((b"sip:mcptt@", b"sip:user"))}
    assert own == set(ids)


@pytest.mark.parametrize("source", ["file", "command"])
def test_tokens_may_come_from_elsewhere(source, directory):
    token = load_lab(directory).token_for("sip:roamer@a.example", "mcptt", time.time())
    (directory / "tokens.txt").write_text(f"{token}\n")
    command = f"{sys.executable} -c 'print(open(\\\\\"tokens.txt\\\\\").read())'"
    line = 'tokens.file = "tokens.txt"' if source == "file" else f'tokens.command = "{command}"'
    edit(directory, r'^signing-key = "a.example.*', line)
    status, report, _ = against_reference(directory, AUTHORISATION, *BRIEFLY, "--strict")
    assert (status, report["faults"]) == (0, []) and verdicts(report)["7.3.3/6"] == "met"
    assert any("takes its tokens from elsewhere" in case["reason"] for case in report["cases"])


@pytest.mark.parametrize(
    "machine", ["primary-server", pytest.param("partner-server", marks=pytest.mark.slow)]
)
def test_a_lab_without_gateways_needs_no_entries_for_them(machine, directory):
    edit(directory, "^gateways = true", "gateways = false")
    edit(directory, r"^gateway = .*\n", "")
    status, report, _ = against_reference(directory, machine, *BRIEFLY, "--strict")
    assert (status, report["faults"]) == (0, []) and report["passed"] > 20


@pytest.mark.parametrize(
    ("feature", "name", "struck_out"),
    [
        ("log-off", "no log-off", "publication/removal"),
        ("settings-only", "no settings-only PUBLISH", "7.3.4"),
        ("several-devices", "a device replaces another", "7.3.3/9a"),
        ("subscription", "no subscription", "7.3.6"),
    ],
)
@pytest.mark.slow
def test_what_supports_strikes_out_is_not_held_against_a_server(feature, name, struck_out, directory):
    edit(directory, f"^{feature} = true", f"{feature} = false")
    status, report, _ = against(
        directory, AUTHORISATION, [habit(AUTHORISATION, name)], *BRIEFLY, "--criterion", "element"
    )
    assert (status, report["faults"]) == (0, [])
    assert (verdicts(report)[struck_out], verdicts(report)["7.3.3/6"]) == ("not-applicable", "met")


def test_a_server_that_serves_nobody_is_exit_2_with_the_cause(directory):
    status, report, said = against(
        directory, AUTHORISATION, [ruling("token-is-good", lambda *_: False)], *BRIEFLY
    )
    assert status == 2 and "gets 403, warning 101. See that it trusts the lab's tokens" in said
    assert "met" not in verdicts(report).values()


def test_a_server_that_dies_fails_and_the_case_that_it_died_in_is_named(directory):
    deaths = []

    def dying(request, ask):
        deaths.extend(re.findall("no-such-package", request))
        return [] if deaths else ask(request)

    options = "--case", "requirement/no-event", "--case", "requirement/other-*", "--timeout", 0.1
    status, report, _ = against(directory, AUTHORISATION, [Habit(wire=dying)], *options)
    assert (status, [case["verdict"] for case in report["cases"]]) == (1, ["pass", "fail", "skipped"])
    assert re.search("stopped answering, in the case .*/other-event$", report["cases"][-1]["reason"])


@pytest.mark.slow
def test_a_slow_server_that_ignores_options_is_tested(directory):
    options = "--case", "transition/publish-bad-token", "--timeout", 1
    status, report, _ = against(
        directory, AUTHORISATION, [answering(None, "^OPTIONS")], *options, delay=lambda _: 0.12
    )
    assert (status, report["passed"], report["faults"]) == (0, 1, [])


@pytest.mark.slow
def test_a_partner_that_takes_no_migration_register_is_exit_2(directory):
    status, _, said = against(
        directory, "partner-server", [answering(400, "^REGISTER")], *BRIEFLY, "--timeout", 0.2
    )
    assert status == 2 and "no form of the REGISTER for migration" in said


@pytest.mark.parametrize("machine", [AUTHORISATION, pytest.param("partner-server", marks=pytest.mark.slow)])
def test_a_protected_run_has_cases_for_spoilt_protection(machine, directory, tmp_path):
    edit(directory, "^protect = false", "protect = true")
    page = tmp_path / "report.html"
    status, report, _ = against_reference(directory, machine, *BRIEFLY, "--strict", "--html", page)
    passed = {case["id"].rpartition("/")[2] for case in report["cases"] if case["verdict"] == "pass"}
    assert (status, report["faults"]) == (0, [])
    if machine == AUTHORISATION:
        assert {f"publish+{fault}" for fault in ("wrong-key", "changed-body", "unsigned", "mixed")} <= passed
        assert verdicts(report)["7.3.3/3"] == verdicts(report)["6.6.3"] == "met"


@pytest.mark.slow
def test_a_server_that_takes_an_unsigned_request_is_told_so(directory, monkeypatch, tmp_path):
    edit(directory, "^protect = false", "protect = true")
    monkeypatch.setattr("mcx.lab.protection.NodeKeys._fault", lambda *_: None)
    _, report, _ = against_reference(directory, AUTHORISATION, *BRIEFLY, "--html", tmp_path / "report.html")
    told = {case for fault in report["faults"] for case in fault["cases"]}
    assert {f"{AUTHORISATION}/requirement/{method}+unsigned" for method in ("publish", "register")} <= told
    assert "eyJ" not in (tmp_path / "report.html").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("proposal", ["repeat-in-order", "numbered-moves"])
@pytest.mark.parametrize("machine", ["primary-server", "partner-server"])
def test_a_server_with_a_proposal_passes_the_test_of_it(machine, proposal, directory):
    options = "--proposal", proposal, "--strict", *BRIEFLY
    status, report, _ = against_reference(directory, machine, *options, model=load_model(None, proposal))
    assert (status, report["faults"]) == (0, []) and report["passed"] > 20


@pytest.mark.slow
@pytest.mark.parametrize(
    ("machine", "names"),
    [
        (AUTHORISATION, ["always 200 to the core"]),
        (AUTHORISATION, ["takes any token", "no log-off"]),
        ("primary-server", ["silent for another device"]),
        ("primary-server", ["never deauthorises on a move"]),
        ("partner-server", ["never tells the client"]),
    ],
    ids=str,
)
def test_the_verdict_holds_when_messages_overtake_each_other(machine, names, directory):
    habits = [habit(machine, name) for name in names]
    broken = [FAULTY[machine][name][0] for name in names if name in FAULTY[machine]]
    chance = random.Random(0)
    status, report, _ = against(
        directory, machine, habits, *BRIEFLY, delay=lambda _: chance.uniform(0, 0.005)
    )
    assert status == bool(broken) and len(errors(report)) <= 3 * len(broken)
    assert all(verdicts(report)[name] == "broken" for name in broken)


@pytest.mark.slow
def test_a_request_that_comes_long_after_its_answer_is_no_fault(directory):
    def delay(message):
        return 0.15 * (b"deauth" in message)

    status, report, _ = against(directory, "primary-server", [], *BRIEFLY, delay=delay)
    assert (status, report["faults"]) == (0, [])


def test_the_capture_of_a_run_shows_its_fault_to_the_checker(directory, tmp_path):
    capture = tmp_path / "run.pcap"
    faulty = habit(AUTHORISATION, "no Expires")
    against(directory, AUTHORISATION, [faulty], "--case", "transition/publish-first", "--pcap", capture)
    done = CliRunner().invoke(main, ["check", str(capture)])
    assert done.exit_code == 1 and "no Expires" in done.stdout
    assert capture.stat().st_mode & 0o777 == 0o600
