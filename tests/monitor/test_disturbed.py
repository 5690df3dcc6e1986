"""No disturbance of correct traffic gives an error, and none hides a fault whose frames it leaves."""

import random
import tempfile
from functools import cache
from pathlib import Path

import pytest

from mcx.catalog.services import EDITIONS
from mcx.lab.scenario import builtin_scenarios
from tests.independent import test_independent as stories
from tests.independent.network import Network, write_lab
from tests.independent.switches import CHOICES
from tests.monitor.captures import checked, messages
from tests.monitor.disturbances import DISTURBANCES, Message, frames, written
from tests.tester.suites import mutant


def journey_by_register(network):
    stories.journey(network, "register")


STORIES = (
    stories.journey, journey_by_register, stories.refusals, stories.settings, stories.two_visitors,
    stories.silent_primary, stories.bound_at_home, stories.refused_at_entry,
)  # fmt: skip


@cache
def simulated(scenario, planted=None, **options):
    entries = messages(scenario, model=planted and mutant(planted), **options)
    return [Message(entry.time or 0, entry.sender, entry.receiver, entry.sip) for entry in entries]


@cache
def independent_lab():
    folder = tempfile.TemporaryDirectory()
    write_lab(Path(folder.name))
    return folder


@cache
def independent(story, **switches):
    class Timed(Network):
        def carry(self, source, datagrams):
            before = len(self.log)
            super().carry(source, datagrams)
            log.extend(
                Message(self.now - start, f"n{a[1]}", f"n{b[1]}", data) for a, b, data in self.log[before:]
            )

    network, log = Timed(Path(independent_lab().name), **switches), []
    start = network.now
    story(network)
    return log


def correct_traffic(chance):
    """With what it is."""
    if chance.random() < 0.4:
        story, choices = chance.choice(STORIES), chance.choice([(), (chance.choice(sorted(CHOICES)),)])
        traffic = independent(story, choices=choices)
        return traffic, f"{story.__name__} of the second implementation, with {choices}"
    scenario = chance.choice(sorted(builtin_scenarios()))
    options = {"edition": chance.choice(EDITIONS), "gateways": chance.random() < 0.5}
    options |= {"core": True} if chance.random() < 0.3 and "race" not in scenario else {}
    return simulated(scenario, **options), f"{scenario} with {options}"


def rules(some_frames, *severities):
    return {one.rule for one in checked(written(some_frames)).findings if one.severity in severities}


def false_errors(disturb, seed):
    chance = random.Random(f"{disturb.__name__} {seed}")
    traffic, name = correct_traffic(chance)
    disturbed = disturb(traffic, chance)
    has_sip = any(frame.message for frame in disturbed.frames)
    found = has_sip and rules(disturbed.frames, "error")
    return [f"seed {seed}: {name}; {disturbed.story}: {found}"] if found else []


every_disturbance = pytest.mark.parametrize("disturb", DISTURBANCES, ids=lambda one: one.__name__)
few_and_many = pytest.mark.parametrize(
    "seeds", [range(10), pytest.param(range(10, 40), marks=pytest.mark.slow)], ids=["few", "many"]
)


@every_disturbance
@few_and_many
def test_correct_traffic_gives_no_error(disturb, seeds):
    assert [error for seed in seeds for error in false_errors(disturb, seed)] == []


def _planted(scenario, name):
    return lambda gateways: simulated(scenario, name, gateways=gateways)


def _bug(story, name):
    return lambda _: independent(story, bugs=(name,))


ADMITS = {"forbidden-success", "granted-first"}
#: Faulty traffic, and the rules that name its fault.
FAULTS = {
    "no deauthorisation": (
        _planted("migrate-and-return", "primary-server/user-returns/drop-action/deauthorise-partner"),
        {"missing-message"},
    ),
    "client not told": (
        _planted("migrate-and-return", "partner-server/visitor-deauthorised/drop-action/tell-clients"),
        {"missing-message"},
    ),
    "refused and admitted": (
        _planted("migration-refused", "partner-server/migration-granted/drop-guard/result-is-true"),
        ADMITS,
    ),
    "wrong refusal": (
        _planted("bad-token", "service-authorisation/publish-bad-token/status/refuse-authorisation"),
        {"wrong-answer"},
    ),
    "visitor not notified": (_bug(stories.journey, "client-not-notified"), {"missing-message"}),
    "refusal taken as grant": (_bug(stories.refusals, "refusal-taken-as-grant"), ADMITS),
    "gateway alters an ID": (_bug(stories.journey, "gateway-alters-id"), {"wrong-content"}),
}


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("gateways", [True, False])
def test_a_fault_in_undisturbed_traffic_is_an_error(fault, gateways):
    make, names = FAULTS[fault]
    assert rules(frames(make(gateways)), "error") & names


def hidden_faults(disturb, seed):
    chance = random.Random(f"{disturb.__name__} {seed}")
    fault, gateways = chance.choice(sorted(FAULTS)), chance.random() < 0.5
    make, names = FAULTS[fault]
    disturbed = disturb(traffic := make(gateways), chance)
    if disturbed.lost:
        # Its frames are left if it still shows when the whole transaction of each lost message is taken out.
        calls = {call_of(message) for message in disturbed.lost}
        rest = [message for message in traffic if call_of(message) not in calls]
        if not rest or not frames_of_fault(traffic, names) <= frames_of_fault(rest, names):
            return []
    elif disturbed.frames[0].message in frames_of_fault(traffic, names):
        # A return home that is stamped before the whole migration is just what a correct capture can hold.
        return []
    is_named = rules(disturbed.frames, "error", "warning") & names
    return [] if is_named else [f"seed {seed}: {fault}, gateways {gateways}; {disturbed.story}"]


def call_of(message):
    return message.sip.partition(b"Call-ID")[2].partition(b"\r")[0]


def frames_of_fault(traffic, names):
    found = (one for one in checked(written(frames(traffic))).findings if one.severity == "error")
    return {traffic[frame - 1] for one in found if one.rule in names for frame in one.frames}


@every_disturbance
@few_and_many
def test_a_fault_is_still_named(disturb, seeds):
    assert [hidden for seed in seeds for hidden in hidden_faults(disturb, seed)] == []
