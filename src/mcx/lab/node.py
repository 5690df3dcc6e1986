"""A client, server or gateway: its users' records, and the steps that change them. It has no transport."""

import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field

from msgspec import Struct
from msgspec.structs import replace

from mcx.catalog.services import SERVICES, Edition, ServiceName
from mcx.identity import Identity, identity
from mcx.lab.deployment import Lab
from mcx.lab.environment import LabEnvironment, token_finding
from mcx.lab.protection import NodeKeys
from mcx.lab.registrar import Registrar, Subject
from mcx.messages.base import (
    Answer,
    Authorising,
    Deregister,
    Invalid,
    KeyDownload,
    Publishing,
    Request,
    Subscription,
    Undecryptable,
    UnlistedRequest,
    WithToken,
)
from mcx.messages.finding import Finding
from mcx.messages.trace import Fired
from mcx.model.addressing import NOBODY, blank_record, is_about, named_user
from mcx.model.effects import interpret
from mcx.model.environment import Environment
from mcx.model.events import Event, Received, Reply, Send, Timer
from mcx.model.inquiry import Answers, assuming
from mcx.model.records import ClientRecord, Device, Method, Place, Record, Role, ServerRecord
from mcx.model.stepping import Model, Step
from mcx.model.transactions import Transactions
from mcx.security.keys import Protection
from mcx.sip.faults import quote
from mcx.sip.message import SipMessage
from mcx.wire.inspection import Refusal, inspect_request
from mcx.wire.reading import Reading, read
from mcx.wire.registration import ContactUpdate, address_of_record, public_identities

__all__ = ["Node", "Reaction", "Subject", "client_record"]

Requests = Sequence[tuple[ServiceName | None, Request]]
_LAPSE = "registration-expired"


class Reaction(Struct):
    """What a node did on one request, answer, timer or command, and what its transport must now do."""

    steps: list[tuple[Subject, Step]] = []
    #: The transactions whose answer is complete: one for each service that the request was for.
    answers: list[tuple[str, list[tuple[ServiceName, Answer]]]] = []
    sends: list[tuple[Subject, Send]] = []
    #: Each with the seconds that it now has left, or None if it is stopped.
    timers: list[tuple[Subject, Timer, float | None]] = []
    #: The records that differ from before. None is one that is blank again, and is no longer kept.
    changes: dict[Subject, Record | None] = {}
    #: Why the request was refused, where its answer does not say.
    findings: tuple[Finding, ...] = ()

    def fired(self, node: str) -> tuple[Fired, ...]:
        return tuple(fired for subject, step in self.steps for fired in step.fired(node, subject.service))


@dataclass(slots=True)
class _Open:
    """A request that waits for one answer from each of the records that took it."""

    sender: str
    takers: list[tuple[Subject, Request]]
    #: For a REGISTER: what the registrar does if they all accept, and the UE that they noted.
    update: ContactUpdate | None
    ue: str | None = None
    answers: list[tuple[ServiceName, Answer]] = field(default_factory=list)


def client_record(name: str, user_id: Identity, system: str, method: Method = "publish") -> ClientRecord:
    """A client that is not yet authorised. Its client ID and public identity follow from its name."""
    client_id = uuid.uuid5(uuid.NAMESPACE_URL, f"{user_id};{name}").urn
    public_id = identity(f"sip:{name}@ims.{system}")
    return ClientRecord(user_id, identity(client_id), public_id, f"sip:{name}@client.{name}", method)


