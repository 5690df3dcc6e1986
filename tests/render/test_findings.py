import click

from mcx.messages.finding import Finding
from mcx.render.findings import finding_line, tally


def test_a_finding_is_one_harmless_line():
    finding = Finding("error", "rule", "4.4", "bad\x1b[2J\ntext", line=4)
    assert click.unstyle(finding_line("a\n.xml", finding)) == "a\\n.xml:4: error: bad\\x1b[2J\\ntext [rule]"


def test_a_finding_in_a_capture_names_its_frame():
    finding = Finding("note", "rule", "", "text", frame=9)
    assert click.unstyle(finding_line("a.pcap", finding)) == "a.pcap: frame 9: note: text [rule]"


def test_the_tally_puts_the_gravest_first():
    assert (
        tally(Finding(severity, "", "", "") for severity in ("note", "error", "note")) == "1 error, 2 notes"
    )
