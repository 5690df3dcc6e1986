"""What each node can do next: `Model.step`, under every answer of the environment, with SIP's transactions around it.

A node acts on its own state and one cause, so the system is a set of finite machines that share only the network.
"""

from collections.abc import Iterator
from functools import cache
from operator import attrgetter

from msgspec.structs import replace

from mcx.errors import located, one_of
from mcx.identity import Identity
from mcx.lab.loading import load_lab
from mcx.lab.node import client_record
from mcx.lab.symbolic import SymbolicEnvironment
from mcx.messages.base import Answer, Crossing, PlainRegister, Request
from mcx.model.addressing import named_user, owner
from mcx.model.effects import interpret
from mcx.model.environment import Environment
from mcx.model.events import Answered, Command, Event, Received, Send, Timer
from mcx.model.inquiry import Answers, Choices, Question, outcomes
from mcx.model.records import (
    ClientRecord,
    GatewayRecord,
    Place,
    Record,
    Role,
    ServerRecord,
    gateway_of,
    server_of,
)
from mcx.model.stepping import Model, Step
from mcx.model.transactions import Transactions, on_the_wire
from mcx.verify.claims import Change, Exploration
from mcx.verify.configuration import INTRUDER, INTRUDER_AT_PARTNER, PARTNERS, PRIMARY, USER, Configuration
from mcx.verify.facts import expired_after, served_by, wanted_after
from mcx.verify.parts import Answering, Asking, Cause, Flight, Local, Move, goes_in_turn, is_crossing_message
from mcx.verify.properties import broken_by, properties_for, searched
from mcx.verify.reduction import Reduction

#: What the environment can say. The built-in lab's own answer comes first.
CHOICES: Choices = {
    "token-is-good": (True, False),
    "limit": (2, 1),
    "counts-bound-client": (False, True),
    "may-migrate": (True, False),
    "admits": (True, False),
    "interconnects": (True, False),
    "retention": (0, 60),
}
_LOG_OFF = Command("log-off")
_TIMEOUTS = (408, 504)
INTRUDING_CLIENT, _INTRUDING = "client.intruder", client_record("intruder", USER, PRIMARY)


def host_node(node: str) -> str:
    """The search takes each record beside the user's for a node of its own. Other nodes know only its server."""
    return node.partition("/")[0]


class _Environment(SymbolicEnvironment):
    spent_tags = 0
    #: What `new_name` gives in this step, and whether it has been asked.
    name, is_named = "", False

    def new_name(self) -> str:
        self.is_named = True
        return self.name

    def new_entity_tag(self, in_use: tuple[str, ...]) -> str:
        return super().new_entity_tag((*in_use, *(f"tag-{n + 1}" for n in range(self.spent_tags))))


class _Intruding(_Environment):
    def id_in(self, user_id: Identity, system: str) -> Identity:
        return super().id_in(INTRUDER, system)


