"""The verdicts on servers that are not the reference. None of them can be reset between cases."""

import itertools
import random

import pytest

from tests.tester.habits import CONFORMING, FAULTY, habit
from tests.tester.suites import results_with

AUTHORISATION = "service-authorisation"
COMMONEST = {
    "silent for another device", "never unbinds", "no subscription",
    "takes any token", "no log-off", "never renews a tag", "binds past the limit on REGISTER",
    "never deauthorises on a move", "never tells the client",
}  # fmt: skip
#: The adapter of these tests has no clock and no transaction layer.
TIMED = ("guarantee/ended-is-ended", "guarantee/retransmission-absorbed")
BASIC_FAULTS = ("takes any token", "no Expires", "takes any entity tag", "no log-off")


def run_with(machine, *names, is_whole=False):
    return results_with(machine, [habit(machine, name) for name in names], is_whole)


def errors(results):
    return [fault for fault in results.faults if fault.severity == "error"]


def verdicts(results):
    return {outcome.id: outcome.verdict for outcome in results.requirements}


def each(habits):
    return [
        pytest.param(machine, name, marks=() if name in COMMONEST else pytest.mark.slow)
        for machine, some in habits.items()
        for name in some
    ]


def assert_named(results, machine, *names):
    wanted = [FAULTY[machine][name][0] for name in names if name in FAULTY[machine]]
    found = errors(results)
    assert len(found) <= len(wanted) + 1, [fault.message for fault in found]
    for requirement in wanted:
        assert any(requirement in fault.requirements for fault in found), [fault.message for fault in found]
        assert verdicts(results)[requirement] == "broken"
    assert results.has_failed


@pytest.mark.parametrize(("machine", "name"), each(CONFORMING))
def test_a_conforming_habit_is_no_error(machine, name):
    results = run_with(machine, name)
    assert [fault.message for fault in errors(results)] == []
    assert not (results.has_failed or results.why_untested)


@pytest.mark.parametrize(("machine", "name"), each(FAULTY))
def test_a_fault_is_named(machine, name):
    assert_named(run_with(machine, name, is_whole=machine == "gateway"), machine, name)


@pytest.mark.slow
@pytest.mark.parametrize("names", list(itertools.combinations(BASIC_FAULTS, 2)), ids=" + ".join)
def test_one_fault_does_not_hide_another(names):
    assert_named(run_with(AUTHORISATION, *names, is_whole=True), AUTHORISATION, *names)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_a_fault_is_named_among_conforming_habits(seed):
    chance = random.Random(seed)
    others = chance.sample(
        ["always 200 to the core", "shortens lifetimes", "multipart only", "no subscription"], 2
    )
    names = (*others, chance.choice([*BASIC_FAULTS, "no limit", "never renews a tag"]))
    assert_named(run_with(AUTHORISATION, *names), AUTHORISATION, *names)


def test_a_server_with_one_wrapping_gets_a_warning_and_is_tested_with_that_one():
    results = run_with(AUTHORISATION, "multipart only, in silence")
    assert [(fault.severity, fault.rule) for fault in results.faults] == [("warning", "one-wrapping")]
    assert verdicts(results)["7.3.2/4"] == verdicts(results)["7.3.2/2a"] == "met"


def test_a_missing_feature_is_one_warning_and_leaves_its_requirements_untested():
    results = run_with(AUTHORISATION, "no subscription")
    assert [(fault.severity, fault.clause) for fault in results.faults] == [("warning", "7.3.6")]
    assert verdicts(results)["7.3.3/10"] == verdicts(results)["subscription"] == "untested"
    assert any("the feature subscription fails" in case.reason for case in results.cases)


def test_the_reference_meets_every_requirement_that_shows_on_the_wire():
    found = verdicts(run_with(AUTHORISATION))
    untested = {name for name, verdict in found.items() if verdict == "untested"}
    assert untested == {"7.3.2/5", "7.3.3/5c", "7.3.3/8", "7.3.3/13", "publication/resource", *TIMED}
    assert "broken" not in found.values()


@pytest.mark.slow
def test_a_server_that_can_end_no_binding_and_takes_no_new_user_is_still_tested():
    names = "no log-off", "takes any entity tag"
    results = run_with(AUTHORISATION, *names, "ignores de-registration", "listed users only")
    assert_named(results, AUTHORISATION, *names)


def test_a_user_whom_the_server_does_not_know_is_no_fault():
    results = run_with(AUTHORISATION, "listed users only")
    (apart,) = (one for one in results.requirements if one.id == "guarantee/users-independent")
    assert not results.has_failed and "sip:courier@a.example gets 403" in apart.reason


@pytest.mark.slow
def test_each_of_six_faults_is_named_on_a_server_that_has_few_features_and_forgets_nobody():
    lacks = (
        "multipart only, in silence",
        "no subscription",
        "no settings-only PUBLISH",
        "ignores de-registration",
    )
    names = (*BASIC_FAULTS, "never speaks of other devices", "no limit", "always 200 to the core", *lacks)
    # With no probe, nothing shows the last.
    assert_named(run_with(AUTHORISATION, *names, is_whole=True), AUTHORISATION, *names[:-1])
