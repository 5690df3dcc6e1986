"""The package works where there is no checkout."""

import re
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.mark.slow
def test_the_wheel_runs_outside_the_checkout_and_holds_no_key(tmp_path):
    def run(*command):
        return subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, text=True).stdout

    run(sys.executable, "-m", "build", "--outdir", tmp_path, ROOT)
    (wheel,) = tmp_path.glob("*.whl")
    names = zipfile.ZipFile(wheel).namelist()
    assert "mcx/py.typed" in names
    assert not [name for name in names if name.endswith((".pem", ".key"))]
    run(sys.executable, "-m", "venv", "venv")
    run("venv/bin/pip", "install", "--constraint", ROOT / "constraints.txt", wheel)
    assert "migration-granted" in run("venv/bin/mcx", "run", "--html", "run.html")
    assert run("venv/bin/mcx", "diagram", "gateway").startswith("digraph")
    assert "7A.6.1" in run("venv/bin/mcx", "explain", "migration-granted")


def test_no_pattern_has_a_possessive_group():
    """Python before 3.11.5, which Debian 12 ships, matches them wrongly (python/cpython#106052)."""
    possessive = re.compile(r"(?<!\\)(?:\)|[A-Z]\})(?:[*+?]|\{[0-9,]+\})\+")
    assert possessive.search("(?:a@)?+") and not possessive.search("[a-z]++")
    assert [path.name for path in (ROOT / "src").rglob("*.py") if possessive.search(path.read_text())] == []
