"""What a SIPp scenario holds against the messages that it has heard.

A scenario keeps one string, with an entry for each message. An answer's is `;STEP STATUS,WARNING,DEVICES,EXPIRES,TAG,`,
where STEP numbers the step that sent the request. A request's is `;request-N,` if it is one that was due, and else
`;stray,`. Every check is a POSIX extended regular expression on that string.
"""

import re
from collections.abc import Iterator
from typing import Literal, NamedTuple

from mcx.catalog.clauses import SEVERITY
from mcx.catalog.contents import contents
from mcx.catalog.warnings import warnings
from mcx.judge.publication import answer_checks
from mcx.messages.base import Answer
from mcx.stimuli.steps import Ask
from mcx.tester.suite.format import Allowed, CaseStep, Expected, Suite
from mcx.wire.fields import elements_of

#: "allowed" is a pass, except in strict mode.
Verdict = Literal["allowed", "inconclusive", "fail"]

FINAL = "[2-6]..,"
_REFUSAL = "[3-6]..,"
_ANY = "[^,]*,"
#: The names that XML has for characters. Any character may also be written by its number.
_ENTITIES = {"&": "amp", "'": "apos", '"': "quot", "<": "lt", ">": "gt"}


class Check(NamedTuple):
    """It gives its verdict if `when` matches and `unless` does not. Either may be left out."""

    verdict: Verdict
    says: str
    when: str = ""
    unless: str = ""
    #: The implementation may now be in another state, so the case ends.
    ends: bool = True


def answer_entry(step: int, rest: str = FINAL) -> str:
    return f";{step} {rest}"


def request_entry(number: int) -> str:
    return f";request-{number},"


def is_followed(step: CaseStep, allowed: Allowed) -> bool:
    """Whether a scenario goes on after it. An answer that comes early is judged where the reference sends it."""
    own = [(one.answers, one.message) for one in step.expect]
    others = [(one.answers, one.message) for one in allowed.expect]
    early = [sent for sent in others if sent not in own and sent[0] is not None]
    return allowed.goes_on or (bool(early) and [sent for sent in others if sent not in early] == own)


def of_answer(suite: Suite, ask: Ask, step: CaseStep, expected: Expected, is_last: bool) -> Iterator[Check]:
    """`is_last`: nothing follows but the postamble."""
    answer, number = expected.message, expected.answers
    assert isinstance(answer, Answer)
    assert number is not None
    own, says = answer_entry(number, _form(expected)), _says(expected)
    if ask.wrapped and answer.status != 415 and not expected.any_refusal:
        advice = "the server does not take a REGISTER in this form; give its `wrapping` in the lab, and generate again"
        yield Check("inconclusive", advice, when=answer_entry(number, "415,"))
    followed: list[str] = []
    for allowed in sorted(step.allowed, key=lambda one: not one.goes_on):
        other = next((one for one in allowed.expect if one.answers == number), None)
        if other is None:
            yield _taken(allowed, is_last, unless=answer_entry(number))
        elif (entry := answer_entry(number, _form(other))) != own:
            yield _taken(allowed, is_last, when=entry, unless="|".join([own, *followed]))
            followed += [entry] * allowed.goes_on

    def unless(rest: str) -> str:
        return "|".join([answer_entry(number, rest), *followed])

    if expected.success_severity == "error" and not answer.accepted:
        text = f"the text rules out success; {says}"
        yield Check("fail", text, when=answer_entry(number, "2"), unless="|".join(followed))
    verdict = _verdict(expected)
    if expected.any_refusal:
        yield Check(verdict, f"expected a refusal, by {expected.transition}", unless=unless(_REFUSAL))
        return
    yield Check(verdict, says, unless=unless(f"{answer.status},"))
    code = warnings(suite.service).get(answer.warning or 0)
    is_firm = code is not None and SEVERITY[code.basis] == "error"
    warning = unless(f"{FINAL}{answer.warning or ''},")
    yield Check(verdict if is_firm else "inconclusive", says, unless=warning, ends=False)
    if answer.accepted:
        wrong = "lacks" if answer.multiple_devices else "has"
        text = f"the answer {wrong} the multiple-devices indication; {says}"
        yield Check(verdict, text, unless=unless(f"{FINAL}{_ANY}{_devices(answer)}"))
        yield from _of_publication(suite, ask, number)


