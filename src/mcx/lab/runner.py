"""Runs a scenario in the simulator, and holds the end against what it expects."""

import base64
import secrets
from collections.abc import Collection, Iterator, Sequence
from contextlib import nullcontext, suppress
from itertools import combinations
from typing import TypeVar

import msgspec
from msgspec import Struct
from msgspec.structs import replace

from mcx.catalog.services import Edition, ServiceName
from mcx.catalog.warnings import warnings
from mcx.errors import InputError
from mcx.files import choices
from mcx.identity import Identity, identity
from mcx.lab import scenario as steps
from mcx.lab.deployment import CLIENT, Lab
from mcx.lab.environment import LabEnvironment
from mcx.lab.node import Node, Subject
from mcx.lab.scenario import Expectation, Mistake, Scenario
from mcx.lab.simulator import Packet, Simulator, core_of
from mcx.messages.trace import Trace
from mcx.model.records import ClientRecord, Record, ServerRecord, gateway_of
from mcx.model.stepping import Model
from mcx.security.authority import SEED_BYTES, Authority
from mcx.security.keys import Key
from mcx.security.tokens import Issuer, new_signing_key
from mcx.text import printable

T = TypeVar("T")


class _NotThere(Mistake):
    """The message or the timer that a step is about."""


class Outcome(Struct, frozen=True):
    trace: Trace
    simulator: Simulator

    @property
    def surprises(self) -> tuple[str, ...]:
        return self.trace.surprises


def run_scenario(
    scenario: Scenario, lab: Lab, model: Model, service: ServiceName = "mcptt", edition: Edition = "cr"
) -> Outcome:
    """A service, edition or topology that the scenario names wins over the one given."""
    with scenario.at("procedures"):
        model = model.requesting(scenario.procedures)
    if scenario.legacy:
        model = model.with_legacy(scenario.legacy)
    lab = _as_needed(lab, scenario)
    simulator = Simulator(lab, model, scenario.service or service, scenario.edition or edition, scenario.core)
    runner = _Runner(scenario, simulator)
    if scenario.race:
        with scenario.at("race"):
            _one_of("race", scenario.race, [key for key, one in model.findings.items() if one.kind == "race"])
    mended = model.proposal is not None and scenario.race in model.proposal.mends and not scenario.legacy
    for name, client in scenario.clients.items():
        with scenario.at("clients", name):
            runner.add(name, client)
    absent = {gateway_of(system.name) for system in lab.systems.values() if not system.gateway}
    for name in [name for name in scenario.assume if name not in absent]:
        with scenario.at("assume", name):
            runner.node(name).assumed = msgspec.to_builtins(scenario.assume[name])
    for number, step in enumerate(scenario.steps):
        with scenario.at("step", number):
            # A repair may hold back a message, or stop a timer, that the race needs.
            with suppress(_NotThere) if mended else nullcontext():
                runner.take(step)
            if not scenario.manual:
                simulator.settle()
    surprises: list[str] = []
    for number, expected in enumerate(scenario.expectations):
        runs = (
            (expected.gateways, lab.gateways),
            (expected.edition, simulator.edition),
            (expected.mended, mended),
        )
        if all(wanted in (None, actual) for wanted, actual in runs):
            with scenario.at("expect", number):
                surprises += runner.surprises(expected)
    return Outcome(replace(simulator.trace(scenario.title), surprises=tuple(surprises)), simulator)


def _as_needed(lab: Lab, scenario: Scenario) -> Lab:
    if scenario.gateways and not all(system.gateway for system in lab.systems.values()):
        with scenario.at("gateways"):
            raise InputError("the scenario needs gateways, and the lab gives none")
    if scenario.gateways is not None:
        lab = replace(lab, gateways=scenario.gateways)
    if scenario.protect:
        authority = lab.authority or Authority("kms.example", secrets.token_bytes(SEED_BYTES))
        lab = replace(lab, authority=authority, protected=lab.hops)
    if scenario.encrypt:
        lab = replace(lab, hop_keys=_fresh_keys(lab))
    return lab


def _fresh_keys(lab: Lab) -> dict[frozenset[str], Key]:
    hops = map(frozenset, combinations([CLIENT, *lab.endpoints], 2))
    return {
        hop: Key(base64.b64encode(number.to_bytes(4)).decode(), secrets.token_bytes(16))
        for number, hop in enumerate(hops, 1)
    }


