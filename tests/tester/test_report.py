"""What a run tells: in a terminal, as JSON, as JUnit XML and on a page."""

import json
import shlex

import pytest
from click.testing import CliRunner
from lxml import etree, html
from msgspec.structs import replace

from mcx.cli import main
from mcx.model.stepping import builtin_model
from mcx.tester.generate.generator import Generator
from mcx.report.junit import junit
from mcx.report.page import page
from tests.peers import HOST, lab_on_disk
from tests.tester.habits import habit
from tests.tester.implementation import Implementation, listening, rewriting
from tests.tester.suites import results_with

AUTHORISATION = "service-authorisation"
TOLD = "sent 401, warning 101; expected 403, warning 101. The token is not good. (TS 24.281 7.3.3, step 6"


def mcx(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """The words of a command that tests an MCVideo server with one fault, and a folder."""
    directory = tmp_path_factory.mktemp("report")
    made = Generator(builtin_model(), lab_on_disk(directory), AUTHORISATION, "mcvideo", "cr")
    server = Implementation(made, made.suite_of((), {}), habit(AUTHORISATION, "401 for a bad token"))
    with listening(server, made.setup.lab) as port:
        options = "--machine", AUTHORISATION, "--service", "mcvideo", "--criterion", "transition"
        yield ("test", "--lab", directory, "--target", f"{HOST}:{port}", *options), directory


def test_a_fault_is_told_once_in_the_terminal_in_junit_and_on_a_page(run):
    command, directory = run
    done = mcx(*command, "--junit", directory / "r.xml", "--html", directory / "r.html")
    suite, written = etree.parse(directory / "r.xml").find("testsuite"), (directory / "r.html").read_text()
    assert done.exit_code == 1 and done.stdout.startswith("error: ") and done.stdout.count(TOLD) == 1
    assert done.stdout.count("--> server.a.example") == 1 and "Untested: " in done.stdout
    assert TOLD in suite.find(".//failure").text and suite.get("tests") == str(len(suite))
    assert html.fromstring(written).xpath("//h2/text()")[:2] == ["Faults", "Requirements"]
    assert TOLD in written and "eyJ" not in written + done.stdout + etree.tostring(suite).decode()


def test_the_command_that_a_fault_gives_shows_it_again(run):
    report = json.loads(mcx(*run[0], "--json").stdout)
    (fault,) = report["faults"]
    assert (fault["rule"], fault["clause"], fault["severity"]) == ("wrong-answer", "7.3.3", "error")
    broken = [(one["id"], one["clause"]) for one in report["requirements"] if one["verdict"] == "broken"]
    assert broken == [("7.3.3/6", "TS 24.281 7.3.3, step 6")]
    again = json.loads(mcx(*shlex.split(fault["command"])[1:], "--json").stdout)
    assert [one["message"] for one in again["faults"]] == [fault["message"]] and len(again["cases"]) == 1


@pytest.fixture(scope="module")
def hostile():
    header = r"\g<0>\r\nSubject: <script>alert(1)</script>"
    habits = habit("gateway", "swaps the IDs of a grant"), rewriting(r"\r\nCSeq: [^\r]*", header)
    return results_with("gateway", habits)


def test_a_servers_text_stays_text(hostile):
    written = page(hostile)
    assert "alert(1)" in written and len(html.fromstring(written).xpath("//script")) == 1


def test_a_page_with_very_many_faults_stays_under_a_megabyte_and_names_them_all(hostile):
    written = page(
        hostile._replace(faults=[replace(hostile.faults[0], rule=f"rule-{n}") for n in range(150)])
    )
    assert len(written.encode()) < 1_000_000 and "rule-149" in written and "alert(1)" in written


def test_a_run_that_tested_too_little_is_not_green_in_junit(hostile):
    void = hostile._replace(faults=[], cases=[], why_untested="it serves no client")
    assert etree.fromstring(junit(void)).find(".//error").get("message") == "it serves no client"