class Nodes:
    def __init__(
        self, model: Model, configuration: Configuration, reduce: bool = True, choices: Choices = CHOICES
    ) -> None:
        self.model, self.configuration = configuration.applied_to(model), configuration
        declared = searched(model.procedures, configuration).declared("properties", Exploration)
        explorations = [one for one in declared if one.applies(configuration)]
        self._commands = [command for one in explorations for command in one.commands]
        self._first = tuple(command for one in explorations for command in one.first)
        self.left_out = {name for one in explorations for name in one.without}
        self.shown = {name for one in explorations for name in one.shows}
        self.claims, self._choices = properties_for(configuration, model.procedures), choices
        for claim in self.claims:
            with located(claim.id):
                one_of("clause", claim.clause, model.clauses)
        self.reduction = Reduction(self.model, configuration, reduce, explorations)
        self.initial: dict[str, Local] = {}
        #: Every move worked out so far.
        self.known: dict[tuple[str, Local, Cause], tuple[Move, ...]] = {}
        self._places: dict[str, Place] = {}
        self._envs: dict[str, _Environment] = {}
        self._lab = load_lab()
        for name, method in configuration.methods.items():
            self._add(f"client.{name}", "client", PRIMARY, client_record(name, USER, PRIMARY, method))
            self.initial[f"client.{name}"] = replace(self.initial[f"client.{name}"], first=self._first)
        ids = _Environment(self._lab, PRIMARY, "mcptt")
        for system in (PRIMARY, *PARTNERS):
            self._add(server_of(system), "server", system, ServerRecord(ids.id_in(USER, system)))
        for system in (PRIMARY, *PARTNERS) if configuration.gateways else ():
            self._add(gateway_of(system), "gateway", system, GatewayRecord(USER))
        self._further_records: dict[tuple[str, Identity | None], str] = {}
        for exploration in explorations:
            for owner_id, system in exploration.records.items():
                self._add_record(owner_id, system)
        if configuration.intruder:
            self._add(INTRUDING_CLIENT, "client", PRIMARY, _INTRUDING)
            self._add_record(INTRUDER_AT_PARTNER, PARTNERS[0])
        self._visitors = {ids.id_in(USER, system) for system in PARTNERS} | {INTRUDER_AT_PARTNER}
        # One client meets the limit only if it counts against itself, and that question is always open.
        lasting: list[Question] = (
            ["interconnects", "limit"] if configuration.clients > 1 else ["interconnects"]
        )
        self._lasting = set(() if configuration.changing_policy else lasting)
        # Real entity tags are never used twice. Ours may be, unless a log-off can be overtaken.
        self._counts_tags = configuration.impatient and configuration.network != "ordered"
        self._prompting_timers = {timer for one in explorations for timer in one.timers}
        self._prompting_timers.update(model.proposal.timers if model.proposal else ())
        self._steps = cache(self._try_every_answer)

    def _add(self, name: str, role: Role, system: str, record: Record) -> None:
        edition, gateways = self.configuration.edition, self.configuration.gateways
        self._places[name] = Place(role, system, edition=edition, gateways=gateways)
        self._envs[name] = (_Intruding if name == INTRUDING_CLIENT else _Environment)(
            self._lab, system, "mcptt", lambda: 0.0
        )
        self.initial[name] = Local(record)

    def _add_record(self, owner_id: Identity, system: str) -> None:
        name = f"{server_of(system)}/{owner_id.partition(':')[2].partition('@')[0]}"
        self._further_records[server_of(system), owner_id] = name
        self._add(name, "server", system, ServerRecord(owner_id))

    def taker(self, flight: Flight) -> str:
        """The node that takes a message."""
        if isinstance(flight, Answering):
            return flight.request.origin_record or flight.receiver
        owner_id = named_user("server", flight.send.message, self._envs[flight.receiver])
        return self._further_records.get((flight.receiver, owner_id), flight.receiver)

    def is_at_rest(self, local: Local) -> bool:
        """Whether the node will do nothing more by itself: it waits for no verdict, and has nothing to repeat."""
        return not any(timer.event in self._prompting_timers for timer in local.timers)

    def verdict_for(self, flight: Flight) -> str | None:
        """The partner ID whose verdict this message asks for, brings, or may be holding back."""
        request = (flight if isinstance(flight, Asking) else flight.request).origin
        message = request.send.message
        if not is_crossing_message(request.send) or request.receiver.startswith("client."):
            return None
        if isinstance(flight, Answering) and not (flight.answer and flight.answer.accepted):
            # A refusal of the request is as good as a verdict. A timeout may come before or after the timer.
            is_refusal = flight.answer is not None and flight.answer.status not in _TIMEOUTS
            return self._visitor_in(message) if is_refusal and message.ASKS_VERDICT else None
        is_verdict = isinstance(flight, Asking) and (message.ASKS_VERDICT or message.verdict is not None)
        may_bring_it = is_verdict or self.reduction.reacts_to(request.send, "accepted")
        return self._visitor_in(message) if may_bring_it else None

    def _visitor_in(self, message: Request) -> Identity | None:
        ends = message.ends() if isinstance(message, Crossing) else ()
        return next((end for end in ends if end in self._visitors), None)

    def own_causes(self, local: Local) -> Iterator[Command | Timer]:
        """What can happen at a node with no message."""
        yield from local.timers
        record = local.record
        if not isinstance(record, ClientRecord) or (record.awaited and not self.configuration.impatient):
            return
        if record.client_id == _INTRUDING.client_id:
            yield Command("migrate", PARTNERS[0])
            return
        yield from local.first[:1] or self._commands
        if local.may_log_off and not self.is_counted(_LOG_OFF):
            yield _LOG_OFF

    def is_counted(self, cause: Cause) -> bool:
        """Whether it uses up one of the user's moves. A log-off does so only where a procedure lists it."""
        return isinstance(cause, Command) and (
            cause in self._commands or cause not in (_LOG_OFF, *self._first)
        )

    def moves(self, node: str, local: Local, cause: Cause) -> tuple[Move, ...]:
        """Each different thing that the cause can lead to."""
        if (key := (node, local, cause)) not in self.known:
            self.known[key] = self._moves(node, local, cause)
        return self.known[key]

    def _moves(self, node: str, local: Local, cause: Cause) -> tuple[Move, ...]:
        found = list(self._react(node, local, cause, lost=False))
        if self.configuration.network == "lossy" and not isinstance(cause, Command | Timer):
            if isinstance(cause, Asking):
                timeout = (Answering(cause, None),)
                found.append(Move(node, cause, local, timeout, lost=True, made=timeout))
            elif cause.answer and not self.reduction.is_ignored(cause):
                found += self._react(node, local, cause, lost=True)
        distinct: dict[object, Move] = {}
        for move in found:
            distinct.setdefault((move.after, move.posts, move.breaks), move)
        return tuple(distinct.values())

    def _react(self, node: str, local: Local, cause: Cause, lost: bool) -> Iterator[Move]:
        place, env = self._places[node], self._envs[node]
        travels = place.role == "gateway" and self.reduction.applies
        start = (cause.request.relay or local) if isinstance(cause, Answering) else local
        before, event = _take(start, cause, lost)
        record = self._addressed(node, before.record, event)
        # A gateway has a policy for each partner.
        topic = (
            place.role == "gateway" and isinstance(event, Received) and self._visitor_in(event.message)
        ) or ""
        standing = {question: said for question, about, said in local.settled if about == topic}
        steps, names = self._steps(node, record, event, local.tags, local.names)
        is_first = cause in local.first[:1]
        for answers, step in steps:
            if any(answers.get(question, said) != said for question, said in standing.items()):
                continue
            if cause == _LOG_OFF and not (
                served_by(record, self.model) or step.outputs or step.record != record
            ):
                continue
            after, made = self._carry_out(node, before, step)
            if record is before.record:
                after = self._remember(node, after, step.record, event)
            posts = made
            if travels:
                relay = replace(after, settled=())
                posts = made = [
                    replace(post, relay=relay) if isinstance(post, Asking) else post for post in made
                ]
                after = local
            elif place.role != "gateway":
                # At a gateway the rule could only delay a message, which the network does anyway.
                after, posts = _in_turn(after, cause, made, self.configuration.one_open_message)
            lasting = {(question, topic, answers[question]) for question in self._lasting & answers.keys()}
            settled = tuple(sorted(lasting.union(local.settled)))
            after = replace(after, settled=settled, names=names, first=local.first[is_first:])
            change = Change(
                host_node(node), place, record, event, {**standing, **answers}, step, self.model, env
            )
            breaks = () if node == INTRUDING_CLIENT else broken_by(change, self.claims)
            yield Move(
                node,
                cause,
                after,
                tuple(posts),
                tuple(answers.items()),
                lost,
                breaks,
                step,
                tuple(made),
                self.is_counted(cause),
            )

    def _try_every_answer(
        self, node: str, record: Record, event: Event, tags: int, names: int
    ) -> tuple[list[tuple[Answers, Step]], int]:
        """Also gives the count of names that the node has then used."""
        place, env = self._places[node], self._envs[node]
        env.spent_tags, env.name, env.is_named = tags, f"{names + 1}-from-{node}", False
        steps = outcomes(lambda trial: self._step(place, record, event, trial), env, self._choices)
        # Each name makes states of its own, and no client has two requests open that a name must tell apart.
        return list(steps), names + (env.is_named and place.role != "client")

    def _step(self, place: Place, record: Record, event: Event, env: Environment) -> Step:
        """A REGISTER with no token is the SIP core's affair, and changes no record. It is accepted within the step."""
        step = self.model.step(place, record, event, env)
        for output in step.outputs if isinstance(event, Command) else ():
            if isinstance(output, Send) and isinstance(output.message, PlainRegister):
                following = self.model.step(place, step.record, Answered(output, Answer(status=200)), env)
                silent = (replace(firing, effects=()) for firing in step.firings)
                return Step(following.record, (*silent, *following.firings))
        return step

    def _addressed(self, node: str, record: Record, event: Event) -> Record:
        """The user's record, or a blank one for a request that a server would not file under this user."""
        if self._places[node].role != "server" or not isinstance(event, Received):
            return record
        user_id = owner("server", event.message, [record], self._envs[node])
        return record if user_id == record.user_id else ServerRecord(user_id)

    def _carry_out(self, node: str, local: Local, step: Step) -> tuple[Local, list[Flight]]:
        transactions, timers, host = Transactions(local.held), set(local.timers), host_node(node)
        effects = interpret(step.outputs, transactions.close)
        replies: list[Flight] = [Answering(request, reply.answer) for request, reply in effects.replies]
        requests: list[Flight] = [
            Asking(host, send, None, node if node != host else None) for send in effects.sends
        ]
        refs = [*local.refs, *(send.ref for send in effects.sends if send.ref)]
        for timer, seconds in effects.timers.items():
            if seconds is None:
                timers.discard(timer)
            elif self.configuration.expiry or timer.event in self._prompting_timers:
                timers.add(timer)
        running = tuple(sorted(timers, key=repr))
        after = replace(
            local, held=tuple(sorted(transactions.held)), timers=running, refs=tuple(sorted(refs))
        )
        return after, replies + requests

    def _remember(self, node: str, local: Local, record: Record, event: Event) -> Local:
        before, local = local.record, replace(local, record=record)
        if node == INTRUDING_CLIENT:
            return local
        if isinstance(record, ClientRecord) and isinstance(before, ClientRecord):
            allowed = event.event != "log-off" if isinstance(event, Command) else local.may_log_off
            wanted = wanted_after(local.wanted, before, event)
            return replace(local, may_log_off=allowed and record.system is not None, wanted=wanted)
        tags = local.tags + bool(self._counts_tags and _tags(record) - _tags(before))
        return replace(local, tags=tags, expired=expired_after(local.expired, before, event, record))


