from lxml import html

import mcx
from mcx.messages.finding import Finding
from mcx.messages.trace import Body, Breach, Entry, Trace
from mcx.render.chart import chart, overtaken, roles_of
from mcx.render.findings import masked_entry
from mcx.render.pages import Cell, Section, Table, report_page
from mcx.render.text_chart import text_chart


def message(label, sent_after, **more):
    return Entry(sender="a", receiver="b", label=label, sent_after=sent_after, **more)


RACE = Trace(
    title="",
    entries=[
        Entry(sender="a", label="starts"),
        message("second", 1),
        message("third", 2),
        message("first", 1, breaks=(Breach("no-cut-off", "It is cut off."),)),
        message("fourth", 1, lost=True),
    ],
)


def test_only_a_message_that_a_later_one_has_passed_is_delayed():
    assert overtaken(RACE.entries) == {3: 1}
    assert overtaken([message("one", 0), message("two", 0), message("three", 1)]) == {}


def test_a_chart_slopes_the_delayed_message_and_marks_the_lost_one_and_the_breach():
    page = html.fromstring(chart(RACE))
    assert len(page.find_class("slope")) == 1
    assert [rung.get("aria-label") for rung in page.find_class("lost")] == ["a to b: fourth (lost)"]
    [broken] = page.find_class("breaks")
    assert "first (delayed)" in broken.text_content()
    assert "no-cut-off breaks here. It is cut off." in broken.text_content()
    assert "no-cut-off breaks here: It is cut off." in text_chart(RACE)


def test_lifelines_are_named_by_their_part_in_the_run():
    assert roles_of(mcx.run()) == {
        "client.phone": "client",
        "server.b.example": "partner server",
        "gateway.b.example": "partner gateway",
        "gateway.a.example": "primary gateway",
        "server.a.example": "primary server",
    }


def test_a_token_is_masked_in_the_parsed_body_too():
    entry = message("", 0, bodies=(Body("mcptt", {"mcptt-access-token": "secret", "mcptt-client-id": "c"}),))
    assert masked_entry(entry).bodies[0].values == {"mcptt-access-token": "[masked]", "mcptt-client-id": "c"}


def test_other_peoples_text_stays_text_in_every_part_of_a_report():
    text = '"><img src=x>'
    entry = Entry(sender=text, receiver="b", label=text, sip=text.encode(), breaks=(Breach(text, text),))
    inner = Section(text, trace=Trace(title=text, entries=[entry], roles={text: text}), folded=True)
    table = Table((text,), ((text,), (Cell(text, code=True),)))
    finding = Finding("error", text, text, text, frames=tuple(range(20)))
    section = Section(
        text,
        text,
        text,
        facts=((text, text),),
        table=table,
        findings=(finding,),
    )
    page = html.fromstring(report_page(text, text, [section, inner]))
    assert page.xpath("//img") == []
    assert "frames 0, 1, 2, 3, 4, 5, 6, 7 and 12 more" in page.text_content()
