import base64
import json
import re
import subprocess

import pytest
from click.testing import CliRunner

import mcx
from mcx.catalog.findings import spec_findings
from mcx.cli import main
from mcx.files import data_path
from mcx.lab.scenario import builtin_scenarios
from tests.programs import require


def run(*arguments):
    return CliRunner().invoke(main, ["run", *map(str, arguments)], catch_exceptions=False)


@pytest.fixture
def saved(tmp_path):
    """Saves a scenario's first message with this label, as an editor would."""

    def save(scenario, label, change=lambda data: data):
        data = next(entry.sip for entry in mcx.run(scenario).entries if entry.label == label)
        (tmp_path / "m.sip").write_bytes(change(data).replace(b"\r\n", b"\n"))
        return tmp_path / "m.sip"

    return save


def test_the_chart_shows_each_message_with_its_transition_and_clause():
    result = run()
    assert result.exit_code == 0
    assert "primary-server/migration-granted: at-home -> migrated  [7A.6.1]" in result.stdout
    assert "\x1b" not in result.stdout
    assert "16 s later" in run("primary-silent").stdout


def test_json_has_whole_messages_and_every_transition():
    report = json.loads(run("primary-silent", "--json", "--service", "mcdata").stdout)
    first = report["steps"][0]
    assert (first["from"], first["to"]) == ("client.phone", "server.b.example")
    assert mcx.parse(first["sip"]).bodies[0].service == "mcdata"
    assert (
        first["transitions"][0].items() >= {"machine": "client", "clause": "7A.1", "decision": None}.items()
    )
    listed = sum(len(step["transitions"]) for step in report["steps"] + report["local_steps"])
    assert listed == sum(len(entry.transitions) for entry in mcx.run("primary-silent").entries)


def test_list_names_every_scenario():
    assert [line.split()[0] for line in run("--list").stdout.splitlines()] == list(builtin_scenarios())
    assert list(json.loads(run("--list", "--json").stdout)["scenarios"]) == list(builtin_scenarios())


def test_a_sent_request_is_answered_and_its_token_is_masked(saved):
    path = saved("authorise-by-publish", "PUBLISH with token")
    token = mcx.parse(path.read_bytes()).bodies[0].values["mcptt-access-token"]
    result = run("--send", path, "--json")
    assert json.loads(result.stdout)["steps"][1]["sip"].startswith("SIP/2.0 200")
    assert token not in result.stdout
    assert token in run("--send", path, "--json", "--show-tokens").stdout
    assert "403, warning 101" in run("--send", path, "--to", "server.b.example").stdout


@pytest.mark.parametrize("node", ["gateway.b.example", "gateway.a.example", "server.a.example"])
def test_a_sent_migration_request_goes_on_through_the_lab(saved, node):
    result = run("--send", saved("migrate-and-return", "MESSAGE migration request"), "--to", node)
    assert "primary-server/migration-granted" in result.stdout


def test_a_request_may_follow_a_scenario(saved):
    result = run("limit-reached", "--send", saved("limit-reached", "PUBLISH with token"))
    assert result.stdout.count("publish-further-device") == 2


def test_an_invalid_request_gets_400_changes_nothing_and_exits_1(saved):
    path = saved("authorise-by-publish", "PUBLISH with token", lambda m: m.replace(b"</mcptt-Params>", b""))
    result = run("--send", path, "--json")
    report = json.loads(result.stdout)
    assert (result.exit_code, report["steps"][1]["sip"][:11], report["states"]) == (1, "SIP/2.0 400", {})


def test_a_method_that_no_machine_takes_gets_405(saved):
    path = saved("authorise-by-publish", "PUBLISH with token", lambda m: m.replace(b"PUBLISH", b"INVITE"))
    assert json.loads(run("--send", path, "--json").stdout)["steps"][1]["sip"].startswith("SIP/2.0 405")


def test_what_cannot_be_sent_exits_2(saved, tmp_path):
    for arguments, cause in [
        (["--send", saved("authorise-by-publish", "200")], "it is a response"),
        (["--send", tmp_path / "none"], "No such file"),
        (["--send", tmp_path / "m.sip", "--to", "server.a"], "no node server.a; did you mean"),
        (["--to", "server.a.example"], "--send"),
        (["--pcap", tmp_path / "m.sip" / "x.pcap"], "File exists"),
    ]:
        result = run(*arguments)
        assert (result.exit_code, cause in result.stderr) == (2, True)


def test_edited_tables_are_run_and_a_surprise_exits_1(tmp_path):
    table = data_path("machines", "primary-server.toml").read_text()
    (tmp_path / "primary-server.toml").write_text(table.replace('["deauthorise-partner", ', "["))
    result = run("--machines", tmp_path)
    assert result.exit_code == 1
    assert (
        "not as expected: server.b.example: partner-server: expected absent, found migrated" in result.stdout
    )


