"""`mcx draft`. The Word file is read as the XML that ECMA-376 describes, and not by the library that wrote it."""

import shutil
import subprocess
import sys
from pathlib import Path
from zipfile import ZipFile

import pytest
from click.testing import CliRunner
from lxml import etree, html

from mcx.cli import main
from tests.programs import require

EXAMPLES = Path(__file__).parents[2] / "docs/examples"
W = {"w": "http://schemas.openxmlformats.org/wordprocessingml/2006/main"}
#: For tests that do not read the proof.
QUICKLY = ("--max-states", "50")


def draft(proposal, out, *options):
    return CliRunner().invoke(
        main, ["draft", str(proposal), "-o", str(out), *options], catch_exceptions=False
    )


def word(path):
    with ZipFile(path) as package:
        return etree.fromstring(package.read("word/document.xml"))


def paragraphs(document, path):
    found = ("".join(one.xpath(f"{path}/text()", namespaces=W)) for one in document.iterfind(".//w:p", W))
    return "\n".join(filter(None, found))


def cover(page):
    fields = page.xpath("//table[@class='cover']//th")
    return {field.text: " ".join(field.getnext().xpath("p//text()")) for field in fields}


def inserted(page):
    return "\n".join(one.text_content() for one in page.iter("ins"))


def own(folder, text, title="Mine"):
    (folder / "proposal.toml").write_text(f'format = 1\ntitle = "{title}"\nsummary = "A change."\n{text}')
    return folder


def test_in_word_new_steps_are_tracked_insertions_and_nothing_else_is(tmp_path):
    draft("repeat-in-order", tmp_path / "draft.docx", *QUICKLY)
    document = word(tmp_path / "draft.docx")
    step = "2)Send only the first of the queue."
    assert step in paragraphs(document, "w:ins/w:r/w:t")
    rejected = paragraphs(document, "w:r/w:t")
    assert step not in rejected and "Consequences if not approved" in rejected and "7A.6.1" in rejected
    # A paragraph whose end is not marked would stay behind, empty.
    assert not document.xpath("//w:p[w:ins][not(w:pPr/w:rPr/w:ins)]", namespaces=W)
    ids = document.xpath("//w:ins[@w:author][@w:date]/@w:id", namespaces=W)
    assert len(set(ids)) == len(document.findall(".//w:ins", W))
    assert len(document.findall(".//w:drawing", W)) == 3, "a chart for each failure that it mends"


def test_a_new_element_has_its_type_its_schema_line_and_an_example_that_fits_them(tmp_path):
    draft("numbered-moves", tmp_path / "draft.html", "--service", "mcdata", *QUICKLY)
    page = html.parse(tmp_path / "draft.html")
    lines, example = (listing.text_content() for listing in page.xpath("//pre[ins]"))
    schema = etree.XMLSchema(
        etree.fromstring(
            '<xs:schema xmlns:xs="http://www.w3.org/2001/XMLSchema" '
            f'targetNamespace="urn:3gpp:ns:mcdataInfo:1.0">{lines}</xs:schema>'
        )
    )
    number = etree.fromstring(example.encode()).find(".//{*}anyExt/{*}move-number")
    assert schema.validate(number)
    number.text = "soon"
    assert not schema.validate(number)
    assert "client-id" not in lines and "<mcdata-client-id>" in inserted(page)
    fields = cover(page)
    assert (fields["Specification"], fields["Proposed change affects"]) == ("TS 24.282", "ME, Core Network")
    assert fields["Other specs affected"] == "TS 23.280 10.6.3.3.1"
    assert [fields[name] for name in ("CR", "Current version", "Release", "Work item code")] == [""] * 4
    assert fields["Consequences if not approved"].count("No client is deauthorised by the system that") == 1
    assert "names no clause" not in page.getroot().text_content()
    assert page.xpath("//figure//*[@class='breach']")


