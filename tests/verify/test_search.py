from pathlib import Path

import pytest
from msgspec.structs import replace

from mcx.catalog.findings import spec_findings
from mcx.lab.loading import load_lab
from mcx.lab.scenario import Deliver, Expire, Migrate, builtin_scenarios, load_scenario, scenario_text
from mcx.model.mutants import mutants
from mcx.model.stepping import builtin_model, load_model
from mcx.verify.breaches import with_breaches
from mcx.verify.configuration import Configuration
from mcx.verify.nodes import Nodes
from mcx.verify.properties import PROPERTIES, known_race
from mcx.verify.replay import replay, scenario_of
from mcx.verify.search import Limits, Search, verify
from mcx.verify.space import Space
from mcx.verify.standard import departures, standard_set
from tests.verify.broken import BROKEN, broken


def failures(result):
    return set(result.failures)


def named(result):
    return {
        (claim_id, run.way): known_race(run, claim_id)
        for claim_id, verdict in result.verdicts.items()
        for run in verdict.counterexamples
    }


def assert_replays(result, model, directory):
    for verdict in result.verdicts.values():
        for run in verdict.counterexamples:
            path = directory / "counterexample.toml"
            path.write_text(scenario_text(scenario_of(run, verdict.claim, result.configuration, model)))
            scenario = load_scenario(path)
            assert len(scenario.expectations) >= 4
            assert replay(scenario, model, "mcdata").surprises == ()


@pytest.mark.parametrize(
    "bounds",
    [pytest.param(c, marks=[pytest.mark.slow] * (r.states > 50_000)) for c, r in standard_set().items()],
    ids=str,
)
def test_the_standard_set_has_its_recorded_size_and_verdicts_and_each_failure_replays(bounds, tmp_path):
    result = verify(builtin_model(), bounds)
    assert (result.states, departures(result)) == (standard_set()[bounds].states, [])
    assert named(result) == {(f.property, f.way): f.finding for f in standard_set()[bounds].fails}
    assert_replays(result, builtin_model(), tmp_path)


@pytest.mark.parametrize(
    ("bounds", "findings"),
    [
        ({"network": "lossy", "moves": 1}, {"lost-grant"}),
        ({"network": "lossy", "moves": 2, "by": "register"}, {"lost-grant", "lost-notification"}),
        ({"moves": 1, "changing_policy": True, "gateways": True}, {"lost-grant"}),
        ({"network": "reordering", "by": "register"}, {"overtaken-deauthorisation"}),
        ({"moves": 2, "impatient": True, "by": "register"}, {"late-request"}),
        ({"moves": 2, "edition": "published"}, {"unconfirmed-move"}),
        ({"moves": 1, "expiry": True}, {"binding-lifetime"}),
    ],
)
def test_a_known_failure_is_named_within_bounds_that_are_not_on_record(bounds, findings):
    result = verify(builtin_model(), Configuration(**{"gateways": False, **bounds}))
    assert set(named(result).values()) == findings


def test_what_a_proposal_leaves_unmended_is_named_and_a_fault_of_its_own_is_not():
    reordering = Configuration(network="reordering", gateways=False)
    left = named(verify(load_model(proposal="repeat-in-order"), reordering))
    assert set(left.values()) == {"overtaken-deauthorisation"}
    undoing = load_model(proposal=Path(__file__).parents[2] / "docs/examples/proposal-undo")
    own = named(verify(undoing, Configuration(network="lossy", moves=1)))
    assert ("servers-agree", "mapping-after-return") in own and not any(own.values())


def test_every_race_is_on_record_and_has_advice_and_a_scenario():
    races = {name: finding for name, finding in spec_findings().items() if finding.kind == "race"}
    assert {fail.finding for recorded in standard_set().values() for fail in recorded.fails} == races.keys()
    assert all(race.cause and race.advice and race.scenario in builtin_scenarios() for race in races.values())


@pytest.mark.parametrize("claim", PROPERTIES, ids=lambda claim: claim.id)
def test_each_property_holds_and_then_fails_on_a_table_broken_on_purpose(claim, tmp_path):
    bounds, model = BROKEN[claim.id][0], broken(claim.id)
    assert verify(builtin_model(), bounds).verdicts[claim.id].holds is True
    result = verify(model, bounds, Limits(states=100_000))
    assert result.verdicts[claim.id].holds is False
    # Only the old tables have a fault that is the standard's.
    known = "unchecked-partner-id" if claim.id == "users-apart" else None
    assert all(known_race(run, claim.id) == known for run in result.verdicts[claim.id].counterexamples)
    assert_replays(result, model, tmp_path)


