import re
import shutil

import pytest

from mcx.catalog.findings import spec_findings
from tests.site.devices import devices_in_turn

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("site")]
#: The explorer has no affiliation, whose clauses are in chapter 9.
RACES = {
    name: finding
    for name, finding in spec_findings().items()
    if finding.kind == "race" and not finding.clauses[0].startswith("9.")
}


class Explorer:
    def __init__(self, site, page, link=""):
        self.page = page
        page.goto((site / "explorer.html").as_uri() + link)
        page.wait_for_selector("[data-shows]")

    def choose(self, *texts):
        for text in texts:
            self.page.get_by_role("button", name=text).click()

    def press(self, text):
        self.page.get_by_role("button", name=text, exact=True).click()

    def arrows(self):
        return self.page.locator(".so-far .rung .above").all_inner_texts()

    def switch(self, name):
        self.page.get_by_label(name, exact=True).check()

    def text(self, selector):
        return self.page.locator(f".mcx-explorer {selector}").inner_text()

    def states(self):
        return [node.get_attribute("data-name") for node in self.page.locator(".role .node.lit").all()][:5]


def test_a_migration_and_a_return_with_each_steps_sip_in_each_service(site, page):
    explorer = Explorer(site, page)
    explorer.choose("migrates to b.example")
    explorer.press("Deliver it")
    assert explorer.states() == ["migrating", "unauthorised", "at-home", "unauthorised", "awaiting-primary"]
    assert "<partner-mcptt-id" in explorer.text(".step") and "our decision" in explorer.text(".step")
    explorer.switch("MCData")
    page.wait_for_selector(".step :text('<partner-mcdata-id')")
    explorer.choose("Deliver everything")
    migrated, link = ["migrated", "unauthorised", "migrated", "authorised", "migrated"], page.url
    assert explorer.states() == migrated
    explorer.choose("authorises at home", "limit is reached", "Deliver everything")
    assert "486, warning 228" in explorer.text(".sheet")
    explorer.choose("Undo", "Undo", "Deliver everything")
    assert explorer.states() == ["authorised", "authorised", "at-home", "unauthorised", "absent"]
    assert "every property holds" in explorer.text(".verdict")
    page.goto("about:blank")
    assert Explorer(site, page, f"#{link.partition('#')[2]}").states() == migrated


def test_the_reader_makes_a_race_and_a_proposal_mends_it(site, page):
    explorer = Explorer(site, page)
    explorer.choose("migrates to b.example")
    explorer.press("Deliver it")
    explorer.choose(
        "Delay it", "authorises at home", "Deliver everything", "Release the delayed", "Deliver everything"
    )
    assert "client-agrees is broken" in explorer.text(".verdict")
    assert page.locator(".so-far .slope").count() == 1
    explorer.switch("numbered-moves")
    page.wait_for_selector("[data-shows='cr/numbered-moves/direct']")
    assert explorer.text(".verdict") == "Nothing more is on its way, and every property holds."
    assert page.locator(".so-far .slope").count() == 1


def test_a_message_can_be_lost_at_a_gateway(site, page):
    explorer = Explorer(site, page, "#cr/standard/gateways/migrate-b,lose:migration-response*2,all")
    assert page.locator(".so-far .lost").count() == 1
    assert "servers-agree is broken" in explorer.text(".verdict")


@devices_in_turn("race", RACES)
def test_each_race_is_classed_and_has_links_that_play_it_and_its_repairs(site, page, race):
    explorer = Explorer(site, page)
    row = page.locator(".races tr", has_text=RACES[race].title)
    assert RACES[race].nature in row.inner_text()
    verdicts = []
    for link in row.locator("a[href^='#']").all():
        link.click()
        page.wait_for_selector(f"[data-shows='{link.get_attribute('href')[1:].rpartition('/')[0]}']")
        page.wait_for_selector(".so-far .rung")
        verdicts.append(explorer.text(".verdict"))
    assert "broken" in verdicts[0] and "did not arise" not in verdicts[0]
    assert verdicts[1:] and all(verdict.endswith("every property holds.") for verdict in verdicts[1:])


@devices_in_turn("link", ["#cr/0012", "#x/y/z/nonsense*x,99999,,<b>", "#cr/standard/direct/release:200"])
def test_an_address_that_does_not_fit_is_followed_as_far_as_it_does(site, page, link):
    assert Explorer(site, page, link).states()[0] == "unauthorised"


@devices_in_turn("race", RACES)
def test_a_recipe_played_from_its_printed_steps_is_the_run_of_its_link(site, page, race):
    explorer = Explorer(site, page, "#published/numbered-moves/gateways/migrate-c,all")
    row = page.locator(".races tr", has_text=RACES[race].title)
    link = row.get_by_role("link", name="as the standard has it").get_attribute("href")
    first, *steps = row.locator("li").all()
    explorer.press(first.locator("kbd").inner_text())
    for switch in first.locator("b").all_inner_texts():
        explorer.switch(switch)
    page.wait_for_selector(f"[data-shows='{link[1:].rpartition('/')[0]}']")
    for step in steps:
        for button, times in re.findall(r"<kbd>(.*?)</kbd>(?: (\d+) times)?", step.inner_html()):
            for _ in range(int(times or 1)):
                explorer.press(button)
    by_hand = explorer.arrows(), explorer.text(".verdict")
    assert "broken" in by_hand[1] and "not over" not in by_hand[1]
    page.goto("about:blank")
    linked = Explorer(site, page, link)
    assert (linked.arrows(), linked.text(".verdict")) == by_hand


