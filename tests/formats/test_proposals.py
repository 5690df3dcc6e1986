"""What users wrote for the second release: its tables, its proposals, and the names that their Python could import."""

from importlib import import_module
from pathlib import Path

import pytest

import mcx

SECOND = Path(__file__).parent / "2"


@pytest.mark.parametrize(
    "line", (SECOND / "names.txt").read_text().splitlines(), ids=lambda line: line.split()[0]
)
def test_each_name_that_a_proposal_could_import_is_still_there(line):
    module, *names = line.split()
    assert [name for name in names if not hasattr(import_module(module), name)] == []


@pytest.mark.parametrize("name", ["repeat-in-order", "numbered-moves"])
def test_a_proposal_still_mends_its_race_on_its_own_tables(name):
    old = {"machines": SECOND / "machines", "proposal": SECOND / "proposals" / name}
    assert mcx.run("race-lost-grant", **old).surprises == ()
    assert mcx.model_check(network="lossy", moves=1, **old).properties["servers-agree"] is True


def test_tables_without_tags_give_the_same_search():
    assert mcx.model_check(moves=2, machines=SECOND / "machines") == mcx.model_check(moves=2)
