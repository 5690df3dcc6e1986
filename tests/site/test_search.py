import pytest

from tests.site.devices import devices_in_turn

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("site")]


def results(site, page, query):
    page.goto((site / "glossary.html").as_uri())
    if (menu := page.locator(".mobile-header .nav-overlay-icon")).is_visible():
        menu.click()
    page.get_by_placeholder("Search").fill(query)
    page.keyboard.press("Enter")
    page.get_by_text("Search finished").wait_for()
    return page.locator("ul.search a")


FIRST = {
    "403": "statuses.html#code-403",
    "101": "mcptt-warnings.html#warning-101",
    "warning 228": "mcdata-warnings.html#warning-228",
    "partner-mcptt-id": "mcptt-elements.html#*partner-mcptt-id",
    "<mcvideo-client-id>": "mcvideo-elements.html#*mcvideo-client-id",
    "SIP-If-Match": "headers.html#header-SIP-If-Match",
    "bare-text": "names.html#rule-bare-text",
}


@devices_in_turn("query", FIRST)
def test_the_first_result_of_a_search_is_the_thing_itself(site, page, query):
    results(site, page, query).first.click()
    page.wait_for_url(f"**/{FIRST[query]}")
    assert page.locator(":target").count() == 1


@devices_in_turn("query", ["164", "486", "7.3.3"])
def test_a_number_is_found_where_it_is_used(site, page, query):
    found = results(site, page, query).evaluate_all("(links) => links.map((link) => link.pathname)")
    for used_in in ("roles/service-authorisation.html", "messages/publish.html"):
        assert any(path.endswith(used_in) for path in found)
    assert not any(path.endswith("messages/deauthorisation.html") for path in found)


def test_a_page_with_a_diagram_opens_from_a_search_with_its_words_marked(site, page):
    """The page's fixture fails the test on an error in a script."""
    page.goto((site / "reference/roles/partner-server.html").as_uri() + "?highlight=mapping")
    page.locator("#transitions .highlighted:visible").first.wait_for()
    assert "mapping" in page.locator(".mcx-diagram:visible").text_content()
