"""`mcx verify --proposal` holds a proposal to its `mends`."""

import json
import shutil
from pathlib import Path

import pytest
from click.testing import CliRunner

from mcx.cli import main

ROOT = Path(__file__).parents[2]
NOTHING = 'format = 1\ntitle = "Nothing"\nsummary = "It changes nothing."\n'


def verify(proposal, *options):
    return CliRunner().invoke(main, ["verify", "--proposal", str(proposal), *options], catch_exceptions=False)


def claiming(folder, *mends, start=None):
    if start:
        shutil.copytree(ROOT / start, folder, dirs_exist_ok=True)
    lines = ((folder / "proposal.toml").read_text() if start else NOTHING).splitlines()
    kept = [line for line in lines if not line.startswith("mends")]
    (folder / "proposal.toml").write_text("\n".join([f"mends = {list(mends)}", *kept]))
    return folder


def test_a_proposal_that_changes_nothing_mends_nothing(tmp_path):
    claiming(tmp_path, "lost-grant", "several-devices")
    done = verify(tmp_path, "--moves", "1", "--html", tmp_path / "report.html")
    assert done.exit_code == 1
    assert "not mended  lost-grant: servers-agree (mapping-missing) still fails" in done.stdout
    assert "not checked several-devices" in done.stdout
    assert ">not mended<" in (tmp_path / "report.html").read_text()


def test_to_mend_the_scenario_is_not_to_mend_the_failure(tmp_path):
    """The grant that is undone may have arrived, and only its 200 be lost."""
    done = verify(
        claiming(tmp_path, "lost-grant", start="docs/examples/proposal-undo"), "--moves", "1", "--json"
    )
    [entry] = json.loads(done.stdout)["mends"]
    assert (done.exit_code, entry["finding"], entry["mended"]) == (1, "lost-grant", False)
    assert "fails for a new cause" in entry["why"]


def test_a_search_that_is_cut_short_mends_nothing():
    done = verify("repeat-in-order", "--moves", "1", "--max-states", "2000")
    assert done.exit_code == 1 and "undecided   lost-grant" in done.stdout and " mended " not in done.stdout


@pytest.mark.slow
@pytest.mark.parametrize(("name", "entries"), [("repeat-in-order", 3), ("numbered-moves", 7)])
def test_the_built_in_proposals_mend_what_they_claim(name, entries):
    done = verify(name, "--moves", "1")
    assert (done.exit_code, done.stdout.count("\n  mended  ")) == (0, entries)


@pytest.mark.slow
def test_a_repair_that_works_only_without_gateways_is_none(tmp_path):
    """A gateway turns a loss into a 504, so a primary that repeats only after its own timeout gives up."""
    claiming(tmp_path, "lost-grant", start="machines/proposals/repeat-in-order")
    [rules] = tmp_path.glob("*.py")
    rules.write_text(rules.read_text().replace(" or 500 <= answer.status < 600", ""))
    done = verify(tmp_path, "--moves", "1")
    assert done.stdout.endswith("lossy network, 1 patient client by PUBLISH, 1 move\n")
    assert "not mended  lost-grant" in done.stdout


@pytest.mark.slow
def test_a_failure_within_the_users_own_bounds_counts_too():
    done = verify("repeat-in-order", "--changing-policy", "--moves", "2")
    assert "not mended  lost-" in done.stdout and "changing policy" in done.stdout.partition("not mended")[2]
