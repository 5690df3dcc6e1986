import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from mcx.identity import host_of, identity, same_uri

EQUAL = [
    # The examples of RFC 3261 19.1.4.
    ("sip:%61lice@atlanta.com;transport=TCP", "sip:alice@AtLanTa.CoM;Transport=tcp"),
    ("sip:carol@chicago.com", "sip:carol@chicago.com;newparam=5"),
    ("sip:carol@chicago.com;newparam=5", "sip:carol@chicago.com;security=on"),
    (
        "sip:biloxi.com;transport=tcp;method=REGISTER?to=sip:bob%40biloxi.com",
        "sip:biloxi.com;method=REGISTER;transport=tcp?to=sip:bob%40biloxi.com",
    ),
    (
        "sip:alice@atlanta.com?subject=project%20x&priority=urgent",
        "sip:alice@atlanta.com?priority=urgent&subject=project%20x",
    ),
    # Its rules: all but the userinfo is compared in any case.
    ("SIP:user@example.com", "sip:user@example.com"),
    ("sip:a%2fb@example.com", "sip:a%2Fb@example.com"),
    ("sip:o%27neil@example.com", "sip:o'neil@example.com"),
    # RFC 5954 4.2
    ("sip:bob@[::ffff:192.0.2.128]", "sip:bob@[::ffff:c000:280]"),
    ("sip:bob@[2001:db8::9:1]", "sip:bob@[2001:DB8::9:01]"),
    # RFC 3966 4
    ("tel:+1-201-555-0123", "TEL:+1(201)555.0123"),
    ("tel:7042;phone-context=example.com;ext=1-2", "tel:7042;EXT=12;phone-context=Example.COM"),
    ("tel:863-1234;phone-context=+1-914-555", "tel:8631234;phone-context=+1914555"),
    # RFC 9562 4
    ("URN:UUID:F81D4FAE-7DEC-11D0-A765-00A0C91E6BF6", "urn:uuid:f81d4fae-7dec-11d0-a765-00a0c91e6bf6"),
]
DIFFERENT = [
    # The examples of RFC 3261 19.1.4.
    ("SIP:ALICE@AtLanTa.CoM;Transport=udp", "sip:alice@AtLanTa.CoM;Transport=UDP"),
    ("sip:bob@biloxi.com", "sip:bob@biloxi.com:5060"),
    ("sip:bob@biloxi.com", "sip:bob@biloxi.com;transport=udp"),
    ("sip:carol@chicago.com", "sip:carol@chicago.com?Subject=next%20meeting"),
    ("sip:bob@phone21.boxesbybob.com", "sip:bob@192.0.2.4"),
    # Its rules.
    ("sip:bob@biloxi.com", "sips:bob@biloxi.com"),
    ("sip:bob@biloxi.com", "sip:bob:secret@biloxi.com"),
    ("sip:+1234@biloxi.com", "sip:+1234@biloxi.com;user=phone"),
    ("sip:r%26d@example.com", "sip:r&d@example.com"),
    ("sip:%2561@example.com", "sip:%61@example.com"),
    # RFC 3966 4
    ("tel:+7042", "tel:7042"),
    ("tel:+7042", "tel:+7042;ext=1"),
    ("tel:7042;phone-context=a-b.example", "tel:7042;phone-context=ab.example"),
]


@pytest.mark.parametrize(("one", "other"), EQUAL)
def test_equal_uris_are_one_identity(one, other):
    assert same_uri(one, other)
    assert identity(one) == identity(other)


@pytest.mark.parametrize(("one", "other"), DIFFERENT)
def test_different_uris_are_two(one, other):
    assert not same_uri(one, other)
    assert identity(one) != identity(other)


def test_a_parameter_that_both_have_parts_two_contacts_but_not_two_users():
    """RFC 3261 19.1.4 gives this pair to show that its rule is not transitive."""
    on, off = "sip:carol@chicago.com;security=on", "sip:carol@chicago.com;security=off"
    assert not same_uri(on, off)
    assert identity(on) == identity(off) == "sip:carol@chicago.com"


def test_the_host_follows_a_user_part_that_has_separators():
    """RFC 4475 3.1.1.9 has such a user part."""
    assert host_of("sip:user;par=u%40example.net@Example.com:5060;lr") == "example.com"
    assert host_of("tel:+7042") is None


@given(
    st.sampled_from(["sip:", "tel:", "urn:", ""]),
    st.lists(st.sampled_from([*"aB0%2@:;=?&[]. é", "\ud800"])).map("".join),
)
@example("sip:", "%?@")
@example("tel:", ";=")
def test_any_text_has_a_canonical_form_that_stays(scheme, rest):
    assert identity(identity(scheme + rest)) == identity(scheme + rest)
