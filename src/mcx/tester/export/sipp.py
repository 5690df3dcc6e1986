"""Cases as SIPp scenarios, with a shell script that runs them.

A SIPp call has one socket and one Call-ID, and each request of the implementation has a Call-ID of its own. So a case
has a second scenario for those. Where one address plays both parts, it runs out of call and keeps in step with the
first through global variables. Behind a gateway it runs as a second SIPp.
"""

import shlex
from collections import Counter
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

from markupsafe import Markup

from mcx.catalog.services import SERVICES
from mcx.errors import InputError
from mcx.lab.deployment import CLIENT, Lab
from mcx.lab.symbolic import claimed_id, fault_of
from mcx.messages.base import Answer, Crossing
from mcx.stimuli.steps import FORMER, Ask, Instruct, Respond, Wait
from mcx.tester.export import sipp_checks
from mcx.tester.export.export import PLACEHOLDER, Export, render, request_text
from mcx.tester.export.sipp_checks import Check, answer_entry, request_entry
from mcx.tester.generate.generator import Generator
from mcx.tester.suite.format import Case, CaseStep, Expected, Suite, reason_to_skip
from mcx.wire.warnings import write_warning
from mcx.wire.writing import reason_phrase

_KEYWORDS = {
    "transport": "[transport]",
    "address": "[local_ip]:[local_port]",
    "branch": "[branch]",
    "length": "[len]",
}
#: SIPp takes a response only by its exact status. These are the ones in IANA's registry that a request here may get.
_STATUSES = (
    *(
        100,
        200,
        202,
        300,
        301,
        302,
        305,
        380,
        *range(400, 409),
        410,
        *range(412, 418),
        *range(420, 425),
        439,
        470,
    ),
    *(*range(480, 490), 491, 493, 494, *range(500, 506), 513, 580, 600, 603, 604, 606, 607, 608),
)
#: How often a scenario looks for what is due, 10 ms apart, and how often for an answer that it does not judge.
_POLLS, _BRIEF_POLLS = 200, 30
#: The size of SIPp's buffer for a scenario file.
_MOST_BYTES = 65_536


class _Unfit(Exception):
    """SIPp cannot play this case."""


class _Beat(NamedTuple):
    """A request of the tester, and all that follows before its next."""

    number: int
    ask: Ask
    steps: list[CaseStep]
    #: The implementation's requests, each with the step that brings it and the answer that it gets.
    requests: list[tuple[CaseStep, Expected, Answer]]


class _Sending(NamedTuple):
    """A beat, as the outgoing scenario has it."""

    number: int
    text: Markup
    #: It is sent again until it is answered.
    is_repeated: bool
    #: The entries that it waits for.
    awaited: list[str]
    polls: int
    checks: list[Check]
    #: The steps whose answers give entity tags.
    tags: list[int]


class _Receiving(NamedTuple):
    """A request of the implementation, as the incoming scenario has it."""

    beat: int
    entry: str
    patterns: list[str]
    #: The answer's status line and any Warning header.
    head: Markup


def sipp(suite: Suite, generator: Generator) -> Export:
    lab = generator.setup.lab
    if lab.hop_keys or lab.protected:
        raise InputError(
            "SIPp cannot encrypt; generate its scenarios from a lab with no [[hop]] and no `protect`"
        )
    writer, files, runs = _Writer(suite, lab), dict[str, str](), []
    is_gateway = generator.setup.place.role == "gateway"
    left_out: Counter[str] = Counter()
    unfollowed: Counter[str] = Counter()
    for case in suite.cases:
        try:
            if reason := reason_to_skip(suite, case, lab.supports):
                raise _Unfit(reason)
            beats = _beats(case)
            sender, receiver = _ends(beats, is_gateway)
            written = writer.scenarios(case, beats, in_step=not receiver)
            if any(len(text.encode()) >= _MOST_BYTES for text in written.values()):
                raise _Unfit("its scenario is longer than SIPp reads")
        except _Unfit as unfit:
            left_out[str(unfit)] += 1
            continue
        files |= written
        name, incoming = case.id.partition("/")[2], sum(len(beat.requests) for beat in beats)
        runs.append(shlex.join([name, *_address(lab, sender), *_address(lab, receiver), str(incoming)]))
        unfollowed.update(_unfollowed(case))
    if runs:
        asks = _clearing(suite)
        files |= writer.clean_up(asks) if asks else {}
        neighbour = next((ask.sender for ask in asks if ask.sender != CLIENT), None)
        # What the clean-up makes the node send goes to its neighbour, who must then be there.
        neighbour = neighbour or next((node for node in suite.peers if node != CLIENT), None)
        files[f"{suite.machine}/run.sh"] = render(
            "run.sh.jinja",
            suite=suite,
            runs=runs,
            users=list(map(shlex.quote, writer.users)),
            other=next(service for service in SERVICES if service != suite.service),
            cleaner=shlex.join(_address(lab, neighbour)) if asks else None,
        )
    return Export(files, dict(left_out), dict(unfollowed))


