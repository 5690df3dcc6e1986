import pytest

from mcx.catalog.services import SERVICES
from mcx.catalog.warnings import warning_named, warnings


def test_mcvideo_has_the_45_codes_of_its_table():
    printed = [code for code, warning in warnings("mcvideo").items() if warning.basis == "text"]
    assert printed == [*range(100, 129), *range(137, 151), 154, 166]
    assert len(printed) == 45


@pytest.mark.parametrize(
    ("name", "text", "codes"),
    [
        ("authorisation-failed", "service authorisation failed", (101, 101, 101)),
        ("integrity-failed", "integrity protection check failed", (139, 139, 139)),
        ("cannot-decrypt", "unable to decrypt XML content", (140, 140, 140)),
        ("user-unknown", "user unknown to the participating function", (141, 141, 141)),
        ("invalid-combination", "invalid combinations of data received in MIME body", (150, 150, 150)),
        ("limit-reached", "maximum number of service authorizations reached", (164, 166, 228)),
        ("exit-refused", "service not authorized with the interconnected system", (179, 179, 179)),
        ("entry-refused", "service not authorized by the interconnected system", (180, 180, 180)),
    ],
)
def test_a_name_gives_each_service_its_own_code(name, text, codes):
    named = [warning_named(service, name) for service in SERVICES]
    assert [(warning.code, warning.text) for warning in named] == [(code, text) for code in codes]


@pytest.mark.parametrize("service", ["mcptt", "mcdata"])
def test_codes_from_a_table_that_was_not_seen_are_only_reported(service):
    assert {warning.basis for warning in warnings(service).values()} == {"reported"}
