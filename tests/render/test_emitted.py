"""Diagrams and message pages trust what each action declares that it sends, so that is held against real steps."""

import pytest

from mcx.catalog.warnings import warning_named
from mcx.lab.loading import load_lab
from mcx.model.context import RECEIVED, Replies
from mcx.model.events import Reply, Send
from mcx.model.proposals.loading import builtin_proposals
from mcx.model.stepping import Model, load_model
from mcx.tester.generate.generator import Generator
from mcx.verify.configuration import Configuration
from mcx.verify.search import verify


def is_declared(output, declared, event):
    if isinstance(output, Send):
        return output.message.event in declared or (RECEIVED in declared and output.message.event == event)
    for reply in (one for one in declared if isinstance(one, Replies)):
        # An answer that is declared with no warning may pass on the next hop's.
        passes_on = event == "refused" and not reply.warning
        code = reply.warning and warning_named("mcptt", reply.warning).code
        if reply.status in (None, output.answer.status) and (passes_on or code == output.answer.warning):
            return True
    return False


@pytest.fixture
def sent(monkeypatch):
    """Each message that any model sends during the test, with its event and its action."""
    step, seen = Model.step, set()

    def watched(model, *arguments):
        done = step(model, *arguments)
        for firing in done.firings:
            messages = (one for one in firing.effects if isinstance(one[1], Send | Reply))
            seen.update((firing.event, model.actions[name], output) for name, output in messages)
        return done

    monkeypatch.setattr(Model, "step", watched)
    return seen


def undeclared(sent):
    return {action.name for event, action, output in sent if not is_declared(output, action.emits, event)}


@pytest.mark.slow
def test_every_action_sends_only_what_it_declares(sent):
    model = load_model()
    for machine in model.tables:
        Generator(model, load_lab(None), machine, "mcptt", "published").suite(["transition"])
    assert len({action for _, action, _ in sent}) > 25
    assert undeclared(sent) == set()


@pytest.mark.slow
@pytest.mark.parametrize("proposal", builtin_proposals())
def test_an_action_of_a_proposal_sends_only_what_it_declares(proposal, sent):
    model = load_model(None, proposal)
    for bounds in (
        {"network": "lossy", "moves": 1},
        {"clients": 2, "moves": 3},
        {"impatient": True, "moves": 2},
        {"procedures": ("affiliation",), "moves": 2},
    ):
        verify(model, Configuration(gateways=False, **bounds))
    own = {name for name, action in model.actions.items() if action.emits and name not in model.base.actions}
    assert own and own <= {action.name for _, action, _ in sent}
    assert undeclared(sent) == set()
