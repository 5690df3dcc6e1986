import re
from functools import partial
from itertools import pairwise

import pytest
from msgspec.structs import replace

from mcx.errors import InputError
from mcx.lab.deployment import Supports
from mcx.lab.loading import load_lab
from mcx.lab.runner import _fresh_keys
from mcx.model.stepping import builtin_model
from mcx.model.tables import MACHINES
from mcx.tester.generate.generator import Generator
from mcx.tester.run import simulated
from mcx.tester.suite.format import CRITERIA
from tests.tester.suites import generator, not_passing, protected, strict_policies

# Each is a catch-all for an event that cannot arise in its state, so the tables' own tests fire it directly.
OUT_OF_REACH = {
    "gateway/nothing-awaited",
    "partner-server/nothing-kept",
    "partner-server/served-without-grant",
    "service-authorisation/refresh-stale-tag",
}
NO_STIMULUS = {
    "affiliation/notification-overtaken",
    "affiliation/published-again",
    "group-owner/one-user-leaves",
}
# A tester sends a client no key.
KEY_DOWNLOADS = {"client/download-refused", "client/key-from-stranger", "client/key-replaced"}


simulated_runner = partial(simulated.simulated_runner, strict=True)


def case_of(machine, name, criterion="transition"):
    return next(
        c for c in generator(machine).suite([criterion]).cases if c.id == f"{machine}/{criterion}/{name}"
    )


@pytest.mark.slow
def test_the_suites_fire_every_row_that_can_be_reached_and_pass_on_the_model():
    fired = set()
    for machine in builtin_model().tables:
        for edition, lab in ("cr", strict_policies(load_lab())), ("published", protected(load_lab())):
            made = Generator(builtin_model(), lab, machine, "mcptt", edition)
            suite = made.suite(["transition"], expecting=False)
            # A protected node that is reset has to open a key upload for every case, which takes long.
            assert lab.protected or not_passing(simulated_runner(made, suite)) == []
            fired |= {name for case in suite.cases for step in case.steps for name in step.transitions}
    rows = {f"{name}/{row.id}" for name, table in builtin_model().tables.items() for row in table.rows}
    assert rows - fired == OUT_OF_REACH | KEY_DOWNLOADS | NO_STIMULUS


@pytest.mark.slow
@pytest.mark.parametrize(
    ("service", "edition"), [("mcptt", "published"), ("mcvideo", "cr"), ("mcdata", "published")]
)
@pytest.mark.parametrize("machine", MACHINES)
def test_every_case_passes_on_the_model_through_real_bytes(machine, service, edition):
    made = Generator(builtin_model(), load_lab(), machine, service, edition)
    assert not_passing(simulated_runner(made, made.suite(set(CRITERIA) - {"fault"}, expecting=False))) == []


@pytest.mark.parametrize(
    "change", [lambda lab: {"hop_keys": _fresh_keys(lab)}, lambda lab: {"gateways": False}]
)
def test_the_cases_pass_with_encrypted_hops_and_with_no_gateways(change):
    lab = replace(load_lab(), **change(load_lab()))
    made = Generator(builtin_model(), lab, "primary-server", "mcvideo", "published")
    assert not_passing(simulated_runner(made, made.suite(["transition", "element", "variation"]))) == []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("machine", "verdicts"),
    [
        ("service-authorisation", {"modification-of-nothing": "pass", "settings-from-unknown-user": "pass"}),
        (
            "client",
            {"notification-unexpected": "skipped", "signature-refused": "pass", "request-in-clear": "pass"},
        ),
    ],
)
def test_a_protected_node_is_not_blamed_for_a_key_that_it_was_never_given(machine, verdicts):
    made = Generator(builtin_model(), protected(load_lab()), machine, "mcptt", "cr")
    runner = simulated_runner(made, made.suite(["transition"], expecting=False))
    cases = {case.id.rpartition("/")[2]: case for case in runner.suite.cases}
    assert {name: runner.run(cases[name]).verdict for name in verdicts} == verdicts


