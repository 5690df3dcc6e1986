"""Each role's requirements, with the test cases that show each."""

from functools import cache
from typing import NamedTuple

from msgspec.structs import replace

from mcx.catalog.services import SERVICES, Edition, ServiceName
from mcx.judge.requirements import Requirement, requirements
from mcx.site.cases import generated, name_of
from mcx.site.survey import Survey
from mcx.tester.run.simulated import simulated_runner
from mcx.tester.run.verdicts.requirements import Outcome


class Item(NamedTuple):
    requirement: Requirement
    #: Those of the main path come first.
    transitions: list[str]
    #: What to give `mcx test --case`. It takes a contrast between two to show that something is checked or stored.
    cases: list[str]
    why_none: str


def checklist(survey: Survey, machine: str, service: ServiceName, edition: Edition) -> list[Item]:
    outcomes = _outcomes(survey, machine, edition)
    return [
        _item(survey, one, outcomes.get(one.id))
        for one in requirements(survey.model, machine, service, edition)
    ]


def _item(survey: Survey, one: Requirement, outcome: Outcome | None) -> Item:
    transitions = sorted(one.transitions, key=lambda name: survey.rows[name].weight != "main")
    cases = list(map(name_of, outcome.evidence)) if outcome else []
    return Item(one, transitions, cases, outcome.reason if outcome else "the built-in lab does not lead here")


@cache
def _outcomes(survey: Survey, machine: str, edition: Edition) -> dict[str, Outcome]:
    """Those of a run against the model itself. They are the same in every service."""
    generator, suite = generated(survey, machine, SERVICES[0], edition)
    cases = tuple(case for case in suite.cases if case.criterion in ("transition", "requirement"))
    runner = simulated_runner(generator, replace(suite, cases=cases))
    main = {name.replace("/", "/transition/") for name, row in survey.rows.items() if row.weight == "main"}
    # The evidence names the first case that shows a thing, so the plainest run first.
    for case in sorted(cases, key=lambda case: (case.id not in main, len(case.steps))):
        runner.run(case)
    return {outcome.id: outcome for outcome in runner.requirements()}
