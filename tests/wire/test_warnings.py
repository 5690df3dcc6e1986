import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mcx.catalog.services import SERVICES
from mcx.catalog.warnings import warnings
from mcx.errors import InputError
from mcx.wire.warnings import read_warning, write_warning

LIMIT = "maximum number of service authorizations reached"


def verdict(value, service, method=None):
    code, findings = read_warning(value, service, method)
    return code, [(finding.severity, finding.rule) for finding in findings]


def test_a_warning_is_written_as_399_with_the_code_inside_the_quotes():
    assert write_warning("mcdata", 228, "a.example") == f'399 a.example "228 {LIMIT}"'


@pytest.mark.parametrize("service", SERVICES)
def test_every_warning_reads_back_whether_or_not_its_service_is_known(service):
    for code in warnings(service):
        value = write_warning(service, code, "[2001:db8::1]:5060")
        assert read_warning(value, service) == read_warning(value, None) == (code, [])


@pytest.mark.parametrize("host", ["a.example\r\nVia: x", 'a "b"', "", "a.example\n"])
def test_a_host_cannot_break_out_of_the_header(host):
    with pytest.raises(InputError, match="give a host name"):
        write_warning("mcptt", 101, host)


def test_a_code_with_no_known_text_is_not_written():
    with pytest.raises(InputError, match="MCPTT warning 166"):
        write_warning("mcptt", 166, "a.example")


@pytest.mark.parametrize(
    ("value", "code"),
    [
        ('399 a.example "140 unable to decrypt XML content "', 140),
        (' 399  10.0.0.1:5060\t"101 Service Authorisation failed" ', 101),
        ('399 a.example "100 function not allowed due to \\"local policy\\", sorry"', 100),
        ('301 isi.edu "Incompatible, sorry", 399 a.example "122 too many participants"', 122),
        ("307 isi.edu \"Session parameter 'foo' not understood\"", None),
        ('399 proxy "Out of memory"', None),
        ('370 proxy "128 kbit/s is too little"', None),
        ('399 proxy "5060 is closed"', None),
        ('399 proxy ""', None),
    ],
)
def test_right_and_ordinary_warnings_pass(value, code):
    assert read_warning(value, "mcvideo") == (code, [])


@pytest.mark.parametrize(
    "value",
    [
        "",
        "101 service authorisation failed",
        '399 "101 service authorisation failed"',
        "399 a.example 101 service authorisation failed",
        '1812 overture "In Progress"',
        '399 a.example "unclosed\\"',
        '399 a.example "one" 399 a.example "two"',
        '399 a.example "one",',
    ],
)
def test_broken_grammar_is_an_error_only_in_an_mc_service(value):
    assert verdict(value, "mcptt") == (None, [("error", "warning-syntax")])
    assert verdict(value, None) == (None, [("warning", "warning-syntax")])


@pytest.mark.parametrize(
    ("service", "severity"), [("mcvideo", "error"), ("mcptt", "warning"), (None, "warning")]
)
@pytest.mark.parametrize("text", ["101 unable to decrypt XML content", "101 no", "101", f"165 {LIMIT}"])
def test_a_code_and_text_that_disagree_are_as_grave_as_the_table_is_sure(text, service, severity):
    assert verdict(f'399 a.example "{text}"', service) == (int(text[:3]), [(severity, "warning-text")])


def test_the_finding_offers_both_mends_and_cites_the_services_own_clause():
    _, [finding] = read_warning('399 a.example "101 unable to decrypt XML content"', "mcdata")
    assert '"101 service authorisation failed" or "140 unable to decrypt XML content"' in finding.message
    assert finding.message.endswith("(TS 24.282 4.9)")
    assert finding.clause == "4.9"


def test_mcvideo_164_is_read_as_166_with_a_note_but_only_in_answer_to_a_register():
    value = f'399 a.example "164 {LIMIT}"'
    for method in ("REGISTER", None):
        assert verdict(value, "mcvideo", method) == (166, [("note", "limit-warning-code")])
    assert verdict(value, "mcvideo", "PUBLISH") == (164, [("error", "warning-text")])
    assert verdict(value, "mcdata") == (164, [("warning", "warning-text")])


def test_a_known_text_needs_its_code():
    value = '399 a.example "service authorisation failed"'
    assert verdict(value, "mcvideo") == (None, [("error", "warning-code-missing")])


def test_an_mc_text_under_another_warn_code_is_still_read():
    value = '301 a.example "101 service authorisation failed"'
    assert verdict(value, "mcvideo") == (101, [("warning", "warning-warn-code")])


def test_a_code_that_is_not_known_is_nobodys_fault():
    value = '399 a.example "199 something from a later release"'
    assert verdict(value, "mcptt") == (199, [("note", "warning-unknown")])
    assert verdict(value, None) == (None, [])


@settings(derandomize=True, max_examples=50)
@given(st.sampled_from(["{}", '399 a "101 \x1b{}"', '399 a "{}"']), st.text())
def test_any_text_gives_findings_that_a_terminal_can_show(frame, text):
    _, findings = read_warning(frame.format(text), "mcvideo")
    assert not any(control in finding.message for finding in findings for control in "\x1b\r\n")
