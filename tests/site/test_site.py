import re
import subprocess
from functools import cache
from pathlib import Path
from urllib.parse import unquote, urldefrag, urljoin, urlparse

import pytest
from lxml import html
from msgspec.structs import replace

from mcx.catalog.guarantees import statements
from mcx.errors import InputError
from mcx.model.loading import load_tables
from mcx.model.stepping import load_model
from tests.peers import MCX

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("site")]


def test_every_transition_has_an_anchor_and_every_link_leads_somewhere(site):
    @cache
    def anchors(path):
        return set(html.parse(path).xpath("//@id"))

    for machine, table in load_tables().items():
        assert {row.id for row in table.rows} <= anchors(site / f"reference/roles/{machine}.html")
    broken = []
    for path in site.rglob("*.html"):
        for link in set(html.parse(path).xpath("//@href | //@src")):
            address, anchor = urldefrag(urljoin(path.as_uri(), link))
            # After the explorer's # stands a run to play, which its own tests follow.
            anchor = "" if address.endswith("explorer.html") and "/" in anchor else anchor
            target = Path(unquote(urlparse(address).path))
            if address.startswith("file:") and not (
                target.exists() and (not anchor or anchor in anchors(target))
            ):
                broken.append((path.name, link))
    assert broken == []


def test_each_guarantee_is_listed_as_ours_or_with_its_rfc(site):
    page = html.parse(site / "reference/guarantees.html")
    assert len(page.xpath("//tr[@id]")) == len(statements())
    assert page.xpath("//*[@id='our-rules']//*[@id='guarantee-credentials']")
    assert page.xpath("//*[@id='guarantee-headers-echoed']//@href") == [
        "https://www.rfc-editor.org/rfc/rfc3261#section-8.2.6.2"
    ]


def test_no_page_shows_the_backticks_of_its_source(site):
    """A finding may quote a message, so it is shown just as a terminal has it."""
    verbatim = "ancestor::pre or ancestor::code or ancestor::script or ancestor::ul[@class='mcx-findings']"
    raw = f'//article//text()[contains(., "`")][not({verbatim})]'
    assert [path.name for path in site.rglob("*.html") if html.parse(path).xpath(raw)] == []


def test_an_edge_leads_to_its_transition_and_clause_and_back(site, page):
    page.goto((site / "reference/roles/partner-server.html").as_uri())
    page.locator(".mcx-diagram:visible").locator("text", has_text="migration-granted").first.click()
    page.wait_for_url("**/partner-server.html#migration-granted")
    page.locator("section#migration-granted a.mcx-clause:visible").click()
    page.locator("article h1", has_text="7A.3.5").wait_for()
    page.get_by_role("link", name="partner-server/migration-granted", exact=True).first.click()
    page.wait_for_url("**/partner-server.html#migration-granted")


@pytest.mark.parametrize("page", ["phone"], indirect=True)
def test_nothing_is_cropped_on_a_phone(site, page):
    """On each page of the manual, each list, and the longest page of each generated kind."""
    paths = [*site.glob("*.html"), *site.glob("reference/*.html"), *site.glob("reference/*/index.html")]
    paths += [max(kind.iterdir(), key=lambda path: path.stat().st_size) for kind in site.glob("reference/*/")]
    paths.append(site / "reference/checklists/service-authorisation.html")
    cropped = """[document.documentElement, ...document.querySelectorAll("article :is(div, pre, table)")]
        .filter((box) => box.scrollWidth > box.clientWidth + 1).map((box) => box.className || box.tagName)"""
    found = {}
    for path in paths:
        page.goto(path.as_uri())
        found[str(path.relative_to(site))] = page.evaluate(cropped)
    assert "reference/roles/index.html" in found
    assert {name: boxes for name, boxes in found.items() if boxes} == {}


def test_the_chart_of_a_race_shows_the_delay_and_where_the_property_breaks(site, page):
    page.goto((site / "reference/findings/overtaken-deauthorisation.html").as_uri())
    late = page.locator("a.rung.late:visible", has_text="deauthorisation")
    slope, overtaker = page.locator(".slope line").first.bounding_box(), late.bounding_box()
    grant = page.locator("a.rung:visible", has_text="migration response: true").last.bounding_box()
    assert slope["y"] < grant["y"] < overtaker["y"] < slope["y"] + slope["height"]
    assert "no-cut-off breaks here" in page.locator(".sheet").first.inner_text()


@pytest.mark.parametrize("theme", ["light", "dark"])
def test_each_word_on_a_card_has_the_contrast_that_wcag_asks(site, page, theme):
    page.goto((site / "reference/proposals/repeat-in-order.html").as_uri())
    page.evaluate(f"document.body.dataset.theme = '{theme}'")
    paints = page.locator(".mcx-diagram:visible a:has(> polygon) text").evaluate_all(
        """(words) => words.filter((word) => word.textContent.trim())
            .map((word) => [word, word.closest("a").querySelector("polygon")]
            .map((shape) => getComputedStyle(shape).fill))"""
    )
    assert len({card for _, card in paints}) >= 3, "plain, added and changed cards"
    for pair in set(map(tuple, paints)):
        darker, lighter = sorted(map(luminance, pair))
        assert (lighter + 0.05) / (darker + 0.05) >= 4.5, pair


def luminance(colour):
    """WCAG 2.2, "relative luminance"."""
    channels = (int(part) / 255 for part in re.findall(r"\d+", colour))
    red, green, blue = (c / 12.92 if c <= 0.04045 else ((c + 0.055) / 1.055) ** 2.4 for c in channels)
    return 0.2126 * red + 0.7152 * green + 0.0722 * blue


def test_an_arrow_of_a_run_opens_its_message(page, tmp_path):
    subprocess.run([*MCX, "run", "--html", tmp_path / "run.html"], check=True)
    page.goto((tmp_path / "run.html").as_uri())
    page.locator("a.rung", has_text="true").first.click()
    shown = page.locator("dialog").inner_text()
    assert "<migration-auth-result" in shown and "required TS 24.379 7A.3.5" in shown


def test_another_project_can_link_here_with_intersphinx(site, build, tmp_path):
    mapping = {"mcx": ("https://docs.invalid/", str(site / "objects.inv"))}
    (tmp_path / "conf.py").write_text(
        f"extensions = ['sphinx.ext.intersphinx', 'mcx.render.site.domain']\nintersphinx_mapping = {mapping}"
    )
    (tmp_path / "index.rst").write_text(":external+mcx:mcx:transition:`gateway/sent-out`")
    build(tmp_path, tmp_path / "html")
    assert (
        "https://docs.invalid/reference/roles/gateway.html#sent-out"
        in (tmp_path / "html/index.html").read_text()
    )


def test_a_step_with_nothing_behind_it_stops_the_build():
    from mcx.site.survey import Survey

    tables = load_tables()
    rows = tuple(row for row in tables["partner-server"].rows if "store-mapping" not in row.do)
    with pytest.raises(InputError, match=r"holes: .*7A\.3\.5"):
        Survey(load_model().with_table("partner-server", replace(tables["partner-server"], rows=rows), {}))