def test_a_proposal_that_words_no_steps_has_them_from_its_transitions(tmp_path):
    assert draft(EXAMPLES / "proposal-undo", tmp_path / "draft.html", *QUICKLY).exit_code == 0
    page = html.parse(tmp_path / "draft.html")
    assert "The MESSAGE that failed is a grant for the partner on record." in inserted(page)
    assert "Enter at-home" in inserted(page)
    assert (cover(page)["Clauses affected"], cover(page)["Reason for change"]) == ("7A.6.1", "")
    assert "proves nothing" in page.getroot().text_content()


def test_a_procedure_has_its_machine_its_request_and_its_body(tmp_path):
    assert draft(EXAMPLES / "procedure-busy", tmp_path / "draft.html", *QUICKLY).exit_code == 0
    new = inserted(html.parse(tmp_path / "draft.html"))
    for part in ("Only a client that is bound", '<xs:element name="status"', "<status>busy<", "MESSAGE sip:"):
        assert part in new


def test_what_a_proposal_takes_away_is_a_tracked_deletion(tmp_path):
    change = 'machine = "primary-server"\nclause = "7A.6.2"\nreplace.deauthorise-partner = []'
    draft(own(tmp_path, f"[[change]]\n{change}"), tmp_path / "draft.docx", *QUICKLY)
    document = word(tmp_path / "draft.docx")
    assert "a notification with both IDs" in paragraphs(document, "w:del/w:r/w:delText")
    assert not document.xpath("//w:del//w:t | //w:ins", namespaces=W)


def test_a_users_text_stays_text(tmp_path):
    own(tmp_path, "", title="<script>alert(1)</script> & \\u0007 `")
    for name in ("draft.html", "draft.docx"):
        assert draft(tmp_path, tmp_path / name, *QUICKLY).exit_code == 0
    title = cover(html.parse(tmp_path / "draft.html"))["Title"]
    assert title.startswith("<script>alert(1)</script> & ") and "\a" not in title
    assert title in paragraphs(word(tmp_path / "draft.docx"), "w:r/w:t")


def test_a_wrong_call_says_what_is_wrong_and_writes_nothing(tmp_path, monkeypatch):
    monkeypatch.delitem(sys.modules, "mcx.draft.word", raising=False)
    monkeypatch.setitem(sys.modules, "docx", None)
    for proposal, name, said in [
        ("repeat-in-order", "draft.pdf", ".docx or .html"),
        ("repeat-in-order", "draft.docx", "pip install '.[word]'"),
        ("repeat-in-ordre", "draft.html", "repeat-in-order"),
    ]:
        done = draft(proposal, tmp_path / name)
        assert done.exit_code == 2 and said in done.stderr
    assert list(tmp_path.iterdir()) == []


@pytest.mark.slow
def test_a_false_claim_stands_on_the_cover_and_the_proof_is_the_searchs_own(tmp_path):
    shutil.copytree(EXAMPLES / "proposal-undo", tmp_path / "undo")
    file = tmp_path / "undo/proposal.toml"
    file.write_text(f'mends = ["lost-grant"]\n{file.read_text()}')
    done = draft(tmp_path / "undo", tmp_path / "draft.html")
    assert done.exit_code == 1 and "`lost-grant` is not mended" in done.stderr
    page = html.parse(tmp_path / "draft.html")
    comments = " ".join(cover(page)["Other comments"].split())
    assert "Not ready to submit" in comments and "breaks what holds today: client-agrees" in comments
    [lossy] = page.xpath("//table[contains(thead, 'States')]/tr[contains(td, 'lossy')]")
    assert "client-agrees (holds today)" in lossy[-1].text_content()


@pytest.mark.slow
def test_libreoffice_reads_the_insertions_as_tracked_changes(tmp_path):
    draft(EXAMPLES / "proposal-undo", tmp_path / "draft.docx", *QUICKLY)
    profile = f"-env:UserInstallation={(tmp_path / 'profile').as_uri()}"
    convert = [require("soffice"), profile, "--headless", "--convert-to", "fodt", "draft.docx"]
    subprocess.run(convert, cwd=tmp_path, check=True, capture_output=True, timeout=300)
    changes = etree.parse(tmp_path / "draft.fodt").findall(".//{*}tracked-changes//{*}insertion")
    assert {change.findtext(".//{*}creator") for change in changes} == {"mcx-spec"}
