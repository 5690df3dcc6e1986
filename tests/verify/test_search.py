import pytest
from msgspec.structs import replace

from mcx.catalog.findings import spec_findings
from mcx.lab.scenario import builtin_scenarios, load_scenario, scenario_text
from mcx.model.mutants import mutants
from mcx.model.stepping import builtin_model
from mcx.verify.configuration import Configuration
from mcx.verify.properties import PROPERTIES
from mcx.verify.replay import replay, scenario_of
from mcx.verify.search import Limits, verify
from mcx.verify.standard import departures, standard_set
from tests.verify.broken import BROKEN, broken


def failures(result):
    return {(name, run.way) for name, verdict in result.verdicts.items() for run in verdict.counterexamples}


def assert_replays(result, model, directory):
    for verdict in result.verdicts.values():
        for run in verdict.counterexamples:
            path = directory / "counterexample.toml"
            path.write_text(scenario_text(scenario_of(run, verdict.claim, result.configuration)))
            scenario = load_scenario(path)
            assert len(scenario.expectations) >= 4
            assert replay(scenario, model, "mcdata").surprises == ()


@pytest.mark.parametrize("bounds", standard_set(), ids=str)
def test_the_standard_set_has_its_recorded_size_and_verdicts_and_each_failure_replays(bounds, tmp_path):
    result = verify(builtin_model(), bounds)
    assert (result.states, departures(result)) == (standard_set()[bounds].states, [])
    assert_replays(result, builtin_model(), tmp_path)


def test_every_race_is_on_record_and_has_advice_and_a_scenario():
    races = {name: finding for name, finding in spec_findings().items() if finding.kind == "race"}
    assert {fail.finding for recorded in standard_set().values() for fail in recorded.fails} == races.keys()
    assert all(race.advice and race.scenario in builtin_scenarios() for race in races.values())


@pytest.mark.parametrize("claim", PROPERTIES, ids=lambda claim: claim.id)
def test_each_property_holds_and_then_fails_on_a_table_broken_on_purpose(claim, tmp_path):
    bounds, model = BROKEN[claim.id][0], broken(claim.id)
    assert verify(builtin_model(), bounds).verdicts[claim.id].holds is True
    result = verify(model, bounds, Limits(states=100_000))
    assert result.verdicts[claim.id].holds is False
    assert_replays(result, model, tmp_path)


@pytest.mark.parametrize(
    "bounds",
    [
        Configuration(moves=2),
        Configuration(moves=1, network="lossy"),
        Configuration(moves=1, network="reordering", impatient=True, edition="published"),
        Configuration(moves=3, network="reordering", gateways=False),
    ],
    ids=str,
)
def test_the_reduced_search_finds_what_the_full_one_does(bounds):
    reduced, full = (verify(builtin_model(), bounds, reduce=reduce) for reduce in (True, False))
    assert reduced.states < full.states and full.stopped_at is None
    assert failures(reduced) == failures(full)
    assert [v.holds for v in reduced.verdicts.values()] == [v.holds for v in full.verdicts.values()]


def test_an_edited_gateway_table_turns_the_reduction_off():
    model = next(mutant.model for mutant in mutants(builtin_model()) if mutant.machine == "gateway")
    assert not verify(model, Configuration(moves=1)).reduced


def test_a_search_that_stops_early_says_of_no_invariant_that_it_holds():
    result = verify(builtin_model(), Configuration(), Limits(states=500))
    assert (result.stopped_at, departures(result)) == ("500 states", ["the search is incomplete"])
    assert {v.holds for v in result.verdicts.values() if v.claim.kind != "witness"} == {None}


def test_a_search_stops_at_the_limit_on_memory(monkeypatch):
    sizes = iter(range(0, 2**40, 2**20))
    monkeypatch.setattr("mcx.verify.search.peak_bytes", lambda: next(sizes))
    assert verify(builtin_model(), Configuration(), Limits(megabytes=2)).stopped_at == "2 MB"


@pytest.mark.parametrize(
    ("change", "failure"),
    [({"expiry": True}, "client-agrees"), ({"changing_policy": True}, "servers-agree")],
)
def test_expiry_and_a_changing_policy_each_break_what_held_without_them(change, failure, tmp_path):
    bounds = Configuration(moves=1)
    assert not failures(verify(builtin_model(), bounds))
    result = verify(builtin_model(), replace(bounds, **change))
    assert {name for name, _ in failures(result)} == {failure}
    assert_replays(result, builtin_model(), tmp_path)
