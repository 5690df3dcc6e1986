"""What a run tells: in a terminal, as JSON, as JUnit XML and on a page; and waivers, require and baselines."""

import json
import re
import shlex
import shutil
from datetime import UTC, datetime, timedelta
from importlib.metadata import version

import pytest
from click.testing import CliRunner
from lxml import etree, html
from msgspec.structs import replace

from mcx import InputError, Tester
from mcx.cli import main
from mcx.cli.test import _in_turn
from mcx.judge.differences import softened
from mcx.lab.loading import load_lab
from mcx.model.stepping import builtin_model
from mcx.report.baseline import Baseline, EarlierFault, load_baselines
from mcx.report.junit import junit
from mcx.report.page import page
from mcx.report.results import results_of
from mcx.report.run import Conditions, Run
from mcx.report.text import text
from mcx.tester.generate.generator import Generator
from mcx.tester.run.link import AdapterLink
from mcx.tester.run.runner import Runner
from mcx.tester.run.verdicts.acceptance import as_required, with_waiver
from tests.peers import HOST, lab_on_disk, serving
from tests.programs import require
from tests.tester.habits import habit
from tests.tester.implementation import Implementation, listening, rewriting
from tests.tester.suites import results_with

AUTHORISATION = "service-authorisation"
TOLD = "sent 401, warning 101; expected 403, warning 101. The token is not good. (TS 24.281 7.3.3, step 6"
WRONG_STATUS = "status/403/101/401"
BAD_TOKEN, FIRST = "transition/publish-bad-token", "transition/publish-first"
NAMED = '[implementation]\nname = "Acme <MCX>"\nversion = "4.2"\n'