@pytest.mark.parametrize(
    ("page", "width"),
    [("phone", 390), ("phone", 820), ("desktop", 1440), ("firefox", 820)],
    indirect=["page"],
)
def test_a_chosen_arrow_shows_its_sip_on_the_screen(site, page, width):
    page.set_viewport_size({"width": width, "height": 800})
    Explorer(site, page, "#cr/standard/direct/migrate-b,all")
    page.locator(".so-far .rung", has_text="migration request").click()
    on_top = """(lines) => lines.some((line) => {
        const { left, top } = line.getBoundingClientRect();
        return line.contains(document.elementFromPoint(left + 3, top + 3));
    })"""
    assert page.locator(".mcx-listing code", has_text="MESSAGE sip:").evaluate_all(on_top)


def test_a_link_to_a_heading_leaves_the_run_for_the_next_rules(site, page):
    explorer = Explorer(site, page)
    explorer.choose("migrates to b.example", "Deliver everything")
    run = explorer.arrows()
    page.get_by_role("link", name="runs below").click()
    explorer.switch("repeat-in-order")
    page.wait_for_selector("[data-shows='cr/repeat-in-order/direct']")
    assert explorer.arrows() == run


def test_a_run_that_was_over_ends_with_a_verdict_under_other_rules(site, page):
    """Under the proposal the lost grant is sent again, and the standard's run has no such steps."""
    explorer = Explorer(site, page, "#cr/standard/direct/migrate-b,3")
    assert "no verdict yet" in explorer.text(".verdict")
    explorer.choose("Lose it", "Deliver everything")
    assert "servers-agree is broken" in explorer.text(".verdict")
    explorer.switch("repeat-in-order")
    page.wait_for_selector("[data-shows='cr/repeat-in-order/direct']")
    assert explorer.text(".verdict").endswith("every property holds.")
    explorer.switch("standard")
    page.wait_for_selector("[data-shows='cr/standard/direct']")
    assert "servers-agree is broken" in explorer.text(".verdict")


def test_tables_that_do_not_load_are_named_and_the_run_is_kept(site, page, tmp_path):
    shutil.copy(site / "explorer.html", tmp_path)
    shutil.copytree(site / "_static", tmp_path / "_static", ignore=shutil.ignore_patterns("*-published.js"))
    # A missing file would be an error in the console too, which the page's fixture does not let pass.
    tables = "_static/explorer/standard-published.js"
    (tmp_path / tables).touch()
    explorer = Explorer(tmp_path, page, "#cr/standard/direct/migrate-b,all")
    explorer.switch("published")
    page.get_by_text("could not load its tables").wait_for()
    assert tables in explorer.text(".verdict") and not page.locator(".so-far").is_visible()
    shutil.copy(site / tables, tmp_path / tables)
    explorer.press("Try again")
    page.wait_for_selector("[data-shows='published/standard/direct']")
    assert explorer.states()[0] == "migrated"


def test_a_double_click_does_not_press_the_button_that_takes_its_place(site, page):
    """The second click is dispatched, since on a busy machine a driver's two are too far apart to count as one."""
    explorer = Explorer(site, page)
    explorer.choose("migrates to b.example", "Deliver everything")
    run, other = explorer.arrows(), page.get_by_role("button", name="migrates to c.example")
    other.dispatch_event("click", {"detail": 2})
    assert explorer.arrows() == run
    other.dispatch_event("click", {"detail": 1})
    assert explorer.arrows() != run


def test_undo_takes_back_one_click(site, page):
    explorer = Explorer(site, page)
    seen = []
    for click in ("migrates to b.example", "Deliver everything", "authorises at home", "Delay it", "Reset"):
        seen.append((explorer.arrows(), explorer.text(".choices")))
        explorer.choose(click)
    while seen:
        explorer.choose("Undo")
        assert (explorer.arrows(), explorer.text(".choices")) == seen.pop()
    assert page.get_by_role("button", name="Undo").is_disabled()


def test_a_copied_link_has_the_service_and_edition_whatever_its_reader_has_chosen(site, page):
    explorer = Explorer(site, page, "?service=mcdata#published/standard/direct/migrate-b,1")
    page.evaluate("() => { navigator.clipboard.writeText = async (text) => { window.copied = text; }; }")
    explorer.press("Copy link")
    link = page.evaluate("window.copied")
    explorer.switch("MCVideo")
    explorer.switch("cr")
    page.goto("about:blank")
    page.goto(link)
    page.wait_for_selector("[data-shows='published/standard/direct']")
    assert "3gpp.mcdata" in explorer.text(".step")
