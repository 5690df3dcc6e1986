"""What one play of a case has found: the guarantees that were broken, and the differences from the tables."""

import re
from collections import Counter
from collections.abc import Container, Iterator
from typing import NamedTuple

from msgspec.structs import replace

from mcx.identity import Identity
from mcx.judge.differences import Difference, softened
from mcx.lab.symbolic import fault_of
from mcx.messages.base import Unusable
from mcx.messages.trace import Entry, Trace
from mcx.outcomes.guarantee import Breach
from mcx.outcomes.seen import Failed, Probed, Replied, Sent
from mcx.outcomes.wording import broken_by, finding_of
from mcx.render.findings import masked_entry
from mcx.stimuli.scripts import Look
from mcx.stimuli.setup import Setup
from mcx.stimuli.steps import Ask, Instruct, Respond, Wait, describe
from mcx.tester.generate.guarantees import in_words
from mcx.tester.run.execution import Execution, Taken
from mcx.tester.run.tracking import Judged, is_left_over

#: A request's event, whether the reference refuses it, and what is wrong with its token.
Trigger = tuple[str, bool, str]

_PASSED_ON = "the fault may be one that the tester made on purpose, passed on"
_LEFT_OVER = "the tester could not clear what earlier cases left, so this one took another way"
_TRIGGERED = "an earlier step brings about a fault that another case has shown"
#: The breaches that no left-over state and no late message could bring about.
_CERTAIN = ("credentials/served", "granted-first/", "headers-echoed/", "one-final-response/second")


class Found(NamedTuple):
    difference: Difference
    step: int
    #: Seen once, it is a fault, whatever came before and however late.
    is_certain: bool = False
    breach: Breach | None = None
    #: For a breach: the causes of the differences from the tables that are only other words for it.
    covers: tuple[str, ...] = ()
    #: For a breach that only a probe has shown: what has brought it about unseen.
    trigger: Trigger | None = None
    #: For a fault of form: the message that has it.
    entry: Entry | None = None


class Played(NamedTuple):
    """One step of a case in words, as evidence."""

    stimulus: str
    #: It is part of what the case is about.
    is_body: bool
    #: What the node sent, and what a probe made of it.
    reaction: tuple[str, ...]
    differences: tuple[Difference, ...]


class Findings(NamedTuple):
    execution: Execution
    found: list[Found]
    #: How many steps the path judge could follow.
    followed: int
    #: Why the case has not shown what it is about.
    shortfall: str

    def occasion(self, found: Found) -> str:
        step = self.execution.steps[found.step].planned.step
        return (
            describe(step) if isinstance(step, Ask | Respond | Wait | Instruct) and not found.breach else ""
        )

    def played(self, steps: int) -> Iterator[Played]:
        node = self.execution.tracker.oracle.setup.node
        for number, step in enumerate(self.execution.steps[:steps]):
            entries = step.log.entries
            has_several = len({end for one in entries for end in (one.sender, one.receiver) if end}) > 2
            reaction = tuple(filter(None, (_reaction(one, node, has_several) for one in entries)))
            own = tuple(one.difference for one in self.found if one.step == number)
            if (stimulus := in_words(step.planned.step)) or reaction or own:
                yield Played(stimulus or "the tester waits", step.planned.is_body, reaction, own)

    def trace(self, found: list[Found], steps: int) -> Trace:
        """The first steps, with each one's findings on the message at fault, or else on its last. Tokens are masked."""
        entries = []
        for number, step in enumerate(self.execution.steps[:steps]):
            here = [one for one in found if one.step == number]
            for entry in step.log.entries:
                own = (one for one in here if entry is (one.entry or step.log.entries[-1]))
                entries.append(replace(entry, findings=tuple(one.difference.finding for one in own)))
        return Trace(title="", entries=list(map(masked_entry, entries)))


def _reaction(entry: Entry, node: str, has_several: bool) -> str:
    """Of the tester's own messages only a refusal is told, since it accepts whatever a case does not say.

    A message's receiver is named if the step `has_several` neighbours in it.
    """
    if entry.sender != node:
        is_refusal = entry.is_answer and not entry.label.startswith(("1", "2"))
        return f"{entry.sender} answers {entry.label}" * is_refusal
    return f"{entry.label} to {entry.receiver}" if entry.receiver and has_several else entry.label


def findings_of(
    execution: Execution, is_script: bool, triggers: Container[Trigger], is_dirty: bool
) -> Findings:
    """In a script the path judge only tells the tester what to wait for."""
    setup, steps = execution.tracker.oracle.setup, execution.steps
    found = [one for number in range(len(steps)) for one in _breaches(setup, steps, number)]
    found += _faults_of_form(steps[: execution.own])
    covered = {(one.step, cause) for one in found for cause in one.covers}
    has_refused = any(isinstance(seen, Failed) for seen in execution.traffic.seen)
    upset, followed, shortfall = "", execution.own, execution.shortfall
    for number, step in enumerate(steps[: execution.own]):
        if is_script and step.judged and not (shortfall or has_refused):
            shortfall = _refusal_in(step.judged)
        if is_script or not step.judged or number >= followed:
            continue
        # A word of other devices, which the leftover clients explain, does not turn the case.
        differences = tuple(
            one for one in step.judged.differences if one.upsets or not (is_dirty and is_left_over(one))
        )
        doubt = upset or step.upset or _LEFT_OVER * (is_dirty and any(map(_may_be_left_over, differences)))
        if differences and doubt:
            followed = number
            shortfall = doubt * (not any(earlier.planned.is_body for earlier in steps[:number]))
        elif not any(map(_says_what_was_done, step.log.breaches)):
            found += (Found(one, number) for one in differences if not _is_covered(one, covered))
        upset = upset or _TRIGGERED * (_trigger(step) in triggers or bool(step.log.breaches))
    return Findings(execution, sorted(found, key=lambda one: one.step), followed, shortfall)


