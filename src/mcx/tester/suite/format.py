"""A test suite as data. Written as JSON it is the vectors file, which `docs/exports.md` describes."""

from functools import cache
from os import PathLike
from pathlib import Path
from typing import Any, Literal, get_args

import msgspec
from msgspec import Struct
from msgspec.structs import fields

from mcx.catalog.services import Edition, ServiceName
from mcx.errors import InputError
from mcx.files import check_format, read_text, shaped
from mcx.lab.deployment import Supports
from mcx.messages.base import REQUESTS, Answer, AnyMessage, decode_request
from mcx.messages.finding import Severity
from mcx.model.stepping import load_model
from mcx.model.tables import Row
from mcx.stimuli.steps import AnyStimulus, Ask, Wait
from mcx.text import printable

FORMAT = 1

Criterion = Literal[
    "guarantee",
    "transition",
    "pair",
    "guard",
    "message",
    "element",
    "variation",
    "walk",
    "fault",
    "requirement",
]
CRITERIA: tuple[Criterion, ...] = get_args(Criterion)
Phase = Literal["preamble", "body", "check", "postamble"]
#: A method of authorisation, or a key of the lab's [supports].
Need = str

_LACKS: dict[Need, str] = {
    "register": "authorisation by REGISTER",
    "publish": "authorisation by PUBLISH",
    "migration": "migration",
    "limit": "a limit on authorisations",
    "log-off": "log-off",
    "settings-only": "a PUBLISH with settings only",
    "several-devices": "several devices",
    "subscription": "the settings subscription",
}


class _Part(Struct, frozen=True, rename="kebab", omit_defaults=True):
    pass


class Expected(_Part, frozen=True, kw_only=True):
    """One message that the implementation must send. Those of one step may come in any order."""

    to: str
    message: AnyMessage
    #: For an answer: the step, counted from 0, that sent its request.
    answers: int | None = None
    uri: str = ""
    #: A key of the suite's `transitions`, and the action of that transition which sends the message.
    transition: str
    action: str
    #: The gravest that a difference can be.
    severity: Severity
    #: Why that is less than the transition's own clause would make it.
    leeway: str = ""
    #: How grave a 2xx or a grant is, where the clause rules one out and leaves the refusal's form open.
    success_severity: Severity | None = None
    #: Any status from 300 up will do, with any warning.
    any_refusal: bool = False


class Allowed(_Part, frozen=True, kw_only=True):
    """Other messages that may come in place of a step's."""

    #: The id in machines/alternatives.toml. It may have been taken, unseen, at an earlier step.
    alternative: str
    expect: tuple[Expected, ...]
    #: The later steps apply just as they do after `expect`.
    goes_on: bool = False


class CaseStep(_Part, frozen=True, kw_only=True):
    phase: Phase
    stimulus: AnyStimulus
    #: The request as text with placeholders, in an exported suite.
    sip: str | None = None
    transitions: tuple[str, ...] = ()
    expect: tuple[Expected, ...] = ()
    allowed: tuple[Allowed, ...] = ()


class Case(_Part, frozen=True, kw_only=True):
    id: str
    criterion: Criterion
    purpose: str
    clauses: tuple[str, ...] = ()
    needs: tuple[Need, ...] = ()
    steps: tuple[CaseStep, ...]

    @property
    def waits(self) -> float:
        """The seconds that it spends waiting for timers."""
        return sum(step.stimulus.seconds for step in self.steps if isinstance(step.stimulus, Wait))


class Tally(_Part, frozen=True):
    """How many of a criterion's goals the lab lets a tester reach, and the cases that it adds for them."""

    goals: int
    cases: int


class Coverage(_Part, frozen=True):
    #: The machine's transitions that the suite fires.
    fired: tuple[str, ...]
    #: Each other one, with the reason.
    unreached: dict[str, str]
    criteria: dict[Criterion, Tally]


class Suite(_Part, frozen=True, kw_only=True):
    format: int
    machine: str
    service: ServiceName
    edition: Edition
    #: The node under test.
    node: str
    #: The name of the proposal that the tables had.
    proposal: str | None = None
    transitions: dict[str, Row]
    #: Sent, and not judged, to clean up after a case that did not go as planned.
    reset: tuple[AnyStimulus, ...] = ()
    #: For each of those that is a request, its text with placeholders, in an exported suite.
    reset_sip: tuple[str | None, ...] = ()
    #: Passes only if nothing is left over from another case.
    clean: Case | None = None
    cases: tuple[Case, ...]
    coverage: Coverage

    @property
    def peers(self) -> list[str]:
        """The nodes that the tester plays."""
        steps = [step for case in self.cases for step in case.steps]
        senders = {step.stimulus.sender for step in steps if isinstance(step.stimulus, Ask)}
        return sorted(senders | {expected.to for step in steps for expected in step.expect})


@cache
def offered(supports: Supports) -> frozenset[Need]:
    features = (field.encode_name for field in fields(supports) if getattr(supports, field.name) is True)
    return frozenset((*supports.methods, *features))


def reason_to_skip(suite: Suite, case: Case, supports: Supports) -> str | None:
    if suite.service not in supports.services:
        return f"the lab's [supports] leaves out {suite.service}"
    if lacking := [_LACKS.get(need, need) for need in case.needs if need not in offered(supports)]:
        return f"the lab's [supports] leaves out {' and '.join(lacking)}"
    return None


def schema() -> dict[str, Any]:
    kinds: list[type] = [*REQUESTS.values(), Answer]
    any_message = {"anyOf": [{"$ref": f"#/$defs/{kind.__name__}"} for kind in kinds]}
    (suite, *_), parts = msgspec.json.schema_components([Suite, *kinds], schema_hook=lambda _: any_message)
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **suite, "$defs": parts}


class _Head(Struct):
    format: int


def load_suite(path: Path, proposal: str | PathLike[str] | None = None) -> Suite:
    """`proposal` is the one that the vectors were made with, if it has requests of its own."""
    load_model(None, proposal).procedures.load("messages")
    try:
        content = msgspec.json.decode(read_text(path))
    except (msgspec.DecodeError, RecursionError) as error:
        raise InputError(f"{path}: this is not a JSON vectors file: {error}") from None
    check_format(path, shaped(content, path, _Head).format, FORMAT)
    try:
        suite = msgspec.convert(content, Suite, dec_hook=decode_request)
    except msgspec.ValidationError as error:
        raise InputError(f"{path}: {printable(str(error))}") from None
    for case in (*suite.cases, *filter(None, [suite.clean])):
        for number, step in enumerate(case.steps):
            if fault := _step_fault(suite, number, step):
                raise InputError(f"{path}: case {printable(case.id)}, step {number}: {printable(fault)}")
    return suite


def _step_fault(suite: Suite, number: int, step: CaseStep) -> str | None:
    for name in (*step.transitions, *(expected.transition for expected in step.expect)):
        if name not in suite.transitions:
            return f"the suite has no transition {name}"
    for expected in step.expect:
        if expected.action not in suite.transitions[expected.transition].do:
            return f"{expected.transition} has no action {expected.action}"
        if isinstance(expected.message, Answer) and expected.answers not in range(number + 1):
            return "an expected answer must name this step or an earlier one in `answers`"
    return None