def mcx(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


def whole(*parts, **more):
    return Run(
        parts, Conditions(target="192.0.2.1:5060", transport="udp", command=["mcx"], timeout=2), **more
    )


def words(element):
    return " ".join(element.text_content().split())


def section(written, name):
    return words(html.fromstring(written).get_element_by_id(name))


def edit_lab(directory, top="", end=""):
    file = directory / "lab.toml"
    file.write_text(f"{top}\n{file.read_text()}\n{end}")


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    """The folder of a lab, and the address of an MCVideo server with one fault."""
    directory = tmp_path_factory.mktemp("report")
    made = Generator(builtin_model(), lab_on_disk(directory), AUTHORISATION, "mcvideo", "cr")
    faulty = Implementation(made, made.suite_of((), {}), habit(AUTHORISATION, "401 for a bad token"))
    with listening(faulty, made.setup.lab) as port:
        yield directory, f"{HOST}:{port}"


@pytest.fixture
def test(server, tmp_path):
    """Runs two cases against that server, with a copy of its lab, and writes r.xml and r.html."""
    shutil.copytree(server[0], tmp_path, dirs_exist_ok=True)

    def run(*options, cases=(BAD_TOKEN, FIRST)):
        options += "--machine", AUTHORISATION, "--service", "mcvideo", "--criterion", "transition"
        options += "--junit", tmp_path / "r.xml", "--html", tmp_path / "r.html"
        chosen = (word for case in cases for word in ("--case", case))
        return mcx("test", "--lab", tmp_path, "--target", server[1], *options, *chosen)

    return run


def test_a_fault_is_told_once_and_each_report_says_what_was_tested_and_when(test, tmp_path):
    edit_lab(tmp_path, end=NAMED)
    done = test(cases=())
    suite, written = etree.parse(tmp_path / "r.xml").find("testsuite"), (tmp_path / "r.html").read_text()
    assert done.exit_code == 1 and done.stdout.startswith("error: ") and done.stdout.count(TOLD) == 1
    assert done.stdout.count("--> server.a.example") == 1 and f"Id: {WRONG_STATUS}" in done.stdout
    assert "eyJ" not in written + done.stdout + etree.tostring(suite).decode()

    failure, properties = suite.find(".//failure"), {p.get("name"): p.get("value") for p in suite[0]}
    assert TOLD in failure.get("message") and failure.get("type") == WRONG_STATUS
    assert suite.get("tests") == str(len(suite.findall("testcase")))
    assert (properties["implementation.name"], properties["service"]) == ("Acme <MCX>", "mcvideo")
    started = datetime.fromisoformat(suite.get("timestamp")).replace(tzinfo=UTC)
    assert timedelta() <= datetime.now(UTC) - started < timedelta(hours=1)

    assert "Verdict: Fail" in section(written, "verdict")
    scope = section(written, "scope")
    for fact in "Acme <MCX>", "4.2", "TS 24.281", f"{started:%Y-%m-%dT%H:%M:%S}Z", version("mcx-spec"):
        assert fact in scope
    assert "Only these: transition" in scope and "Not known. The tests derive from" in scope
    assert "Not run: it waits for timers" in section(written, "untested")


def test_the_command_that_a_fault_gives_shows_it_again(test):
    report = json.loads(test("--json").stdout)
    (fault,) = report["faults"]
    assert (fault["rule"], fault["clause"], fault["severity"]) == ("wrong-answer", "7.3.3", "error")
    broken = [(one["id"], one["clause"]) for one in report["requirements"] if one["verdict"] == "broken"]
    assert broken == [("7.3.3/6", "TS 24.281 7.3.3, step 6")]
    again = json.loads(mcx(*shlex.split(fault["command"])[1:], "--json").stdout)
    assert [one["message"] for one in again["faults"]] == [fault["message"]] and len(again["cases"]) == 1


def test_a_waived_fault_stays_with_its_reason_and_a_waiver_that_matches_nothing_is_warned_of(test, tmp_path):
    edit_lab(
        tmp_path, end=f'[waivers]\n"{WRONG_STATUS}" = "Due in <4.3>"\n"status/1" = "Old"\n"gateway/x" = "Its"'
    )
    done, written = test(), (tmp_path / "r.html").read_text()
    assert done.exit_code == 0 and "error (waived): " in done.stdout and "Due in <4.3>" in done.stdout
    assert done.stderr == "mcx: warning: the waiver 'status/1' matches no fault of this run\n"
    assert "Pass with waivers" in section(written, "verdict") and "Due in <4.3>" in section(
        written, "fault-1"
    )
    assert "Not metF1 (error, waived)" in section(written, "requirements")
    suite = etree.parse(tmp_path / "r.xml").find("testsuite")
    assert suite.get("failures") == "0" and "Due in <4.3>" in suite.find(".//skipped").get("message")


def test_a_baseline_fails_only_on_new_faults_and_says_what_is_mended(test, tmp_path):
    earlier, file = json.loads(test("--json").stdout), tmp_path / "baseline.json"
    (fault,) = earlier["faults"]
    gone = [
        fault | {"id": "mended", "cases": [f"{AUTHORISATION}/{FIRST}"]},
        fault | {"id": "unknown", "cases": [f"{AUTHORISATION}/transition/register-first"]},
    ]
    file.write_text(json.dumps(earlier | {"faults": [fault, *gone]}, indent=2), encoding="utf-16")
    done = test("--baseline", file, "--json")
    report, written = json.loads(done.stdout), (tmp_path / "r.html").read_text()
    assert (done.exit_code, report["verdict"], report["faults"][0]["baseline"]) == (
        0,
        "no-new-errors",
        "known",
    )
    assert (report["mended"], report["not_retested"]) == (["mended"], ["unknown"])
    assert "0 new, 1 known, 1 mended" in section(written, "verdict")
    assert etree.parse(tmp_path / "r.xml").getroot().get("failures") == "0"

    file.write_text(json.dumps(earlier | {"faults": gone}))
    done = test("--baseline", file)
    assert done.exit_code == 1 and done.stdout.startswith("error (new): ")
    assert "Mended since the baseline:\n  error: mended\n" in done.stdout

    file.write_text(json.dumps(earlier | {"machine": "gateway"}))
    done = test("--baseline", file)
    assert done.exit_code == 1 and f"the baseline has no run of {AUTHORISATION}" in done.stderr


@pytest.mark.parametrize(
    ("content", "told"),
    [
        ("", "is empty"),
        ("<html>", "this is not what `mcx test --json` prints"),
        ('{"holds": true}', "faults"),
        ('{"faults": [{"severity": "error", "message": "", "cases": []}]}', "make it again"),
    ],
)
def test_a_file_that_is_no_baseline_is_refused(tmp_path, content, told):
    (tmp_path / "b.json").write_text(content)
    with pytest.raises(InputError, match=f"b.json.*{told}"):
        load_baselines(tmp_path / "b.json")


@pytest.mark.parametrize(
    ("top", "end", "told"),
    [
        ('require = ["untrusted-sendr"]', "", "lab.toml:1: .*did you mean untrusted-sender"),
        ("", '[waivers]\n"a/b" = " "', "a waiver needs a reason"),
        ("", '[implementation]\nbuild = "7"', "build"),
    ],
)
def test_a_mistake_in_the_labs_keys_for_the_report_is_refused(server, tmp_path, top, end, told):
    shutil.copytree(server[0], tmp_path, dirs_exist_ok=True)
    edit_lab(tmp_path, top, end)
    with pytest.raises(InputError, match=told):
        load_lab(tmp_path)


def test_a_required_clause_may_be_named_by_its_number_in_any_service(test, tmp_path):
    edit_lab(tmp_path, 'require = ["4.9", "7.3.5"]')
    assert load_lab(tmp_path).require == ("4.4", "7.3.5")


def played(machine, name, patterns, **keys):
    """The results of a few cases against a server with that habit, in a lab with further keys."""
    made = Generator(builtin_model(), replace(load_lab(), **keys), machine, "mcptt", "cr")
    suite = made.suite(["transition"], expecting=False)
    runner = Runner(suite, made.oracle, AdapterLink(Implementation(made, suite, habit(machine, name))))
    return results_of(runner, [runner.run(case) for case in suite.cases if re.search(patterns, case.id)], [])


@pytest.mark.parametrize(
    ("machine", "name", "cases", "rule", "usual"),
    [
        ("primary-server", "trusts any sender", "untrusted|granted", "untrusted-sender", "note"),
        (AUTHORISATION, "no Warning", "publish-(bad-token|first)", "4.4", "warning"),
    ],
)
def test_require_makes_an_error_of_just_what_it_lists(machine, name, cases, rule, usual):
    other = played(machine, name, cases, require=("invalid-body", "7.3.5"))
    assert {fault.severity for fault in other.faults} == {usual} and not other.has_failed
    required = played(machine, name, cases, require=(rule,))
    assert [fault.id for fault in required.failing] == [fault.id for fault in other.faults]
    assert "1 against a rule that the test configuration makes mandatory" in page(whole(required))


def test_require_leaves_alone_what_the_run_leaves_in_doubt():
    results = played(AUTHORISATION, "401 for a bad token", "publish-bad-token", require=("7.3.3",))
    doubtful = softened(results.cases[0].differences[0], "warning", "it comes and goes")
    assert as_required(doubtful, results.setup) == doubtful
    assert as_required(replace(doubtful, is_softened=False), results.setup).severity == "error"


def test_require_and_waivers_reach_the_tester_in_python(test, tmp_path):
    options = "--machine", "primary-server", "--criterion", "transition", "--lab", tmp_path
    assert mcx("generate", "--format", "pytest", "--out", tmp_path / "suite", *options).exit_code == 0
    assert '"tls"' in (tmp_path / "suite/conftest.py").read_text()

    def result():
        made = Generator(builtin_model(), load_lab(tmp_path), "primary-server", "mcptt", "cr")
        node = Implementation(made, made.suite_of((), {}), habit("primary-server", "trusts any sender"))
        with Tester(tmp_path / "suite/primary-server.json", adapter=node, lab=tmp_path) as tester:
            return tester.run("primary-server/transition/request-untrusted")

    assert result().verdict == "pass"
    edit_lab(tmp_path, top='require = ["untrusted-sender"]')
    assert result().verdict == "fail"
    edit_lab(tmp_path, end='[waivers]\n"accepted/sender-is-trusted" = "The SBC sees to it"')
    assert (waived := result()).verdict == "inconclusive" and "The SBC sees to it" in waived.summary


@pytest.fixture(scope="module")
def hostile():
    header = r"\g<0>\r\nSubject: <script>alert(1)</script>"
    habits = habit("gateway", "swaps the IDs of a grant"), rewriting(r"\r\nCSeq: [^\r]*", header)
    return results_with("gateway", habits)


@pytest.mark.parametrize(
    ("given", "is_covered"),
    [(["c/a+b"], True), (["c/a+b+d"], True), (["c/a", "c/b"], True), (["c/a"], False), (["e/a+b"], False)],
)
def test_a_waiver_or_a_baseline_covers_a_fault_only_in_every_way_in_which_it_shows(
    hostile, given, is_covered
):
    fault, setup = replace(hostile.faults[0], id="c/a+b"), hostile.setup
    lab = replace(setup.lab, waivers=dict.fromkeys(given, "why"))
    waiving = type(setup)(setup.model, lab, setup.machine, setup.place, setup.user)
    assert bool(with_waiver(fault, waiving).waiver) is is_covered
    assert Baseline(tuple(EarlierFault("error", "", (), name) for name in given)).has(fault) is is_covered
    assert not Baseline(tuple(EarlierFault("note", "", (), name) for name in given)).has(fault)


def test_a_waiver_may_be_for_one_machine():
    def is_waived(machine):
        waivers = {f"{machine}/accepted/sender-is-trusted": "why"}
        return bool(
            played("primary-server", "trusts any sender", "untrusted", waivers=waivers).faults[0].waiver
        )

    assert is_waived("primary-server") and not is_waived("partner-server")


@pytest.fixture(scope="module")
def faulty():
    names = (
        "never speaks of other devices",
        "403 at the limit",
        "takes any token",
        "log-off leaves the binding",
    )
    return results_with(AUTHORISATION, [habit(AUTHORISATION, name) for name in names])


def test_a_failure_in_junit_has_its_own_cause_and_not_the_one_that_it_passed_on_the_way(faulty):
    case = next(one for one in faulty.cases if one.id.endswith("/publish-over-limit"))
    assert "multiple devices" in case.summary
    failure = etree.fromstring(junit(whole(faulty))).find(f".//testcase[@name='{case.id}']/failure")
    assert re.match(
        r"Step 3 of \d+, when device-3 .*: sent 403, warning 164; expected 486", failure.get("message")
    )


def test_each_met_requirement_links_to_what_the_implementation_sent(faulty):
    document = html.fromstring(page(whole(faulty)))
    rows = document.xpath("//*[@id='requirements']//tr[td/span='Met']")
    assert len(rows) == sum(one.verdict == "met" for one in faulty.requirements) > 20
    for row in rows:
        cases = [document.get_element_by_id(link[1:]) for link in row.xpath(".//a/@href")]
        assert cases and all(case.xpath("ol/li/b") for case in cases)
    (row,) = (one for one in rows if " 412" in words(one))
    assert "→ 412" in words(document.get_element_by_id(row.xpath(".//a/@href")[0][1:]))
    ids = set(document.xpath("//@id"))
    assert [link for link in document.xpath("//a/@href") if link[1:] not in ids] == []


def test_a_guarantee_never_reads_as_the_standards_word(faulty):
    run, ours = whole(faulty), [one for one in faulty.requirements if one.basis == "guarantee"]
    document = html.fromstring(page(run))
    standard, guarantees = map(words, document.xpath("//*[@id='requirements']//table"))
    assert all(one.says not in standard and one.says in guarantees for one in ours)
    assert "1 against a guarantee of the test tool" in words(document.get_element_by_id("verdict"))
    # This fault breaks a clause too, whose citation must not follow our sentence.
    says = next(one.says for one in ours if one.id == "guarantee/credentials").removesuffix(".")
    for report in text(run), junit(run).decode(), words(document.get_element_by_id("faults")):
        before = r"(Guarantee of the test tool\. |guarantee of ours: )?"
        marked = re.findall(rf"{before}{says}( \(a guarantee of ours)?", report)
        assert marked and all(map(any, marked))


def test_the_page_has_none_of_our_private_words(faulty):
    body = words(html.fromstring(page(whole(faulty))).body.find("div"))
    assert re.findall(r"sibling|cr edition|; transition |\(transition |\[supports\]", body) == []
    assert "text for MCVideo in TS 24.281 7.3.3, applied to MCPTT by analogy" in body


@pytest.mark.slow
def test_the_printed_page_has_each_fault_and_each_case_that_it_cites(faulty, tmp_path):
    from playwright.sync_api import sync_playwright

    (tmp_path / "r.html").write_text(page(whole(faulty)), encoding="utf-8")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=require("chromium"))
        tab = browser.new_page(offline=True, viewport={"width": 390, "height": 800})
        tab.goto((tmp_path / "r.html").as_uri())
        assert tab.evaluate("document.documentElement.scrollWidth") <= 390
        tab.emulate_media(media="print")
        printed = tab.inner_text("body")
    assert all(fault.id in printed for fault in faulty.failing) and "SIP/2.0 403" in printed
    before, _, evidence = printed.partition("7. Evidence")
    assert set(re.findall(r"\bT\d+\b", before)) == set(re.findall(r"^T\d+", evidence, re.MULTILINE))
    assert "Signature" in before and "Click" not in printed


