"""Plays one case. The guarantees see all of it, and the path judge follows it from wherever the node really is."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from msgspec.structs import replace

from mcx.messages.base import Answer
from mcx.messages.trace import Entry
from mcx.model.records import Method
from mcx.outcomes.guarantee import Breach
from mcx.outcomes.seen import Probed
from mcx.sip.values import TRANSACTION_SECONDS
from mcx.stimuli.scripts import Again, Await, Look, Lose, Pause, Probe, Release, Trying, Withhold
from mcx.stimuli.setup import Device
from mcx.stimuli.steps import AnyStimulus, Ask, Exchange, Instruct, Respond, Wait, acceptance, describe
from mcx.stimuli.system import Sent
from mcx.tester.generate.oracle import Observation, Option
from mcx.tester.run.neighbours import Asked, Heard
from mcx.tester.run.pace import Awaited
from mcx.tester.run.plans import Planned
from mcx.tester.run.tracking import Judged, Tracker, is_foreseen
from mcx.tester.run.traffic import Log, Traffic
from mcx.tester.run.transactions import ServerTransaction, acts_twice

#: How late a timer of the implementation may be: at first sight, and in a replay.
_SLACK = {False: 0.3, True: 3.0}
#: The same, for a first retransmission. It is due after 0.5 s, but RFC 3261 17.1.1.1 lets T1 be longer.
_LONGEST_T1 = {False: 1.0, True: 4.0}


class Taken(NamedTuple):
    """One step, as it went."""

    planned: Planned
    log: Log
    #: None for a step that the path judge does not follow.
    judged: Judged | None = None
    #: Why the node's state was unknown before it.
    upset: str = ""


class Execution:
    def __init__(self, traffic: Traffic, tracker: Tracker, probes: Mapping[Method, Probe]) -> None:
        self.traffic, self.tracker, self._probes = traffic, tracker, probes
        self._setup = tracker.oracle.setup
        self.steps: list[Taken] = []
        #: How many of the steps, and of the events, belong to the case. The rest clean up.
        self.own = self.own_events = 0
        #: Why the case has not shown what it is about.
        self.shortfall = ""
        #: The tester's requests that the path judge takes to be open, and what it has not been shown yet.
        self._asked: list[Asked] = []
        self._unjudged: list[Heard] = []
        self._is_losing = False

    def play(self, plan: Iterable[Planned]) -> None:
        for planned in plan:
            match step := planned.step:
                case Look():
                    self._look(step)
                case Again():
                    self._retransmit(planned)
                case Lose():
                    self._is_losing = True
                case Pause():
                    self.traffic.listen(self.traffic.pace.pause / 4)
                    self._end_step(planned)
                case Withhold():
                    self.traffic.standing[step.user] = None
                case Trying():
                    self.traffic.respond_provisionally()
                    self._end_step(planned)
                case Release():
                    self._release(step)
                case _:
                    self._stimulate(planned, step)
        self.own, self.own_events = len(self.steps), len(self.traffic.seen)

    def look(self, probe: Probe, device: Device) -> bool | None:
        """Whether the client is served. None if the probe gets no answer."""
        traffic, answers = self.traffic, list[object]()
        traffic.is_watched = False
        for ask in probe.requests(device, traffic.seen):
            asked = self._send_aside(ask)
            answers.append(next((one.message for one in traffic.log.heard if one.about is asked), None))
        traffic.is_watched = True
        is_served = probe.is_served(answers[0]) if isinstance(answers[0], Answer) else None
        if is_served is not None:
            traffic.see([device.user_id], Probed(device.client_id, is_served))
            label = f"so {device.name} is {'served' if is_served else 'not served'}"
            traffic.log.entries.append(Entry(sender=self._setup.node, label=label))
        return is_served

    def tidy(self, stimuli: Iterable[AnyStimulus | Await]) -> None:
        """Nothing is left pending, on either side. A request that has no answer by then never gets one."""
        traffic = self.traffic
        traffic.standing.clear()
        self._accept_all()
        traffic.settle()
        for stimulus in stimuli:
            if isinstance(stimulus, Await):
                traffic.wait_for(Awaited(stimulus.what, "required"))
                traffic.settle()
                continue
            if isinstance(stimulus, Ask):
                self._send_aside(stimulus)
            elif isinstance(stimulus, Instruct):
                traffic.instruct(stimulus)
            traffic.settle()
            self._end_step(Planned(stimulus, is_body=False))
        while owed := [one.got.request.label for one in traffic.asked if not one.is_excused]:
            if not traffic.wait_for(Awaited(owed[0], "required")):
                traffic.log.breaches += [
                    Breach("one-final-response/none", "never answers a {}", one) for one in owed
                ]
                traffic.log.entries.append(Entry(sender=self._setup.node, label="no answer comes"))
                break
        traffic.watches.excuse()
        self._linger(False)
        self._end_step(Planned(Pause(), is_body=False))

    def _look(self, step: Look) -> None:
        if not (probe := self._probes.get(step.method)):
            self.shortfall = "no probe tells a served client from one that is not"
            return
        is_served = self.look(probe, step.device)
        if is_served is None or (is_served and step.is_precondition):
            self.shortfall = (
                f"{step.device.name} is served already" if is_served else f"{probe.name} has had no answer"
            )
        self._end_step(Planned(step))

    def _retransmit(self, planned: Planned) -> None:
        traffic, asked = self.traffic, self.traffic.last
        assert asked
        transaction, before = asked.transaction, asked.transaction.answers
        traffic.listen(traffic.pace.pause / 4)
        self._end_step(Planned(Pause()))
        traffic.retransmit(asked)
        if before:
            traffic.listen(traffic.pace.timeout, lambda: transaction.answers > before)
        traffic.listen(traffic.pace.pause / 4)
        what = asked.got.request.label
        if sent := [
            one.message.label for one in traffic.log.heard if isinstance(one.about, ServerTransaction)
        ]:
            traffic.log.breaches[:] = [acts_twice(f"When a {what} comes again, it sends another {sent[0]}")]
        elif before and transaction.answers == before:
            says = "does not repeat its answer to a retransmitted request"
            traffic.log.breaches.append(Breach("retransmission-absorbed/unanswered", says))
        self._end_step(planned)

    def _release(self, step: Release) -> None:
        traffic = self.traffic
        traffic.standing[step.user] = step.answer
        for held in [one for one in traffic.held if traffic.watches.person(one.users[0]) == step.user]:
            self._stimulate(Planned(respond := Respond(traffic.held.index(held), step.answer)), respond)

    def _stimulate(self, planned: Planned, stimulus: AnyStimulus) -> None:
        traffic = self.traffic
        if isinstance(stimulus, Respond) and planned.kind:
            kinds = [(one.heard.to, one.heard.message.event) for one in traffic.held]
            if planned.kind not in kinds:
                return
            if kinds[stimulus.request :][:1] != [planned.kind]:
                stimulus = Respond(kinds.index(planned.kind), stimulus.answer)
        if isinstance(stimulus, Ask) and traffic.names.lacks_tag(stimulus.message):
            self.shortfall = (
                self.shortfall or "the implementation gave no entity tag to quote" * planned.is_body
            )
            return
        exchange = Exchange(stimulus, planned.answers or self._left_open(stimulus))
        traffic.exceptions, upset = list(exchange.answers), self.tracker.upset
        self._perform(stimulus)
        observation = self._collect(exchange)
        judged = self.tracker.observe(observation)
        if judged.match.lacking:
            traffic.log.entries.append(Entry(sender=self._setup.node, label="nothing more is sent"))
        self._asked = [one for one in self._asked if one in traffic.asked]
        self.steps.append(Taken(planned, traffic.next_log(), judged, upset))
        self._unjudged, traffic.exceptions = [], []
        if self._is_losing:
            self._await_retransmission()

    def _left_open(self, stimulus: AnyStimulus) -> tuple[tuple[tuple[str, str], None], ...]:
        """The requests that a script leaves unanswered, of those that the reference sends."""
        if not (self._is_losing or None in self.traffic.standing.values()):
            return ()
        sent = self.tracker.options(self.tracker.expecting(Exchange(stimulus)))[0].move.sent
        return tuple(((one.to, one.message.event), None) for one in sent if one.answers is None)[:1]

    def _perform(self, stimulus: AnyStimulus) -> None:
        traffic = self.traffic
        match stimulus:
            case Ask():
                self._asked.append(traffic.ask(stimulus))
            case Respond():
                traffic.respond(traffic.held[stimulus.request], stimulus.answer)
            case Instruct():
                traffic.instruct(stimulus)
            case Wait():
                traffic.log.entries.append(Entry(sender=self._setup.node, label=describe(stimulus)))
                traffic.excuse_open_requests()
                traffic.watches.wait(stimulus.seconds)
                traffic.pass_time(stimulus.seconds, _SLACK[traffic.patience == "replay"])
                if stimulus.seconds >= TRANSACTION_SECONDS:
                    traffic.held = [one for one in traffic.held if one.heard in traffic.log.heard]

    def _collect(self, exchange: Exchange) -> Observation:
        """All that the node sends in one exchange."""
        traffic, tracker = self.traffic, self.tracker
        empty = tracker.expecting(exchange)
        options, followed = tracker.options(empty), list[Heard]()
        while True:
            traffic.settle()
            if self._follow_up(options, followed):
                continue
            observation = self._observed(empty)
            owed = None if traffic.held else next(traffic.watches.owed(), None)
            awaited = Awaited(owed.id, "required") if owed else tracker.awaited(observation, options)
            may_wait_for_us = bool(traffic.held and awaited and awaited.standing != "possible")
            if awaited and traffic.wait_for(
                awaited._replace(standing="expected") if may_wait_for_us else awaited
            ):
                continue
            if may_wait_for_us and not (traffic.standing or self._is_losing) and self._accept_fresh():
                # A node may answer, or send its next request, only once it has had its own answer.
                answers = tuple(pair for pair in exchange.answers if pair[1])
                empty = tracker.expecting(exchange := replace(exchange, answers=answers))
                options, traffic.exceptions = (
                    tracker.options(empty),
                    [pair for pair in traffic.exceptions if pair[1]],
                )
                continue
            if may_wait_for_us:
                tracker.upset = tracker.upset or "the node waits for an answer that the case holds back"
            if self._linger(is_foreseen(observation, options)):
                continue
            if owed:
                traffic.log.breaches.append(owed)
                traffic.watches.excuse()
            return observation

    def _follow_up(self, options: Sequence[Option], followed: list[Heard]) -> bool:
        """The case sees to the requests that the reference sends. A willing neighbour sees to any other."""
        due = {one.message.event for option in options for one in option.move.sent}
        for heard in self.traffic.log.heard:
            if (
                isinstance(heard.about, ServerTransaction)
                and heard.message.event not in due
                and heard not in followed
            ):
                followed.append(heard)
                for ask in self._setup.gather("follow_up", heard.message):
                    self._send_aside(ask)
                    return True
        return False

    def _observed(self, empty: Observation) -> Observation:
        seen, held = list[Sent](), list[int]()
        for one in (*self._unjudged, *self.traffic.log.heard):
            if isinstance(one.about, ServerTransaction):
                held += [len(seen)] * any(one is other.heard for other in self.traffic.held)
                seen.append(Sent(one.to, one.message, None, one.about.request.uri))
            elif one.about in self._asked:
                seen.append(Sent(one.to, one.message, self._asked.index(one.about)))
        return replace(empty, seen=tuple(seen), held=tuple(held))

    def _send_aside(self, ask: Ask) -> Asked:
        """A request that is no part of the case. Its answer is waited for, unless the node asks something first."""
        traffic = self.traffic
        before, asked = len(traffic.log.heard), traffic.ask(ask)
        traffic.settle()
        while asked in traffic.asked and (len(traffic.log.heard) == before or not traffic.is_watched):
            if not traffic.wait_for(Awaited(ask.message.label, "required")):
                break
        return asked

    def _await_retransmission(self) -> None:
        traffic, self._is_losing = self.traffic, False
        if not traffic.held:
            self.shortfall = "the implementation sent no request that could be lost"
            return
        held = traffic.held[0]
        transaction = held.heard.about
        assert isinstance(transaction, ServerTransaction)
        traffic.log.entries.append(Entry(sender=held.heard.to, label="that request is lost"))
        is_udp = not transaction.source or transaction.source.transport == "udp"
        is_due = is_udp and not any(step.log.breaches for step in self.steps)
        traffic.pass_time(
            _LONGEST_T1[traffic.patience == "replay"] * is_due, 0, lambda: transaction.copies > 1
        )
        if is_due and transaction.copies == 1:
            says = "does not retransmit a {} that gets no answer over UDP"
            traffic.log.breaches.append(
                Breach("requests-retransmitted/never", says, transaction.request.method)
            )
        answer = Respond(0, acceptance(held.heard.to, held.heard.message))
        self._stimulate(Planned(answer), answer)

    def _accept_fresh(self) -> bool:
        """Answer the requests of this exchange that were to be left open."""
        fresh = [
            one for one in self.traffic.held if any(one.heard is heard for heard in self.traffic.log.heard)
        ]
        for held in fresh:
            self.traffic.respond(held, acceptance(held.heard.to, held.heard.message))
        return bool(fresh)

    def _accept_all(self) -> None:
        for held in self.traffic.held:
            self.traffic.respond(held, acceptance(held.heard.to, held.heard.message))

    def _linger(self, is_foreseen: bool) -> bool:
        """True if more comes. What no allowed way sends may be followed by anything, so a replay waits longest then."""
        traffic, pace, before = self.traffic, self.traffic.pace, len(self.traffic.log.heard)
        if traffic.patience == "replay":
            traffic.listen(pace.moment if is_foreseen or not before else pace.pause)
        elif pace.is_concurrent and not is_foreseen:
            traffic.listen(max(pace.moment, pace.lateness * bool(before)))
        return len(traffic.log.heard) > before

    def _end_step(self, planned: Planned) -> None:
        log = self.traffic.next_log()
        self._unjudged += [one for one in log.heard if one.about in self._asked]
        self.steps.append(Taken(planned, log))
