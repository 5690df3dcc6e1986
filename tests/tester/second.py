"""Puts a node of the second implementation before the tester: as an adapter on a clock of its own, or on a socket."""

import atexit
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from functools import cache
from pathlib import Path

from msgspec.structs import replace

from mcx.lab.loading import load_lab
from mcx.lab.template import write_lab
from mcx.model.stepping import builtin_model
from mcx.report.results import results_of
from mcx.tester.generate.generator import Generator
from mcx.tester.run.link import AdapterLink
from mcx.tester.run.runner import Runner
from mcx.tester.suite.format import CRITERIA
from tests.independent import make_node
from tests.tester.suites import NODES

CORE = ("127.0.0.1", 5059)


class Second:
    """An adapter that cannot be reset, so that the tester must clean up as it does over a socket."""

    retransmits = True

    def __init__(self, folder, setup, bugs=(), choices=()):
        place, user = setup.place, setup.user.id
        self._node = make_node(
            folder, place.role, place.system, service=place.service, bugs=bugs, choices=choices, user=user
        )
        self._addresses = {name: (node.host, node.port) for name, node in setup.lab.endpoints.items()}
        self._names = {address: name for name, address in self._addresses.items()}
        self._now = time.time()

    def step(self, message, sender):
        source = self._addresses.get(sender, CORE)
        return self._named(self._node.receive(message, source, self._now))

    def wait(self, seconds):
        sent, end = [], self._now + seconds + 0.001
        while (due := self._node.next_deadline()) is not None and due <= end:
            self._now = max(self._now, due)
            sent += self._node.tick(self._now)
        self._now = end
        return self._named(sent + self._node.tick(end))

    def command(self, name, user, method, system, profile):
        return self._named(
            self._node.command(name, self._now, method=method, system=system, profile=profile or 1)
        )

    def _named(self, sent):
        return [(self._names.get(tuple(address), "client"), data) for data, address in sent]


@cache
def lab_folder(has_policy=False):
    folder = Path(tempfile.mkdtemp())
    atexit.register(shutil.rmtree, folder)
    write_lab(folder)
    if has_policy:
        path = folder / "lab.toml"
        path.write_text(
            path.read_text().replace("\nissuer =", '\ninterconnects = ["b.example"]\nissuer =', 1)
        )
    return folder


@cache
def _suite(machine, service, criteria, folder):
    lab = load_lab(folder)
    # Its client does not subscribe.
    lab = replace(lab, supports=replace(lab.supports, subscription=machine != "client"))
    made = Generator(builtin_model(), lab, machine, service, "cr")
    return made, made.suite(criteria, expecting=False)


def tested(machine, bugs=(), choices=(), service="mcptt", criteria=CRITERIA, folder=None):
    """The results of a run with the default options, which leave out the cases that wait for long."""
    folder = folder or lab_folder()
    made, suite = _suite(machine, service, criteria, folder)
    runner = Runner(suite, made.oracle, _NotSlow(Second(folder, made.setup, bugs, choices)))
    return results_of(runner, [runner.run(case) for case in suite.cases], ["mcx", "test"])


class _NotSlow(AdapterLink):
    address = "{}:{}".format(*CORE)

    def why_not(self, demand):
        return "it waits for timers" if demand == "wait" else super().why_not(demand)


def errors(results):
    return [fault for fault in results.faults if fault.severity == "error"]


def exit_status(results):
    return 1 if results.has_failed else 2 if results.why_untested else 0


def decided(results):
    """Of the cases that have run, the share that has passed or failed."""
    counts = results.case_counts
    return 1 - counts["inconclusive"] / max(len(results.cases) - counts["skipped"], 1)


@contextmanager
def second_process(folder, machine, bugs=(), choices=()):
    """A server or a gateway, at its address in the lab."""
    role, _, system = NODES[machine].partition(".")
    command = [sys.executable, "-m", "tests.independent", "--lab", folder, "--role", role, "--system", system]
    command += [*(f"--bug={name}" for name in bugs), *(f"--choice={name}" for name in choices)]
    with subprocess.Popen(command, cwd=Path(__file__).parents[2], stdout=subprocess.PIPE) as process:
        try:
            assert process.stdout.readline() == b"ready\n"
            yield
        finally:
            process.terminate()