class Node:
    def __init__(
        self,
        name: str,
        role: Role,
        system: str,
        lab: Lab,
        model: Model,
        edition: Edition = "cr",
        clock: Callable[[], float] = time.time,
    ) -> None:
        self.name = name
        self.role = role
        self.model = model
        self.places = {service: Place(role, system, service, edition, lab.gateways) for service in SERVICES}
        self.keys = NodeKeys(lab, name, clock)
        self.registrar = Registrar(clock)
        self.envs = {
            service: LabEnvironment(lab, system, service, clock, self.registrar) for service in SERVICES
        }
        self.records: dict[Subject, Record] = {}
        #: Answers that stand in for the lab's.
        self.assumed: Answers = {}
        #: Is called before each step that changes what would be stored. If it raises, that step is not taken.
        self.before_change: Callable[[], None] | None = None
        self._open = Transactions[_Open]()

    def read(self, data: bytes | SipMessage, service: ServiceName | None = None) -> Reading:
        """A message, as this node reads it. `service` is that of the request that a response answers."""
        reading = read(data, self.keys.ring, service=service, procedures=self.model.procedures)
        lacks_key = reading.protection.fault == "no-key" or reading.protection.signature == "unchecked"
        if lacks_key and reading.sip and self.keys.recall(self._csks_for(reading.sip)):
            return read(data, self.keys.ring, service=service, procedures=self.model.procedures)
        return reading

    def inspect(self, reading: Reading, names_a_transaction: bool) -> Refusal | None:
        """What SIP itself answers, before the request reaches any machine."""
        assert reading.sip
        forwards = self.role == "gateway"
        return inspect_request(
            reading.sip, forwards, names_a_transaction, reading.unsupported, self.model.procedures
        )

    def take(self, reading: Reading, sender: str, transaction: str) -> Reaction:
        """Take a request from the wire: its hop's protection, then what SIP checks, then the machines."""
        reaction = self._take(reading, sender, transaction)
        is_refused = any(not answer.accepted for _, answers in reaction.answers for _, answer in answers)
        for service, message in reading.messages if is_refused and self.role == "server" else ():
            if (
                service
                and isinstance(message, WithToken)
                and (fault := self.envs[service].token_fault(message.token))
            ):
                reaction.findings += (token_finding(self.name, fault),)
        if reaction.sends and reading.bodies and reading.bodies[0].encrypted:
            came, names = (
                [message for _, message in reading.messages],
                tuple(sorted(reading.bodies[0].encrypted)),
            )
            reaction.sends = [
                (subject, replace(send, encrypted=names) if send.message in came else send)
                for subject, send in reaction.sends
            ]
        return reaction

    def _take(self, reading: Reading, sender: str, transaction: str) -> Reaction:
        admitted = self.keys.admitted(reading, sender)
        requests = [(service, m) for service, m in admitted if isinstance(m, Request)]
        update = None
        if self.role == "server":
            if astray := self._astray(*requests[0], reading):
                unlisted = [(requests[0][0], UnlistedRequest())]
                return self.receive(unlisted, sender, transaction, so_far=Reaction(findings=(astray,)))
            is_sound = not any(isinstance(m, Invalid | Undecryptable) for _, m in requests)
            requests, update = self._placed(requests, reading, sender) if is_sound else (requests, None)
        service, request = requests[0]
        if refusal := self.registrar.refusal(update) if update else self._dialog_refusal(service, request):
            return Reaction(answers=[(transaction, [(service or SERVICES[0], refusal)])])
        if update is None:
            reaction = self.receive(requests, sender, transaction)
            if isinstance(request, KeyDownload) and _is_accepted(reaction):
                self.keys.adopt(reading)
            return reaction
        # A request succeeds or fails as a whole, so a contact that it ends waits until the rest is accepted.
        first: Requests = [(service, m) for service, m in requests if not isinstance(m, Deregister)]
        reaction = Reaction()
        if not first:
            # A client that names itself has not moved, but is leaving.
            if not any(isinstance(m, Deregister) and m.client_id for _, m in requests):
                self._renew(update, (), reaction)
            remain = self.registrar.others_remain(update)
            first = [(service, replace(m, others_remain=remain)) for service, m in requests]
        elif len(first) > 1 and not update.third_party:
            first = next(([pair] for pair in first if self._would_refuse(*pair, sender)), first)
        return self.receive(first, sender, transaction, update, reaction)

    def receive(
        self,
        requests: Requests,
        sender: str,
        transaction: str,
        update: ContactUpdate | None = None,
        so_far: Reaction | None = None,
    ) -> Reaction:
        """Give the machines one request, which `wire` has read as one message for each of its services."""
        takers = [(subject, m) for service, m in requests for subject in self._subjects(service, m)]
        self._open.open(transaction, _Open(sender, takers, update))
        return self._run(
            [(subject, Received(request, sender, transaction)) for subject, request in takers], so_far
        )

    def handle(self, subject: Subject, event: Event) -> Reaction:
        """Take an answer, a timer or a command."""
        if isinstance(event, Timer) and event.event == _LAPSE:
            for device in _devices(self.records.get(subject)):
                if device.client_id == event.client_id and (
                    moved := self.registrar.renewal(subject, device, None)
                ):
                    return self._run([(subject, Received(*moved))])
        return self._run([(subject, event)])

    def protection(self, subject: Subject, send: Send) -> Protection | None:
        """What to write one of this node's requests with."""
        user_id = subject.user_id
        if self.role == "client":
            user_id = self.envs[subject.service].id_in(user_id, send.to.partition(".")[2])
        protection = self.keys.for_request(send.to, subject.service, send.message, user_id, send.csk)
        return replace(protection, also=send.encrypted) if protection and send.encrypted else protection

    def abandon(self, transaction: str) -> None:
        """Forget a request that its transport has given up."""
        self._open.close(transaction)

    def record(self, subject: Subject) -> Record:
        return self.records.get(subject) or blank_record(self.role, subject.user_id)

    def put(self, subject: Subject, record: Record) -> None:
        before, after = _devices(self.records.pop(subject, None)), _devices(record)
        if record != blank_record(self.role, subject.user_id):
            self.records[subject] = record
        for device in after - before:
            self.registrar.bind(subject, device)
        for device in before - after:
            self.registrar.unbind(subject, device)

    def restore(self, subject: Subject, record: Record, timers: Iterable[tuple[Timer, float]]) -> None:
        """Put back a stored record, and the contacts of its registrations, given each timer's deadline."""
        self.put(subject, record)
        deadlines = dict(timers)
        for device in _devices(record):
            deadline = deadlines.get(Timer(_LAPSE, device.client_id))
            if deadline:
                self.registrar.restore(device.public_id, device.contact, deadline)

    def states(self, subject: Subject) -> dict[str, str]:
        return self.model.states(self.record(subject))

    def environment(self, service: ServiceName) -> Environment:
        return assuming(self.envs[service], self.assumed)

    def _subjects(self, service: ServiceName | None, request: Request) -> list[Subject]:
        if self.role == "client":
            own = [subject for subject in self.records if subject.service == service]
            return own or list(self.records)[:1]
        fallback = service or SERVICES[0]
        if (user_id := named_user(self.role, request, self.envs[fallback])) is not None:
            return [Subject(fallback, user_id)]
        return self._concerned(service, request) or [Subject(fallback, NOBODY)]

    def _concerned(self, service: ServiceName | None, request: Request) -> list[Subject]:
        bound = self.registrar.bound_at(getattr(request, "public_id", NOBODY))
        found = [s for s in bound if service in (None, s.service) and is_about(request, self.records[s])]
        # A PUBLISH is about one publication (RFC 3903 6), so one that fits several users or services names none.
        return [] if isinstance(request, Publishing) and len(found) > 1 else found

    def _would_refuse(self, service: ServiceName | None, request: Request, sender: str) -> bool:
        """A step is pure, so one service's answer can be known before another service has changed anything."""
        steps = (
            self._try(subject, Received(request, sender)) for subject in self._subjects(service, request)
        )
        return any(
            isinstance(out, Reply) and not out.answer.accepted for step in steps for out in step.outputs
        )

    def _dialog_refusal(self, service: ServiceName | None, request: Request) -> Answer | None:
        if not (isinstance(request, Subscription) and request.IN_DIALOG and self.role == "server"):
            return None
        refusals = (request.refusal(self.record(subject)) for subject in self._subjects(service, request))
        return next(filter(None, refusals), None)

    def _csks_for(self, request: SipMessage) -> Iterator[str]:
        for public_id in self.registrar.sets.around(public_identities(request)):
            for subject in self.registrar.bound_at(public_id):
                yield from (one.csk for one in _devices_at(self.records[subject], public_id) if one.csk)

    def _astray(self, service: ServiceName | None, request: Request, reading: Reading) -> Finding | None:
        """6.3.1.3 knows some kinds of MESSAGE by a Request-URI that is the server's public service identity."""
        is_named = any(kind.to_service_identity and kind.event == request.event for kind in reading.kinds)
        if not (service and reading.sip and is_named):
            return None
        uri, own = reading.sip.uri, self.envs[service].system.identities[service]
        if address_of_record(uri) == address_of_record(own):
            return None
        problem = (
            f"the Request-URI is {quote(uri)}, not {own}, so {self.name} does not know this kind of MESSAGE"
        )
        return Finding("note", "kind-unlisted", "", problem)

    def _placed(
        self, requests: Requests, reading: Reading, sender: str
    ) -> tuple[list[tuple[ServiceName | None, Request]], ContactUpdate | None]:
        """The request with what only the registrar knows: the client's identities, and its contact."""
        assert reading.sip
        update = reading.contact_update
        given = [update.public_id, *update.associated] if update else public_identities(reading.sip)
        identities = self.registrar.sets.around(given)
        if len(identities) > 1:
            known = self.registrar.known_among(identities)
            requests = [(service, self._under(service, m, known, identities)) for service, m in requests]
            if update:
                by_another_user = update.by_another_user and update.sender not in identities
                update = update._replace(public_id=known, by_another_user=by_another_user)
        return [(service, self._with_contact(service, m, sender)) for service, m in requests], update

    def _under(
        self, service: ServiceName | None, request: Request, known: Identity, identities: list[Identity]
    ) -> Request:
        """The request under that one of its client's identities by which the records know the client."""
        fields = request.__struct_fields__
        if "public_id" not in fields:
            return request
        if isinstance(request, Authorising) and "aliases" in fields:
            return replace(request, public_id=known, aliases=tuple(one for one in identities if one != known))
        options = (
            [] if request.METHOD == "REGISTER" else [replace(request, public_id=one) for one in identities]
        )
        return next(
            (one for one in options if self._concerned(service, one)), replace(request, public_id=known)
        )

    def _with_contact(self, service: ServiceName | None, request: Request, sender: str) -> Request:
        """A PUBLISH gets the contact that the registrar knows its client by, and the time that is left of it."""
        if not (
            service and isinstance(request, Authorising) and "registered_for" in request.__struct_fields__
        ):
            return request
        contact = self.registrar.contact_of(request.public_id, service, request.client_id, sender)
        seconds = self.registrar.time_left(request.public_id, contact)
        return request if seconds is None else replace(request, contact=contact, registered_for=seconds)

    def _run(self, events: Iterable[tuple[Subject, Event]], so_far: Reaction | None = None) -> Reaction:
        reaction = so_far or Reaction()
        for subject, event in events:
            self._step(subject, event, reaction)
        for transaction, answers in reaction.answers:
            held = self._open.close(transaction)
            if held and held.update and all(answer.accepted for _, answer in answers):
                self._register(held, held.update, reaction)
        return reaction

    def _try(self, subject: Subject, event: Event) -> Step:
        service = subject.service
        return self.model.step(self.places[service], self.record(subject), event, self.environment(service))

    def _step(self, subject: Subject, event: Event, reaction: Reaction) -> None:
        step = self._try(subject, event)
        effects = interpret(step.outputs, self._unanswered)
        has_changed = step.record != self.record(subject)
        if self.before_change and (has_changed or effects.sends or effects.timers):
            self.before_change()
        reaction.steps.append((subject, step))
        if has_changed:
            self.put(subject, step.record)
            reaction.changes[subject] = self.records.get(subject)
        reaction.sends += [(subject, send) for send in effects.sends]
        reaction.timers += [(subject, timer, seconds) for timer, seconds in effects.timers.items()]
        for held, reply in effects.replies:
            held.answers.append((subject.service, reply.answer))
            if len(held.answers) == len(held.takers):
                reaction.answers.append((reply.transaction, held.answers))
        if effects.noted and isinstance(event, Received) and (cause := self._open.get(event.transaction)):
            cause.ue = effects.noted.ue

    def _unanswered(self, transaction: str) -> _Open | None:
        held = self._open.get(transaction)
        return held if held and len(held.answers) < len(held.takers) else None

    def _register(self, held: _Open, update: ContactUpdate, reaction: Reaction) -> None:
        """An accepted REGISTER takes effect at the registrar, and so on every record that uses its contacts."""
        if self.before_change and self.registrar.bound_at(update.public_id):
            self.before_change()
        endings = list(self.registrar.consequences(update, held.takers))
        self.registrar.commit(update, held.sender, held.ue)
        if any(contact.expires for contact in update.contacts):
            self._renew(update, held.takers, reaction)
        for subject, request in endings:
            if is_about(request, self.record(subject)):
                self._step(subject, Received(request, held.sender), reaction)
        if not update.third_party:
            service, answer = held.answers[0]
            held.answers[0] = service, replace(answer, contacts=self.registrar.listing(update.public_id))

    def _renew(
        self, update: ContactUpdate, takers: Sequence[tuple[Subject, Request]], reaction: Reaction
    ) -> None:
        """Tell each client's record of the registration that it has after a REGISTER."""
        for subject in list(self.registrar.bound_at(update.public_id)):
            told = [getattr(request, "contact", None) for taker, request in takers if taker == subject]
            for device in _devices_at(self.records[subject], update.public_id):
                if renewal := self.registrar.renewal(subject, device, update, told):
                    self._step(subject, Received(*renewal), reaction)


def _devices_at(record: Record, public_id: Identity) -> list[Device]:
    bindings = record.bindings if isinstance(record, ServerRecord) else ()
    return [binding.device for binding in bindings if binding.device.public_id == public_id]


def _devices(record: Record | None) -> set[Device]:
    return {binding.device for binding in record.bindings} if isinstance(record, ServerRecord) else set()


def _is_accepted(reaction: Reaction) -> bool:
    return any(answer.accepted for _, answers in reaction.answers for _, answer in answers)
