"""The checker holds nodes to the guarantees, as far as a capture shows enough. The traffic is the second implementation's."""

import io

import pytest

from mcx.lab.loading import load_lab
from mcx.render.pcap import PcapWriter
from tests.independent import test_independent as stories
from tests.independent.network import Network, write_lab
from tests.monitor.captures import checked


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    write_lab(made := tmp_path_factory.mktemp("lab"))
    return made


def broken(folder, story, bugs):
    writer = PcapWriter(stream := io.BytesIO())

    class Captured(Network):
        def carry(self, source, datagrams):
            before = len(self.log)
            super().carry(source, datagrams)
            for sender, receiver, data in self.log[before:]:
                writer.write(self.now + writer.frames / 1000, sender, receiver, data)

    story(Captured(folder, bugs=bugs))
    found = checked(stream.getvalue(), load_lab(folder)).findings
    return {(one.severity, one.rule) for one in found if one.severity != "note" and "race" not in one.rule}


@pytest.mark.parametrize(
    ("story", "bug", "severity", "guarantee"),
    [
        (stories.two_visitors, "serves-after-deauthorisation", "error", "granted-first"),
        (stories.two_visitors, "notification-sent-to-wrong-user", "error", "deauthorised-for-a-reason"),
        (stories.journey, "client-shows-home-token", "error", "tokens-at-home"),
        (stories.settings, "publication-never-expires", "warning", "ended-is-ended"),
    ],
)
def test_a_breach_is_named(folder, story, bug, severity, guarantee):
    assert broken(folder, story, ()) == set()
    assert (severity, guarantee) in broken(folder, story, (bug,))
