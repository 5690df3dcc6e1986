"""A script, as a case of a suite."""

from mcx.catalog.guarantees import statements
from mcx.stimuli.scripts import Again, Look, Lose, Pause, Release, Script, Step, Trying, Withhold
from mcx.stimuli.steps import describe
from mcx.tester.generate.space import Path
from mcx.tester.suite.format import Case, CaseStep


def guarantee_case(name: str, script: Script, path: Path) -> Case:
    statement = statements()[script.guarantee]
    when = ", and then ".join(filter(None, map(in_words, script.steps))) or "the lab allows it"
    then = f"it keeps {statement.source or 'this guarantee of ours'}: {statement.says}"
    return Case(
        id=name,
        criterion="guarantee",
        purpose=f"with {{ the node at rest }} ensure that {{ when {{ {when} }} then {{ {then} }} }}",
        clauses=tuple(filter(None, [statement.source])),
        needs=tuple(sorted({need for edge in path for need in edge.needs})),
        steps=tuple(CaseStep(phase="body", stimulus=edge.stimulus, transitions=edge.rows) for edge in path),
    )


def in_words(step: Step) -> str:
    match step:
        case Look():
            return f"a probe asks whether {step.device.name} is served"
        case Again():
            return "that request is retransmitted"
        case Lose():
            return "its next request is lost"
        case Withhold():
            return f"its requests about {step.user} are left open"
        case Trying():
            return "they get 100 Trying"
        case Release():
            return f"its requests about {step.user} are answered with {step.answer.label}"
        case Pause():
            return ""
    return describe(step)
