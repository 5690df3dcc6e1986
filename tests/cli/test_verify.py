import json
import shutil
import signal
from itertools import islice

import pytest
from click.testing import CliRunner

from mcx.cli import main
from mcx.files import data_path
from mcx.verify.configuration import Configuration
from mcx.verify.guarantees.graph import environments
from mcx.verify.properties import properties_for
from mcx.verify.standard import standard_set


def mcx(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


@pytest.fixture(autouse=True)
def small_guarantee_search(monkeypatch):
    def one_visitor(setup):
        return islice(environments(setup), 1, 2) if setup.machine == "partner-server" else ()

    monkeypatch.setattr("mcx.verify.guarantees.search.environments", one_visitor)


@pytest.fixture
def small_set(monkeypatch):
    chosen = [Configuration(gateways=False), Configuration(network="reordering")]
    monkeypatch.setattr("mcx.cli.verify.standard_set", lambda _: {c: standard_set()[c] for c in chosen})


@pytest.fixture
def forgetful(tmp_path):
    """Tables in which the primary never tells a partner that the user has returned."""
    copy = shutil.copytree(data_path("machines"), tmp_path / "machines")
    table = copy / "primary-server.toml"
    table.write_text(table.read_text().replace('["deauthorise-partner", ', "["))
    return copy


def test_with_no_bounds_the_recorded_failures_are_no_fault(small_set):
    done = mcx("verify")
    assert done.exit_code == 0
    assert "fails servers-agree (overtaken-deauthorisation: race in the text)" in done.stdout
    assert "12 of 12 guarantees hold" in done.stdout
    lines = list(map(json.loads, mcx("verify", "--json").stdout.splitlines()))
    assert [(line["departures"], line["guarantees"]["breaches"]) for line in lines] == [([], [])] * 2


def test_a_broken_guarantee_comes_as_a_chart_and_as_json(tmp_path):
    call = "verify", "--guarantees", "--alternative", "service-outlasts-notification"
    done = mcx(*call, "--html", tmp_path / "page.html")
    assert (done.exit_code, "fails granted-first/served" in done.stdout) == (1, True)
    assert (
        "MESSAGE deauthorisation" in done.stdout
        and "granted-first fails" in (tmp_path / "page.html").read_text()
    )
    report = json.loads(mcx(*call, "--json").stdout)["guarantees"]
    assert [one["id"] for one in report["verdicts"] if not one["holds"]] == ["granted-first"]
    assert [(one["machine"], bool(one["counterexample"])) for one in report["breaches"]] == [
        ("partner-server", True)
    ]
    assert mcx(*call, "--moves", 2).exit_code == 2


def test_a_search_for_the_guarantees_that_is_cut_short_fails_the_standard_set(small_set, monkeypatch):
    monkeypatch.setattr("mcx.verify.guarantees.graph.MOST_STATES", 5)
    done = mcx("verify")
    assert (done.exit_code, "incomplete: 0 of" in done.stdout) == (1, True)


def test_a_failure_comes_as_a_chart_a_page_and_a_scenario_that_replays(tmp_path):
    done = mcx("verify", "--network", "reordering", "--out", tmp_path, "--html", tmp_path / "page.html")
    assert done.exit_code == 1
    assert "partner-server/visitor-deauthorised" in done.stdout
    assert "mcx explain overtaken-deauthorisation" in done.stdout
    assert "<svg" in (tmp_path / "page.html").read_text()
    assert mcx("run", tmp_path / "servers-agree-mapping-missing.toml").exit_code == 0


def test_json_has_every_property_and_a_counterexample_for_each_that_fails():
    report = json.loads(mcx("verify", "--network", "lossy", "--moves", 1, "--json").stdout)
    assert report["states"] > 0 and report["seconds"] > 0
    assert all(bool(claim["counterexample"]) != claim["holds"] for claim in report["properties"])
    assert [claim["id"] for claim in report["properties"] if not claim["holds"]] == ["servers-agree"]
    assert [one["finding"] for claim in report["properties"] for one in claim["failures"]] == ["lost-grant"]


def test_all_holds_for_one_patient_client_on_an_ordered_network():
    done = mcx("verify", "--network", "ordered")
    assert (done.exit_code, done.stdout.count(" holds      ")) == (0, len(properties_for(Configuration())))


def test_a_search_that_is_cut_short_is_incomplete_and_no_success():
    done = mcx("verify", "--moves", 3, "--max-states", 20)
    assert done.exit_code == 1
    assert "incomplete, stopped at the limit of 20 states" in done.stdout
    assert " holds      " not in done.stdout and done.stdout.endswith(" are undecided\n")


def test_edited_tables_are_checked_alone_or_against_the_record(forgetful, small_set):
    assert mcx("verify", "--machines", forgetful, "--moves", 2).exit_code == 1
    done = mcx("verify", "--machines", forgetful, "--standard-set")
    assert done.exit_code == 1
    assert "servers-agree (mapping-after-return) fails, and is recorded as holding" in done.stdout
    assert mcx("verify", "--standard-set", "--moves", 2).exit_code == 2


def test_promela_has_a_process_for_each_node_and_says_how_far_it_is_complete(tmp_path):
    done = mcx("verify", "--network", "lossy", "--max-states", 3000, "--promela", tmp_path / "m.pml")
    assert "complete only for 1 moves" in done.stderr
    assert (tmp_path / "m.pml").read_text().count("active proctype run_") == 7


def test_a_legacy_role_needs_a_proposal_and_its_counterexample_replays(tmp_path):
    assert "give --proposal too" in mcx("verify", "--legacy", "client").stderr
    bounds = ["--proposal", "numbered-moves", "--impatient", "--moves", 2, "--no-gateways"]
    assert mcx("verify", *bounds).exit_code == 0
    done = mcx("verify", *bounds, "--legacy", "primary", "-o", tmp_path)
    assert done.exit_code == 1
    replay = done.stderr.splitlines()[-1].removeprefix("replay with: mcx ").split()
    assert replay[-2:] == ["--proposal", "numbered-moves"] and mcx(*replay).exit_code == 0


def test_a_stray_file_among_the_tables_is_named_and_a_whole_copy_is_not(forgetful):
    assert mcx("verify", "--machines", forgetful, "--moves", 1).stderr == ""
    (forgetful / "primary_server.toml").touch()
    (forgetful / "guards.py").write_text("raise SystemExit(9)")
    done = mcx("verify", "--machines", forgetful, "--moves", 1)
    assert done.exit_code == 0
    assert (
        "primary_server.toml is not a table, and is ignored; did you mean primary-server.toml" in done.stderr
    )
    assert "guards.py is not a table, and is ignored; --machines never runs code" in done.stderr


def test_a_stray_file_in_a_proposal_is_named_and_an_empty_record_is_no_success(tmp_path):
    (tmp_path / "proposal.toml").write_text('format = 1\ntitle = "T"\nsummary = "S"\n')
    for name in ("procedure.py", "verdicts.toml", "README.md"):
        (tmp_path / name).touch()
    done = mcx("verify", "--proposal", tmp_path, "--standard-set")
    warning, error = done.stderr.splitlines()
    assert "procedure.py is no part of a proposal, and is ignored; did you mean procedures.py" in warning
    assert (done.exit_code, "holds no [[configuration]]" in error) == (2, True)


def test_an_interrupted_search_exits_130(monkeypatch):
    """POSIX XCU 2.8.2: a command that a signal ended has a status above 128."""
    monkeypatch.setattr("mcx.verify.space.Space.successors", lambda *_: signal.default_int_handler(2, None))
    done = mcx("verify")
    assert (done.exit_code, done.stderr) == (130, "mcx: interrupted\n")


def test_a_service_may_be_written_in_capitals_and_a_lab_named_by_its_file(tmp_path):
    mcx("init", tmp_path)
    assert mcx("run", "--service", "MCData", "--lab", tmp_path / "lab.toml").exit_code == 0
