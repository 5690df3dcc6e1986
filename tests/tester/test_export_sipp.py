import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from lxml import etree

from mcx.judge.alternatives import with_alternatives
from mcx.model.stepping import builtin_model
from tests.peers import HOST, serving
from tests.programs import require
from tests.tester.suites import NODES, mutant
from tests.tester.test_export import WRONG_STATUS, generate, lab_with_user


def test_sipp_scenarios_are_xml_and_say_what_they_leave_out(tmp_path):
    report = json.loads(generate("sipp", tmp_path, "partner-server", "--criterion", "transition", "--json"))
    files = list(tmp_path.rglob("*.xml"))
    assert len(files) == 2 * (report["cases"] - sum(report["left_out"].values()) + len(["clean-up"]))
    assert {etree.parse(file).getroot().tag for file in files} == {"scenario"}
    assert "it waits for a timer" in report["left_out"]
    assert "core-answered-at-once" not in report["unfollowed"]


def run_sipp(directory, machine, model=None, pattern="*", user="roamer", nodes=None, **environment):
    """The exit status, the verdicts and the output of run.sh."""
    require("sipp")
    lab = lab_with_user(directory / "lab", user)
    criterion = "requirement" if pattern.startswith("requirement/") else "transition"
    generate("sipp", directory, machine, "--lab", directory / "lab", "--criterion", criterion)
    environment["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    target = f"{HOST}:{lab.endpoint(NODES[machine]).port}"
    with serving(lab, model, nodes or [NODES[machine]]):
        command = ["sh", directory / machine / "run.sh", directory / "lab", target, pattern]
        done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)
    print(done.stdout, done.stderr)
    verdicts = re.findall(r"^(pass|fail|inconclusive) ", done.stdout, re.MULTILINE)
    return done.returncode, verdicts, done.stdout + done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("machine", NODES)
def test_the_scenarios_pass_against_the_peers(machine, tmp_path):
    status, verdicts, _ = run_sipp(tmp_path, machine, STRICT="1")
    assert (status, set(verdicts)) == (0, {"pass"}) and len(verdicts) >= 8


@pytest.mark.slow
@pytest.mark.parametrize("user", ["r&d", "o'neil", "a+b$(c)*!~,=;?/%5B"])
def test_an_id_may_hold_any_character_that_rfc_3261_allows_in_a_user_part(user, tmp_path):
    """RFC 3261 25.1 has the characters, and XML 1.0 2.4 and 4.1 the ways in which a body may write them."""
    outcome = run_sipp(tmp_path, "primary-server", None, "transition/migration-granted", user, STRICT="1")
    assert outcome[:2] == (0, ["pass"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "strict", "outcome"),
    [
        (WRONG_STATUS, "0", (1, ["fail"])),
        (
            "service-authorisation/publish-further-device/drop-action/indicate-multiple-devices",
            "0",
            (1, ["fail"]),
        ),
        ("service-authorisation/register-bad-token/warning/refuse-authorisation", "0", (0, ["pass"])),
        ("service-authorisation/register-bad-token/warning/refuse-authorisation", "1", (1, ["fail"])),
        ("service-authorisation/request-invalid/status/refuse-invalid", "0", (2, ["inconclusive"])),
        ("primary-server/user-returns/drop-action/deauthorise-partner", "0", (1, ["fail"])),
        ("gateway/sent-out/drop-action/forward-out", "0", (1, ["fail"])),
    ],
)
def test_a_mutant_gets_the_verdict_that_its_basis_calls_for(name, strict, outcome, tmp_path):
    machine, row, *_ = name.split("/")
    assert run_sipp(tmp_path, machine, mutant(name), f"transition/{row}", STRICT=strict)[:2] == outcome


@pytest.mark.slow
@pytest.mark.parametrize(
    ("machine", "habit", "pattern"),
    [
        ("service-authorisation", "core-always-accepted", "requirement/register+*"),
        ("service-authorisation", "bound-before-publication", "requirement/publish+*"),
        ("partner-server", "core-answered-at-once", "transition/migration-granted*"),
    ],
)
def test_an_allowed_alternative_passes_and_is_named(machine, habit, pattern, tmp_path):
    status, verdicts, output = run_sipp(
        tmp_path, machine, with_alternatives(builtin_model(), [habit]), pattern
    )
    assert (status, set(verdicts)) == (0, {"pass"})
    assert f"allowed: the alternative {habit}" in output


@pytest.mark.slow
def test_a_target_that_never_answers_is_no_verdict(tmp_path):
    status, verdicts, output = run_sipp(tmp_path, "service-authorisation", nodes=["server.c.example"])
    assert (status, verdicts) == (2, [])
    assert "does not answer" in output
