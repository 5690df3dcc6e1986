from itertools import takewhile

import pytest
from lxml import html

from mcx.procedures.affiliation import properties as affiliation
from mcx.verify.claims import Property
from mcx.verify.properties import PROPERTIES

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("site")]


@pytest.fixture(params=["numbered-moves", "repeat-in-order"])
def proposal(request, site):
    return html.parse(site / f"reference/proposals/{request.param}.html")


def test_each_card_of_a_diagram_leads_to_its_own_transition(proposal):
    cards = proposal.xpath("//*[@class='mcx-diagram']//a[@href][contains(., 'by the proposal')]")
    assert len(cards) > 10
    entries = {entry.get("id"): entry for entry in proposal.getroot().find_class("mcx-entry")}
    for card in cards:
        entry = entries[card.get("href").partition("#")[2]]
        assert entry.findtext("h4").strip() == card.findtext("title").partition(":")[0]


def test_a_card_opens_the_folded_list_at_its_transition(site, page):
    page.goto((site / "reference/proposals/repeat-in-order.html").as_uri())
    page.locator(".mcx-diagram:visible text", has_text="message-repeated").first.click()
    page.locator(".mcx-entry:target", has_text="repeat-messages").wait_for()


def test_the_proof_asks_each_property_within_some_bounds(proposal):
    rows = proposal.xpath("//*[@id='what-is-proved']//tr[td]")
    unasked = [set(row.xpath("td[1]//a/text()")) for row in rows]
    assert {claim.id for claim in PROPERTIES} >= set.union(*unasked) > set()
    # Affiliation is searched only on request, and these proposals do not touch it.
    on_request = {value.id for value in vars(affiliation).values() if isinstance(value, Property)}
    assert set.intersection(*unasked) == on_request


def test_a_comparison_opens_at_the_cause(proposal):
    first = proposal.xpath("//*[@class='mcx-comparison']")[0]
    before, after = ([rung.get("aria-label") for rung in chart.find_class("rung")] for chart in first)
    same = list(takewhile(lambda pair: pair[0] == pair[1], zip(before, after, strict=False)))
    assert before[1].endswith("deauthorisation (lost)") and len(same) < 10
    assert "the user authorises at home" in first.getprevious().text