def _clearing(suite: Suite) -> list[Ask]:
    """The requests of the suite's reset that need no entity tag, and no refusal of what the node then asks."""
    return [
        ask
        for ask, following in pairwise([*suite.reset, None])
        if isinstance(ask, Ask)
        and not getattr(ask.message, "if_match", None)
        and not isinstance(following, Respond)
    ]


def _beats(case: Case) -> list[_Beat]:
    asks = (step.stimulus for step in case.steps if isinstance(step.stimulus, Ask))
    if any(ask.message.method in ("SUBSCRIBE", "NOTIFY") for ask in asks):
        raise _Unfit("it needs a subscription's dialog")
    sent = (one.message for step in case.steps for one in step.expect if not isinstance(one.message, Answer))
    if any(getattr(request, "METHOD", "") != "MESSAGE" for request in sent):
        raise _Unfit("the implementation sends another request in it than a MESSAGE")
    beats: list[_Beat] = []
    unanswered: list[tuple[CaseStep, Expected]] = []
    for number, step in enumerate(case.steps):
        match stimulus := step.stimulus:
            case Wait():
                raise _Unfit("it waits for a timer")
            case Instruct():
                raise _Unfit("it needs a client's user")
            case Ask() if unanswered:
                raise _Unfit("it leaves a request of the implementation unanswered for a time")
            case Ask():
                beats.append(_Beat(number, stimulus, [], []))
            case Respond():
                beats[-1].requests.append((*unanswered.pop(stimulus.request), stimulus.answer))
        beats[-1].steps.append(step)
        unanswered += [(step, expected) for expected in step.expect if expected.answers is None]
    beats[-1].requests.extend((*request, Answer(status=200)) for request in unanswered)
    return beats


def _ends(beats: list[_Beat], is_gateway: bool) -> tuple[str, str | None]:
    """The node at whose address the requests are sent, and the one that gets the implementation's, if another."""
    senders = {beat.ask.sender for beat in beats}
    receivers = {expected.to for beat in beats for _, expected, _ in beat.requests}
    if is_gateway and len(senders) == len(receivers) == 1:
        return senders.pop(), receivers.pop()
    # A server takes a client's request from any address, so a neighbour's will do.
    nodes = (senders | receivers) - {CLIENT}
    poses = any(beat.ask.sender == CLIENT and isinstance(beat.ask.message, Crossing) for beat in beats)
    if len(nodes) + poses > 1:
        raise _Unfit("it sends from more than one address")
    return next(iter(nodes), CLIENT), None


def _address(lab: Lab, node: str | None) -> list[str]:
    return [lab.endpoint(node).host, str(lab.endpoint(node).port)] if node and node != CLIENT else ["", ""]


def _last_judged(case: Case) -> CaseStep:
    """After it come only the postamble and the tester's answers."""
    own = (step for step in reversed(case.steps) if step.phase != "postamble")
    return next((step for step in own if step.expect or isinstance(step.stimulus, Ask)), case.steps[-1])


def _unfollowed(case: Case) -> list[str]:
    """The alternatives that would end the case before it has shown what it is for."""
    last = next(at for at, step in enumerate(case.steps) if step is _last_judged(case))
    ending = (
        one for step in case.steps[:last] for one in step.allowed if not sipp_checks.is_followed(step, one)
    )
    return sorted({one.alternative for one in ending})


