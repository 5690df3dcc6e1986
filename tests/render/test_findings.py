import click

from mcx.messages.finding import Finding
from mcx.render.findings import finding_line, masked, tally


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


def test_masking_leaves_a_sentence_about_a_token_whole_and_hides_one_that_is_quoted():
    said = '<mcptt-access-token> is encrypted, and without the key "AAAAAQ==" its content was not checked'
    assert masked(Finding("note", "no-key", "", said)).message == said
    quoting = '"<mcptt-access-token type="Normal"><mcpttString>secret" is not a header line'
    assert "secret" not in masked(Finding("error", "header-line", "", quoting)).message
