"""Python names no state, and only diagrams read a weight: to change either in the tables changes no result."""

import json
import re
import tomllib
from functools import cache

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
from mcx.tester.generate.generator import Generator
from mcx.tester.suite.format import CRITERIA

# Spelt backwards, so that no part of a name survives.
MARK = "zz"


def renamed(states):
    if isinstance(states, list):
        return list(map(renamed, states))
    return states if states == "*" else f"{MARK}{states[::-1]}{MARK}"


def restored(text):
    return re.sub(rf"{MARK}([a-z-]+?){MARK}", lambda found: found[1][::-1], text)


def edited(folder, edit):
    for name in builtin_model().tables:
        table = tomllib.loads(data_path("machines", f"{name}.toml").read_text())
        edit(table)
        (folder / f"{name}.toml").write_text(tomli_w.dumps(table))
    return folder


def rename_states(table):
    table["states"] = {renamed(state): says for state, says in table["states"].items()}
    for row in table["transition"]:
        row.update({key: renamed(row[key]) for key in ("from", "to") if key in row})


def turn_weights(table):
    for row in table["transition"]:
        row["weight"] = {"main": "quiet", "normal": "main", "quiet": "normal"}[row.get("weight", "normal")]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return edited(tmp_path_factory.mktemp("renamed"), rename_states)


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


@cache
def cases(machine, folder=None):
    suite = Generator(load_model(folder), load_lab(), machine, "mcptt", "cr").suite(CRITERIA)
    assert suite.cases
    return {restored(case.id): restored(repr(case)) for case in suite.cases}


@pytest.mark.parametrize(
    "machine",
    [
        pytest.param(name, marks=[] if name == "primary-server" else pytest.mark.slow)
        for name in builtin_model().tables
    ],
)
@pytest.mark.parametrize("edit", [rename_states, turn_weights])
def test_no_case_changes(edit, machine, tmp_path):
    assert cases(machine, edited(tmp_path, edit)) == cases(machine)
