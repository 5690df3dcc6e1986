"""`mcx check` on affiliation, which it judges request by request."""

from msgspec.structs import replace

from mcx.lab.loading import load_lab
from tests.monitor.captures import capture, checked, edited, findings, messages, told


def test_a_sound_capture_has_no_fault_and_its_transitions_are_counted():
    results = checked(capture(messages("affiliate")))
    assert [one for one in results.findings if one.severity != "note"] == []
    assert (
        results.transitions["affiliation/groups-published"]
        == results.transitions["group-owner/clients-kept"]
        == 1
    )


def test_to_accept_a_brief_lifetime_is_a_warning():
    entries = edited(
        messages("affiliate"), b"4294967295", b"3600", lambda one: one.label == "PUBLISH affiliation"
    )
    assert ("warning", "wrong-answer", "9.2.2.2.3") in told(findings(entries))


def test_to_take_a_user_whom_the_lab_does_not_list_is_an_error():
    lab = load_lab()
    nobody = replace(lab, sections={"groups": dict.fromkeys(lab.sections["groups"], frozenset())})
    said = [one.message for one in findings(messages("affiliate"), lab=nobody) if one.severity == "error"]
    assert sum("no member" in message for message in said) == 3