@pytest.mark.parametrize(
    "bounds",
    [
        Configuration(moves=2),
        Configuration(moves=1, network="lossy"),
        Configuration(moves=1, network="reordering", impatient=True, edition="published"),
        pytest.param(Configuration(moves=3, network="reordering", gateways=False), marks=pytest.mark.slow),
        pytest.param(Configuration(moves=2, impatient=True), marks=pytest.mark.slow),
        pytest.param(
            Configuration(moves=2, network="reordering", one_open_message=True), marks=pytest.mark.slow
        ),
    ],
    ids=str,
)
def test_the_reduced_search_finds_what_the_full_one_does(bounds):
    assert_same_behaviour(builtin_model(), bounds)


@pytest.mark.slow
@pytest.mark.parametrize("bounds", [Configuration(moves=2), Configuration(moves=1, network="lossy")], ids=str)
def test_and_so_it_does_under_a_proposal(bounds):
    assert_same_behaviour(load_model(proposal="numbered-moves"), bounds)


def assert_same_behaviour(model, bounds):
    """The clients and servers come to rest in the same states, and the same properties fail."""
    seen = []
    for reduce in (True, False):
        search = Search(space := Space(Nodes(model, bounds, reduce)))
        assert search.explore(Limits()) is None
        resting = (space.locals_in(state) for state in search.parents if space.is_at_rest(state))
        ends = {tuple(local for name, local in end.items() if "gateway" not in name) for end in resting}
        seen.append((len(search.parents), ends, search.runs.keys()))
    reduced, full = seen
    assert reduced[0] < full[0] and reduced[1:] == full[1:]


def test_a_client_that_waits_for_its_504_meets_the_late_request_too():
    """The partner's timer runs out while its request is still on the way."""
    steps = [
        Migrate(system="b.example"),
        Deliver(sender="client.phone", to="server.b.example"),
        Expire(node="server.b.example", timer="primary-silent"),
        Deliver(sender="server.b.example", to="client.phone"),
    ]
    race = load_scenario(builtin_scenarios()["race-late-request"])
    outcome = replay(replace(race, steps=(*steps, *race.steps[2:])), builtin_model())
    assert outcome.surprises == ()
    assert [answer.status for answer in outcome.simulator.answers["client.phone"]] == [504, 200]


@pytest.mark.parametrize(
    ("bounds", "gone"),
    [
        (Configuration(network="reordering"), {"mapping-missing"}),
        (
            Configuration(network="reordering", impatient=True, moves=2),
            {"mapping-after-return", "mapping-after-move"},
        ),
    ],
)
def test_one_open_message_makes_the_servers_agree_and_still_lets_a_client_be_cut_off(bounds, gone, tmp_path):
    free = failures(verify(builtin_model(), replace(bounds, gateways=False)))
    result = verify(builtin_model(), replace(bounds, gateways=False, one_open_message=True))
    assert {way for name, way in free if name == "servers-agree"} == gone
    assert result.verdicts["servers-agree"].holds and not result.verdicts["no-cut-off"].holds
    assert_replays(result, builtin_model(), tmp_path)


def test_an_allowed_alternative_can_cost_a_property():
    """No partner of the cr edition sends the notify request, so a primary that waits for it waits for ever."""
    bounds = Configuration(moves=2, alternatives=("deauthorised-at-notify",))
    assert ("servers-agree", "mapping-after-move") in failures(verify(builtin_model(), bounds))


@pytest.mark.parametrize(
    ("race", "broken_there"),
    [
        ("race-late-request", {"client-agrees"}),
        ("race-lost-grant", {"servers-agree"}),
        ("race-overtaken-deauthorisation", {"no-cut-off", "servers-agree", "last-move-served"}),
        ("migrate-and-return", set()),
    ],
)
def test_a_chart_shows_where_each_property_breaks(race, broken_there):
    trace = with_breaches(load_scenario(builtin_scenarios()[race]), load_lab(), builtin_model()).trace
    assert {breach.property for entry in trace.entries for breach in entry.breaks} == broken_there


def test_an_edited_gateway_table_turns_the_reduction_off():
    model = next(mutants(builtin_model(), ["gateway"])).model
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