def _in_turn(
    local: Local, cause: Cause, made: list[Flight], one_open_message: bool
) -> tuple[Local, list[Flight]]:
    """What leaves the node now, since some requests wait until the one before them to the same URI has ended."""
    ended = cause.request if isinstance(cause, Answering) else None
    new = [post for post in made if isinstance(post, Asking) and goes_in_turn(post.send, one_open_message)]
    if not (new or local.messages):
        return local, made
    messages = [*local.messages, *new]
    if ended in local.messages:
        messages.remove(ended)
    gone = [one for one in on_the_wire(local.messages, attrgetter("send")) if one != ended]
    leaving = [one for one in on_the_wire(messages, attrgetter("send")) if one not in gone]
    in_order = tuple(sorted(messages, key=attrgetter("send.uri")))
    return replace(local, messages=in_order), [*(post for post in made if post not in new), *leaving]


def _take(local: Local, cause: Cause, lost: bool) -> tuple[Local, Event]:
    """The event that a cause fires, and the node's state once its transport has seen the cause."""
    match cause:
        case Asking():
            # A handle stays in use while a request that was sent for it is open, as that request's `ref`.
            transactions = Transactions(local.held)
            transactions.open(handle := transactions.free_handle(local.refs), cause)
            return replace(local, held=transactions.held), Received(cause.send.message, cause.sender, handle)
        case Answering(request=request):
            refs = list(local.refs)
            if request.send.ref:
                refs.remove(request.send.ref)
            return replace(local, refs=tuple(refs)), Answered(request.send, None if lost else cause.answer)
    return replace(local, timers=tuple(timer for timer in local.timers if timer != cause)), cause


def _tags(record: Record) -> set[str]:
    bindings = record.bindings if isinstance(record, ServerRecord) else ()
    return {binding.publication.entity_tag for binding in bindings if binding.publication}