def test_a_servers_text_stays_text(hostile):
    written = page(whole(hostile))
    assert "alert(1)" in written and len(html.fromstring(written).xpath("//script")) == 1


@pytest.mark.slow
def test_a_page_with_very_many_faults_stays_under_a_megabyte_and_names_them_all(hostile):
    more = [replace(hostile.faults[0], id=f"fault/{n}") for n in range(150)]
    written = page(whole(hostile._replace(faults=[*hostile.faults, *more])))
    assert len(written.encode()) < 1_000_000 and "fault/149" in written and "alert(1)" in written


def test_a_run_that_tested_too_little_is_not_green(hostile):
    void = hostile._replace(faults=[], cases=[], requirements=[])
    for run in (
        whole(void._replace(why_untested="it is gone")),
        whole(void, abandoned={"client": "it is gone"}),
    ):
        assert etree.fromstring(junit(run)).find(".//error").get("message") == "it is gone"
        assert "Verdict: Inconclusive" in page(run) and "it is gone" in page(run).lower()


@pytest.mark.parametrize("trouble", [InputError("nothing answers"), KeyboardInterrupt()])
def test_trouble_with_a_later_machine_loses_no_results(hostile, trouble):
    selection = [hostile._replace(suite=replace(hostile.suite, machine=name)) for name in "abc"]

    def play(one):
        if one is selection[1]:
            raise trouble
        return one, False

    parts, abandoned, is_interrupted = _in_turn(selection, play)
    assert is_interrupted is isinstance(trouble, KeyboardInterrupt) and parts[0] is selection[0]
    assert list(abandoned) == (["b", "c"] if is_interrupted else ["b"])


