"""The tables as a whole, and what loading says of a broken one."""

from itertools import product

import pytest
from msgspec.structs import replace

from mcx.catalog.clauses import clauses
from mcx.catalog.findings import spec_findings
from mcx.catalog.services import EDITIONS
from mcx.errors import InputError
from mcx.files import data_path
from mcx.judge.alternatives import with_rules
from mcx.lab.node import client_record
from mcx.messages import protocol
from mcx.model.context import action
from mcx.model.events import Command, Received
from mcx.model.loading import load_tables
from mcx.model.procedures import ACTIONS, GUARDS
from mcx.model.stepping import Model, builtin_model
from mcx.model.traceability import carriers, holes
from tests.model.steps import HOME_ID, Actor, gateway, primary, publish

TABLES = load_tables()
ROWS = [row for table in TABLES.values() for row in table.rows]


@pytest.mark.parametrize("machine", TABLES)
def test_exactly_one_row_applies_whatever_the_state_the_event_and_the_guards(machine):
    table = TABLES[machine]
    for edition, state, event in product(EDITIONS, table.states, table.events):
        rows = table.candidates(state, event, edition)
        guards = sorted({name for row in rows for name, _ in row.conditions})
        for values in product([True, False], repeat=len(guards)):
            value = dict(zip(guards, values, strict=True))
            fitting = [
                row.id for row in rows if all(value[name] == wanted for name, wanted in row.conditions)
            ]
            assert len(fitting) == 1, (edition, state, event, value, fitting)


@pytest.mark.parametrize(
    ("clause", "steps"),
    [
        ("7.3.2", "1 2 2a 3 4 4a 5 6"),
        ("7.3.3", "1 2 3 3a 4 5a 5b 5c 6 7 8 9 9a 10 11 12 13"),
        ("7A.3.5", "1 2"),
        ("7A.3.6", "1 2"),
        ("7A.6.1", "1 2a 2b 2c 2d 2e 2f 2g"),
        ("7A.6.2", "1 2 3 4"),
        ("10.6.3.3.1", "1-5 6 7 8 9 10 11 12 13"),
        ("10.6.3.3.2.1", "1 2 3 4"),
    ],
)
def test_every_numbered_step_of_the_text_maps_to_a_row_a_guard_or_an_action(clause, steps):
    assert [step.id for step in clauses()[clause].steps] == steps.split()
    assert {step for cited, step in carriers(TABLES) if cited == clause} >= set(steps.split())


def test_a_step_with_nothing_behind_it_is_a_hole():
    assert holes(TABLES) == []
    assert "nothing carries out 10.6.3.3.1 step 9" in holes(
        {n: t for n, t in TABLES.items() if n != "gateway"}
    )


def test_every_guard_and_action_is_used_and_described():
    assert {name for row in ROWS for name, _ in row.conditions} == set(GUARDS)
    assert {name for row in ROWS for name in row.do} == set(ACTIONS)
    assert all(rule.says for rule in [*GUARDS.values(), *ACTIONS.values()])
    assert all(row.says for row in ROWS)


def test_findings_and_decisions_name_what_exists():
    assert {rule.decision for rule in ACTIONS.values()} - {None} <= set(spec_findings())
    assert {clause for finding in spec_findings().values() for clause in finding.clauses} <= set(clauses())


def test_two_actions_cannot_share_a_name():
    def bind(ctx):
        pass

    with pytest.raises(ValueError, match="bind is defined twice"):
        action(bind)


def a_client():
    return Actor("client", "a.example", client_record("phone", HOME_ID, "a.example"))


@pytest.mark.parametrize("role", [primary, lambda: gateway("a.example"), a_client])
@pytest.mark.parametrize(
    ("message", "answer"),
    [
        (protocol.Invalid(method="MESSAGE", reason=""), (400, None)),
        (protocol.UnlistedRequest(), (403, None)),
        (protocol.ListedMessage(kind=""), (501, None)),
        (protocol.Undecryptable(method="MESSAGE", cause="no-key"), (403, 140)),
    ],
)
def test_every_role_refuses_what_no_procedure_takes(role, message, answer):
    assert role().refuses(message) == answer


def test_a_request_for_another_role_gets_403_and_a_command_is_an_error():
    assert gateway("a.example").refuses(publish()) == (403, None)
    with pytest.raises(InputError, match="no table of a server has the event migrate"):
        primary().on(Command("migrate"))


def test_where_a_broken_table_has_no_row_nothing_happens():
    server, table = primary(), TABLES["service-authorisation"]
    broken = Model(TABLES | {"service-authorisation": replace(table, rows=())})
    step = broken.step(server.place, server.record, Received(publish()), server.env)
    assert (step.record, step.firings) == (server.record, ())


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        (
            'to       = "migrated"',
            'to = "migratd"',
            "'migration-granted': unknown state 'migratd'; did you mean migrated",
        ),
        ('on       = "migration-request"', 'on = "ask"', "unknown event 'ask'"),
        ('"migration-is-permitted"', '"may-go"', "unknown guard 'may-go'"),
        ('"send-grant"', '"send-grants"', "unknown action 'send-grants'; did you mean send-grant"),
        ('"7A.6.1"', '"7A.9"', "unknown clause '7A.9'"),
        ('["2a"]', '["2z"]', "unknown step '2z'"),
        ('"untrusted-sender"', '"whim"', "unknown decision 'whim'"),
        ('decision = "untrusted-sender"', "", "give the clause"),
        ('"send-grant"', '"forward-in"', "forward-in belongs to another role"),
        ('"send-grant"', '"bind"', "bind cannot read the event migration-request"),
        ('"migration-granted-again"', '"migration-granted"', "2 transitions have the id"),
        ("[states]", '[states]\nlost = ""', "the first state must be 'at-home'"),
        (' "migration-is-permitted",', "", "migration-granted and migration-refused compete"),
        (
            'from     = "*"',
            'from = "at-home"',
            "in state migrated, on migration-request.*no transition applies",
        ),
        ("format = 1", "format = 2", "reads formats up to 1"),
        ("weight", "wieght", "unknown field `wieght`"),
        ("[events]", "[events", r"line \d+"),
    ],
)
def test_a_mistake_in_an_edited_table_is_named(tmp_path, old, new, complaint):
    text = data_path("machines", "primary-server.toml").read_text()
    (tmp_path / "primary-server.toml").write_text(text.replace(old, new, 1))
    with pytest.raises(InputError, match=rf"primary-server.toml(:\d+)?: .*{complaint}"):
        load_tables(tmp_path)


def test_a_directory_with_no_table_is_refused(tmp_path):
    with pytest.raises(InputError, match="holds no table"):
        load_tables(tmp_path)


def test_no_guard_or_action_of_the_alternatives_hides_one_of_the_tables():
    knowing = with_rules(builtin_model())
    assert all(knowing.guards[name] is rule for name, rule in GUARDS.items())
    assert all(knowing.actions[name] is rule for name, rule in ACTIONS.items())
