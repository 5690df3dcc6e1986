import ast
import json
import re
from functools import cache
from pathlib import Path
from typing import get_args

import pytest
from click.testing import CliRunner

import mcx
from mcx.catalog.services import EDITIONS, SERVICES
from mcx.cli import main
from mcx.cli.explain import everything
from mcx.files import data_path
from mcx.inputs.losses import Cause
from mcx.judge.alternatives import variants
from mcx.judge.requirements import listed, requirements
from mcx.lab.scenario import builtin_scenarios
from mcx.messages.trace import LABELS
from mcx.model.mutants import Operator
from mcx.model.proposals.loading import builtin_proposals
from mcx.model.stepping import load_model
from mcx.model.tables import named_rows
from mcx.render.explanations import look_up
from mcx.tester.mutation.analysis import DefaultFate, Fate
from mcx.tester.run.verdicts.requirements import Standing
from mcx.tester.suite.format import Criterion, Phase
from mcx.verify.properties import PROPERTIES

SOURCES = sorted(Path(mcx.__file__).parent.rglob("*.py"))


def explain(*arguments):
    return CliRunner().invoke(main, ["explain", *arguments])


def test_a_warning_is_explained_with_its_basis_and_its_other_codes():
    result = explain("228", "--service", "mcdata")
    assert result.exit_code == 0
    assert result.stdout.startswith('MCData warning "228 maximum number of service authorizations reached"\n')
    assert "    reported: " in result.stdout
    assert "    MCPTT: 164\n    MCVideo: 166\n" in result.stdout


def test_json_has_a_line_for_each_answer_and_words_need_no_quotes():
    result = explain("emergency", "notification", "--json")
    assert [json.loads(line)["subject"] for line in result.stdout.splitlines()] == ["kind"] * 3


def test_another_service_is_tried_unless_one_was_chosen():
    assert json.loads(explain("122", "--json").stdout)["service"] == "mcvideo"
    refused = explain("122", "--service", "mcptt")
    assert refused.exit_code == 2
    assert "try --service mcvideo" in refused.stderr


@pytest.mark.parametrize(
    ("asked", "meant"),
    [
        ("mcptt-clientid", "mcptt-client-id"),
        ("7A.6", "7A.6.1"),
        ("refused-migraton", "refused-migration"),
        ("bare-txet", "bare-text"),
        ("server-agree", "servers-agree"),
        ("REGISTER to migarte", "REGISTER to migrate"),
        ("MBMS", "SIP MESSAGE request for an MBMS listening status update"),
    ],
)
def test_an_unknown_name_gets_near_matches(asked, meant):
    result = explain(asked, "--service", "mcptt")
    assert (result.exit_code, result.stdout) == (2, "")
    assert f"did you mean {meant}" in result.stderr


@pytest.mark.parametrize("asked", ["", "<>", "\x1b[2Jzzz"])
def test_nonsense_is_refused_as_plain_text(asked):
    result = explain(asked)
    assert result.exit_code == 2
    assert "is no clause" in result.stderr
    assert "\x1b" not in result.stderr


def test_an_edited_table_is_explained_and_its_text_stays_text(tmp_path):
    table = data_path("machines", "partner-server.toml").read_text()
    edited = table.replace('"migration-granted"', '"welcome\\u001b[2J"')
    (tmp_path / "partner-server.toml").write_text(edited)
    result = explain("welcome\x1b[2J", "--machines", str(tmp_path))
    assert result.stdout.startswith("Transition welcome\\x1b[2J of partner-server\n")


@cache
def known(service):
    return everything(service, load_model())


def unknown(names, service="mcptt"):
    return sorted(name for name in set(names) if not look_up(name, known(service)))


def places_of_rule(tree):
    """Each function or class that takes a `rule`, and where it stands among the arguments."""
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef):
            names = [argument.arg for argument in node.args.args if argument.arg != "self"]
        elif isinstance(node, ast.ClassDef):
            names = [field.target.id for field in node.body if isinstance(field, ast.AnnAssign)]
        else:
            continue
        if "rule" in names:
            yield node.name, names.index("rule")


def given_as_rule(tree, places):
    for node in ast.walk(tree):
        if isinstance(node, ast.Call):
            name = getattr(node.func, "attr", getattr(node.func, "id", None))
            yield from (argument for place, argument in enumerate(node.args) if (name, place) in places)
            yield from (keyword.value for keyword in node.keywords if keyword.arg == "rule")
        elif isinstance(node, ast.Assign):
            target, value = (getattr(side, "elts", None) or [side] for side in (node.targets[0], node.value))
            yield from value[:1] if getattr(target[0], "id", "") == "rule" else ()


