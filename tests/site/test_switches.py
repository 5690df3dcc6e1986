"""The reader's service and edition hold on every kind of page."""

import re

import pytest
from lxml import html

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("site")]
CHOICE = "?service=mcdata&edition=published"


def test_the_switches_change_a_message_and_are_kept_on_the_next_page(site, page):
    def request():
        return page.locator("#the-request .mcx-listing:visible").inner_text()

    page.goto((site / "reference/messages/migration-request.html").as_uri())
    assert "<partner-mcptt-id" in request() and "TS 24.379 7A.6.1" in request()
    page.get_by_label("MCData").check()
    assert "<partner-mcdata-id" in request() and "TS 24.282 7A.6.1" in request()
    assert "mcptt" not in request() and "<request-type>" not in request()
    page.get_by_label("published").check()
    assert "<request-type>migration-service-authorization-request<" in request()
    shared = page.url
    page.goto((site / "reference/messages/publish.html").as_uri())
    assert "228 maximum number" in page.locator("#the-answers").inner_text()
    assert "164 maximum number" not in page.locator("#the-answers").inner_text()
    page.get_by_label("MCVideo").check()
    page.goto(shared)
    assert "<partner-mcdata-id" in request()


def test_a_checklist_follows_the_switches(site, page):
    page.goto((site / "reference/checklists/primary-server.html").as_uri())
    step = page.locator("tr:visible", has_text="7A.6.1/2a")
    assert all(part in step.inner_text() for part in ("TS 24.379", "sibling", "transition/migration-granted"))
    page.get_by_label("MCData").check()
    assert "TS 24.282 7A.6.1, step 2a text" in step.inner_text()
    page.get_by_label("published").check()
    assert page.locator("pre.mcx-plain").inner_text().endswith("--service mcdata --edition published")


def test_a_scenario_has_its_chart_and_command_in_the_chosen_service_and_edition(site, page):
    page.goto((site / "reference/scenarios/migrate-and-return.html").as_uri() + CHOICE)
    assert "mcx run migrate-and-return --service mcdata --edition published" in page.inner_text("article")
    page.locator("a.rung:visible", has_text="migration request").first.click()
    shown = page.inner_text("dialog")
    assert "<partner-mcdata-id" in shown and "<request-type>" in shown and "mcptt" not in shown


def test_a_role_has_its_diagram_and_transitions_in_the_chosen_service_and_edition(site, page):
    def drawn():
        return page.locator(".mcx-diagram:visible").text_content()

    page.goto((site / "reference/roles/service-authorisation.html").as_uri() + CHOICE)
    assert "MCData, published edition" in drawn() and "warning 228" in drawn()
    transitions = page.inner_text("#transitions")
    assert "TS 24.282 7.3.3" in transitions and "warning 164" not in transitions
    page.get_by_label("MCPTT").check()
    assert "warning 164" in drawn() and "warning 164" in page.inner_text("#transitions")


def test_a_choice_that_arrives_in_a_link_passes_through_a_page_with_no_switches(site, page):
    page.goto((site / "reference/checklists/index.html").as_uri() + CHOICE)
    page.locator(".mcx-cards a", has_text="Primary server").click()
    page.locator("h1", has_text="Checklist: primary server").wait_for()
    page.wait_for_load_state()
    assert page.get_by_label("MCData").is_checked() and page.get_by_label("published").is_checked()


def test_a_link_to_a_clause_leads_to_a_page_headed_by_the_number_that_it_cites(site):
    cited = set()
    for path in site.glob("reference/*/*.html"):
        for link in html.parse(path).xpath("//article//a[contains(@href, '/clauses/')]"):
            if number := re.match(r"TS 24\.\d+ ([\dA-Z]+(\.[\dA-Z]+)+)", link.text_content()):
                cited.add((number[1], link.get("href").rpartition("/")[2].partition("#")[0]))
    assert ("4.9", "4.4.html") in cited
    for number, name in cited:
        assert number in html.parse(site / "reference/clauses" / name).findtext(".//article//h1").split()
