import re
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner
from lxml import etree
from msgspec.structs import replace

from mcx.cli import main
from mcx.model.stepping import load_model
from mcx.render.diagrams.dot import Diagram
from mcx.render.diagrams.renew import renew, sources

DIAGRAMS = Path(__file__).parents[2] / "diagrams"
MODEL = load_model()
TABLES = MODEL.tables
every_machine = pytest.mark.parametrize("machine", TABLES)


def diagram(*arguments):
    return CliRunner().invoke(main, ["diagram", *map(str, arguments)], catch_exceptions=False)


@every_machine
def test_the_diagrams_in_the_repository_are_current(machine):
    assert (DIAGRAMS / f"{machine}.dot").read_text() == sources()[machine], "run make diagrams"


@every_machine
def test_every_transition_is_drawn_or_in_the_note_with_its_link_and_tooltip(machine):
    svg = etree.parse(DIAGRAMS / f"{machine}.svg")
    xlink = "{http://www.w3.org/1999/xlink}"
    links = {(a.get(f"{xlink}href", "").partition("#")[2], a.get(f"{xlink}title")) for a in svg.iter("{*}a")}
    assert {(row.id, f"{row.id}: {row.says}") for row in TABLES[machine].rows_in("cr")} <= links


def test_a_verdict_of_false_has_a_card_among_the_refusals():
    refusals = sources()["primary-server"].partition("Refusals")[2].partition("Not drawn")[0]
    assert re.findall(r"<b>(\S+-refused) ", refusals) == ["migration-refused", "partner-id-refused"]
    assert "sends migration-response, as" in refusals


@every_machine
def test_scxml_and_mermaid_hold_every_transition(machine):
    table = TABLES[machine]
    pairs = [(source, row) for row in table.rows_in("published") for source in table.sources(row)]
    scxml = etree.fromstring(diagram(machine, "--format", "scxml", "--edition", "published").stdout_bytes)
    found = [(t.getparent().get("id"), t.get("event"), t.get("target")) for t in scxml.iter("{*}transition")]
    assert sorted(found, key=str) == sorted(((s, " ".join(row.events), row.to) for s, row in pairs), key=str)
    mermaid = diagram(machine, "--format", "mermaid", "--edition", "published").stdout
    lines = re.findall(r"^ +(s\d+)(?: --> (s\d+))?: ", mermaid, re.MULTILINE)
    assert len(lines) == len(pairs) and all(source != target for source, target in lines)


def test_a_tables_text_stays_text_in_dot():
    table = TABLES["gateway"]
    hostile = replace(table, rows=(replace(table.rows[0], says='"></td><script>'), *table.rows[1:]))
    assert "</td><script>" not in re.sub(
        r'tooltip="(?:[^"\\]|\\.)*"', "", Diagram(MODEL.with_table("gateway", hostile, {}), "gateway").dot()
    )


def test_a_directory_gets_every_machine_and_a_file_needs_a_known_suffix(tmp_path):
    diagram("-o", tmp_path)
    assert {path.stem for path in tmp_path.glob("*.dot")} == TABLES.keys()
    assert diagram("gateway", "-o", tmp_path / "gateway.txt").exit_code == 2


@pytest.mark.parametrize("option", ["-o", "--out", "--output"])
def test_a_name_that_ends_in_a_slash_is_a_folder_to_make(tmp_path, option):
    diagram("gateway", option, f"{tmp_path}/new/folder/", "--format", "mermaid", "--service", "MCData")
    assert (tmp_path / "new/folder/gateway.mmd").read_text().startswith("stateDiagram")


def test_a_card_says_what_is_sent_and_the_main_refusals_have_cards():
    def card(machine, name, service):
        cells = Diagram(MODEL, machine, service).dot().split('<td valign="top"')
        return " ".join(re.findall(r">([^<>]+?) <", next(cell for cell in cells if f'#{name}"' in cell)))

    # TS 24.281 7.3.3 steps 3a and 6, and TS 24.282 7A.6.1 step 2.
    assert "sends 486, warning 166" in card("service-authorisation", "publish-over-limit", "mcvideo")
    assert "sends 403, warning 101" in card("service-authorisation", "publish-bad-token", "mcvideo")
    assert "sends migration-response" in card("primary-server", "migration-granted", "mcdata")


@every_machine
def test_the_name_of_an_scxml_document_can_name_a_javascript_function(machine):
    assert etree.fromstring(diagram(machine, "--format", "scxml").stdout_bytes).get("name").isidentifier()


def test_without_graphviz_a_picture_gets_advice(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setitem(sys.modules, "pygraphviz", None)
    assert "SVG needs Graphviz" in diagram("gateway", "-o", tmp_path / "gateway.svg").stderr


def test_without_pygraphviz_the_dot_program_is_used_and_its_failure_is_told(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pygraphviz", None)
    (tmp_path / "dot").write_text("#!/bin/sh\necho out of ink >&2; exit 1\n")
    (tmp_path / "dot").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    assert "Graphviz failed: out of ink" in diagram("gateway", "-o", tmp_path / "gateway.svg").stderr


@pytest.mark.slow
def test_pictures_are_laid_out_with_no_graphviz_installed(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    diagram("gateway", "-o", tmp_path / "gateway.png")
    assert (tmp_path / "gateway.png").read_bytes().startswith(b"\x89PNG")
    renew(tmp_path)
    assert {etree.parse(path).getroot().tag for path in tmp_path.glob("*.svg")} == {
        "{http://www.w3.org/2000/svg}svg"
    }


def test_a_refusal_shows_the_guard_that_decides_it_under_a_proposal_too():
    """The proposal adds `not move-is-old` as the last guard of each."""
    source = Diagram(MODEL.with_proposal("numbered-moves"), "service-authorisation").dot()
    shown = dict(re.findall(r"<b>(\S+) .*?\[(?:… )?([^\]<]+)", source.partition("Refusals")[2]))
    assert "not move-is-old" not in shown.values()
    assert shown["publish-over-limit"] == "limit-is-reached"
    assert shown["publish-bad-token"] == "not token-is-good"
