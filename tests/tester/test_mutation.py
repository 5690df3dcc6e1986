import json
import re
import signal
import subprocess
import sys

import pytest
from click.testing import CliRunner

from mcx.catalog.services import EDITIONS
from mcx.cli import main
from mcx.lab.template import write_lab
from mcx.tester.generate.generator import Generator
from tests.peers import PATIENCE


def mutate(*arguments):
    done = CliRunner().invoke(main, ["mutate", *map(str, arguments)], catch_exceptions=False)
    return done.exit_code, done.stdout + done.stderr


def outcomes(names, *more):
    status, output = mutate(*(f"--mutant={name}" for name in names), *more, "--json")
    return status, {mutant["id"]: mutant for mutant in json.loads(output)["mutants"]}


#: Each mutant's fate with --strict and without, what allows it, and the further lab that it needs.
GATEWAY = {
    # TS 24.282 7A.5.2 has the gateway pass the MESSAGE on.
    "gateway/sent-out/drop-action/forward-out": ("killed", "killed", None, None),
    # TS 24.379 6.8.2 has it refuse by policy, and the built-in lab's policy allows everything.
    "gateway/exit-refused/status/refuse-exit": ("killed", "killed", None, "policies"),
    # No text says what an untrusted sender gets.
    "gateway/request-untrusted/status/refuse": ("killed", "allowed", "untrusted-sender", None),
    "gateway/signature-refused/status/refuse-signature": ("killed", "allowed", "6.6.3", "protected"),
    # Both rows pass the answer back, and an idle gateway does what a relaying one does with a new request.
    "gateway/last-answer-passed-back/target/relaying": ("equivalent", "equivalent", None, None),
    # SIP's transaction layer passes on no answer to a request that is not open (RFC 3261 17.1.3).
    "gateway/nothing-awaited/drop-row": ("unreached", "unreached", None, None),
}


def test_a_mutant_gets_the_fate_that_its_clause_calls_for():
    status, found = outcomes(GATEWAY)
    fields = "fate", "default", "allowed_by", "lab"
    assert (status, {name: tuple(map(one.get, fields)) for name, one in found.items()}) == (0, GATEWAY)


def test_a_users_own_lab_is_the_only_one_that_is_tried(tmp_path):
    write_lab(tmp_path)
    status, output = mutate("--lab", tmp_path, "--mutant", "gateway/exit-refused/drop-row")
    assert status == 0
    assert "unreached: gateway/exit-refused/drop-row" in output and "`not policy-allows`" in output


def test_a_weak_suite_misses_mutants_and_is_shown_the_stimuli_that_it_lacks(monkeypatch):
    whole = Generator.suite
    monkeypatch.setattr(Generator, "suite", lambda self, **options: whole(self, [], **options))
    unsent, unanswered = "gateway/sent-out/drop-row", "gateway/last-answer-passed-back/drop-row"
    status, found = outcomes([unsent, unanswered])
    assert (status, {(one["fate"], one["default"]) for one in found.values()}) == (
        1,
        {("survived", "missed")},
    )
    assert "it breaks good-path/not-carried: server.a.example sends MESSAGE" in found[unsent]["reason"]
    assert re.search(r"no case fails it, and this does: \S+ sends ", found[unanswered]["reason"])


def test_a_pattern_that_matches_no_mutant_is_a_wrong_call():
    status, output = mutate("--mutant", "gateway/fly/*")
    assert status == 2 and "no mutant matches gateway/fly/*" in output


def test_an_interrupted_analysis_exits_130():
    """A shell reports a command that a signal ended as 128 and its number (POSIX XCU 2.8.2; bash 3.7.5)."""
    script = """
import signal
from mcx.cli import main
from mcx.tester.mutation.analysis import Analysis
signal.signal(signal.SIGINT, signal.default_int_handler)
judge = Analysis.judge
Analysis.judge = lambda *arguments: print(flush=True) or judge(*arguments)
main(["mutate"])
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as process:
        process.stdout.readline()
        process.send_signal(signal.SIGINT)
        assert process.wait(PATIENCE) == 130
        assert process.stderr.read() == b"mcx: interrupted\n"


@pytest.mark.slow
@pytest.mark.parametrize("edition", EDITIONS)
def test_the_faults_that_break_a_shall_are_killed_without_strict(edition):
    move = {"cr": "move-granted/*-early", "published": "move-confirmed/drop-action/deauthorise-*"}[edition]
    patterns = [
        # TS 24.379 7A.6.2 and 7A.3.6 step 2.
        f"primary-server/{move}",
        "primary-server/user-returns/drop-action/deauthorise-partner",
        "partner-server/visitor-deauthorised/drop-action/tell-clients",
        # TS 24.281 7.3.2 steps 2a and 4, whatever the SIP core is answered.
        "service-authorisation/register-further-device/drop-guard/limit-is-reached",
        "service-authorisation/register-again/drop-guard/token-is-good",
    ]
    status, found = outcomes(patterns, "--edition", edition)
    assert (status, [(one["default"], one["slow"]) for one in found.values()]) == (0, [("killed", False)] * 5)


@pytest.mark.slow
def test_a_mutant_that_breaks_a_guarantee_is_missed_if_no_script_kills_it(monkeypatch):
    """It parts from the model on a decision of ours, which would allow it, and later serves a forged token."""
    name = "service-authorisation/register-refreshed/target/unauthorised"
    assert "/guarantee/credentials." in outcomes([name])[1][name]["default_killed_by"]
    monkeypatch.setattr("mcx.tester.generate.generator.scripts_of", lambda _: {})
    status, found = outcomes([name])
    assert (status, found[name]["default"]) == (1, "missed")
    assert "it breaks credentials/served" in found[name]["reason"]


@pytest.mark.slow
def test_a_proposals_own_transitions_are_mutated():
    pattern = "primary-server/user-returns/drop-action/send-in-order"
    assert mutate("--mutant", pattern)[0] == 2
    _, found = outcomes([pattern], "--proposal", "numbered-moves")
    assert "killed" in {one["fate"] for one in found.values()}


@pytest.mark.slow
def test_no_mutant_of_the_gateway_or_the_primary_is_missed():
    status, output = mutate("--machine", "gateway", "--machine", "primary-server", "--json")
    report = json.loads(output)
    assert [mutant["id"] for mutant in report["mutants"] if mutant["default"] == "missed"] == []
    assert (status, report["survived"], report["undecided"]) == (0, 0, 0)
    assert report["killed"] > report["walks"]
