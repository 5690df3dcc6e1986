"""`mcx test` and the reference peers with a real SIP core between them, which wants TLS and Digest."""

import json

import pytest
from click.testing import CliRunner

from mcx.cli import main
from mcx.lab.loading import load_lab
from mcx.sip.message import parse_sip
from tests.core.core import sip_core
from tests.peers import HOST, PATIENCE, serving
from tests.tester.suites import NODES, mutant

pytestmark = pytest.mark.slow


@pytest.fixture
def through_core(tmp_path):
    """Gives the result of `mcx test`, and each request that has reached the server."""

    def run(machine, *options, model=None, **core):
        node, arrived = NODES[machine], []
        with sip_core(tmp_path, node.partition(".")[2], **core) as lab:

            def tap(time, source, destination, data, transport):
                if destination[1] == lab.endpoint(node).port and not data.startswith(b"SIP/"):
                    arrived.append(data)

            target = f"{HOST}:{load_lab(tmp_path / 'outside').endpoint(node).port}"
            line = ["test", "--lab", tmp_path / "outside", "--machine", machine, "--target", target, *options]
            with serving(lab, model, [node], tap=tap):
                done = CliRunner().invoke(main, list(map(str, line)), catch_exceptions=False)
        return done, list(map(parse_sip, arrived))

    return run


@pytest.mark.parametrize(
    ("machine", "algorithm"),
    [("service-authorisation", "SHA-256"), ("primary-server", "MD5"), ("partner-server", "SHA-256")],
)
def test_the_whole_suite_passes(through_core, machine, algorithm):
    done, arrived = through_core(machine, "--json", "--timeout", PATIENCE / 6, algorithm=algorithm)
    report = json.loads(done.stdout)
    assert (done.exit_code, report["failed"], report["inconclusive"]) == (0, 0, 0), report["faults"]
    assert report["passed"] > 100
    for case in report["cases"]:
        assert case["verdict"] == "pass" or any(why in case["reason"] for why in ("timers", "only UDP")), case
    registrants = {request.address("from").uri for request in arrived if request.method == "REGISTER"}
    assert registrants == {"sip:scscf.ims.example"}


def test_a_forged_token_that_binds_shows_though_the_core_answers_every_register(through_core):
    careless = mutant("service-authorisation/register-first/drop-guard/token-is-good")
    done, _ = through_core("service-authorisation", "--case", "guarantee/credentials.*", model=careless)
    assert done.exit_code == 1 and "[credentials]" in done.stdout, done.output


@pytest.mark.parametrize(
    ("password", "cause"),
    [("guess", 'in the realm "ims.example" was refused'), (None, "the lab has no `credentials`")],
)
def test_a_challenge_that_cannot_be_met_is_named(through_core, password, cause):
    done, arrived = through_core("primary-server", "--criterion", "transition", password=password)
    assert done.exit_code == 2 and cause in done.stderr, done.output
    assert not [request for request in arrived if request.method in ("REGISTER", "PUBLISH")]