def rule_ids():
    """Every constant that the source gives to a parameter, a field or a variable that is named `rule`."""
    trees = {tree: set(places_of_rule(tree)) for tree in (ast.parse(path.read_text()) for path in SOURCES)}
    public = {place for places in trees.values() for place in places if not place[0].startswith("_")}
    given = [node for tree, own in trees.items() for node in given_as_rule(tree, public | own)]
    given += [branch for node in given if isinstance(node, ast.IfExp) for branch in (node.body, node.orelse)]
    texts = {node.value for node in given if isinstance(node, ast.Constant) and isinstance(node.value, str)}
    return {text for text in texts if re.fullmatch("[a-z0-9-]+", text)}


def test_every_rule_is_known():
    found = rule_ids()
    assert found >= {"bare-text", "header-missing", "mixed-protection", "tie", "wrong-answer"}
    listed_rules = {one.rule for one in listed().values() if one.rule}
    assert unknown({*found, *listed_rules, *(cause.rule for cause in Cause)}) == []


@pytest.mark.parametrize("service", SERVICES)
def test_every_requirement_and_property_is_known(service):
    model = load_model()
    ids = [
        one.id for name in model.tables for ed in EDITIONS for one in requirements(model, name, service, ed)
    ]
    assert "7.3.3/6" in ids
    assert unknown([*ids, *listed(), *(claim.id for claim in PROPERTIES)], service) == []


@pytest.mark.parametrize("words", [Standing, Criterion, Phase, Fate, DefaultFate, Operator])
def test_every_fixed_word_of_a_report_is_known(words):
    assert unknown(get_args(words)) == []


def test_every_name_in_a_run_is_known():
    entries = [entry for name in builtin_scenarios() for entry in mcx.run(name, edition="published").entries]
    fired = [one for entry in entries for one in entry.transitions]
    names = [entry.label for entry in entries if entry.receiver] + list(builtin_scenarios())
    names += [
        name
        for one in fired
        for name in (f"{one.machine}/{one.id}", one.clause, one.decision, one.target)
        if name
    ]
    assert unknown([*names, *LABELS.values()]) == []


def test_every_name_in_an_alternative_is_known():
    found = list(variants(load_model()))
    names = [name for one in found for name in (one.alternative.id, *dict(one.row.conditions), *one.row.do)]
    assert "refuse-brief-lifetime" in names
    assert unknown(names) == []


@pytest.mark.parametrize("proposal", builtin_proposals())
def test_every_name_in_a_proposals_tables_is_known(proposal):
    model = load_model(None, proposal)
    among = everything("mcptt", model)
    names = {*named_rows(model.tables), *model.guards, *model.actions, *model.findings}
    names |= {clause.label("mcptt") for clause in model.clauses.values()}
    names |= {one.id for name in model.tables for one in requirements(model, name, "mcptt", "cr")}
    assert [name for name in names if not look_up(name, among)] == []


@pytest.mark.parametrize("asked", ["numbered-moves 1", "numbered-moves/1/2", "move-number"])
@pytest.mark.parametrize("option", [[], ["--proposal", "numbered-moves"]])
def test_what_a_proposal_adds_is_never_called_the_standards_text(asked, option):
    result = explain(asked, *option)
    assert result.exit_code == 0
    assert "proposal" in result.stdout and "change requests" not in result.stdout


@pytest.mark.parametrize(
    ("asked", "subjects"),
    [
        ("403, warning 101", ["status", "warning"]),
        ("486 Busy Here", ["status"]),
        ("[bare-text]", ["rule"]),
        ("MESSAGE migration response: false (lost)", ["event"]),
        ("PUBLISH, invalid", ["event"]),
        ("our decision: two-stages", ["finding"]),
        ("partner-server/transition/migration-granted", ["transition"]),
        ("7A.6.2/3", ["requirement"]),
        ("sip-if-match", ["header"]),
        ("MCData", ["word"]),
    ],
)
def test_a_name_may_be_pasted_as_it_was_printed(asked, subjects):
    assert [found.subject for found in look_up(asked, known("mcptt"))] == subjects


@pytest.mark.parametrize("asked", ["credentials", "guarantee/credentials"])
def test_a_guarantee_is_explained_as_ours(asked):
    assert "a rule of ours, and not of the standard" in explain(asked).stdout
