"""The two proposals that are shipped."""

import shutil
from functools import cache

import pytest
from lxml import etree
from msgspec.structs import replace

from mcx.catalog.elements import schema_path
from mcx.catalog.findings import spec_findings
from mcx.catalog.services import EDITIONS, SERVICES
from mcx.lab.loading import load_lab
from mcx.lab.scenario import Authorise, Deliver, Expire, Migrate, TimeOut, builtin_scenarios, load_scenario
from mcx.model.proposals.loading import builtin_proposals
from mcx.model.stepping import builtin_model, load_model
from mcx.verify.breaches import with_breaches
from mcx.verify.configuration import Configuration
from mcx.verify.search import Limits, verify
from mcx.verify.standard import departures, standard_set

under = cache(lambda name: load_model(proposal=name))
RACES = {name: finding.scenario for name, finding in spec_findings().items() if finding.kind == "race"}
# Each proposal has one larger search, which `mcx verify --proposal NAME --standard-set` runs.
RECORDED = [
    (name, bounds)
    for name in builtin_proposals()
    for bounds, recorded in standard_set(under(name)).items()
    if recorded.states < 1_000_000
]
LOSSY = Configuration(network="lossy", moves=2, gateways=False)
IMPATIENT = Configuration(network="reordering", impatient=True, moves=2, gateways=False)
REORDERING = Configuration(network="reordering", gateways=False)
TWO_CLIENTS = Configuration(clients=2, moves=2, gateways=False)


def play(scenario, model, service="mcptt", edition="cr"):
    return with_breaches(
        load_scenario(builtin_scenarios()[scenario]), load_lab(), model, service, edition
    ).trace


@pytest.mark.parametrize(
    ("name", "race"),
    [(name, race) for name in builtin_proposals() for race in under(name).proposal.mends],
)
def test_a_race_that_a_proposal_mends_ends_well_as_sip(name, race):
    assert any(entry.breaks for entry in play(RACES[race], builtin_model()).entries)
    trace = play(RACES[race], under(name))
    assert trace.surprises == ()
    assert [entry.breaks or entry.findings for entry in trace.entries if entry.breaks or entry.findings] == []


def test_numbered_moves_mends_every_race_of_migration_and_spoils_no_scenario():
    assert set(under("numbered-moves").proposal.mends) == RACES.keys() - set(
        under("whole-list").proposal.mends
    )
    for scenario in builtin_scenarios():
        assert play(scenario, under("numbered-moves")).surprises == (), scenario


@pytest.mark.parametrize("service", SERVICES)
@pytest.mark.parametrize("edition", EDITIONS)
def test_the_numbered_messages_are_valid_under_todays_schemas(service, edition):
    schema = etree.XMLSchema(file=str(schema_path(service, edition)))
    entries = play("migrate-and-return", under("numbered-moves"), service, edition).entries
    numbered = [entry for entry in entries if entry.sip and b"move-number" in entry.sip]
    assert len({entry.label for entry in numbered}) == 5 and not any(entry.findings for entry in entries)
    for entry in numbered:
        end = f"</{service}info>".encode()
        body = etree.fromstring(
            entry.sip[entry.sip.index(f"<{service}info".encode()) : entry.sip.index(end)] + end
        )
        schema.assertValid(body)
        assert body.find("{*}*/{*}anyExt/{*}move-number") is not None


def test_repeat_in_order_changes_no_message():
    sent = [
        sorted((entry.label, entry.bodies and tuple(entry.bodies[0].values)) for entry in trace.entries)
        for trace in (
            play("move-between-partners", model) for model in (builtin_model(), under("repeat-in-order"))
        )
    ]
    assert sent[0] == sent[1] and not under("repeat-in-order").proposal.elements


def test_on_record_numbered_moves_holds_everything_where_the_standard_does_not():
    recorded = standard_set(under("numbered-moves"))
    for edition in EDITIONS:
        for bounds in (Configuration(), REORDERING, LOSSY, IMPATIENT, TWO_CLIENTS):
            assert recorded[replace(bounds, edition=edition, gateways=True)].fails == ()
    for bounds in (LOSSY, IMPATIENT, TWO_CLIENTS):
        assert standard_set()[replace(bounds, gateways=True)].fails


