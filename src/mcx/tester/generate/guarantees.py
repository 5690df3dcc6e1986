"""The cases that put the guarantees to the test: each procedure's scripts, and two users' stories together."""

from collections.abc import Iterator

from mcx.catalog.guarantees import statements
from mcx.stimuli.scripts import Again, Look, Lose, Pause, Release, Script, Step, Withhold, interleavings
from mcx.stimuli.setup import Setup
from mcx.stimuli.steps import describe
from mcx.tester.generate.space import Path
from mcx.tester.suite.format import Case, CaseStep

_APART = "users-independent"


def scripts_of(setup: Setup) -> dict[str, Script]:
    """By the id of its case. Those that try a feature come first, since other cases hang on them."""
    scripts = [*sorted(setup.gather("scripts"), key=lambda script: not script.tries), *_with_two_users(setup)]
    return {f"{setup.machine}/guarantee/{script.guarantee}.{script.name}": script for script in scripts}


def _with_two_users(setup: Setup) -> Iterator[Script]:
    """Each of one user's stories runs beside the same one of another user's, and beside the next."""
    own = list(setup.gather("stories"))
    other, theirs = next(
        ((one, found) for one in setup.others if (found := list(one.gather("stories")))), (setup, [])
    )
    if own and not theirs:
        yield Script(_APART, "second-user", lacking=f"add a second user whom {setup.node} serves")
    for number, (name, steps) in enumerate(own if theirs else ()):
        for other_name, other_steps in dict(theirs[(number + at) % len(theirs)] for at in (0, 1)).items():
            stories = (setup.user.id, tuple(steps)), (other.user.id, tuple(other_steps))
            for pattern, together in interleavings(steps, other_steps):
                yield Script(_APART, f"{name}+{other_name}+{pattern}", together, stories=stories)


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
        case Release():
            return f"its requests about {step.user} are answered with {step.answer.label}"
        case Pause():
            return ""
    return describe(step)
