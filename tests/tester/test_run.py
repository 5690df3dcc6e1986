"""`mcx test` against the reference peers, their mutants and Kamailio."""

import asyncio
import json
import shlex
import sys
import threading
from contextlib import closing, contextmanager

import pytest
from click.testing import CliRunner

import mcx
from mcx.cli import main
from mcx.lab.deployment import Endpoint
from mcx.lab.hops import Directory, Hop
from mcx.lab.loading import load_lab
from mcx.lab.node import Subject, client_record
from mcx.live.peer import Peer, Shared
from mcx.live.settings import Settings
from mcx.model.events import Command
from mcx.model.stepping import builtin_model
from mcx.tester.generate.generator import Generator
from mcx.tester.run.runner import Runner
from mcx.tester.run.sockets import SipLink
from tests.peers import HOST, PATIENCE, free_port, kamailio_gateway, lab_on_disk, serve_process, serving
from tests.tester.suites import NODES, mutant, not_passing


@pytest.fixture
def lab(tmp_path):
    return lab_on_disk(tmp_path)


@pytest.fixture
def mcx_test(lab, tmp_path):
    def run(machine, *options, port=None):
        target = f"{HOST}:{port or lab.endpoint(NODES[machine]).port}"
        arguments = ["test", "--lab", tmp_path, "--machine", machine, "--target", target, *options]
        return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)

    return run


def verdicts(done):
    return {case["id"].rpartition("/")[2]: case["verdict"] for case in json.loads(done.stdout)["cases"]}


@pytest.mark.parametrize(
    ("machine", "transport", "criteria"),
    [
        ("gateway", "tcp", ["--criterion", "transition"]),
        *(pytest.param(machine, "udp", [], marks=pytest.mark.slow) for machine in NODES),
        *(
            pytest.param(machine, "tcp", ["--criterion", "transition"], marks=pytest.mark.slow)
            for machine in NODES
        ),
    ],
)
def test_every_case_passes_against_mcx_serve(machine, transport, criteria, tmp_path, mcx_test):
    text = (tmp_path / "lab.toml").read_text()
    (tmp_path / "lab.toml").write_text(text.replace('transport = "udp"', f'transport = "{transport}"'))
    with serve_process("--lab", tmp_path, "--node", NODES[machine], "--quiet"):
        done = mcx_test(machine, "--strict", "--json", "--timeout", PATIENCE, *criteria)
    report = json.loads(done.stdout)
    assert (done.exit_code, report["failed"], report["inconclusive"]) == (0, 0, 0) and report["passed"] >= 9
    assert all("waits for timers" in case["reason"] for case in report["cases"] if case["verdict"] != "pass")


@pytest.mark.slow
def test_a_case_that_waits_for_a_timer_runs_when_asked(lab, mcx_test):
    with serving(lab, None, ["server.a.example"]):
        done = mcx_test(
            "service-authorisation", "--case", "transition/last-publication-expires", "--slow", "--json"
        )
    assert verdicts(done) == {"last-publication-expires": "pass"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "lenient"),
    [
        ("service-authorisation/publish-over-limit/status/refuse-at-limit", "fail"),
        ("service-authorisation/register-over-limit/status/refuse-at-limit", "pass"),
        ("service-authorisation/settings-from-unknown-user/status/refuse-unknown-user", "inconclusive"),
        ("primary-server/user-returns/drop-action/deauthorise-partner", "fail"),
        ("primary-server/migration-refused/drop-action/send-refusal", "pass"),
    ],
)
def test_only_a_breach_of_the_text_fails_unless_strict(name, lenient, lab, mcx_test):
    machine, row, *_ = name.split("/")
    options = "--criterion", "transition", "--case", f"transition/{row}", "--timeout", 0.5, "--json"
    with serving(lab, mutant(name), [NODES[machine]]):
        gentle, strict = mcx_test(machine, *options), mcx_test(machine, *options, "--strict")
    assert (verdicts(gentle), gentle.exit_code) == ({row: lenient}, int(lenient == "fail"))
    assert (verdicts(strict), strict.exit_code) == ({row: "fail"}, 1)


def test_a_grant_that_the_text_rules_out_fails_though_the_refusal_is_our_decision(lab, mcx_test):
    with serving(
        lab,
        mutant("primary-server/migration-granted/drop-guard/migration-is-permitted"),
        [NODES["primary-server"]],
    ):
        done = mcx_test("primary-server", "--criterion", "transition", "--case", "*/migration-refused")
    assert done.exit_code == 1 and "the user's selected profile does not list" in done.stdout


def test_a_target_that_never_answers_is_exit_2(mcx_test):
    done = mcx_test("gateway", "--timeout", 0.1, "--criterion", "transition")
    assert done.exit_code == 2 and "nothing answers at 127.0.0.1:" in done.stderr


def test_a_taken_port_and_an_unknown_case_are_named(lab, mcx_test):
    with serving(lab):
        assert "the tester plays gateway.b.example" in mcx_test("gateway", "--criterion", "transition").stderr
    assert (
        "did you mean gateway/transition/sent-out"
        in mcx_test("gateway", "--case", "gateway/transition/sent").stderr
    )


