"""Python names no state: tables whose states all have other names give the same results under those names."""

import json
import re
import tomllib

import pytest
import tomli_w
from click.testing import CliRunner
from msgspec.structs import replace

from mcx.cli import main
from mcx.files import data_path
from mcx.lab.loading import load_lab
from mcx.lab.runner import run_scenario
from mcx.lab.scenario import builtin_scenarios, load_scenario
from mcx.model.stepping import builtin_model, load_model

# Spelt backwards, so that no part of a name survives.
MARK = "zz"


def renamed(states):
    if isinstance(states, list):
        return list(map(renamed, states))
    return states if states == "*" else f"{MARK}{states[::-1]}{MARK}"


def restored(text):
    return re.sub(rf"{MARK}([a-z-]+?){MARK}", lambda found: found[1][::-1], text)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("renamed")
    for name in builtin_model().tables:
        table = tomllib.loads(data_path("machines", f"{name}.toml").read_text())
        table["states"] = {renamed(state): says for state, says in table["states"].items()}
        for row in table["transition"]:
            row.update({key: renamed(row[key]) for key in ("from", "to") if key in row})
        (folder / f"{name}.toml").write_text(tomli_w.dumps(table))
    return folder


def course(scenario, model):
    trace = run_scenario(replace(scenario, expectations=()), load_lab(), model).trace
    return repr([[(entry.sender, entry.label, entry.transitions) for entry in trace.entries], trace.states])


def test_every_scenario_takes_the_same_course(folder):
    model = load_model(folder)
    for path in builtin_scenarios().values():
        own = course(load_scenario(path), model)
        assert MARK in own
        assert restored(own) == course(load_scenario(path), builtin_model()), path.name


def printed(*arguments):
    done = CliRunner().invoke(main, [*map(str, arguments), "--json"], catch_exceptions=False)
    return done.exit_code, json.loads(restored(done.stdout))


@pytest.mark.parametrize("bounds", ["--moves 2 --expiry", "--network lossy --moves 1"])
def test_a_search_has_the_same_states_and_verdicts(folder, bounds):
    def found(*more):
        status, report = printed("verify", *bounds.split(), *more)
        return (
            status,
            report["states"],
            [(one["id"], one["holds"], one["failures"]) for one in report["properties"]],
        )

    assert found("--machines", folder) == found()


@pytest.mark.parametrize("scenario", ["migrate-and-return", "migration-refused", "primary-silent"])
def test_a_capture_gets_the_same_report(folder, scenario, tmp_path):
    capture = tmp_path / "run.pcap"
    CliRunner().invoke(main, ["run", scenario, "--pcap", str(capture)])
    assert printed("check", capture, "--machines", folder) == printed("check", capture)
