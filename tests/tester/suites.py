"""Labs, suites and mutants that several tests of test generation share."""

from functools import cache

from msgspec.structs import replace

from mcx.lab.loading import load_lab
from mcx.model.mutants import mutants
from mcx.model.stepping import builtin_model
from mcx.report.results import results_of
from mcx.tester.generate.generator import Generator
from mcx.tester.run.link import AdapterLink
from mcx.tester.run.runner import Runner
from mcx.tester.suite.format import CRITERIA
from tests.tester.implementation import Implementation

#: The cases that find nearly everything, in a fraction of the time.
QUICK = ("guarantee", "transition", "requirement")
NODES = {
    "service-authorisation": "server.a.example",
    "primary-server": "server.a.example",
    "partner-server": "server.b.example",
    "gateway": "gateway.a.example",
}


def strict_policies(lab):
    """The built-in lab never refuses by a gateway's policy and keeps no mapping. This one does both."""
    a, b = lab.systems["a.example"], lab.systems["b.example"]
    changed = replace(a, interconnects=frozenset(["b.example"])), replace(b, retention=5)
    return replace(lab, systems=lab.systems | {system.name: system for system in changed})


def protected(lab):
    return replace(lab, protected=lab.hops)


@cache
def generator(machine, service="mcptt", edition="cr"):
    return Generator(builtin_model(), load_lab(), machine, service, edition)


def mutant(name):
    return next(m.model for m in mutants(builtin_model(), [name.partition("/")[0]]) if m.id == name)


def not_passing(runner):
    results = [runner.run(case) for case in runner.suite.cases]
    assert any(result.verdict == "pass" for result in results)
    return [result.report for result in results if result.verdict not in ("pass", "skipped")]


@cache
def _suite_of(machine, is_whole):
    return generator(machine).suite(CRITERIA if is_whole else QUICK, expecting=False)


def results_with(machine, habits, is_whole=False):
    """Those of a run against an implementation that has these habits, and that cannot be reset."""
    made, suite = generator(machine), _suite_of(machine, is_whole)
    link = AdapterLink(Implementation(made, suite, *habits))
    runner = Runner(suite, made.oracle, link)
    return results_of(runner, [runner.run(case) for case in suite.cases], ["mcx", "test"])