@pytest.mark.slow
@pytest.mark.parametrize("transport", ["udp", "tcp"])
def test_a_plain_proxy_forwards_rightly_lacks_our_decisions_and_has_no_policy(transport, tmp_path, mcx_test):
    text = (tmp_path / "lab.toml").read_text().replace('transport = "udp"', f'transport = "{transport}"')
    (tmp_path / "lab.toml").write_text(
        text.replace("\nissuer =", '\ninterconnects = ["b.example"]\nissuer =', 1)
    )
    with kamailio_gateway(tmp_path, load_lab(tmp_path), "gateway.a.example"):
        done = mcx_test(
            "gateway", "--criterion", "transition", "--criterion", "variation", "--timeout", 1, "--json"
        )
    found = verdicts(done)
    assert [name for name, verdict in found.items() if verdict == "fail"] == ["exit-refused"]
    assert {found[name] for name in found if name in ("sent-out", "let-in") or "+" in name} == {"pass"}
    assert {found[n] for n in ("entry-refused", "request-untrusted", "request-invalid")} == {"pass"}
    assert "note" in {fault["severity"] for fault in json.loads(done.stdout)["faults"]}


@contextmanager
def reference_client(lab):
    """The client's table on a socket. Gives its port, and a function that acts as its user."""
    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever)
    thread.start()
    shared = Shared(
        lab=lab, model=builtin_model(), edition="cr", directory=Directory(lab), settings=Settings(),
        store=None, report=None, tap=None, fail=print, served=frozenset(),
    )  # fmt: skip

    async def start():
        peer = Peer(Endpoint("client.own", "client", "a.example", HOST, 0), shared)
        peer.node.put(subject, client_record("own", subject.user_id, "a.example"))
        await peer.endpoint.start()
        return peer

    async def act(order):
        if peer.node.record(subject).method != order.method:
            peer.node.put(subject, client_record("own", order.user, "a.example", order.method))
        peer.happen(subject, Command(order.command, order.system, order.profile_index, order.arguments), "")

    subject = Subject("mcptt", "sip:roamer@a.example")
    peer = asyncio.run_coroutine_threadsafe(start(), loop).result()
    try:
        yield peer.endpoint.port, lambda order: asyncio.run_coroutine_threadsafe(act(order), loop).result()
    finally:
        loop.call_soon_threadsafe(peer.close)
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()


def test_a_live_client_passes_with_the_tester_as_its_servers(lab):
    made = Generator(builtin_model(), lab, "client", "mcptt", "cr")
    suite = made.suite(["transition", "message"])
    with reference_client(lab) as (port, user):
        link = SipLink(lab, suite.peers, Hop("udp", HOST, port), user=user)
        with closing(link):
            assert not_passing(Runner(suite, made.strict_oracle, link, timeout=5)) == []


def test_a_command_or_a_prompt_stands_for_a_clients_user(lab, mcx_test, tmp_path):
    script = f"import os, sys; print(sys.argv[1], os.environ['MCX_SYSTEM'], file=open({str(tmp_path / 'log')!r}, 'a'))"
    options = "--criterion", "transition", "--case", "*/migration-asked", "--timeout", 0.2
    with reference_client(lab) as (port, _):
        done = mcx_test(
            "client", *options, "--user-command", shlex.join([sys.executable, "-c", script]), port=port
        )
        assert done.exit_code == 2 and "the client sends no REGISTER that asks to migrate" in done.stderr
        assert "migrate b.example" in (tmp_path / "log").read_text()
        assert "need a person at the prompt" in mcx_test("client", *options, port=port).stderr
        assert "--user-command:" in mcx_test("client", *options, "--user-command", "false", port=port).stderr


def test_a_tester_takes_a_target_or_an_adapter(lab, tmp_path):
    class Adapter:
        def reset(self):
            self.role = mcx.Role("gateway.a.example", lab=tmp_path)

        def step(self, message, sender):
            return [
                (entry.receiver, entry.sip) for entry in self.role.step(message, sender=sender).entries[1:]
            ]

    CliRunner().invoke(main, ["generate", "--format", "json", "--machine", "gateway", "--out", str(tmp_path)])
    vectors, port = tmp_path / "gateway.json", lab.endpoint("gateway.a.example").port
    with mcx.Tester(vectors, adapter=Adapter(), lab=tmp_path) as tester:
        assert {tester.run(case).summary for case in tester.cases} == {"", "the adapter has no wait method"}
    with (
        serving(lab, None, ["gateway.a.example"]),
        mcx.Tester(vectors, target=f"{HOST}:{port}", lab=tmp_path) as tester,
    ):
        assert tester.run("gateway/transition/let-in").verdict == "pass"
    for wrong in ({}, {"adapter": object()}, {"target": f"{HOST}:{free_port()}", "transport": "sctp"}):
        with pytest.raises(mcx.InputError):
            mcx.Tester(vectors, **wrong)


def test_a_server_that_takes_an_expired_token_fails(lab, mcx_test, monkeypatch):
    monkeypatch.setattr("mcx.lab.environment.token_fault", lambda *_: None)
    with serving(lab, None, ["server.a.example"]):
        done = mcx_test(
            "service-authorisation", "--criterion", "element", "--case", "*/publish+exp*", "--json"
        )
    assert verdicts(done) == {"publish+expired-token": "fail"}


def test_a_run_in_which_every_case_is_skipped_is_no_success(lab, mcx_test, tmp_path):
    with serving(lab, None, ["gateway.a.example"]):
        done = mcx_test(
            "gateway", "--case", "transition/last-request-timed-out", "--junit", tmp_path / "new/r.xml"
        )
    assert done.exit_code == 2 and "nothing was tested" in done.stderr and (tmp_path / "new/r.xml").exists()
