import json

import pytest
from click.testing import CliRunner

from mcx.cli import main
from mcx.files import data_path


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
