"""The test cases of each machine, with their steps in words."""

from collections.abc import Iterator
from functools import cache
from itertools import product
from typing import NamedTuple

from mcx.catalog.services import EDITIONS, SERVICES, Edition, ServiceName
from mcx.site.survey import Survey
from mcx.stimuli.scripts import Script, scripts_of
from mcx.stimuli.steps import describe
from mcx.tester.generate.generator import Generator
from mcx.tester.generate.guarantees import in_words
from mcx.tester.suite.format import Case, Criterion, Phase, Suite

#: The criteria whose cases have a purpose of their own, each with its heading.
SHOWN: dict[Criterion, str] = {
    "transition": "Each transition",
    "requirement": "What shows only later",
    "guarantee": "The guarantees",
    "guard": "Each guard that alone decides",
    "message": "Each event in each state",
    "element": "Each element, missing or wrong",
    "variation": "Other ways to write a request",
}


class Step(NamedTuple):
    says: str
    phase: Phase = "body"
    #: What the model sends on it, each with its receiver.
    sent: tuple[tuple[str, str], ...] = ()
    transitions: tuple[str, ...] = ()


class Described(NamedTuple):
    """A guarantee's case has its `guarantee` for a purpose, and no expected messages: it is judged by its outcome."""

    steps: tuple[Step, ...]
    purpose: str = ""
    guarantee: str = ""
    needs: tuple[str, ...] = ()


#: One case, as it is in each service and edition that has it.
Forms = dict[tuple[ServiceName, Edition], Described]


@cache
def generated(
    survey: Survey, machine: str, service: ServiceName, edition: Edition
) -> tuple[Generator, Suite]:
    """Pairs are made too, since `mcx test` has no case for a goal that a pair has met."""
    generator = Generator(survey.model, survey.lab, machine, service, edition)
    return generator, generator.suite([*SHOWN, "pair"], expecting=False)


def name_of(case_id: str) -> str:
    """What `mcx test --case` takes, and the case's anchor."""
    return case_id.partition("/")[2]


def cases_of(survey: Survey, machine: str) -> dict[str, dict[str, Forms]]:
    """By heading and name."""
    found: dict[str, dict[str, Forms]] = {heading: {} for heading in SHOWN.values()}
    for service, edition in product(SERVICES, EDITIONS):
        generator, suite = generated(survey, machine, service, edition)
        scripts = scripts_of(generator.setup)
        for case in (case for case in suite.cases if case.criterion in SHOWN):
            if script := scripts.get(case.id):
                one = Described(tuple(_scripted(script)), guarantee=script.guarantee, needs=case.needs)
            else:
                one = Described(tuple(_steps(case, generator)), case.purpose, needs=case.needs)
            found[SHOWN[case.criterion]].setdefault(name_of(case.id), {})[service, edition] = one
    return found


def _scripted(script: Script) -> Iterator[Step]:
    if script.lacking:
        yield Step(f"the built-in lab cannot run it: {script.lacking}")
    yield from map(Step, filter(None, map(in_words, script.steps)))


def _steps(case: Case, generator: Generator) -> Iterator[Step]:
    for step, edge in zip(case.steps, generator.paths[case.id], strict=True):
        sent = tuple((one.message.label, one.to) for one in edge.move.sent)
        yield Step(describe(step.stimulus), step.phase, sent, step.transitions)
