"""The judge, applied to one node as a tester sees it: what may come of a stimulus, and how what came differs."""

from collections.abc import Iterator, Sequence
from functools import cache, partial
from typing import NamedTuple

from msgspec.structs import replace

from mcx.catalog.warnings import warning_named
from mcx.errors import InputError
from mcx.identity import Identity, identity
from mcx.judge.alternatives import Circumstance
from mcx.judge.behaviours import Behaviour, Circumstances, Judge
from mcx.judge.differences import Difference, Expectation, compare, missing, softened, unexpected
from mcx.judge.requests import compare_request
from mcx.judge.states import Reading
from mcx.lab.deployment import CLIENT
from mcx.messages.base import Answer, Invalid, Notification, Undecryptable, Value
from mcx.model.addressing import NOBODY
from mcx.model.events import Event, Reply, Send
from mcx.model.records import Record, ServerRecord
from mcx.model.stepping import Firing
from mcx.stimuli.steps import AnyStimulus, Ask, Exchange
from mcx.stimuli.system import Move, Sent, State, Turn
from mcx.tester.generate.space import Edges

_ANSWERS = ("accepted", "refused")


class Observation(Value, frozen=True):
    """An exchange, and what the node sent in it, in the words of the suite."""

    exchange: Exchange
    seen: tuple[Sent, ...]
    #: The places in `seen` of the requests that the tester has left open.
    held: tuple[int, ...]
    given: Circumstances


class Option(NamedTuple):
    """One allowed way to take a stimulus."""

    move: Move
    #: One for each message that the move sends.
    due: tuple[Expectation, ...]
    #: "" for the reference's way.
    alternative: str

    @property
    def firings(self) -> list[Firing]:
        return [firing for turn in self.move.turns for firing in turn.step.firings]


class Match(NamedTuple):
    """How an option fits what was seen."""

    option: Option
    #: For each message that was seen, the number of the one that was due in its place.
    places: tuple[int | None, ...]
    lacking: tuple[Expectation, ...]