def _of_publication(suite: Suite, ask: Ask, number: int) -> Iterator[Check]:
    """The judge says what is wrong with an answer that lacks one header."""
    lacking = {
        f"2..,{_ANY}{_ANY},": Answer(status=200, entity_tag="new"),
        f"2..,{_ANY}{_ANY}{_ANY},": Answer(status=200, expires=0),
    }
    for rest, answer in lacking.items():
        for _, found in answer_checks(ask.message, answer, suite.service):
            if found:
                verdict: Verdict = "fail" if found.severity == "error" else "inconclusive"
                yield Check(verdict, found.finding.message, when=answer_entry(number, rest), ends=False)


def of_early_answer(step: CaseStep, number: int) -> Iterator[Check]:
    """That to a request which the reference holds back."""
    for allowed in step.allowed:
        for other in allowed.expect:
            if other.answers == number:
                entry = answer_entry(number, _form(other))
                yield Check("allowed", f"the alternative {allowed.alternative}", when=entry, ends=False)
                yield Check("inconclusive", "expected no answer yet", when=answer_entry(number), unless=entry)
                return
    yield Check("inconclusive", "expected no answer yet", when=answer_entry(number))


def of_request(step: CaseStep, expected: Expected, number: int, is_last: bool) -> Iterator[Check]:
    entry = request_entry(number)
    for allowed in step.allowed:
        if all((one.to, one.message) != (expected.to, expected.message) for one in allowed.expect):
            yield _taken(allowed, is_last, unless=entry)._replace(ends=True)
    yield Check(_verdict(expected), _says(expected), unless=entry)


def of_strays(steps: list[CaseStep]) -> Check:
    """The text seldom forbids a message, and an alternative may send one that the reference does not."""
    names = (
        allowed.alternative
        for step in steps
        for allowed in step.allowed
        if _requests(allowed.expect) - _requests(step.expect)
    )
    perhaps = "".join(f"; it may be that of the alternative {name}" for name in dict.fromkeys(names))
    return Check("inconclusive", f"expected no further request{perhaps}", when=";stray,")


def of_rest(step: CaseStep, number: int) -> Iterator[Check]:
    """The answer to a new client shows whether the user still has a binding or a mapping."""
    for expected in step.expect:
        if isinstance(answer := expected.message, Answer):
            rest = f"2..,{_ANY}{_devices(answer)}" if answer.accepted else _REFUSAL
            yield Check("fail", "the node is not at rest", unless=answer_entry(number, rest), ends=False)


def _requests(expect: tuple[Expected, ...]) -> set[object]:
    return {(one.to, one.message) for one in expect if one.answers is None}


def _taken(allowed: Allowed, is_last: bool, when: str = "", unless: str = "") -> Check:
    says = f"the alternative {allowed.alternative}"
    if allowed.goes_on or is_last:
        return Check("allowed", says, when, unless, ends=not allowed.goes_on)
    return Check("inconclusive", f"{says} is allowed, and this scenario cannot go on after it", when, unless)


def _form(expected: Expected) -> str:
    answer = expected.message
    assert isinstance(answer, Answer)
    if expected.any_refusal:
        return _REFUSAL
    return f"{answer.status},{answer.warning or ''},{_devices(answer)}"


def _devices(answer: Answer) -> str:
    return "[^,]+," if answer.multiple_devices else ","


def _verdict(expected: Expected) -> Verdict:
    return "fail" if expected.severity == "error" else "inconclusive"


def _says(expected: Expected) -> str:
    return f"expected {expected.message.label}, by {expected.transition}"


def body_patterns(suite: Suite, expected: Expected) -> Iterator[str]:
    """Each element that a request must have, with its value under any prefix and wrapper."""
    markers = {marker.element for marker in contents()[expected.message.event].marker}
    for element, value in elements_of(expected.message, suite.service, suite.edition).items():
        name = "-type" if element in markers else element.replace("X", suite.service)
        text = ("(true|1)" if value else "(false|0)") if isinstance(value, bool) else _in_xml(str(value))
        yield f"{name}[^>]*>[[:space:]]*(<[^/][^>]*>)?[[:space:]]*{text}[[:space:]]*<"


def _in_xml(text: str) -> str:
    """Matches the text however XML escapes it. Brackets spare the backslashes that SIPp would read itself."""

    def escaped(found: re.Match[str]) -> str:
        character = found[0]
        if character not in _ENTITIES:
            return f"[{character}]"
        digits = "".join(f"[{digit}{digit.upper()}]" for digit in f"{ord(character):x}")
        return f"({character}|[&]({_ENTITIES[character]}|#0*{ord(character)}|#x0*{digits});)"

    return re.sub(r"""[.*+?(){}|$[&'"<>]""", escaped, text)
