"""Several files that show one event from several points, each by its own clock."""

import json

import pytest

import mcx as api
from tests.monitor.captures import PHONE, A, B, mcx, messages, without
from tests.monitor.disturbances import frames, written
from tests.monitor.publications import publication, unsigned_token
from tests.monitor.test_networks import sent


def points(folder, entries, offsets, ends_early=None):
    """A file for each node, with what passes there."""
    seen, paths = frames(sent(entries)), []
    for node, offset in offsets.items():
        own = [one for one in seen if (node in one.message.link if one.message else node != ends_early)]
        paths.append(folder / f"{node}.pcap")
        paths[-1].write_bytes(written(one._replace(time=one.time + offset) for one in own))
    return paths


def unnotified():
    return without(messages(gateways=False), lambda entry: "deauthorisation" in entry.label)


@pytest.mark.parametrize(("offset", "way"), [(0.25, "ahead of"), (-3600, "behind")])
def test_the_messages_that_two_files_share_set_their_clocks(tmp_path, offset, way):
    paths = points(tmp_path, messages(gateways=False), {A: 0, B: offset})
    result = api.check(paths)
    (note,) = result.findings
    assert (note.rule, note.file) == ("clock-skew", str(paths[1]))
    assert f"{abs(offset):,.3f} s {way}" in note.message
    assert (
        result.transitions == api.check(points(tmp_path, messages(gateways=False), {A: 0, B: 0})).transitions
    )
    assert result.transitions["primary-server/user-returns"] == 1


def test_a_fault_that_no_file_shows_alone_is_placed_in_its_own_file(tmp_path):
    paths = points(tmp_path, unnotified(), {B: 600, PHONE: 0})
    assert mcx("check", *paths).exit_code == 0
    result = mcx("check", "--together", "--html", tmp_path / "page.html", *paths)
    # The client's own capture has its REGISTER, the 200, its PUBLISH at the partner, the 200, and then this.
    assert (result.exit_code, f"{paths[1]}: frame 5: error" in result.stdout) == (1, True)
    assert f"{paths[1]}: frame 5: " in " ".join((tmp_path / "page.html").read_text().split())


def test_a_message_may_have_come_after_one_of_the_files_had_ended(tmp_path):
    paths = points(tmp_path, unnotified(), {B: 0, PHONE: 0}, ends_early=B)
    report = json.loads(mcx("check", "--together", "--json", *paths).stdout)
    assert [(one["severity"], one["rule"]) for one in report["findings"]] == [("warning", "missing-message")]


def test_a_log_with_no_addresses_is_refused(tmp_path):
    (log := tmp_path / "pasted.sip").write_bytes(publication(unsigned_token("sip:ann@a.example"))[0].sip)
    result = mcx("check", "--together", *points(tmp_path, messages(), {A: 0}), log)
    assert (result.exit_code, "check this file on its own" in result.stderr) == (2, True)