@pytest.mark.slow
def test_one_command_tests_every_machine_of_the_node_at_that_address(tmp_path):
    lab = lab_on_disk(tmp_path)
    command = "test", "--lab", tmp_path, "--target", f"{HOST}:{lab.endpoint('server.a.example').port}"
    files = "--html", tmp_path / "r.html", "--junit", tmp_path / "r.xml"
    with serving(lab, None, ["server.a.example"]):
        done = mcx(*command, "--criterion", "transition", "--json", *files)
        machines = [json.loads(line)["machine"] for line in done.stdout.splitlines()]
        assert done.exit_code == 0 and {AUTHORISATION, "primary-server"} <= set(machines)
        assert len(etree.parse(tmp_path / "r.xml").getroot()) == len(machines)
        untested = section((tmp_path / "r.html").read_text(), "untested")
        assert "Partner server This role was not tested. The lab has no user with a partner ID" in untested

        file = tmp_path / "lab.toml"
        file.write_text(file.read_text().replace("migration = true", "migration = false"))
        file.write_text(file.read_text().replace("affiliation = true", "affiliation = false"))
        done = mcx(*command, "--criterion", "transition", *files)
        assert done.exit_code == 0 and done.stdout.endswith("Verdict: pass\n")
        assert "Not tested: primary-server: the lab's [supports] leaves out migration" in done.stdout


@pytest.mark.parametrize(
    ("options", "told"),
    [
        ((), "give --node or --machine"),
        (("--machine", "gateway", "--machine", "primary-server"), "does not run the primary-server machine"),
        (("--machine", "client", "--machine", "gateway"), "a client does not run the gateway machine"),
    ],
)
def test_a_call_that_names_no_one_node_is_refused(test, server, options, told):
    done = mcx("test", "--lab", server[0], "--target", server[1], *options)
    assert done.exit_code == 2 and told in done.stderr


def test_a_chart_marks_the_message_at_fault_and_not_the_last_of_its_step():
    def marked(results):
        charts = html.fromstring(page(whole(results))).xpath(
            "//*[@id='fault-1']//a[contains(@class, 'error')]"
        )
        return [one.get("aria-label") for one in charts]

    answer = played("primary-server", "trusts any sender", "untrusted", require=("untrusted-sender",))
    assert marked(answer) == ["server.a.example to client: 200"]
    form = played("primary-server", "leaves an ID out of a deauthorisation", "user-returns")
    assert marked(form) == ["server.a.example to gateway.a.example: MESSAGE, invalid"]
