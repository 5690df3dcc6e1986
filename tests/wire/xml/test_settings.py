import pytest

from mcx.messages.protocol import Settings
from mcx.wire.xml.settings import read_settings, write_settings

BODY = b"""<poc-settings xmlns="urn:oma:params:xml:ns:poc:poc-settings" xmlns:m="urn:3gpp:mcsSettings:1.0">
<entity id="one">
<am-settings><answer-mode> manual </answer-mode></am-settings>
<m:selected-user-profile-index><m:user-profile-index>2</m:user-profile-index></m:selected-user-profile-index>
<m:unheard-of/>
</entity>
<entity id="two"><am-settings><answer-mode>automatic</answer-mode></am-settings></entity>
</poc-settings>"""


def test_the_clients_own_entity_is_read_or_else_the_first():
    assert read_settings(BODY) == (Settings("manual", 2), ())
    assert read_settings(BODY, client_id="two") == (Settings("automatic"), ())
    assert read_settings(BODY, client_id="three") == (Settings("manual", 2), ())


@pytest.mark.parametrize("settings", [Settings(), Settings("automatic"), Settings("manual", 0)])
def test_settings_survive_a_round_trip(settings):
    assert read_settings(write_settings('"/><entity id="', settings)) == (settings, ())


@pytest.mark.parametrize(
    ("old", "new", "settings", "rule", "line"),
    [
        (b"manual", b"auto", Settings(None, 2), "value", 3),
        (b">2<", b">two<", Settings("manual"), "value", 4),
        (b"<m:user-profile-index>2</m:user-profile-index>", b"2", Settings("manual", 2), "structure", 4),
        (b' id="one"', b"", Settings("manual", 2), "structure", 2),
        (b"urn:oma", b"urn:ietf", Settings("manual", 2), "namespace", 1),
        (b"m:selected", b"selected", Settings("manual", 2), "namespace", 4),
        (b"poc-settings", b"presence", Settings(), "root", 1),
    ],
)
def test_a_fault_is_only_a_warning_because_the_format_is_only_reported(old, new, settings, rule, line):
    found, (finding,) = read_settings(BODY.replace(old, new))
    assert (found, finding.severity, finding.rule, finding.line) == (settings, "warning", rule, line)


def test_broken_xml_is_an_error():
    settings, (finding,) = read_settings(BODY[:-5])
    assert (settings, finding.severity) == (Settings(), "error")


@pytest.mark.parametrize(("old", "clause"), [(b"manual", "RFC 4354 6"), (b"2</m:user", "7.2.2")])
def test_the_rfc_is_not_cited_for_what_3gpp_adds(old, clause):
    (finding,) = read_settings(BODY.replace(old, b"x" + old))[1]
    assert finding.clause == clause