def _one_of(kind: str, name: str, known: Collection[str], *path: str) -> str:
    if name not in known:
        raise Mistake(f"there is no {kind} '{printable(name)}'{choices(name, known)}", *path)
    return name


def _nth(found: Sequence[T], step: steps.OnLink, what: str) -> T:
    if step.skip >= len(found):
        link = f"from {printable(step.sender)} to {printable(step.to)}"
        raise _NotThere(f"{len(found)} {what} {link}, and this step needs {step.skip + 1}")
    return found[step.skip]


class _Runner:
    def __init__(self, scenario: Scenario, simulator: Simulator) -> None:
        self.scenario = scenario
        self.simulator = simulator

    def node(self, name: str, key: str = "node") -> Node:
        return self.simulator.nodes[_one_of("node", name, self.simulator.nodes, key)]

    def _user(self, written: str, key: str) -> Identity:
        try:
            self.simulator.lab.home_of(written)
        except InputError as error:
            raise Mistake(str(error), key) from None
        return identity(written)

    def add(self, name: str, client: steps.Client) -> None:
        node = self.simulator.add_client(name, self._user(client.user, "user"), client.by)
        if client.claims:
            ((subject, record),) = node.records.items()
            node.envs[subject.service] = _OwnIds(node.envs[subject.service], subject.user_id)
            claimed = self._user(client.claims, "claims")
            node.records = {Subject(subject.service, claimed): replace(record, user_id=claimed)}

    def take(self, step: steps.Step) -> None:
        simulator = self.simulator
        match step:
            case steps.ByUser():
                self._command(step)
            case steps.Wait():
                simulator.wait(step.seconds)
            case steps.Silence():
                simulator.silent.add(self.node(step.node).name)
            case steps.Expire():
                self._expire(step)
            case steps.TimeOut():
                link = self._link(step)
                waiting = [key for key, t in simulator.transactions.items() if (t.sender, t.receiver) == link]
                simulator.time_out(_nth(waiting, step, "requests wait for an answer"))
            case _:
                self._carry(step)

    def _link(self, step: steps.OnLink) -> tuple[str, str]:
        cores = [core_of(system) for system in self.simulator.lab.systems if self.scenario.core]
        names = [*self.simulator.nodes, *cores]
        return _one_of("node", step.sender, names, "from"), _one_of("node", step.to, names, "to")

    def _client(self, name: str | None) -> tuple[Node, ClientRecord]:
        names = self.scenario.clients
        if name is None and len(names) != 1:
            raise InputError(f"say which client does this; the scenario has {len(names)}")
        node = self.node(f"client.{_one_of('client', name or next(iter(names)), names, 'client')}")
        (record,) = node.records.values()
        assert isinstance(record, ClientRecord)
        return node, record

    def _command(self, step: steps.ByUser) -> None:
        node, record = self._client(step.client)
        service, lab = self.simulator.service, self.simulator.lab
        command, model = steps.command_of(step), self.simulator.model
        _one_of("command", command.event, model.vocabulary.commands, "name")
        if command.system is not None or command.event == "migrate":
            partners = lab.systems.keys() - {lab.system_of(record.user_id)}
            _one_of("partner system", command.system or "", partners, "system")
        env = node.envs[service]
        if step.token != "good":
            node.envs[service] = _BadTokens(env, step.token == "forged")
        earlier = list(self.simulator.in_flight)
        self.simulator.happen(node.name, Subject(service, record.user_id), command, command.label)
        self._register_at_once(node.name, earlier)
        node.envs[service] = env

    def _register_at_once(self, client: str, earlier: list[Packet]) -> None:
        """No step or expectation speaks of a REGISTER with no token, so a scenario serves for both editions."""
        simulator, answers = self.simulator, list(self.simulator.answers.get(client, ()))
        fresh = (one for one in simulator.in_flight if one not in earlier)
        while packet := next(
            (one for one in fresh if one.entry.is_answer or one.entry.label.endswith("REGISTER")), None
        ):
            simulator.deliver(packet)
            fresh = (one for one in simulator.in_flight if one not in earlier)
        refusals = [one for one in simulator.answers.get(client, [])[len(answers) :] if not one.accepted]
        simulator.answers[client] = answers + refusals

    def _carry(self, step: steps.Deliver | steps.Lose) -> None:
        link = self._link(step)
        on_link = [p for p in self.simulator.in_flight if (p.sender, p.receiver) == link]
        packet = _nth(on_link, step, "messages are in flight")
        if isinstance(step, steps.Lose):
            self.simulator.lose(packet)
        elif step.assume:
            node = self.node(step.to)
            standing, node.assumed = node.assumed, {**node.assumed, **msgspec.to_builtins(step.assume)}
            self.simulator.deliver(packet)
            node.assumed = standing
        else:
            self.simulator.deliver(packet)

    def _expire(self, step: steps.Expire) -> None:
        name = self.node(step.node).name
        client_id = self._client(step.client)[1].client_id if step.client else None
        for at, subject, timer in self.simulator.timers:
            if (at, timer.event) == (name, step.timer) and client_id in (None, timer.client_id):
                self.simulator.expire(at, subject, timer)
                return
        running = {timer.event for at, _, timer in self.simulator.timers if at == name}
        problem = f"the timer {printable(step.timer)} is not running at {name}"
        raise _NotThere(problem + (choices(step.timer, running) or "; no timer is"), "timer")

    def surprises(self, expected: Expectation) -> Iterator[str]:
        node, service = self.node(expected.node), self.simulator.service
        subject = Subject(
            service, self._user(expected.user, "user") if expected.user else self._usual_id(node)
        )
        record = node.record(subject)
        answers = self.simulator.answers.get(node.name, [])
        codes = {warning.name: code for code, warning in warnings(service).items() if warning.name}
        pairs: dict[str, tuple[object, object]] = {
            "bindings": (expected.bindings, len(record.bindings) if isinstance(record, ServerRecord) else 0),
            "subscribers": (expected.subscribers, len(getattr(record, "subscribers", ()))),
            "profiles": (expected.profiles, expected.profiles is not None and self._profiles(record)),
            "answers": (expected.answers, tuple(answer.status for answer in answers)),
            "warning": (
                expected.warning and codes[_one_of("warning", expected.warning, codes, "warning")],
                answers[-1].warning if answers else None,
            ),
            "multiple-devices": (expected.multiple_devices, bool(answers) and answers[-1].multiple_devices),
        }
        tables = {name: one for name, one in self.simulator.model.tables.items() if one.role == node.role}
        for machine, state in expected.states.items():
            table = tables[_one_of(f"machine at {node.name} named", machine, tables, "states")]
            pairs[machine] = (
                _one_of(f"{machine} state", state, table.states, "states", machine),
                table.state_in(record),
            )
        fields = {field.name: field for field in self.simulator.model.vocabulary.fields}
        for name, value in expected.fields.items():
            held = fields[_one_of("field", name, fields, "fields")].of(record)
            pairs[name] = value, msgspec.json.decode(msgspec.json.encode(held))
        for what, (wanted, found) in pairs.items():
            if wanted not in (None, found):
                yield f"{node.name}: {what}: expected {wanted}, found {found}"

    def _profiles(self, record: Record) -> dict[str, int | None]:
        names = {self._client(name)[1].client_id: name for name in self.scenario.clients}
        told = (record.settings or ()) if isinstance(record, ClientRecord) else ()
        return {names.get(one.client_id, one.client_id): one.settings.profile_index for one in told}

    def _usual_id(self, node: Node) -> Identity:
        if node.role == "client":
            return next(iter(node.records)).user_id
        if not self.scenario.clients:
            raise InputError("say which user this is about; the scenario has no client")
        user_id = identity(next(iter(self.scenario.clients.values())).user)
        env = node.envs[self.simulator.service]
        return user_id if node.role == "gateway" else env.id_in(user_id, env.system.name)


class _OwnIds(LabEnvironment):
    """Gives a client its real user's IDs and tokens, whichever primary ID its record claims."""

    def __init__(self, env: LabEnvironment, user_id: Identity) -> None:
        super().__init__(env.lab, env.system.name, env.service, env.clock)
        self.user_id = user_id

    def id_in(self, user_id: Identity, system: str) -> Identity:
        return super().id_in(self.user_id, system)


class _BadTokens(LabEnvironment):
    """Gives a client tokens that have expired, or that a stranger signed in the issuer's name."""

    def __init__(self, env: LabEnvironment, forged: bool) -> None:
        super().__init__(env.lab, env.system.name, env.service, env.clock)
        self.forged = forged

    def token_for(self, user_id: Identity) -> str:
        issuer = self.lab.issuer_of(user_id)
        if self.forged:
            return Issuer(issuer.name, new_signing_key(issuer.algorithm)).issue(user_id, self.clock())
        return issuer.issue(user_id, self.clock(), lifetime=-86_400)