class Oracle:
    """In strict mode it allows only the reference's way."""

    def __init__(self, edges: Edges, strict: bool = False) -> None:
        self.edges, self.setup, self.system, self.strict = edges, edges.setup, edges.system, strict
        self.judge = Judge(self.system.model)
        self.options = cache(self._options)
        self.readings = cache(self._readings)
        self._behaviours = cache(self._behaviours_of)

    def circumstances(self, asks: Sequence[Ask]) -> Circumstances:
        """What the tester knows because it plays the clients and the SIP core."""
        given: set[Circumstance] = set(self.setup.gather("circumstances", asks))
        if all(ask.wrapped for ask in asks if ask.message.method == "REGISTER"):
            given.add("third-party")
        return frozenset(given)

    def outcomes(self, state: State, observation: Observation, match: Match) -> Iterator[tuple[State, str]]:
        """The state after each allowed way that looks as this one does, with the id of its alternative."""
        shown, hidden = self.options(state, observation.exchange, observation.given)
        for option in (match.option, *(option for number, option in hidden if shown[number] is match.option)):
            yield _after(option, match.places, observation), option.alternative

    def _readings(self, state: State, observation: Observation) -> list[Reading[State, Match]]:
        shown, _ = self.options(state, observation.exchange, observation.given)
        return [self._fit(state, observation, option) for option in shown]

    def _options(
        self, state: State, stimulus: AnyStimulus | Exchange, given: Circumstances
    ) -> tuple[list[Option], list[tuple[int, Option]]]:
        """Those that differ on the wire, and then the others, each with the number of the one that it looks like."""
        shown: list[Option] = []
        hidden: list[tuple[int, Option]] = []
        for option in self._every_option(state, stimulus, given):
            looks = [(one.move.sent, [due.any_refusal for due in one.due]) for one in (*shown, option)]
            if (number := looks.index(looks[-1])) == len(shown):
                shown.append(option)
            elif option.move.target != shown[number].move.target:
                hidden.append((number, option))
        return shown, hidden

    def _every_option(
        self, state: State, stimulus: AnyStimulus | Exchange, given: Circumstances
    ) -> Iterator[Option]:
        """A wait may take several turns. Each chooses the behaviour of the same number, or else the reference's."""
        number, most = 0, 1
        while number < most:
            taken: list[tuple[Behaviour, ...]] = []
            move = self.system.move(state, stimulus, partial(self._take, given, number, taken))
            chosen = [some[number if number < len(some) else 0] for some in taken]
            outputs = (
                output for one in chosen for output in one.step.outputs if isinstance(output, Send | Reply)
            )
            due = dict(
                zip(map(id, outputs), (each for one in chosen for each in one.expectations), strict=True)
            )
            name = next((one.alternative.id for one in chosen if one.alternative), "")
            yield Option(move, tuple(due[id(output)] for output in move.outputs), name)
            number, most = number + 1, max([most, *map(len, taken)])

    def _take(
        self,
        given: Circumstances,
        number: int,
        taken: list[tuple[Behaviour, ...]],
        record: Record,
        event: Event,
    ) -> Turn | None:
        if not (behaviours := self._behaviours(record, event, given)):
            return None
        taken.append(behaviours)
        return Turn(record, event, behaviours[number if number < len(behaviours) else 0].step)

    def _behaviours_of(self, record: Record, event: Event, given: Circumstances) -> tuple[Behaviour, ...]:
        try:
            allowed = self.judge.behaviours(
                self.system.place, record, event, self.system.env_for(event), given
            )
        except InputError:
            return ()
        return allowed[:1] if self.strict else allowed

    def _fit(self, state: State, observation: Observation, option: Option) -> Reading[State, Match]:
        waiting, differences = dict(enumerate(option.move.sent)), list[Difference]()
        places: list[int | None] = [None] * len(observation.seen)
        arrived, passing = _merged(observation.seen)
        optional = self._optional_notifications(option, observation, bool(passing))
        for at, own in zip(passing, optional, strict=False):
            places[at] = own
        waiting = {place: sent for place, sent in waiting.items() if place not in optional}
        # A message that is just right takes its place first, and then one of the right kind.
        for fits in (self._is_right, _is_alike, _has_same_receiver):
            for at, seen in arrived.items():
                fitting = (
                    n for n, sent in waiting.items() if sent.answers == seen.answers and fits(option, n, seen)
                )
                if places[at] is None and (place := next(fitting, None)) is not None:
                    places[at] = place
                    del waiting[place]
                    due = option.due[place]
                    differences += (self._scoped(due, found) for found in self._differences(due, seen))
        differences += (unexpected(seen.message) for at, seen in arrived.items() if places[at] is None)
        match = Match(option, tuple(places), tuple(option.due[place] for place in waiting))
        differences += (self._scoped(due, missing(due)) for due in _lacking(match))
        if differences and self._lacks_key(state, observation):
            differences = []
        if any(upsets(observation.exchange.stimulus, found) for found in differences):
            # A request that goes the other way brings other messages with it, and those are no faults of their own.
            differences = [
                found for found in differences if not found.cause.startswith(("missing/", "unexpected/"))
            ]
        return Reading(_after(option, match.places, observation), tuple(differences), match)

    def _optional_notifications(
        self, option: Option, observation: Observation, has_several: bool
    ) -> list[int]:
        """The places of the NOTIFYs that are due and need not come, since one that does come says enough."""
        sent, (_, passing) = option.move.sent, _merged(option.move.sent)
        shown = [own for own in passing if any(self._is_right(option, own, one) for one in observation.seen)]
        if has_several or not shown:
            return passing
        # The node shows the state in between. Its last NOTIFY is still to come, unless this one is refused first.
        kind = sent[shown[0]].to, sent[shown[0]].message.event
        is_refused = any(one == kind and answer for one, answer in observation.exchange.answers)
        later = range(shown[0] + 1, len(sent)) if is_refused else ()
        return [own for own in later if (sent[own].to, sent[own].message.event) == kind]

    def _lacks_key(self, state: State, observation: Observation) -> bool:
        """Whether a server has said that it cannot read an unbound client, whose key it need not have kept."""
        ask, setup = observation.exchange.stimulus, self.setup
        if not (isinstance(ask, Ask) and setup.lab.requires_protection(ask.sender, setup.node)):
            return False
        bound = (
            one for record in state.records if isinstance(record, ServerRecord) for one in record.bindings
        )
        is_unbound = ask.sender == CLIENT and all(one.device.public_id != ask.identity for one in bound)
        has_upload = hasattr(ask.message, "token") or isinstance(ask.message, Undecryptable)
        codes = {
            warning_named(setup.place.service, name).code for name in ("cannot-decrypt", "integrity-failed")
        }
        said = [
            sent.message.warning if isinstance(sent.message, Answer) else None for sent in observation.seen
        ]
        return is_unbound and not has_upload and len(said) == 1 and said[0] in codes

    def _is_right(self, option: Option, place: int, seen: Sent) -> bool:
        return _is_alike(option, place, seen) and not self._differences(option.due[place], seen)

    def _differences(self, expected: Expectation, seen: Sent) -> list[Difference]:
        if isinstance(seen.message, Invalid):
            # What is wrong with it has been said by the reader.
            return []
        found, send = compare(expected, seen.message), expected.output
        if not isinstance(send, Send) or type(send.message) is not type(seen.message):
            return found
        wanted, got = (self._addressee(uri) for uri in (send.uri, seen.uri))
        other_uri = None if wanted == got else seen.uri
        return [*found, *compare_request(expected, self.setup.place.role, seen.message, seen.to, other_uri)]

    def _addressee(self, uri: str) -> Identity:
        """A client may be addressed by its contact."""
        return device.public_id if (device := self.setup.device_at(uri)) else identity(uri.partition(";")[0])

    def _scoped(self, expected: Expectation, found: Difference) -> Difference:
        """Another machine of the same node has a suite of its own, in which no migration or the like is in its way."""
        if found.cause.startswith("refused/"):
            # Two refusals are one fault only if they are refusals of the same request.
            found = replace(found, cause=f"refused/{expected.firing.event}/{found.cause.rpartition('/')[2]}")
        if expected.firing.machine == self.setup.machine:
            return found
        return softened(found, "note", f"the tests of the {expected.firing.machine} role judge this")


