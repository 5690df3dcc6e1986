"""The manual's example of a new procedure goes through the tools, under any name and with no edit to the package."""

import ast
import json
import shutil
import socket
from pathlib import Path

import pytest
from click.testing import CliRunner

import mcx
from mcx import extension
from mcx.cli import main
from mcx.lab.loading import load_lab
from mcx.model.stepping import load_model
from mcx.tester.generate.generator import Generator
from mcx.tester.run.simulated import simulated_runner

DOCS = Path(__file__).parents[2] / "docs"
EXAMPLE, SCENARIO = DOCS / "examples/procedure-busy", DOCS / "examples/busy.toml"


@pytest.fixture
def copy(tmp_path):
    return Path(shutil.copytree(EXAMPLE, tmp_path / "mine"))


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def invoke(folder, *arguments):
    return CliRunner().invoke(main, [*map(str, arguments), "--proposal", str(folder)], catch_exceptions=False)


def report(folder):
    return next(
        entry.sip for entry in mcx.run(SCENARIO, proposal=folder).entries if entry.method == "MESSAGE"
    )


def test_it_is_small_and_imports_only_public_names_which_the_manual_explains():
    assert sum(len(path.read_text().splitlines()) for path in EXAMPLE.glob("*.*")) < 150
    nodes = (node for path in EXAMPLE.glob("*.py") for node in ast.walk(ast.parse(path.read_text())))
    assert {node.module for node in nodes if isinstance(node, ast.ImportFrom) and not node.level} == {
        "mcx.extension"
    }
    page = (DOCS / "add-a-procedure.md").read_text()
    assert [name for name in extension.__all__ if f"`{name}" not in page and f"`@{name}" not in page] == []


def test_it_runs_and_is_drawn(copy):
    assert mcx.run(SCENARIO, proposal=copy).surprises == ()
    assert "says-busy" in invoke(copy, "diagram", "status").stdout


def test_its_body_is_validated_and_the_standard_knows_nothing_of_it(copy):
    sound = report(copy)
    assert mcx.parse(sound, proposal=copy).events == ("status-report",)
    assert mcx.parse(sound).events == ("unlisted-request",)
    (finding,) = mcx.parse(sound.replace(b">busy<", b">away<"), proposal=copy).findings
    assert (finding.severity, finding.rule, finding.clause) == ("error", "status", "mine 1")


def test_it_is_served(copy):
    phone = mcx.Builder("sip:phone@ims.a.example", "sip:mcptt@a.example")
    with mcx.Peers(proposal=copy) as peers, socket.socket(type=socket.SOCK_DGRAM) as udp:
        udp.settimeout(5)
        udp.connect(peers.addresses["server.a.example"])
        statuses = []
        for request in (report(copy), phone.publish(peers.token("sip:roamer@a.example")), report(copy)):
            udp.send(request)
            statuses.append(int(udp.recv(65535).split()[1]))
    assert statuses == [403, 200, 200]


def test_a_capture_of_it_is_checked(copy):
    def capture(folder):
        path = copy.parent / "busy.pcap"
        invoke(folder, "run", SCENARIO, "--pcap", path)
        return path

    assert not mcx.check(capture(copy), proposal=copy).findings
    edit(copy / "status.toml", 'do = ["refuse"]', 'do = ["refuse-unimplemented"]')
    assert [(one.severity, one.rule) for one in mcx.check(capture(copy), proposal=EXAMPLE).findings] == [
        ("error", "wrong-answer")
    ]


def test_its_property_holds_and_fails_with_a_run_that_replays_once_its_guard_is_wrong(copy):
    sound = mcx.model_check(moves=2, proposal=copy)
    assert (sound.holds, sound.unfired, "reporter-is-served" in sound.properties) == (True, (), True)
    edit(copy / "rules.py", "return any(binding", "return all(binding")
    (failure,) = mcx.model_check(moves=2, proposal=copy).failures
    assert (failure.property, failure.trace.surprises) == ("reporter-is-served", ())


def test_its_suite_passes_it_and_fails_a_server_that_hears_a_stranger(copy):
    generator = Generator(load_model(proposal=copy), load_lab(), "status", "mcptt", "cr")
    suite = generator.suite(["transition"])

    def verdicts():
        runner = simulated_runner(generator, suite, load_model(proposal=copy))
        return {case.id.split("/")[2]: runner.run(case).verdict for case in suite.cases}

    assert (suite.coverage.unreached, set(verdicts().values())) == ({}, {"pass"})
    edit(copy / "rules.py", "return any(binding", "return all(binding")
    assert verdicts()["stranger-refused"] == "fail"


def test_without_stimuli_no_suite_is_made(copy, tmp_path):
    (copy / "stimuli.py").unlink()
    done = invoke(copy, "generate", "--machine", "status", "--format", "json", "--out", tmp_path)
    assert (done.exit_code, "stimuli.py has an alphabet for the status machine" in done.stderr) == (2, True)


def test_a_search_names_the_machine_that_it_never_fired(copy):
    (copy / "properties.py").unlink()
    assert "unfired status" in invoke(copy, "verify", "--moves", 1).stdout
    assert json.loads(invoke(copy, "verify", "--moves", 1, "--no-gateways", "--json").stdout)["unfired"] == [
        "status"
    ]


@pytest.mark.parametrize(
    ("file", "old", "new", "said"),
    [
        (
            "properties.py",
            "change.before.bindings",
            "change.before.binding",
            "properties.py:10: AttributeError",
        ),
        ("properties.py", '"1"', '"2"', "reporter-is-served: "),
        ("rules.py", 'machines=["status"]', 'machines=["state"]', "state.toml"),
    ],
)
def test_a_mistake_in_its_python_is_named(copy, file, old, new, said):
    edit(copy / file, old, new)
    done = invoke(copy, "verify", "--moves", 2)
    assert (done.exit_code, said in done.stderr) == (2, True), done.stderr


def test_a_machine_that_watches_the_bindings_runs_only_if_a_scenario_asks_for_it(copy, tmp_path):
    watch = 'on_request=True, watches={"unbound": lambda step: step.before.bindings and not step.after.bindings}, '
    edit(copy / "rules.py", "Adds(", f"Adds({watch}")
    edit(copy / "status.toml", "events = {", 'events = { unbound = "The last binding has gone.",')
    with (copy / "status.toml").open("a") as table:
        table.write('[[transition]]\nid = "reset"\nfrom = "*"\non = "unbound"\nto = "free"\nclause = "1"\n')
    text = 'format = 1\ntitle = "T"\nclients.phone.user = "sip:roamer@a.example"\n'
    text += 'step = [{do = "authorise"}, {do = "log-off"}]\n'
    for more, count in (("", 0), ('procedures = ["mine"]', 1)):
        (tmp_path / "s.toml").write_text(text + more)
        entries = mcx.run(tmp_path / "s.toml", proposal=copy).entries
        assert sum(fired.id == "reset" for entry in entries for fired in entry.transitions) == count