@pytest.mark.slow
@pytest.mark.parametrize(("name", "bounds"), RECORDED, ids=str)
def test_the_recorded_verdicts_are_true_and_nothing_breaks_that_held(name, bounds):
    result = verify(under(name), bounds)
    assert (result.states, departures(result, under(name))) == (standard_set(under(name))[bounds].states, [])
    assert not result.failures or set(result.failures) <= standards_failures(replace(bounds, legacy=()))


@cache
def standards_failures(bounds):
    return set(verify(builtin_model(), bounds).failures)


def without(old, new, directory):
    """numbered-moves, with one line of it or of repeat-in-order changed."""
    edited = 0
    for name, folder in builtin_proposals().items():
        for path in shutil.copytree(folder, directory / name).glob("pro*"):
            text = path.read_text().replace('extends = "', 'extends = "../')
            edited += text.count(old)
            path.write_text(text.replace(old, new))
    assert edited == 1
    return load_model(proposal=directory / "numbered-moves")


def _untrue(condition):
    return condition, f"False and ({condition})"


#: For each part of the repair: the edit that takes it out, the bounds, and a property that then fails.
PARTS = {
    "refusing old moves": (
        _untrue("move.number < dict(NEWEST.of(ctx.record)).get(move.client_id, 0)"),
        IMPATIENT,
        "client-agrees",
    ),
    "numbering the log-off": (
        ('"name-client", "number-request"', '"name-client"'),
        replace(IMPATIENT, by="register"),
        "client-agrees",
    ),
    "the number in MESSAGEs": (
        ('replace.send-grant = ["send-grant", "copy-move"]', ""),
        IMPATIENT,
        "servers-agree",
    ),
    "awaiting one move": (
        ("_move(ctx) in (None, AWAITED.of(ctx.record))", "True"),
        replace(LOSSY, clients=2),
        "client-agrees",
    ),
    "a mark for each client": (
        ("(move is None or client_id == EVERY_CLIENT)", "True"),
        TWO_CLIENTS,
        "no-cut-off",
    ),
    "ignoring old notifications": (_untrue("move.number <= MOVES.of(ctx.record)"), REORDERING, "no-cut-off"),
    "repeating": (
        _untrue("answer is None or answer.status in (408, 480) or 500 <= answer.status < 600"),
        LOSSY,
        "servers-agree",
    ),
    "one MESSAGE at a time": (("return not queue", "return True"), LOSSY, "servers-agree"),
    "storing every grant": (_untrue("ctx.cause.granted and is_own"), LOSSY, "servers-agree"),
}


@pytest.mark.slow
@pytest.mark.parametrize("part", PARTS)
def test_without_any_one_part_of_the_repair_a_property_fails(part, tmp_path):
    edit, bounds, fails = PARTS[part]
    result = verify(without(*edit, tmp_path), bounds, Limits(states=250_000))
    assert result.verdicts[fails].holds is False


def test_and_without_the_partners_memory_a_grant_that_outlives_its_timeout_breaks_one(tmp_path):
    """No search has this run, since there a request times out only if it or its answer is lost."""
    phone, primary, partner = "client.phone", "server.a.example", "server.b.example"

    def exchange(sender, to, skip=0):
        return [Deliver(sender=sender, to=to, skip=skip), Deliver(sender=to, to=sender)]

    steps = [
        Migrate(system="b.example"),
        Deliver(sender=phone, to=partner),
        *exchange(partner, primary),
        TimeOut(sender=primary, to=partner),
        Expire(node=primary, timer="repeat-due"),
        *exchange(primary, partner, skip=1),
        Deliver(sender=partner, to=phone),
        *exchange(phone, partner),
        Authorise(),
        *exchange(phone, primary),
        *exchange(primary, partner, skip=1),
        *exchange(partner, phone),
        *exchange(primary, partner),
    ]
    race = load_scenario(builtin_scenarios()["race-lost-grant"])

    def broken_under(model):
        trace = with_breaches(replace(race, steps=tuple(steps), expectations=()), load_lab(), model).trace
        return [breach.property for entry in trace.entries for breach in entry.breaks]

    assert broken_under(under("numbered-moves")) == []
    forgetful = without('"end-visits", "note-move"]', '"end-visits"]', tmp_path)
    assert broken_under(forgetful) == broken_under(under("repeat-in-order")) == ["servers-agree"]