def test_a_run_takes_the_alternative_that_is_named():
    def asked_to_leave(*more):
        return run("move-between-partners", *more).stdout.count("MESSAGE deauthorisation")

    assert asked_to_leave("--alternative", "deauthorised-at-notify") < asked_to_leave()
    assert "did you mean deauthorised-at-notify" in run("--alternative", "deauthorised-at-notfy").stderr


def test_sip_prints_each_message_with_its_marks_and_no_token():
    lines = [
        " ".join(line.split())
        for line in run("--sip", "--no-gateways", "--service", "mcdata").stdout.splitlines()
    ]
    assert "Max-Forwards: 70 [required; RFC 3261 8.1.1.6]" in lines
    ids = [line.rpartition("> ")[2] for line in lines if line.startswith("<partner-mcdata-id")]
    assert ids[:2] == ["[our decision: migration-register]", "[required; TS 24.282 7A.6.1]"]
    assert not any("eyJ" in line for line in lines)
    assert "eyJ" in run("--sip", "--show-tokens").stdout


def test_a_capture_is_for_its_owner_alone_and_holds_a_sent_request_whole(saved, tmp_path):
    (tmp_path / "run.pcap").touch(0o644)
    run("--send", saved("authorise-by-publish", "PUBLISH with token"), "--pcap", tmp_path / "run.pcap")
    assert (tmp_path / "run.pcap").stat().st_mode & 0o777 == 0o600
    assert b"eyJ" in (tmp_path / "run.pcap").read_bytes()


def test_every_request_of_a_file_is_sent_and_its_responses_are_not(tmp_path):
    entries = mcx.run("log-off").entries
    (tmp_path / "log.txt").write_bytes(b"\r\n".join(entry.sip for entry in entries if entry.sip))
    steps = json.loads(run("--send", tmp_path / "log.txt", "--json").stdout)["steps"]
    assert [step["label"] for step in steps[::2]] == [e.label for e in entries if e.sip and not e.is_answer]


@pytest.mark.parametrize("output", ["--json", "--sip"])
def test_text_that_utf_8_cannot_hold_is_still_reported(saved, output, tmp_path):
    claims = base64.urlsafe_b64encode(rb'{"mcptt_id": "sip:\ud800@a.example"}').rstrip(b"=")

    def spoilt(data):
        data = re.sub(rb"(eyJ[\w-]+\.)[\w-]+", lambda found: found[1] + claims, data)
        return re.sub(rb"Content-Length: \d+\r\n", b"", data).replace(b"From: <sip:", b"From: <sip:\xff")

    path = saved("authorise-by-publish", "PUBLISH with token", spoilt)
    result = run("--send", path, output, "--html", tmp_path / "run.html")
    assert "SIP/2.0 40" in (
        json.loads(result.stdout)["steps"][1]["sip"] if output == "--json" else result.stdout
    )


def test_html_is_one_page_with_no_token_unless_asked_for(tmp_path):
    run("--html", tmp_path / "run.html")
    run("--html", tmp_path / "whole.html", "--show-tokens")
    page, whole = ((tmp_path / name).read_text() for name in ("run.html", "whole.html"))
    assert "MESSAGE migration request" in page
    tokens = re.findall(r"eyJ[\w-]+\.([\w-]+)\.([\w-]+)", whole)
    assert tokens and not any(part[:24] in page for token in tokens for part in token)


@pytest.mark.slow
@pytest.mark.parametrize(
    "scenario", ["second-device-at-home", "encrypted-hops", "log-off", "gateway-refuses"]
)
def test_tshark_reads_every_message_with_nothing_malformed(tmp_path, scenario):
    require("tshark")
    steps = json.loads(run(scenario, "--pcap", tmp_path / "run.pcap", "--json").stdout)["steps"]
    command = [
        "tshark",
        "-n",
        "-r",
        tmp_path / "run.pcap",
        "-Y",
        "sip && !_ws.malformed && !(_ws.expert.severity >= warning)",
    ]
    assert len(subprocess.run(command, capture_output=True, check=True).stdout.splitlines()) == len(steps)


@pytest.mark.parametrize(
    "race", [one for one in spec_findings().values() if one.cause], ids=lambda one: one.id
)
def test_a_race_is_classed_and_the_step_that_breaks_a_property_is_marked(race):
    shown = run(race.scenario).stdout
    assert " breaks here: " in shown
    assert f"This {race.nature} is on record: mcx explain {race.id}" in shown
    repair = "whole-list" if race.clauses[0].startswith("9.") else "numbered-moves"
    assert " breaks here: " not in run(race.scenario, "--proposal", repair).stdout


def test_an_element_of_a_proposal_is_marked_as_no_part_of_the_standard(tmp_path):
    shown = run("--sip", "--proposal", "numbered-moves", "--html", tmp_path / "run.html").stdout
    lines = [line for line in shown.splitlines() if "<move-number>" in line]
    assert lines and all(line.endswith("[our decision: numbered-moves]") for line in lines)
    assert "our decision</b> numbered-moves" in (tmp_path / "run.html").read_text()
