"""Tells which of the failures in spec/findings.toml a counterexample is, from what happens in it.

A run is a known failure if it has that failure's cause and ends in its effect, whatever the bounds and the tables.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from itertools import combinations
from typing import NamedTuple

from mcx.messages.base import Request
from mcx.model.events import Command
from mcx.model.records import server_of
from mcx.procedures.migration.messages import (
    Deauthorisation,
    MigrationRequest,
    MigrationResponse,
    NotifyRequest,
)
from mcx.verify.configuration import INTRUDER_AT_PARTNER, PRIMARY
from mcx.verify.parts import Answering, Asking, Flight, Run

_PRIMARY = server_of(PRIMARY)


class _Command(NamedTuple):
    client: str
    #: Its place in the run.
    at: int


class _Sent(NamedTuple):
    """One request. It is the same one on each hop, and when a partner passes a notification on."""

    #: The place in the run of the step that sent it.
    at: int
    sender: str
    message: Request
    #: For a request for service or migration: what the user did that led to it.
    command: _Command

    @property
    def is_grant(self) -> bool:
        return isinstance(self.message, MigrationResponse) and self.message.granted

    @property
    def is_notification(self) -> bool:
        return isinstance(self.message, Deauthorisation)

    @property
    def partner_id(self) -> str | None:
        return getattr(self.message, "partner_id", None)


class _History:
    def __init__(self, run: Run) -> None:
        self.run = run
        #: The primary's grants and notifications, in the order of sending.
        self.words: list[_Sent] = []
        #: Each request that a client or a server took, with that node.
        self.arrivals: list[tuple[str, _Sent]] = []
        in_flight: dict[Flight, list[_Sent]] = defaultdict(list)
        commands: dict[str, _Command] = {}
        for at, move in enumerate(run.moves):
            cause = move.cause
            taken = in_flight[cause].pop(0) if isinstance(cause, Asking | Answering) else None
            if taken and isinstance(cause, Asking) and not (move.lost or move.node.startswith("gateway.")):
                self.arrivals.append((move.node, taken))
            if isinstance(cause, Command):
                commands[move.node] = _Command(move.node, at)
            command = commands.get(move.node) or (taken.command if taken else _Command("", at))
            for post in move.made:
                message = (post if isinstance(post, Asking) else post.request).send.message
                sent = _Sent(at, move.node, message, command)
                if taken and isinstance(cause, Asking) and cause.send.message == message:
                    sent = taken
                elif isinstance(post, Asking) and move.node == _PRIMARY:
                    self.words += [sent] * (sent.is_grant or sent.is_notification)
                in_flight[post].append(sent)

    def overtaken(self) -> Iterator[_Sent]:
        """The primary's words that came to a node after a later word of the other kind had reached their partner."""
        for (_, newer), (_, older) in combinations(self.arrivals, 2):
            is_overtaken = older.at < newer.at and older.partner_id == newer.partner_id
            if is_overtaken and {older, newer} <= {*self.words} and older.is_grant != newer.is_grant:
                yield older

    def last_words(self) -> list[_Sent]:
        return list({word.partner_id: word for word in self.words}.values())

    def lost(self) -> list[_Sent]:
        """The primary's last word to each partner that never had it."""
        arrived = {sent for _, sent in self.arrivals}
        return [word for word in self.last_words() if word not in arrived]

    def requests_for_service(self) -> list[tuple[str, _Sent]]:
        return [
            (node, sent)
            for node, sent in self.arrivals
            if sent.sender.startswith("client.") or isinstance(sent.message, MigrationRequest)
        ]


def _has_late_request(history: _History) -> bool:
    return any(
        node == same and older.command.client == newer.command.client and older.command.at < newer.command.at
        for (node, newer), (same, older) in combinations(history.requests_for_service(), 2)
    )


def _has_second_device(history: _History) -> bool:
    return len({sent.command.client for node, sent in history.requests_for_service() if node == _PRIMARY}) > 1


def _has_unconfirmed_move(history: _History) -> bool:
    """Two partners have a grant as their last word, and the newer has not reported since that it serves the user."""
    grants = sorted(word for word in history.last_words() if word.is_grant)
    steps = (move.step for move in history.run.moves if move.step)
    return (
        len(grants) > 1
        and any(firing.row.id == "move-granted-unconfirmed" for step in steps for firing in step.firings)
        and not any(
            isinstance(sent.message, NotifyRequest)
            and sent.partner_id == grants[-1].partner_id
            and sent.at > grants[-1].at
            for _, sent in history.arrivals
        )
    )


class _Race(NamedTuple):
    #: Each a property that fails, or a way in which one does.
    effects: tuple[str, ...]
    has_cause: Callable[[_History], bool]


_CUT_OFF = ("no-cut-off", "last-move-served")
_MISPLACED = ("marked-away", "marked-elsewhere")
_STALE = ("mapping-after-return", "mapping-after-move", "old-partner-told")
#: By the id of the finding. Where a run has the causes of several, the first is named.
_RACES = {
    "unchecked-partner-id": _Race(
        ("users-apart", "mapping-missing", *_CUT_OFF, *_MISPLACED, *_STALE),
        lambda h: any(word.is_grant and word.partner_id == INTRUDER_AT_PARTNER for word in h.words),
    ),
    # No fault of the standard: the model's client never refreshes.
    "binding-lifetime": _Race(("not-bound",), lambda h: any(local.expired for local in h.run.end.values())),
    "lost-grant": _Race(("mapping-missing",), lambda h: any(word.is_grant for word in h.lost())),
    "lost-notification": _Race(_STALE, lambda h: any(word.is_notification for word in h.lost())),
    "overtaken-grant": _Race(_STALE, lambda h: any(word.is_grant for word in h.overtaken())),
    "unconfirmed-move": _Race(("mapping-after-move",), _has_unconfirmed_move),
    "late-request": _Race((*_CUT_OFF, *_MISPLACED, "not-bound"), _has_late_request),
    "overtaken-deauthorisation": _Race(
        (*_CUT_OFF, "mapping-missing", "not-bound"), lambda h: any(w.is_notification for w in h.overtaken())
    ),
    "second-device": _Race((*_CUT_OFF, *_MISPLACED), _has_second_device),
}


def known_race(run: Run, claim_id: str) -> str | None:
    """The id of the finding that this run against a property is an instance of."""
    history, effect = _History(run), run.way or claim_id
    return next(
        (name for name, race in _RACES.items() if effect in race.effects and race.has_cause(history)), None
    )
