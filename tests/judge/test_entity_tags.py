"""The expected values are those of RFC 3903 4 and 6."""

from mcx.judge.entity_tags import EntityTags, Tags
from mcx.messages.base import Answer
from mcx.procedures.publication.messages import PublishRefresh, PublishRemoval, PublishSettings

INITIAL = PublishSettings(public_id="sip:a@x")


def refresh(tag):
    return PublishRefresh(public_id="sip:a@x", if_match=tag)


def after(*exchanges):
    ledger = EntityTags()
    for request, status, tag in ((INITIAL, 200, "1"), *exchanges):
        ledger.note("phone", request, Answer(status=status, entity_tag=tag))
    return ledger


def test_a_refresh_replaces_the_tag_that_it_quotes():
    ledger = after((refresh("1"), 200, "2"))
    assert [ledger.standing(tag) for tag in ("1", "2", "3", None)] == ["former", "current", None, None]


def test_a_refusal_changes_nothing():
    assert after((refresh("1"), 412, "2"))["phone"] == Tags("1")


def test_a_removal_leaves_no_tag_whatever_its_answer_has():
    assert after((PublishRemoval(public_id="sip:a@x", if_match="1"), 200, "2"))["phone"] == Tags(None, ("1",))


def test_an_initial_publication_says_nothing_of_an_earlier_tag():
    assert after((INITIAL, 200, "2")).standing("1") is None


def test_a_tag_that_is_given_again_is_current():
    assert after((refresh("1"), 200, "1"))["phone"] == Tags("1")
