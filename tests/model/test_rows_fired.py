"""The scenarios and the stories beside this file together fire every row."""

import subprocess
import sys
from pathlib import Path

from mcx.model.loading import load_tables

STORIES = [
    "authorisation",
    "migration",
    "gateway",
    "client",
    "subscription",
    "affiliation",
    "protection",
    "tables",
]
RECORDER = """
import sys, pytest
from mcx.model.stepping import Model

fired, step = set(), Model.step

def recording(*arguments):
    result = step(*arguments)
    fired.update(f"{firing.machine}/{firing.row.id}" for firing in result.firings)
    return result

Model.step = recording
status = pytest.main(["-q", "-p", "no:cacheprovider", "-m", "not slow", *sys.argv[1:]])
print(*fired, file=sys.stderr)
sys.exit(status)
"""


def test_every_row_of_every_table_fires():
    here = Path(__file__).parent
    tests = [here / f"test_{story}.py" for story in STORIES]
    tests.append(f"{here.parent / 'lab' / 'test_scenarios.py'}::test_every_scenario_ends_as_expected")
    run = subprocess.run([sys.executable, "-c", RECORDER, *tests], capture_output=True, text=True, check=True)
    rows = {f"{machine}/{row.id}" for machine, table in load_tables().items() for row in table.rows}
    assert rows - set(run.stderr.split()) == set()
