"""Every way in which a node may take one event, and the ways in which a faulty one is likely to."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from typing import NamedTuple

from msgspec.structs import replace

from mcx.catalog.services import ServiceName
from mcx.errors import InputError
from mcx.judge.alternatives import Alternative, Circumstance, Variant, variants, with_rules
from mcx.judge.differences import Difference, Expectation, difference
from mcx.judge.requirements import Ground, ground_in, ground_of, listed, refusal_ground
from mcx.messages.base import Answer, Authorising, Invalid, Publishing, Registration
from mcx.model.environment import Environment
from mcx.model.events import Event, Received, Reply, Send, Signal
from mcx.model.records import Place, Record
from mcx.model.stepping import Firing, Model, Step
from mcx.model.tables import Row

Circumstances = frozenset[Circumstance]

#: This action changes another's answer, and so has no message of its own to answer for.
_INDICATING = "indicate-multiple-devices"


class Behaviour(NamedTuple):
    """One allowed way to take an event."""

    step: Step
    #: The messages that the step sends, in order.
    expectations: tuple[Expectation, ...]
    #: None for the reference's own way.
    alternative: Alternative | None = None


class Judge:
    """Pure, and keeps only what it has compiled. Make one for each model."""

    def __init__(self, model: Model) -> None:
        self.model = with_rules(model)
        self._variants: dict[tuple[str, str], list[Variant]] = defaultdict(list)
        for variant in variants(model):
            self._variants[variant.machine, variant.row.id].append(variant)
        self.senders = cache(self._senders_of)
        self._forcing = cache(self._model_with)
        self._whole_ground = cache(self._whole_ground_of)
        self._ground = cache(self._ground_of)
        self._guard = cache(self._deciding_guard)

    def behaviours(
        self, place: Place, record: Record, event: Event, env: Environment, given: Circumstances = frozenset()
    ) -> tuple[Behaviour, ...]:
        """The reference's comes first, unless an alternative that was taken earlier rules it out."""
        reference = self.model.step(place, record, event, env)
        refusing = frozenset(firing.machine for firing in reference.firings if _refuses(firing))
        others, is_ruled_out = [], False
        for firing in reference.firings:
            for variant in self._variants.get((firing.machine, firing.row.id), ()):
                if variant.alternative.given in (None, *given) and firing.event in variant.row.events:
                    step = self._forcing(firing.machine, variant.row).step(place, record, event, env)
                    if any(fired.row == variant.row for fired in step.firings):
                        due = self._expectations(step, place.service, event, given, refusing, variant)
                        others.append(Behaviour(step, due, variant.alternative))
                        is_ruled_out |= variant.obligatory
        own = Behaviour(reference, self._expectations(reference, place.service, event, given, refusing))
        return tuple(others) if is_ruled_out else (own, *others)

    def faults(
        self, place: Place, record: Record, event: Event, env: Environment
    ) -> Iterator[tuple[Record, Difference]]:
        """Where a node is left if it ignores the event, leaves out an action, or takes the wrong transition."""
        for firing in self.model.step(place, record, event, env).firings:
            for row, found in self._wrong_rows(firing, place):
                with suppress(InputError, LookupError):
                    yield self._forcing(firing.machine, row).step(place, record, event, env).record, found

    def _senders_of(self, event: str) -> list[str]:
        """The server's machines that may send such a request."""
        return [
            name
            for name, table in self.model.tables.items()
            if table.role == "server"
            and any(event in self.model.actions[action].emits for row in table.rows for action in row.do)
        ]

    def _other_outcome(self, firing: Firing, service: ServiceName) -> Difference:
        """That a node has done something else than this transition. For a refusal, that the request has succeeded."""
        if not _refuses(firing):
            return self.disturbance(firing, service)
        text = "later answers show that the request has succeeded, whatever it was answered"
        cause = f"accepted/{self._guard(firing.machine, firing.row, firing.event)}"
        return difference(
            firing, self._whole_ground(firing, service), service, "forbidden-success", text, cause
        )

    def disturbance(self, firing: Firing, service: ServiceName) -> Difference:
        """That a transition has left the node in some other state than it should."""
        text = "later answers show that it is left in another state than the model"
        ground = self._whole_ground(firing, service)
        return difference(firing, ground, service, "wrong-state", text, f"state/{firing.event}")

    def _wrong_rows(self, firing: Firing, place: Place) -> Iterator[tuple[Row, Difference]]:
        row, service, whole = firing.row, place.service, self._whole_ground(firing, place.service)
        astray = self._other_outcome(firing, service)
        yield replace(row, do=(), to=None), astray
        # The parts of a doubtful transition are not told apart.
        for name in row.do if whole.severity == "error" else ():
            ground = self._ground(firing.machine, row, firing.event, name, service)
            text = f"later answers show that it left out the action {name}"
            omitted = difference(firing, ground, service, "wrong-state", text, f"state/{name}")
            yield replace(row, do=tuple(other for other in row.do if other != name)), omitted
        for other in self.model.tables[firing.machine].rows_in(place.edition):
            if firing.event in other.events and (other.do, other.to) != (row.do, row.to):
                yield replace(row, do=other.do, to=other.to), astray
                # An answer that was never sent has given no entity tag.
                unsaid = tuple(name for name in other.do if not self.model.actions[name].emits)
                if _refuses(firing) and unsaid and unsaid != other.do:
                    yield replace(row, do=unsaid, to=other.to), astray

    def _whole_ground_of(self, firing: Firing, service: ServiceName) -> Ground:
        """What requires the transition as a whole. For a refusal, that is what rules out success."""
        machine, row, event = firing.machine, firing.row, firing.event
        if ground := refusal_ground(self.model, machine, row, event, service):
            return ground
        ground = self._ground(machine, row, event, None, service)
        if not _refuses(firing):
            return ground
        guard = self._guard(machine, row, event)
        checked = self._ground(machine, row, event, guard, service).requirements
        steps = [name for name in checked if "/" in name and guard in dict(row.conditions)]
        answers = (self._ground(machine, row, event, name, service) for name in row.do)
        carried = (name for part in answers if part.basis == ground.basis for name in part.requirements)
        return ground._replace(requirements=tuple(dict.fromkeys((*steps[:1], *carried))))

    def _expectations(
        self,
        step: Step,
        service: ServiceName,
        event: Event,
        given: Circumstances,
        refusing: frozenset[str],
        variant: Variant | None = None,
    ) -> tuple[Expectation, ...]:
        request = event.message if isinstance(event, Received) else None
        is_named = request and (request.owner() or getattr(request, "client_id", None))
        bodiless = isinstance(request, Publishing) and request.UNBINDS and not is_named
        doubt = _doubt(event, given)
        found = []
        for firing in step.firings:
            refuses = firing.machine in refusing
            for action, output in firing.effects:
                if not isinstance(output, Send | Reply):
                    continue
                where = firing.machine, firing.row, firing.event
                ground = self._ground(*where, action, service, bodiless)
                if doubt:
                    ground = Ground("decision", ground.clause, ground.decision or doubt)
                has_indication = isinstance(request, Authorising) and not doubt
                expectation = Expectation(
                    service=service,
                    firing=firing,
                    action=action,
                    output=output,
                    ground=ground,
                    refusal=self._whole_ground(firing, service) if refuses or _refuses(firing) else None,
                    guard=self._guard(*where),
                    indication=self._ground(*where, _INDICATING, service) if has_indication else None,
                    method=request.method if request and _answers(output, event) else "",
                    any_success=self.model.actions[action].decision is not None,
                    any_refusal=bool(variant and variant.any_refusal),
                )
                found.append(_objected(expectation, request) if isinstance(request, Invalid) else expectation)
        return tuple(found)

    def _ground_of(
        self,
        machine: str,
        row: Row,
        event: str,
        name: str | None,
        service: ServiceName,
        bodiless: bool = False,
    ) -> Ground:
        rule = self.model.actions.get(name or "") or self.model.guards.get(name or "")
        return ground_of(machine, row, event, rule, service, bodiless)

    def _deciding_guard(self, machine: str, row: Row, event: str) -> str:
        """The last guard is what sets a transition apart. One with none borrows that of another that does the same."""
        rows = self.model.tables[machine].rows
        own = next(other for other in rows if other.id == row.id)
        alike = (other for other in rows if other.do == own.do and event in other.events)
        return next((one.conditions[-1][0] for one in (own, *alike) if one.when), own.id)

    def _model_with(self, machine: str, row: Row) -> Model:
        """One in which this transition comes first. Of its table, a step needs no more than the signals' others."""
        table, causes = self.model.tables[machine], self.model.vocabulary.causes
        signalled = (other for other in table.rows if any(causes.get(e) is Signal for e in other.events))
        return self.model.with_table(machine, replace(table, rows=(row, *signalled)), {})


