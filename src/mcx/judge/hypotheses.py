"""The judge for one who only watches: what a server's record of one user may be, and how each thing seen narrows that.

These functions are pure, and work on aliases in place of IDs, so one result serves every user with the same call flow.

A capture never shows everything: other devices, and all that happened before it began, are unknown. So whatever an
unseen past could explain is assumed, and a fault is found only where it contradicts something that was seen.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import NamedTuple

from msgspec.structs import replace

from mcx.catalog.services import Edition, ServiceName
from mcx.catalog.warnings import warning_named
from mcx.judge import unseen
from mcx.judge.behaviours import Behaviour, Circumstances, Judge
from mcx.judge.differences import Difference, Expectation, compare, gravity, missing, softened
from mcx.judge.states import Reading, narrow
from mcx.judge.unseen import NEIGHBOUR, SOMEONE, Surroundings
from mcx.messages.base import Answer, Notification, Request, Value
from mcx.messages.finding import Finding
from mcx.messages.trace import Fired
from mcx.model.environment import Environment
from mcx.model.events import Answered, Event, Received, Reply, Send, Timer
from mcx.model.inquiry import Choices, Question, outcomes
from mcx.model.records import Place, ServerRecord
from mcx.model.stepping import Model

_cached = lru_cache(20_000)
#: What a reading costs: nothing if the wire shows just what the reference does, a little if it takes the 200 to a
#: REGISTER for a mere receipt, and much if it needs an alternative or something unseen.
EXACT, RECEIPT, ASSUMED = 0, 1, 1 << 20
_OPEN: Choices = dict.fromkeys(("token-is-good", "may-migrate", "admits"), (True, False))
#: The transaction of a request that has had its answer.
_ANSWERED = ""

Known = tuple[tuple[Question, bool | int | None], ...]


class Owed(Value, frozen=True):
    """A message that the server must still send. `cause` numbers the request that called for it."""

    expectation: Expectation
    cause: int
    #: Why it may rightly never come.
    excuse: str = ""


class Hypothesis(Value, frozen=True):
    record: ServerRecord
    owed: tuple[Owed, ...] = ()


Hypotheses = tuple[Hypothesis, ...]
BLANK = Hypothesis(ServerRecord(unseen.USER))


class Setting(Value, frozen=True):
    """What is known beside the messages."""

    judge: Judge
    service: ServiceName
    editions: tuple[Edition, ...]
    is_visitor: bool = False

    @property
    def model(self) -> Model:
        return self.judge.model


class Arrival(Value, frozen=True, kw_only=True):
    """A request that reached the server, or that may have."""

    message: Request
    number: int = 1
    #: None where the answer was not seen, was not the server's, or is still to come.
    answer: Answer | None
    #: What it costs to suppose that the server never took the request. None if it did for certain.
    doubt: int | None = None
    #: The entity tag that it quotes is one that the capture never showed.
    tag_is_new: bool = False
    #: The answers that a lab gives.
    known: Known = ()
    given: Circumstances = frozenset()
    #: Why it is not known whether "another-client" holds.
    excuse: str = ""


class Link(NamedTuple):
    """How a hypothesis comes from an earlier one, which `before` numbers."""

    before: int
    cost: int = EXACT
    fired: tuple[Fired, ...] = ()
    #: The machines of which this shows something, each with the state that it is left in.
    states: tuple[tuple[str, str], ...] = ()
    #: It needs an event that was not seen.
    is_unexplained: bool = False


@dataclass(frozen=True, slots=True, eq=False)
class Judged:
    hypotheses: Hypotheses
    #: Each with the number of the hypothesis that it leads to.
    links: tuple[tuple[Link, int], ...]
    differences: tuple[Difference, ...] = ()
    #: For a message that the server sent: the number of the request that called for it, or 0.
    cause: int = 0
    #: Only an event that was not seen, or not yet, can have led to this.
    is_unexplained: bool = False


_Reading = Reading[Hypothesis, Link]


def _judged(readings: Iterable[_Reading], after_upset: Iterable[_Reading] = (), cause: int = 0) -> Judged:
    """The readings that come nearest go on. After an upset none shows what the server did, and all go on."""
    readings = list(readings)
    nearest = narrow(readings)
    going_on = list(nearest.readings)
    if any(found.upsets for found in nearest.differences):
        going_on = [one._replace(note=Link(one.note.before, ASSUMED)) for one in (*going_on, *readings)]
        going_on = [*after_upset, *going_on]
    going_on.sort(key=lambda one: (one.note.before, one.note.cost))
    numbers = {state: at for at, state in enumerate(dict.fromkeys(one.state for one in going_on))}
    links = tuple(dict.fromkeys((one.note, numbers[one.state]) for one in going_on))
    is_unexplained = all(one.note.is_unexplained for one in going_on)
    return Judged(tuple(numbers), links, nearest.differences, cause, is_unexplained)


def _kept(hypothesis: Hypothesis, before: int, cost: int = EXACT) -> _Reading:
    return Reading(hypothesis, (), Link(before, cost))


def _behaviours(
    setting: Setting, record: ServerRecord, event: Event, choices: Choices, given: Circumstances = frozenset()
) -> Iterator[tuple[Behaviour, ...]]:
    """Those that are allowed, for each edition and each answer to the open questions."""
    for edition in setting.editions:
        place = Place("server", unseen.HERE, setting.service, edition)
        allowed = partial(setting.judge.behaviours, place, record, event, given=given)
        yield from (found for _, found in outcomes(allowed, Surroundings(setting.is_visitor), choices))


def _after(
    hypothesis: Hypothesis, link: Link, behaviour: Behaviour, setting: Setting, owed: Iterable[Owed]
) -> _Reading:
    step, alternative = behaviour.step, behaviour.alternative
    assert isinstance(step.record, ServerRecord)
    was, now = setting.model.states(hypothesis.record), setting.model.states(step.record)
    cost = EXACT if alternative is None else RECEIPT if alternative.given == "third-party" else ASSUMED
    shown = dict(link.states)
    states = tuple(pair for pair in now.items() if pair[1] != was.get(pair[0]) or pair[0] in shown)
    following = Hypothesis(unseen.without_others(step.record, setting.model), (*hypothesis.owed, *owed))
    return Reading(
        following,
        (),
        link._replace(cost=link.cost + cost, fired=step.fired("", setting.service), states=states),
    )


def _due(behaviour: Behaviour, cause: int, settled: str = _ANSWERED, excuse: str = "") -> Iterator[Owed]:
    """The answer to the transaction `settled` is not owed, nor a message to a client that the capture does not show."""
    for expectation in behaviour.expectations:
        output = expectation.output
        if (
            output.uri != SOMEONE
            if isinstance(output, Send)
            else output.transaction not in (settled, _ANSWERED)
        ):
            yield Owed(expectation, cause, excuse)


@_cached
def arrived(hypotheses: Hypotheses, setting: Setting, arrival: Arrival) -> Judged:
    readings, answer = list(_readings(hypotheses, setting, arrival)), arrival.answer
    if answer and _is_at_limit(answer, setting.service):
        readings += _by_unseen_devices(hypotheses, setting, arrival)
    if arrival.doubt is not None:
        readings += [_kept(hypothesis, at, arrival.doubt) for at, hypothesis in enumerate(hypotheses)]
        if answer:
            unanswered = _readings(hypotheses, setting, replace(arrival, answer=None))
            readings += [one._replace(note=one.note._replace(cost=ASSUMED)) for one in unanswered]
    return _judged(readings, _as_it_seems(hypotheses, setting, arrival))


def _readings(hypotheses: Hypotheses, setting: Setting, arrival: Arrival) -> Iterator[_Reading]:
    message, answer, transaction = arrival.message, arrival.answer, f"t{arrival.number}"
    settled = _ANSWERED if message.IS_HELD else transaction
    choices, evidence = _choices(arrival.known), unseen.Evidence(setting.model, answer, setting.is_visitor)
    for at, hypothesis in enumerate(hypotheses):
        pasts = unseen.pasts(hypothesis.record, message, evidence, arrival.tag_is_new)
        for record, request in pasts:
            event, cost = Received(request, NEIGHBOUR, transaction), ASSUMED * (record != hypothesis.record)
            for allowed in _behaviours(setting, record, event, choices, arrival.given):
                for behaviour in allowed:
                    owed = list(_due(behaviour, arrival.number, settled))
                    if (
                        arrival.excuse
                        and behaviour.alternative
                        and behaviour.alternative.given == "another-client"
                    ):
                        owed += _due(allowed[0], arrival.number, settled, arrival.excuse)
                    taker = tuple((firing.machine, "") for firing in behaviour.step.firings[:1])
                    reading = _after(
                        hypothesis, Link(at, cost, (), taker, bool(cost)), behaviour, setting, owed
                    )
                    due = next((one for one in behaviour.expectations if _answers(one, transaction)), None)
                    yield (
                        reading._replace(differences=tuple(compare(due, answer)))
                        if due and answer
                        else reading
                    )


def _choices(known: Iterable[tuple[Question, bool | int | None]]) -> Choices:
    return {**_OPEN, **{question: (said,) for question, said in known}}


def _answers(expectation: Expectation, transaction: str) -> bool:
    return isinstance(expectation.output, Reply) and expectation.output.transaction == transaction


def _is_at_limit(answer: Answer, service: ServiceName) -> bool:
    return answer.status == 486 or answer.warning == warning_named(service, "limit-reached").code


def _by_unseen_devices(hypotheses: Hypotheses, setting: Setting, arrival: Arrival) -> Iterator[_Reading]:
    """Devices that the capture does not show may have used up the limit. That is worth a note if a lab gives one."""
    known = dict(arrival.known)
    text = "refused at the limit, though the capture shows fewer clients than the lab allows; it may not show them all"
    remarks = (Difference(Finding("note", "unseen-devices", "", text), "unseen-devices"),) * (
        "limit" in known
    )
    for reading in _readings(
        hypotheses, setting, replace(arrival, known=tuple((known | {"limit": 0}).items()))
    ):
        yield reading._replace(differences=reading.differences or remarks)


def _as_it_seems(hypotheses: Hypotheses, setting: Setting, arrival: Arrival) -> Iterator[_Reading]:
    """Where a server is left that has wrongly served or refused: as if the lab were wrong, or with any bindings."""
    for reading in _readings(hypotheses, setting, replace(arrival, known=())):
        if not reading.differences:
            yield reading._replace(note=reading.note._replace(fired=()))
    for at, hypothesis in enumerate(hypotheses):
        yield _kept(
            replace(hypothesis, record=unseen.without(hypothesis.record, None, setting.model)), at, ASSUMED
        )


@_cached
def left_bound(hypotheses: Hypotheses, setting: Setting, arrival: Arrival) -> Difference | None:
    """The fault in taking a request, if a later answer shows that its client had a binding afterwards."""
    known = dict(arrival.known)
    if arrival.answer and _is_at_limit(arrival.answer, setting.service):
        known["limit"] = 0
    judge, client = setting.judge, getattr(arrival.message, "client_id", None)
    place = Place("server", unseen.HERE, setting.service, setting.editions[0])
    event = Received(arrival.message, NEIGHBOUR, _ANSWERED)

    def faults(record: ServerRecord, env: Environment) -> list[Difference]:
        if unseen.is_bound(judge.model.step(place, record, event, env).record, client):
            return []
        return [
            found for left, found in judge.faults(place, record, event, env) if unseen.is_bound(left, client)
        ][:1]

    found = (
        fault
        for hypothesis in hypotheses
        for _, some in outcomes(
            partial(faults, hypothesis.record), Surroundings(setting.is_visitor), _choices(known.items())
        )
        for fault in some
    )
    return min(found, key=lambda one: gravity([one]), default=None)


@_cached
def answered_late(
    hypotheses: Hypotheses, setting: Setting, number: int, answer: Answer, is_own: bool, shows_verdict: bool
) -> Judged:
    """The answer to a migration REGISTER, which waits for the primary. `is_own`: a server made it, not SIP."""
    transaction, readings = f"t{number}", list[_Reading]()
    for at, hypothesis in enumerate(hypotheses):
        record, pending = hypothesis.record, hypothesis.record.pending
        due = [owed for owed in hypothesis.owed if _answers(owed.expectation, transaction)]
        is_waiting = pending is not None and pending.transaction == transaction
        if pending and is_waiting:
            record = replace(record, pending=replace(pending, transaction=_ANSWERED))
        answered = Hypothesis(record, tuple(owed for owed in hypothesis.owed if owed not in due))
        if due:
            found, cost = compare(due[0].expectation, answer), EXACT
            if not is_own:
                found = [
                    softened(one, "note", "a timeout or a proxy may have given that answer") for one in found
                ]
            # A 2xx that comes before any verdict may be a mere receipt, whatever the server made of the request.
            if found and answer.accepted and due[0].cause == number:
                found, cost = [], ASSUMED
            readings.append(Reading(answered, tuple(found), Link(at, cost)))
        elif is_waiting:
            readings += _without_verdict(answered, at, setting, answer, shows_verdict)
        else:
            readings.append(_kept(hypothesis, at))
    return _judged(readings)


def _without_verdict(
    hypothesis: Hypothesis, at: int, setting: Setting, answer: Answer, shows_verdict: bool
) -> Iterator[_Reading]:
    """The answer is a receipt or a timeout, or it follows a verdict on a link that the capture does not show."""
    record, events = hypothesis.record, list[Event]()
    for holding in setting.model.procedures.declared("judging", unseen.Holding):
        if not answer.accepted:
            events.append(holding.timer)
        if not shows_verdict:
            events.append(Received(holding.verdict(record, answer.accepted), NEIGHBOUR, _ANSWERED))
    if answer.accepted:
        yield _kept(hypothesis, at)
    for event in events:
        for reference, *_ in _behaviours(setting, record, event, {}):
            reading = _after(hypothesis, Link(at), reference, setting, ())
            statuses = [
                one.message.status for one in reference.expectations if isinstance(one.message, Answer)
            ]
            is_timeout = isinstance(event, Timer) and answer.status in statuses
            cost = RECEIPT if answer.accepted else ASSUMED
            yield reading if is_timeout else reading._replace(note=reading.note._replace(cost=cost, fired=()))


def _owed_like(hypothesis: Hypothesis, message: Request, client: str | None, exactly: bool) -> list[Owed]:
    """`client` is the public identity that the message is for, SOMEONE if that is unknown, and None for a server."""
    is_notify, found = isinstance(message, Notification), []
    for owed in hypothesis.owed:
        send = owed.expectation.output
        if isinstance(send, Send) and type(send.message) is type(message):
            to = send.ref or "" if is_notify else send.uri
            is_same = (
                not exactly or is_notify or replace(send.message, extras=()) == replace(message, extras=())
            )
            if is_same and unseen.is_client(to) == (client is not None) and client in (None, SOMEONE, to):
                found.append(owed)
    # A NOTIFY holds the whole state, so one may stand for several changes (RFC 6665 4.2.2).
    return found if is_notify else found[:1]


@_cached
def owes(hypotheses: Hypotheses, message: Request, client: str | None, exactly: bool) -> tuple[bool, bool]:
    """Whether some hypothesis, and whether every one, has the server send such a message."""
    found = [bool(_owed_like(hypothesis, message, client, exactly)) for hypothesis in hypotheses]
    return any(found), all(found)


@_cached
def sent(
    hypotheses: Hypotheses, setting: Setting, message: Request, client: str | None, exactly: bool
) -> Judged:
    """A request from the server. If none was owed, its cause went unseen."""
    readings, cause = list[_Reading](), 0
    for at, hypothesis in enumerate(hypotheses):
        if paid := _owed_like(hypothesis, message, client, exactly):
            rest = list(hypothesis.owed)
            for owed in paid:
                rest.remove(owed)
            found = () if exactly else tuple(compare(paid[0].expectation, message))
            record = unseen.after_sending(message, hypothesis.record, client)
            readings.append(Reading(Hypothesis(record, tuple(rest)), found, Link(at)))
            cause = max(cause, paid[0].cause)
    if not readings:
        return _judged(
            reading
            for at, hypothesis in enumerate(hypotheses)
            for reading in _explained(hypothesis, at, setting, message, client)
        )
    return _judged(readings, cause=cause)


def _explained(
    hypothesis: Hypothesis, at: int, setting: Setting, message: Request, client: str | None
) -> Iterator[_Reading]:
    record, cause, choices = unseen.cause_of(message, hypothesis.record, client, setting.model)
    if cause is None:
        was = setting.model.states(hypothesis.record).items()
        states = tuple(pair for pair in setting.model.states(record).items() if pair not in was)
        yield Reading(
            replace(hypothesis, record=record), (), Link(at, ASSUMED, (), states, is_unexplained=True)
        )
        return
    for allowed in _behaviours(setting, record, Received(cause, NEIGHBOUR, _ANSWERED), choices):
        for behaviour in allowed:
            reading = _after(hypothesis, Link(at, ASSUMED, is_unexplained=True), behaviour, setting, ())
            yield reading._replace(note=reading.note._replace(fired=()))


@_cached
def heard(
    hypotheses: Hypotheses, setting: Setting, message: Request, client: str | None, answer: Answer
) -> Judged:
    """The answer to a request that the server sent."""
    machine, senders = (
        "partner-server" if setting.is_visitor else "primary-server",
        setting.judge.senders(message.event),
    )
    if senders and {"partner-server", "primary-server"}.isdisjoint(senders):
        machine = senders[0]
    ref = client if isinstance(message, Notification) else None
    readings = []
    for at, hypothesis in enumerate(hypotheses):
        pending = hypothesis.record.pending if message.ASKS_VERDICT else None
        send = Send(machine, NEIGHBOUR, message, "", "", pending.transaction if pending else ref)
        readings += [
            _after(hypothesis, Link(at), behaviour, setting, _due(behaviour, 0))
            for allowed in _behaviours(
                setting, hypothesis.record, Answered(send, answer), {}, unseen.FROM_CORE
            )
            for behaviour in allowed
        ]
    return _judged(readings)


@_cached
def may_have_left(hypotheses: Hypotheses, setting: Setting, public_id: str) -> Judged:
    """Each hypothesis, and beside it one in which the bindings and subscriptions of a public identity have ended."""
    gone = (replace(one, record=unseen.without(one.record, public_id, setting.model)) for one in hypotheses)
    return _judged([*_unchanged(hypotheses), *(_kept(one, at, ASSUMED) for at, one in enumerate(gone))])


@_cached
def doubted(hypotheses: Hypotheses, wholly: bool = False) -> Judged:
    """What was seen so far may no longer hold. `wholly`: it is all forgotten."""
    blank = [_kept(BLANK, at, ASSUMED) for at in range(len(hypotheses))]
    return _judged(blank if wholly else [*_unchanged(hypotheses), *blank])


@_cached
def without_clients(hypotheses: Hypotheses, setting: Setting) -> Judged:
    """All that was known of the user's clients is forgotten, with what they are owed."""

    def forgotten(one: Hypothesis) -> Hypothesis:
        record = replace(unseen.without(one.record, None, setting.model), migrants=())
        return Hypothesis(record, tuple(owed for owed in one.owed if not _is_for_client(owed)))

    return _judged(_kept(forgotten(one), at) for at, one in enumerate(hypotheses))


def _is_for_client(owed: Owed) -> bool:
    send = owed.expectation.output
    return isinstance(send, Send) and (unseen.is_client(send.uri) or isinstance(send.message, Notification))


def _unchanged(hypotheses: Hypotheses) -> list[_Reading]:
    return [_kept(hypothesis, at) for at, hypothesis in enumerate(hypotheses)]


def never_sent(owed: Owed) -> Difference:
    found = missing(owed.expectation)
    return softened(found, "note", owed.excuse) if owed.excuse else found


@_cached
def closed(hypotheses: Hypotheses, setting: Setting) -> tuple[Judged, tuple[Owed, ...]]:
    """The hypotheses once nothing more will come, and what the most lenient of them still wants."""
    lenient = min(hypotheses, key=lambda hypothesis: gravity(map(never_sent, hypothesis.owed)))
    at_rest = (
        _kept(Hypothesis(unseen.at_rest(one.record, setting.model)), at) for at, one in enumerate(hypotheses)
    )
    return _judged(at_rest), lenient.owed
