"""What the message pages show must be what a reader can send."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import mcx
from mcx.catalog.services import SERVICES
from mcx.lab.scenario import builtin_scenarios
from mcx.messages.trace import event_labelled
from mcx.model.stepping import load_model
from tests.peers import HOST, MCX, lab_on_disk, serve_process

pytest.importorskip("sphinx")
from mcx.site.checklists import checklist
from mcx.site.examples import examples
from mcx.site.survey import survey

DOCS = Path(__file__).parents[2] / "docs"
every_example = pytest.mark.parametrize("example", examples().values(), ids=examples())


@every_example
def test_an_example_is_valid_and_each_header_and_element_of_it_is_marked(example):
    for service in SERVICES:
        for edition in example.editions:
            parsed = mcx.parse(example.sip(service, edition))
            assert (parsed.events, parsed.findings) == ((example.message.event,), ())
            lines = example.lines(service, edition)
            lines += example.answer_lines(next(iter(example.answers(load_model()))), service, edition)
            assert [text for text, marks in lines if not marks and re.match(r"\s*<\w|\w", text)] == []


def test_every_message_of_a_scenario_has_a_page():
    runs = (mcx.run(name, edition="published") for name in builtin_scenarios())
    sent = {event_labelled(entry.label) for run in runs for entry in run.entries if entry.sip}
    assert sent - {None, "resubscribe", "group-resubscribe"} <= {
        example.message.event for example in examples().values()
    }


@pytest.mark.parametrize("name", ["register", "third-party-register", "publish"])
def test_an_example_with_a_real_token_authorises_its_client(name):
    text = (
        examples()[name]
        .sip("mcptt", "cr")
        .replace(b"TOKEN-FOR-THE-USER", mcx.token("sip:roamer@a.example").encode())
    )
    trace = mcx.Role().step(re.sub(rb"Content-Length: \d+\r\n", b"", text))
    assert trace.entries[1].sip.startswith(b"SIP/2.0 200")


def test_the_answers_to_a_migration_register_include_those_that_come_after_the_wait():
    answers = {
        (reply.status, reply.warning) for reply in examples()["migration-register"].answers(load_model())
    }
    assert answers >= {
        (200, None),
        (400, None),
        (403, "authorisation-failed"),
        (403, "cannot-decrypt"),
        (504, None),
    }
    assert (486, "limit-reached") not in answers


def test_a_page_names_the_other_answers_that_the_standard_allows():
    def others(name):
        return {one.id for one in examples()[name].other_answers(load_model())}

    assert "brief-lifetime-refused" in others("publish")
    assert "visitor-refused-otherwise" in others("migration-register")
    assert "core-always-accepted" in others("third-party-register") - others("register")
    assert "deauthorised-at-notify" not in others("migration-request")
    assert others("migration-response") == set()


@pytest.mark.slow
def test_the_manuals_client_migrates_and_comes_home(tmp_path, monkeypatch):
    lab = lab_on_disk(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    ports = [str(lab.endpoint(f"server.{system}.example").port) for system in "ab"]
    with serve_process("--lab", tmp_path, "--quiet"):
        command = [sys.executable, DOCS / "examples/client.py", tmp_path, *ports]
        done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    assert f"$ python client.py lab\n{done.stdout}```" in (DOCS / "implementing.md").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["publication/event-package", "publication/new-tag", "7.3.3/6"])
def test_the_case_that_a_checklist_names_meets_its_requirement(name, tmp_path):
    machine = "service-authorisation"
    cases = next(
        item.cases for item in checklist(survey(), machine, "mcdata", "cr") if item.requirement.id == name
    )
    port = lab_on_disk(tmp_path).endpoint("server.a.example").port
    command = [*MCX, "test", "--lab", tmp_path, "--machine", machine, "--target", f"{HOST}:{port}"]
    with serve_process("--lab", tmp_path, "--node", "server.a.example", "--quiet"):
        done = subprocess.run(
            [*command, "--service", "mcdata", *(f"--case={case}" for case in cases), "--json"],
            capture_output=True,
        )
    assert {one["id"]: one["verdict"] for one in json.loads(done.stdout)["requirements"]}[name] == "met"
