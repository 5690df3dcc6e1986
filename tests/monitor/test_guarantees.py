"""The checker holds nodes to the guarantees, as far as a capture shows enough."""

import time

import pytest
from msgspec.structs import replace

from mcx.lab.loading import load_lab
from tests.independent.test_independent import two_visitors
from tests.monitor.captures import PHONE, A, B, capture, checked, findings, messages
from tests.monitor.disturbances import frames
from tests.monitor.publications import publication
from tests.monitor.test_disturbed import independent, rules
from tests.monitor.test_networks import TOKEN, graded, later


def in_lab(entries):
    lab = load_lab()
    return graded(checked(capture(entries, lab=lab), lab).findings)


def served_by(server, user):
    asked, answer = publication(load_lab().token_for(user, "mcptt", time.time()))
    return [replace(asked, sender=PHONE, receiver=server), replace(answer, sender=server, receiver=PHONE)]


def test_a_visitor_is_not_served_once_deauthorised():
    visit, afresh = messages(), later(served_by(B, "sip:roamer@b.example"), 100)
    assert in_lab(visit) == in_lab(afresh) == []
    assert ("error", "granted-first") in in_lab(visit + afresh)


def test_a_deauthorisation_goes_only_to_that_users_clients():
    traffic = independent(two_visitors, bugs=("notification-sent-to-wrong-user",))
    assert "deauthorised-for-a-reason" in rules(frames(traffic), "error")


def test_a_client_shows_its_token_only_at_home():
    assert in_lab(served_by(A, "sip:roamer@a.example")) == []
    assert ("error", "tokens-at-home") in in_lab(served_by(B, "sip:roamer@a.example"))


@pytest.mark.parametrize(("seconds", "expected"), [(20, []), (100, [("warning", "ended-is-ended")])])
def test_a_publication_that_has_expired_is_ended(seconds, expected):
    entries = publication(TOKEN, expires=30) + later(publication(quotes="t1", tag="t2"), seconds)
    assert graded(findings(entries)) == expected