def _refusal_in(judged: Judged) -> str:
    """A script shows nothing if the node refuses a request that is to set the scene."""
    stimulus, wanted = judged.observation.exchange.stimulus, judged.reference.move.sent
    refusals = [one.message.label for one in judged.observation.seen if one.message.event == "refused"]
    if refusals and not any(one.message.verdict is False for one in wanted):
        return f"when {describe(stimulus)}, the answer is {refusals[0]}"
    return ""


def _breaches(setup: Setup, steps: list[Taken], number: int) -> Iterator[Found]:
    step = steps[number]
    for breach in dict.fromkeys(step.log.breaches):
        own = step.judged.differences if step.judged and _says_what_was_done(breach) else ()
        if breach.id == "one-final-response/none":
            earlier = (one for taken in steps if taken.judged for one in taken.judged.differences)
            own = tuple(one for one in earlier if one.cause.startswith("unanswered/"))
        asks = [one for one in steps[:number] if one.judged and isinstance(one.planned.step, Ask)]
        trigger = None
        if isinstance(step.planned.step, Look) and asks and asks[-1].judged:
            trigger = _trigger(asks[-1])
            own = tuple(one for one in asks[-1].judged.differences if one.cause.startswith("accepted/"))
        yield Found(
            as_difference(setup, breach),
            number,
            breach.id.startswith(_CERTAIN),
            breach,
            tuple(one.cause for one in own if one.severity == "error" or one.cause.startswith("unanswered/")),
            trigger,
        )


def _says_what_was_done(breach: Breach) -> bool:
    """If so, the step's differences from the tables are only other words for it."""
    return breach.guarantee not in ("headers-echoed", "sequence-numbers-rise")


def as_difference(setup: Setup, breach: Breach) -> Difference:
    service = setup.place.service
    requirements = (f"guarantee/{breach.guarantee}", *(one.id for one in broken_by(breach, service)))
    cause = "/".join(filter(None, [breach.id, slug(breach.way)]))
    return Difference(
        finding_of(breach, f"The {setup.place.role}", service), cause, requirements, breach.guarantee
    )


def slug(text: str) -> str:
    return re.sub(r"[^a-z0-9]+", "-", re.sub(r"\(.*?\)|\b(an?|the) ", "", text.lower())).strip("-")


def _is_covered(difference: Difference, covered: set[tuple[int, str]]) -> bool:
    return any(cause == difference.cause and cause.startswith("unanswered/") for _, cause in covered)


def _faults_of_form(steps: list[Taken]) -> Iterator[Found]:
    is_spoilt = False
    for number, step in enumerate(steps):
        if isinstance(ask := step.planned.step, Ask):
            is_spoilt |= bool(ask.taken_as) or isinstance(ask.message, Unusable)
        for heard in step.log.heard if step.judged else ():
            for found in heard.differences:
                is_answer = heard.entry.is_answer
                yield Found(
                    softened(found, "note", _PASSED_ON) if is_spoilt and not is_answer else found,
                    number,
                    is_answer,
                    entry=heard.entry,
                )


def _trigger(step: Taken) -> Trigger | None:
    if not (step.judged and isinstance(ask := step.planned.step, Ask)):
        return None
    is_refused = any(one.message.verdict is False for one in step.judged.reference.move.sent)
    return ask.message.event, is_refused, fault_of(getattr(ask.message, "token", ""))


def _may_be_left_over(found: Difference) -> bool:
    """No earlier case has left the entity tag that this one makes up."""
    is_served = found.cause.startswith("accepted/") and found.cause != "accepted/entity-tag-is-unknown"
    return found.upsets and (is_served or is_left_over(found))


def outcomes_of(execution: Execution, person: Identity) -> Counter[str]:
    """All that one user has been answered, sent and allowed, in words. Timing is no part of it."""
    traffic, found = execution.traffic, Counter[str]()
    asked = Counter[str]()
    for seen, users in list(zip(traffic.seen, traffic.users, strict=True))[: execution.own_events]:
        if person not in map(traffic.watches.person, users):
            continue
        if isinstance(seen, Sent):
            clients = [one.client_id for one in getattr(seen.request, "clients", ())]
            about = (
                " and ".join(seen.request.ends())
                if hasattr(seen.request, "ends")
                else ", ".join(sorted(clients))
            )
            about = " with ".join(filter(None, (about, getattr(seen.request, "summary", ""))))
            to = f"a client of {seen.addressee}" if seen.addressee else seen.to
            found[f"{seen.request.label} about {about or 'nobody'} goes to {to}"] += 1
        elif isinstance(seen, Replied | Probed):
            what = seen.to.request.label if isinstance(seen, Replied) else "probe"
            asked[what] += 1
            came = (
                seen.answer.label
                if isinstance(seen, Replied)
                else "served"
                if seen.is_served
                else "not served"
            )
            found[f"their {what}, number {asked[what]}, gets '{came}'"] += 1
    return found
