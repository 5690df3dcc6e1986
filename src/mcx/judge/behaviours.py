"""Every way in which a node may take one event, and the ways in which a faulty one is likely to."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from typing import NamedTuple, TypeGuard

from msgspec.structs import replace

from mcx.catalog.services import ServiceName
from mcx.errors import InputError
from mcx.judge.alternatives import Alternative, Circumstance, Variant, variants, with_rules
from mcx.judge.differences import Difference, Expectation, difference
from mcx.judge.requirements import Ground, ground_in, ground_of, listed, refusal_ground
from mcx.messages.base import Answer, Authorising, Invalid, Publishing, Registration, Request
from mcx.model.addressing import blank_record, concerns
from mcx.model.environment import Environment
from mcx.model.events import Event, Received, Reply, Send, Signal
from mcx.model.records import Place, Record, ServerRecord
from mcx.model.stepping import Firing, Model, Step
from mcx.model.tables import Row
from mcx.wire.writing import method_of

Circumstances = frozenset[Circumstance]

#: The cause of a user's bindings being lost when another of their clients is bound.
DISPLACED = "state/displaced"
#: The cause of a publication that outlives its removal.
UNREMOVED = "state/unremoved"
#: This action changes another's answer, and so has no message of its own to answer for.
_INDICATING = "indicate-multiple-devices"


class Behaviour(NamedTuple):
    """One allowed way to take an event."""

    step: Step
    #: The messages that the step sends, in order.
    expectations: tuple[Expectation, ...]
    #: None for the reference's own way.
    alternative: Alternative | None = None


class Departure(NamedTuple):
    """A record that a node would be left with if it did not do as it should, whatever it sent."""

    record: Record
    difference: Difference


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

    def departures(
        self, place: Place, record: Record, event: Event, env: Environment, has_sent: bool = False
    ) -> Iterator[Departure]:
        """The node ignores the event, leaves out an action, or takes a transition whose guards do not hold.

        If it `has_sent` the request of a procedure that we know by report, it has shown that it follows that.
        """
        reference = self.model.step(place, record, event, env)
        for firing in reference.firings:
            sends = not firing.row.decision and any(isinstance(output, Send) for _, output in firing.effects)
            if has_sent and sends and self._whole_ground(firing, place.service).severity != "error":
                continue
            for row, found in self._wrong_rows(firing, place):
                with suppress(InputError, LookupError):
                    step = self._forcing(firing.machine, row).step(place, record, event, env)
                    left = step.record if _refuses(firing) else _without_removed(step.record, event)
                    if left != reference.record:
                        yield Departure(left, found)
                    if left != step.record:
                        yield Departure(step.record, self._unremoved(firing, place.service))
        for firing in reference.firings[:1]:
            whole = self._whole_ground(firing, place.service)
            is_shown = any(isinstance(output, Send) for output in reference.outputs)
            # Where the text is silent, a node may as well forget the user.
            if whole.severity != "error" and place.role != "client" and not is_shown:
                yield Departure(
                    blank_record(place.role, record.user_id), self.disturbance(firing, place.service)
                )
            if _INDICATING in firing.row.do:
                alone = self.model.step(place, replace(record, bindings=()), event, env).record
                yield Departure(alone, self._displacement(firing, place.service))

    def _senders_of(self, event: str) -> list[str]:
        """The server's machines that may send such a request."""
        return [
            name
            for name, table in self.model.tables.items()
            if table.role == "server"
            and any(event in self.model.actions[action].emits for row in table.rows for action in row.do)
        ]

    def other_outcome(self, firing: Firing, service: ServiceName) -> Difference:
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

    def decided_by(self, firing: Firing, service: ServiceName) -> tuple[str, ...]:
        """The requirements that a node has met by taking this transition and not another."""
        guard = self._guard(firing.machine, firing.row, firing.event)
        ground = self._ground(firing.machine, firing.row, firing.event, guard, service, False)
        is_named = any(name == guard for name, _ in firing.row.conditions)
        return tuple(name for name in ground.requirements if is_named and "/" in name)

    def _unremoved(self, firing: Firing, service: ServiceName) -> Difference:
        text = "later answers show that the publication is still there"
        ground = ground_in("publication/removal", service)
        return difference(firing, ground, service, "wrong-state", text, UNREMOVED)

    def _displacement(self, firing: Firing, service: ServiceName) -> Difference:
        ground = self._whole_ground(firing, service)._replace(requirements=self.decided_by(firing, service))
        text = "later answers show that the user's other clients have lost their bindings"
        return difference(firing, ground, service, "wrong-state", text, DISPLACED)

    def _wrong_rows(self, firing: Firing, place: Place) -> Iterator[tuple[Row, Difference]]:
        row, service, whole = firing.row, place.service, self._whole_ground(firing, place.service)
        astray = self.other_outcome(firing, service)
        yield replace(row, do=(), to=None), astray
        # The parts of a doubtful transition are not told apart.
        for name in row.do if whole.severity == "error" else ():
            ground = self._ground(firing.machine, row, firing.event, name, service, False)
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
        """That of what the transition brings about, or of its refusing to."""
        machine, row, event = firing.machine, firing.row, firing.event
        if ground := refusal_ground(self.model, machine, row, event, service):
            return ground
        ground = self._ground(machine, row, event, None, service, False)
        if not _refuses(firing):
            return ground
        answers = (self._ground(machine, row, event, name, service, False) for name in row.do)
        carried = (name for part in answers if part.basis == ground.basis for name in part.requirements)
        return ground._replace(
            requirements=tuple(dict.fromkeys((*self.decided_by(firing, service)[:1], *carried)))
        )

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
        bodiless = _is_removal(request) and not (request.owner() or getattr(request, "client_id", None))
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
                    indication=self._ground(*where, _INDICATING, service, False) if has_indication else None,
                    method=method_of(request) if request and _answers(output, event) else "",
                    any_success=self.model.actions[action].decision is not None,
                    any_refusal=bool(variant and variant.any_refusal),
                )
                found.append(_objected(expectation, request) if isinstance(request, Invalid) else expectation)
        return tuple(found)

    def _ground_of(
        self, machine: str, row: Row, event: str, name: str | None, service: ServiceName, bodiless: bool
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


def _is_removal(request: Request | None) -> TypeGuard[Publishing]:
    """Whether it is the PUBLISH with which a client logs off."""
    return isinstance(request, Publishing) and request.UNBINDS


def _without_removed(record: Record, event: Event) -> Record:
    """Log-off is known by report, but no doubt about it excuses a publication that outlives its removal."""
    request = event.message if isinstance(event, Received) else None
    if not (_is_removal(request) and isinstance(record, ServerRecord) and request.if_match):
        return record
    kept = (replace(one, publication=None) if concerns(request, one) else one for one in record.bindings)
    return replace(record, bindings=tuple(kept))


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