class _Writer:
    def __init__(self, suite: Suite, lab: Lab) -> None:
        self.suite, self.lab = suite, lab
        #: The users whose tokens the script passes in, by number.
        self.users: dict[str, int] = {}

    def scenarios(self, case: Case, beats: list[_Beat], in_step: bool) -> dict[str, str]:
        receiving = [
            _Receiving(
                beat.number, "", list(sipp_checks.body_patterns(self.suite, expected)), self._head(answer)
            )
            for beat in beats
            for _, expected, answer in beat.requests
        ]
        receiving = [one._replace(entry=request_entry(number)) for number, one in enumerate(receiving)]
        sending = list(self._sending(case, beats, in_step))
        # A second SIPp gives a verdict of its own on a request that it does not know.
        first = next((request for beat in beats for request in beat.requests), None)
        check = None if in_step or not first else list(sipp_checks.of_request(*first[:2], 0, True))[-1]
        return self._files(case.id, case.purpose, sending, receiving, check)

    def clean_up(self, asks: list[Ask]) -> dict[str, str]:
        """Only one answer is judged: that which shows whether anything is left."""
        steps = self.suite.clean.steps if self.suite.clean else ()
        probes = [step for step in steps if isinstance(step.stimulus, Ask)]
        sending, tags = [], dict[str, int]()
        order: list[Ask | CaseStep] = [*asks, *probes, *asks]
        for number, one in enumerate(order):
            ask, checks, given = one if isinstance(one, Ask) else one.stimulus, [], []
            assert isinstance(ask, Ask)
            text = self._request(number, ask, tags)
            if isinstance(one, CaseStep):
                given = _note_tags(tags, ask, [(number, expected) for expected in one.expect])
                checks = list(sipp_checks.of_rest(one, number)) if one.phase == "body" else []
            polls = _POLLS if checks else _BRIEF_POLLS
            sending.append(_Sending(number, text, False, [answer_entry(number)], polls, checks, given))
        return self._files(f"{self.suite.machine}/clean-up", "to bring the node to rest", sending, [], None)

    def _files(
        self,
        name: str,
        purpose: str,
        sending: list[_Sending],
        receiving: list[_Receiving],
        check: Check | None,
    ) -> dict[str, str]:
        return {
            f"{name}.xml": render(
                "outgoing.xml", name=name, purpose=purpose, beats=sending, statuses=_STATUSES
            ),
            f"{name}.incoming.xml": render("incoming.xml", name=name, requests=receiving, check=check),
        }

    def _sending(self, case: Case, beats: list[_Beat], in_step: bool) -> Iterator[_Sending]:
        asks, last = {beat.number: beat.ask for beat in beats}, _last_judged(case)
        tags: dict[str, int] = {}
        requests = 0
        for beat in beats:
            text, checks, awaited = self._request(beat.number, beat.ask, tags), list[Check](), []
            answers = [
                (one.answers, step, one)
                for step in beat.steps
                for one in step.expect
                if one.answers is not None
            ]
            for number, step, expected in answers:
                is_last = step is last or step.phase == "postamble"
                checks += sipp_checks.of_answer(self.suite, asks[number], step, expected, is_last)
                awaited.append(answer_entry(number))
            if not (is_answered := answer_entry(beat.number) in awaited):
                checks += sipp_checks.of_early_answer(beat.steps[0], beat.number)
            for step, expected, _ in beat.requests if in_step else ():
                checks += sipp_checks.of_request(
                    step, expected, requests, step is last or step.phase == "postamble"
                )
                awaited.append(request_entry(requests))
                requests += 1
            checks.append(sipp_checks.of_strays(beat.steps))
            given = _note_tags(tags, beat.ask, [(number, expected) for number, _, expected in answers])
            yield _Sending(beat.number, text, is_answered, awaited, _POLLS, checks, given)

    def _request(self, number: int, ask: Ask, tags: dict[str, int]) -> Markup:
        def keyword(word: str) -> str:
            if word == "call-id":
                return f"{number}///[call_id]"
            if user_id := claimed_id(word):
                return f"[{fault_of(word) or 'token'}{self.users.setdefault(user_id, len(self.users) + 1)}]"
            return _KEYWORDS.get(word) or (f"[$tag{tags[word]}]" if word in tags else word)

        # Text and placeholders take turns.
        pieces = PLACEHOLDER.split(request_text(ask, self.suite, self.lab))
        text = "".join(
            keyword(piece) if at % 2 else piece.replace("[", r"\x5B") for at, piece in enumerate(pieces)
        )
        # SIPp drops empty lines at the end, and a request inside a body needs its own.
        if text.endswith("\r\n\r\n") and text.count("\r\n\r\n") > 1:
            text = text.removesuffix("\r\n") + r"\x0D\x0A"
        return Markup(text.replace("\r\n", "\n").replace("]]>", r"]]\x3E"))

    def _head(self, answer: Answer) -> Markup:
        lines = [f"SIP/2.0 {answer.status} {reason_phrase(answer.status)}"]
        if answer.warning:
            lines.append(f"Warning: {write_warning(self.suite.service, answer.warning, 'tester')}")
        return Markup("\n".join(lines))


def _note_tags(tags: dict[str, int], ask: Ask, answers: list[tuple[int, Expected]]) -> list[int]:
    """Keeps, for each entity tag's word, the step whose answer gives it. Returns the steps that are new there."""
    given = []
    for number, expected in answers:
        answer = expected.message
        if isinstance(answer, Answer) and answer.entity_tag and answer.expires != 0:
            # Only a request that quotes a tag puts an end to it (RFC 3903 6).
            if answer.entity_tag in tags and getattr(ask.message, "if_match", None) == answer.entity_tag:
                tags[FORMER + answer.entity_tag] = tags[answer.entity_tag]
            tags[answer.entity_tag] = number
            given.append(number)
    return given
