"""The suite as JSON, alone or with the files that let pytest run it."""

import json
from functools import cache, partial

import msgspec
from msgspec.structs import replace

from mcx.stimuli.steps import Ask
from mcx.tester.export.export import Export, render, request_text
from mcx.tester.generate.generator import Generator
from mcx.tester.suite.format import Case, CaseStep, Suite, schema


def vectors(suite: Suite, generator: Generator) -> Export:
    lab = generator.setup.lab
    # Text cannot show a token that is encrypted at run time.
    if not (lab.hop_keys or lab.protected):
        text_of = cache(partial(request_text, suite=suite, lab=lab))

        def step_with_text(step: CaseStep) -> CaseStep:
            return replace(step, sip=text_of(step.stimulus)) if isinstance(step.stimulus, Ask) else step

        def with_text(case: Case) -> Case:
            return replace(case, steps=tuple(map(step_with_text, case.steps)))

        suite = replace(
            suite,
            cases=tuple(map(with_text, suite.cases)),
            clean=suite.clean and with_text(suite.clean),
            reset_sip=tuple(text_of(one) if isinstance(one, Ask) else None for one in suite.reset),
        )
    files = {
        f"{suite.machine}.json": _json(suite),
        "vectors.schema.json": json.dumps(schema(), indent=1) + "\n",
    }
    return Export(files, {}, {})


def for_pytest(suite: Suite, generator: Generator) -> Export:
    files = {
        f"{suite.machine}.json": _json(suite),
        f"test_{suite.machine.replace('-', '_')}.py": render("test.py.jinja", suite=suite),
        "conftest.py": render("conftest.py.jinja"),
    }
    return Export(files, {}, {})


def _json(suite: Suite) -> str:
    return msgspec.json.format(msgspec.json.encode(suite), indent=1).decode() + "\n"
