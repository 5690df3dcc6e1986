"""`mcx.machine` is the library's own class, and takes only validated SIP."""

import pytest
from transitions import Event, Machine, Transition

import mcx
from mcx.catalog.services import EDITIONS
from mcx.model.stepping import builtin_model

USER = "sip:roamer@a.example"
PHONE = mcx.Builder("sip:phone@ims.a.example", "sip:mcptt@a.example")


@pytest.mark.parametrize("edition", EDITIONS)
@pytest.mark.parametrize("name", builtin_model().tables)
def test_it_is_stock_and_has_the_whole_table(name, edition):
    machine, table = mcx.machine(name, edition), builtin_model().tables[name]
    transitions = machine.get_transitions()
    assert {type(machine), *map(type, machine.events.values()), *map(type, transitions)} == {
        Machine,
        Event,
        Transition,
    }
    assert (list(machine.states), set(machine.events)) == (list(table.states), set(table.events))
    found = {
        (
            one.source,
            one.dest,
            tuple((c.func.__name__, c.target) for c in one.conditions),
            tuple(a.__name__ for a in one.before),
        )
        for one in transitions
    }
    rows = table.rows_in(edition)
    assert found == {
        (source, row.to, row.conditions, row.do) for row in rows for source in table.sources(row)
    }


def test_asking_changes_nothing_and_a_bad_token_is_refused_as_7_3_3_says():
    machine = mcx.machine("service-authorisation")
    assert machine.may_publish(PHONE.publish(mcx.token(USER)))
    assert (machine.state, machine.record.bindings) == ("unauthorised", ())
    machine.publish(PHONE.publish(mcx.token(USER, expires_in=-600)))
    (reply,) = machine.outputs
    assert (machine.state, reply.answer.status, reply.answer.warning) == ("unauthorised", 403, 101)


def test_a_client_takes_the_answer_to_its_request():
    client = mcx.machine("client")
    client.authorise()
    client.accepted(PHONE.answer(PHONE.publish(mcx.token(USER)), 200, entity_tag="e1", expires=60))
    assert (client.state, client.record.entity_tag) == ("authorised", "e1")
    with pytest.raises(mcx.InputError, match="none is open"):
        client.trigger("no-answer")


def test_an_invalid_message_and_another_users_reach_no_guard():
    machine = mcx.machine("service-authorisation", user=USER)
    with pytest.raises(mcx.InputError, match=r"fires invalid, and not register: .*Expires"):
        machine.register(
            PHONE.register(mcx.token(USER), expires=3600).replace(b"Expires: 3600", b"Expires: 1h")
        )
    with pytest.raises(mcx.InputError, match="is about sip:resident"):
        machine.register(PHONE.register(mcx.token("sip:resident@a.example")))
    assert machine.state == "unauthorised"
