"""SPIN composes the exported step tables itself, and must come to our verdicts."""

import pytest

from mcx.model.stepping import builtin_model, load_model
from mcx.verify.configuration import Configuration
from mcx.verify.promela import promela
from mcx.verify.properties import properties_for
from mcx.verify.search import Limits
from mcx.verify.standard import standard_set
from tests import spin
from tests.programs import require
from tests.verify.broken import BROKEN, broken

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def programs():
    require("spin"), require("cc")


MENDED = load_model(proposal="numbered-moves")
# The search for cycles needs a second build, so it is left out of the larger cases.
MOST_STATES_WITH_CYCLES = 20_000
CASES = [
    *(
        pytest.param(builtin_model(), bounds, id=str(bounds))
        for bounds in standard_set()
        if not bounds.procedures
    ),
    # benchmarks/bench_repair.py runs the proposal's other nine.
    pytest.param(MENDED, Configuration(network="reordering"), id="numbered-moves"),
]


@pytest.mark.parametrize(("model", "bounds"), CASES)
def test_spin_gives_the_recorded_verdicts_and_the_same_number_of_states(model, bounds, tmp_path):
    recorded = standard_set(model)[bounds]
    cycles = recorded.states < MOST_STATES_WITH_CYCLES
    report = spin.check(promela(model, bounds).text, tmp_path, cycles=cycles)
    witnesses = {claim.id for claim in properties_for(bounds) if claim.kind == "witness"}
    assert report.violated == witnesses | {failure.property for failure in recorded.fails}
    assert (report.states, report.livelock) == (recorded.states, False if cycles else None)


@pytest.mark.parametrize(
    "claim_id", ["token-first", "no-deadlock", "requests-end", "last-move-served", "no-livelock"]
)
def test_spin_finds_a_fault_planted_in_the_tables(claim_id, tmp_path):
    report = spin.check(promela(broken(claim_id), BROKEN[claim_id][0]).text, tmp_path)
    assert report.livelock if claim_id == "no-livelock" else claim_id in report.violated


def test_spin_says_when_it_needs_a_step_that_the_tables_lack(tmp_path):
    export = promela(builtin_model(), Configuration(), Limits(states=500))
    assert export.moves == 1
    assert "within-the-tables" in spin.check(export.text, tmp_path).violated