def upsets(stimulus: AnyStimulus, found: Difference) -> bool:
    """Whether the node's state is now in doubt. A MESSAGE may be carried out however it is answered."""
    is_message = isinstance(stimulus, Ask) and stimulus.message.method == "MESSAGE"
    return found.upsets and not (is_message and found.cause.startswith(("refused/", "unanswered/")))


def _merged(messages: Sequence[Sent]) -> tuple[dict[int, Sent], list[int]]:
    """Those that count, by their places, and the places of the NOTIFYs that a later one stands in for."""
    kept: dict[int, Sent] = {}
    for at, sent in enumerate(messages):
        kept[at] = sent
        for place, earlier in list(kept.items())[:-1] if isinstance(sent.message, Notification) else ():
            is_same = earlier.uri == sent.uri and type(earlier.message) is type(sent.message)
            if is_same and (both := sent.message.in_place_of(earlier.message)):  # type: ignore[attr-defined]
                kept[at] = sent._replace(message=both)
                del kept[place]
    return kept, [at for at in range(len(messages)) if at not in kept]


def _after(option: Option, places: tuple[int | None, ...], observation: Observation) -> State:
    """The option's state, with the requests that are really open on each side."""
    move = option.move
    answered = {seen.answers for seen in observation.seen}
    serving = tuple(held for place, held in enumerate(move.serving) if place not in answered)
    older = len(move.target.sends) - len(move.held)
    own: dict[int | None, tuple[Identity, Send | None]] = dict(
        zip(move.held, move.target.sends[older:], strict=True)
    )
    sends = (*move.target.sends[:older], *(own.get(places[at], (NOBODY, None)) for at in observation.held))
    if (sends, serving) == (move.target.sends, move.target.serving):
        return move.target
    return replace(move.target, sends=sends, serving=serving)


def _lacking(match: Match) -> list[Expectation]:
    """What would have come of the answer to a missing request is missing with it."""
    lacks_request = any(isinstance(due.output, Send) for due in match.lacking)
    return [due for due in match.lacking if not (lacks_request and due.firing.event in _ANSWERS)] or [
        *match.lacking
    ]


def _is_alike(option: Option, place: int, seen: Sent) -> bool:
    return type(option.move.sent[place].message) is type(seen.message)


def _has_same_receiver(option: Option, place: int, seen: Sent) -> bool:
    return option.move.sent[place].to == seen.to
