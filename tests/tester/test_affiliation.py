"""The suites of affiliation, against the second implementation."""

import pytest

from tests.independent.switches import AFFILIATION, BUGS, CHOICES
from tests.tester.second import exit_status
from tests.tester.second import tested as run

ERRORS = {"anyone-may-affiliate", "non-member-affiliated"}
#: The suite's user is at home, and no clause says what a deauthorisation does to affiliations.
UNSEEN = {"affiliations-survive-deauthorisation"}
CRITERIA = ("guarantee", "transition", "requirement")


def own(switches):
    return [name for name, switch in switches.items() if AFFILIATION in switch.machines]


def severities(results):
    return {fault.severity for fault in results.faults} - {"note"}


@pytest.mark.parametrize("machine", ["affiliation", "group-owner"])
def test_a_sound_server_gets_at_most_notes(machine):
    results = run(machine, criteria=CRITERIA)
    assert (exit_status(results), severities(results)) == (0, set())


@pytest.mark.slow
@pytest.mark.parametrize("choice", own(CHOICES))
def test_so_does_each_sound_choice(choice):
    assert severities(run("affiliation", choices=[choice], criteria=CRITERIA)) == set()


@pytest.mark.slow
@pytest.mark.parametrize("bug", sorted(set(own(BUGS)) - UNSEEN))
def test_a_bug_is_an_error_if_it_breaks_a_guarantee_and_else_a_warning(bug):
    found = severities(run("affiliation", bugs=[bug], criteria=CRITERIA))
    assert "error" in found if bug in ERRORS else found == {"warning"}