def _answers(output: Send | Reply, event: Event) -> bool:
    return (
        isinstance(output, Reply) and isinstance(event, Received) and output.transaction == event.transaction
    )


def _refuses(firing: Firing) -> bool:
    messages = (
        o.answer if isinstance(o, Reply) else o.message
        for _, o in firing.effects
        if isinstance(o, Send | Reply)
    )
    return any(message.verdict is False for message in messages)


def _doubt(event: Event, given: Circumstances) -> str | None:
    """The decision that makes a request one which a right implementation need not take."""
    if not isinstance(event, Received):
        return None
    is_direct = isinstance(event.message, Registration) and "third-party" not in given
    return event.message.DECISION or ("sip-core" if is_direct else None)


def _objected(expectation: Expectation, request: Invalid) -> Expectation:
    """A request whose `reason` is a requirement's id is one that SIP itself must refuse, as that requirement says."""
    rule, reply = listed().get(request.reason), expectation.output
    if not rule or not isinstance(reply, Reply) or reply.answer.accepted:
        return expectation
    ground = ground_in(rule.id, expectation.service)
    row = replace(expectation.firing.row, says=rule.says)
    return replace(
        expectation,
        firing=replace(expectation.firing, row=row),
        output=replace(reply, answer=Answer(status=rule.status or reply.answer.status)),
        ground=ground,
        refusal=ground,
        guard=rule.id,
        any_refusal=rule.refuses,
    )