def test_each_criterion_adds_cases_with_their_own_ids_and_a_purpose():
    suite = generator("service-authorisation").suite(expecting=False)
    assert {case.criterion for case in suite.cases} == set(CRITERIA)
    assert len({case.id for case in suite.cases}) == len(suite.cases)
    form = r"with \{ .+ \} ensure that \{ when \{ .+ \} then \{ .+ \} \}"
    assert all(re.fullmatch(form, case.purpose) for case in suite.cases)


def test_a_case_has_a_preamble_a_check_on_the_wire_and_a_postamble():
    case = case_of("partner-server", "migration-granted")
    first = {step.phase: step for step in reversed(case.steps)}
    assert first["preamble"].transitions == ("partner-server/primary-asked",)
    assert [expected.message.status for expected in first["body"].expect] == [200, 200]
    assert first["check"].expect and case.clauses == ("TS 24.379 7A.3.5",)
    assert generator("partner-server").paths[case.id][-1].target.records == ()


@pytest.mark.parametrize(
    ("machine", "name", "severity"),
    [
        ("service-authorisation", "publish-bad-token", "error"),
        ("service-authorisation", "publish-over-limit", "error"),
        ("service-authorisation", "settings-from-unknown-user", "warning"),
        ("service-authorisation", "register-bad-token", "note"),
        ("partner-server", "primary-asked", "note"),
        ("gateway", "sent-out", "error"),
    ],
)
def test_an_expectation_is_as_grave_as_its_basis(machine, name, severity):
    body = next(step for step in case_of(machine, name).steps if step.phase == "body")
    assert body.expect[0].severity == severity


def test_the_tours_take_in_every_pair_and_a_pair_can_be_had_alone():
    made = generator("gateway")
    toured = set()
    for case in made.suite(["pair"], expecting=False).cases:
        fired = [name.partition("/")[2] for step in case.steps for name in step.transitions]
        toured |= {f"gateway/pair/{one}+{other}" for one, other in pairwise(fired)}
    alone = {case.id for case in made.pair_cases(lambda _: True)}
    assert "gateway/pair/sent-out+last-answer-passed-back" in alone and alone <= toured


def test_rows_that_the_lab_keeps_out_of_reach_come_with_the_reason():
    unreached = generator("gateway").suite(["transition"]).coverage.unreached
    assert "`not policy-allows`" in unreached["exit-refused"]
    assert (
        "published edition"
        in generator("primary-server").suite(["walk"]).coverage.unreached["move-confirmed"]
    )


def test_cases_keep_to_what_the_implementation_supports_where_they_can():
    lab = replace(load_lab(), supports=Supports(methods=("register",), limit=False))
    made = Generator(builtin_model(), lab, "primary-server", "mcptt", "cr")
    runner = simulated_runner(made, made.suite(["transition"]))
    results = {case.id.rpartition("/")[2]: runner.run(case) for case in runner.suite.cases}
    assert results["user-returns"].verdict == "pass"
    assert "leaves out authorisation by PUBLISH" in results["service-authorisation.publish-first"].reason


def test_the_node_that_the_lab_marks_as_external_is_the_one_under_test():
    lab = load_lab().with_node("server.c.example", external=True)
    assert Generator(builtin_model(), lab, "partner-server", "mcptt", "cr").setup.node == "server.c.example"


@pytest.mark.parametrize(
    ("machine", "node", "gateways", "problem"),
    [
        ("gateway", "server.a.example", True, "does not run the gateway machine"),
        ("gateway", None, False, "no gateway takes part"),
        ("partner-server", "server.a.example", True, "no user with a partner ID in server.a.example"),
    ],
)
def test_a_node_that_cannot_be_tested_so_is_refused(machine, node, gateways, problem):
    with pytest.raises(InputError, match=problem):
        Generator(builtin_model(), load_lab(None, gateways), machine, "mcptt", "cr", node)


def test_the_weight_of_a_transition_changes_no_case():
    model = builtin_model()
    for name, table in model.tables.items():
        other = {"main": "quiet", "normal": "main", "quiet": "normal"}
        rows = tuple(replace(row, weight=other[row.weight]) for row in table.rows)
        model = model.with_table(name, replace(table, rows=rows), {})
    for machine in ("primary-server", "gateway"):
        changed = Generator(model, load_lab(), machine, "mcptt", "cr").suite(expecting=False)
        assert changed.cases == generator(machine).suite(expecting=False).cases
