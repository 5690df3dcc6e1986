from dataclasses import replace as replace_rule
from functools import cache

import pytest
from msgspec.structs import replace

from mcx.catalog.services import EDITIONS
from mcx.judge.alternatives import allowed, with_alternatives
from mcx.lab.loading import load_lab
from mcx.lab.symbolic import good_token
from mcx.messages.base import Answer
from mcx.model.mutants import mutants
from mcx.model.stepping import builtin_model
from mcx.stimuli.setup import setup
from mcx.verify.guarantees.report import GuaranteeReport
from mcx.verify.guarantees.search import Search

AUTHORISATION, PRIMARY, PARTNER = "service-authorisation", "primary-server", "partner-server"


@cache
def search(machine, model=None, may_choose=False):
    return Search(setup(model or builtin_model(), load_lab(None), machine, "mcptt", "cr"), may_choose)


@cache
def mutant(name):
    return next(one for one in mutants(builtin_model(), name.split("/")[:1]) if one.id == name)


def broken(counterexamples):
    return {found.breach.id for found in counterexamples}


def changing(machine, action, change):
    """A model in which this action changes each message that it sends."""
    model = builtin_model()

    def run(ctx):
        before = len(ctx.outputs)
        model.actions[action].run(ctx)
        ctx.outputs[before:] = map(change, ctx.outputs[before:])

    return model.with_table(
        machine, model.tables[machine], {action: replace_rule(model.actions[action], run=run)}
    )


@pytest.mark.parametrize(
    ("name", "breach"),
    [
        (f"{AUTHORISATION}/register-first/drop-guard/token-is-good", "credentials/served"),
        (f"{AUTHORISATION}/publish-further-device/drop-guard/limit-is-reached", "within-limit/served"),
        (f"{AUTHORISATION}/one-client-deregisters/drop-action/unbind", "ended-is-ended/binding"),
        (f"{AUTHORISATION}/last-publication-expires/drop-row", "ended-is-ended/publication"),
        (f"{AUTHORISATION}/register-first/drop-action/bind", "good-path/unbound"),
        (f"{PRIMARY}/migration-granted/drop-guard/migration-is-permitted", "one-true-verdict/unlisted"),
        (f"{PRIMARY}/migration-granted/drop-action/send-grant", "good-path/no-verdict"),
        (f"{PRIMARY}/move-granted/drop-guard/partner-is-on-record", None),
        (f"{PARTNER}/migration-granted/drop-guard/result-is-true", "granted-first/served"),
        (f"{PARTNER}/primary-asked/drop-guard/token-is-good", "credentials/migration-request"),
        ("gateway/let-in/drop-action/forward-in", "good-path/not-carried"),
        # No guarantee says with which status a request is refused.
        (f"{AUTHORISATION}/publish-bad-token/status/refuse-authorisation", None),
    ],
)
def test_a_planted_fault_breaks_the_guarantee_that_forbids_it(name, breach):
    found = broken(search(name.split("/")[0]).against(mutant(name)))
    assert breach in found if breach else not found


def test_a_mutant_that_borrows_the_models_moves_fares_as_one_that_makes_its_own():
    one = mutant(f"{AUTHORISATION}/one-client-logs-off/drop-action/unbind")
    borrowing, own = search(AUTHORISATION).against(one), search(AUTHORISATION, one.model).counterexamples()
    assert [list(found.steps) for found in borrowing] == [list(found.steps) for found in own] != []


def test_a_counterexample_is_a_shortest_one():
    found = next(
        search(AUTHORISATION).against(mutant(f"{AUTHORISATION}/register-first/drop-guard/token-is-good"))
    )
    assert list(found.steps) == [
        "a probe finds device-1 not served",
        "device-1 asks for service by REGISTER, with a forged token",
        "a probe finds device-1 served",
    ]


def test_a_client_that_shows_its_home_token_to_a_partner_is_found():
    token = good_token("sip:roamer@a.example")
    model = changing(
        "client", "send-publish", lambda send: replace(send, message=replace(send.message, token=token))
    )
    assert broken(search("client", model).counterexamples()) == {"tokens-at-home/shown"}


def test_a_gateway_that_turns_a_refusal_into_a_200_is_found():
    model = changing("gateway", "pass-answer-back", lambda reply: replace(reply, answer=Answer(status=200)))
    assert broken(search("gateway", model).counterexamples()) == {"refusal-passed-back/hidden"}


def test_a_primary_that_deauthorises_the_partner_it_has_just_granted_is_found():
    model = builtin_model()
    table = model.tables[PRIMARY]
    rows = tuple(
        replace(row, do=(*row.do, "deauthorise-partner")) if row.id == "migration-granted" else row
        for row in table.rows
    )
    model = model.with_table(PRIMARY, replace(table, rows=rows), {})
    assert broken(search(PRIMARY, model).counterexamples()) == {"deauthorised-for-a-reason/no-move"}


@pytest.mark.parametrize("machine", [AUTHORISATION, PRIMARY, PARTNER, "gateway", "client"])
def test_the_reference_keeps_the_guarantees(machine):
    assert broken(search(machine).counterexamples()) == set()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "machine", "breaches"),
    [
        ("service-outlasts-notification", PARTNER, {"granted-first/served"}),
        # It accepts a MESSAGE that the text has refused. That breaks a rule of the text, and changes no outcome.
        ("notify-accepted", PRIMARY, set()),
    ],
)
def test_what_a_withdrawn_alternative_breaks(name, machine, breaches):
    assert broken(search(machine, with_alternatives(builtin_model(), [name])).counterexamples()) == breaches


@pytest.mark.slow
def test_every_allowed_alternative_is_taken_and_keeps_the_guarantees():
    reports = [
        GuaranteeReport(builtin_model(), {"built-in": load_lab(None)}, "mcptt", one) for one in EDITIONS
    ]
    assert [(report.holds, list(report.counterexamples)) for report in reports] == [(True, [])] * 2
    assert {name for report in reports for name in report.alternatives} == {one.id for one in allowed()}
