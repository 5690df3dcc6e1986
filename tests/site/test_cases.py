"""Each test case has its purpose and steps on the site."""

import json

import pytest
from click.testing import CliRunner
from lxml import html

from mcx.cli import main

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("site")]


def test_a_checklist_leads_to_a_case_in_the_chosen_service(site, page):
    page.goto((site / "reference/checklists/service-authorisation.html").as_uri() + "?service=mcdata")
    page.locator("a:visible", has_text="transition/publish-over-limit").first.click()
    case = page.locator(".mcx-case:target")
    assert "ensure that" in case.inner_text()
    body = case.locator("tr.body:visible").inner_text()
    assert "asks for service by PUBLISH" in body and "486, warning 228" in body
    assert case.locator("tr.preamble:visible").count() == 2, "the lab's limit is two clients"


def test_the_cases_shown_are_those_of_an_exported_suite_with_the_same_steps(site, tmp_path):
    choice = ["--machine", "primary-server", "--service", "mcvideo", "--edition", "published"]
    CliRunner().invoke(
        main, ["generate", *choice, "--format", "pytest", "-o", tmp_path], catch_exceptions=False
    )
    [vectors] = tmp_path.rglob("*.json")
    exported = {
        case["id"].removeprefix("primary-server/"): case
        for case in json.loads(vectors.read_text())["cases"]
        if case["criterion"] not in ("pair", "walk", "fault")
    }
    page = html.parse(site / "reference/checklists/primary-server-cases.html")
    forms = page.xpath(
        "//*[@class='mcx-case']/div[not(@data-for) or contains(@data-for, 'mcvideo-published')]"
    )
    shown = {form.getparent().get("id"): form for form in forms}
    assert shown.keys() == exported.keys()
    for name, case in exported.items():
        if case["criterion"] == "guarantee":
            assert shown[name].xpath(".//a[contains(@href, '#guarantee-')]") and shown[name].xpath(".//li")
        else:
            assert shown[name].findtext("p") == case["purpose"]
            assert shown[name].xpath(".//tr/@class") == [step["phase"] for step in case["steps"]]
