"""How long to wait for a message, learnt from how the implementation has behaved so far.

Nothing in SIP shows that a node has sent all that it is going to. So a silence is waited out in full only the first
time, and whatever a short wait then gets wrong is put right when the case is played again with patience.
"""

from collections import Counter, deque
from collections.abc import Hashable
from statistics import median
from typing import Literal, NamedTuple

#: After this many silences have been waited out in full, only a replay is given the whole timeout, and that no more
#: often for one kind of message.
_MOST_FULL_WAITS = 2
#: How often a message is given a moment to come, if the reference does not send it or the node has never been late.
_LOOKS = 3
#: A node that has left more OPTIONS than this unanswered, one after another, is taken to be down.
_MOST_MISSED = 2
_LEAST_SECONDS, _FIRST_SECONDS = 0.002, 0.1

#: A survey expects many silences, and must not mistake a slow message for one. A replay is to confirm a finding.
Patience = Literal["usual", "survey", "replay"]


class Awaited(NamedTuple):
    """Messages that have not come yet."""

    kind: Hashable
    #: `required` if their lack is an error, and `possible` if only an alternative sends them.
    standing: Literal["required", "expected", "possible"]


class Pace:
    def __init__(self, timeout: float) -> None:
        self.timeout = timeout
        #: Something has come after the answer to a later OPTIONS, so that answer does not show that the node is done.
        self.is_concurrent = False
        #: None until one has been sent.
        self.answers_options: bool | None = None
        #: How many in a row have had no answer, from a node that used to give one.
        self._missed_options = 0
        self._slips = 0
        self._full_waits: Counter[Awaited] = Counter()
        self._delays: deque[float] = deque(maxlen=32)
        self._silences: Counter[Awaited] = Counter()
        #: The longest that each kind of message has taken, once it had to be waited for.
        self._slowest: dict[Hashable, float] = {}

    @property
    def has_stopped(self) -> bool:
        return self._missed_options > _MOST_MISSED

    @property
    def moment(self) -> float:
        """Long enough for most messages of this implementation. One slow message does not lengthen it."""
        usual = 2 * median(self._delays) + _LEAST_SECONDS if self._delays else _FIRST_SECONDS
        return min(usual * 2 ** min(self._slips, 4), self.timeout)

    @property
    def lateness(self) -> float:
        """Long enough for the usual message of those that have had to be waited for, such as a verdict."""
        return min(1.5 * median(self._slowest.values() or [0]), self.timeout)

    @property
    def pause(self) -> float:
        """Long enough for any message but the rarest."""
        slowest = max(2 * self.lateness, 4 * max(self._delays, default=0))
        return min(max(self.timeout / 8, slowest), self.timeout)

    def wait_for(self, awaited: Awaited, patience: Patience) -> float:
        silences, is_patient = self._silences[awaited], patience != "usual"
        if awaited.standing == "required" and (patience == "replay" or not silences):
            waits = self._full_waits[awaited] if patience == "replay" else self._full_waits.total()
            return self.timeout if waits < _MOST_FULL_WAITS else self.pause
        if awaited.standing == "possible" and awaited.kind not in self._slowest:
            return self.moment if is_patient or silences < _LOOKS else 0
        if is_patient or not silences:
            return min(max(self.pause, 4 * self._slowest.get(awaited.kind, 0)), self.timeout)
        if silences > _LOOKS and not self.is_concurrent:
            return 0
        return min(max(self.moment, 2 * self._slowest.get(awaited.kind, 0)), self.timeout)

    def note_delay(self, seconds: float, awaited: Awaited | None = None) -> None:
        self._delays.append(seconds)
        if awaited:
            self.is_concurrent = True
            self._slowest[awaited.kind] = max(seconds, self._slowest.get(awaited.kind, 0))

    def note_options(self, seconds: float | None) -> None:
        """How long the answer to an OPTIONS has taken, if it has come."""
        self.answers_options = bool(self.answers_options) or seconds is not None
        self.is_concurrent |= not self.answers_options
        self._missed_options = self._missed_options + 1 if seconds is None and self.answers_options else 0
        self._delays.extend(filter(None, [seconds]))

    def note_silence(self, awaited: Awaited, waited: float) -> None:
        self._silences[awaited] += 1
        self._full_waits[awaited] += waited >= self.timeout

    def note_slip(self) -> None:
        """A finding has not come again with patience, so some wait was too short."""
        self._slips += 1
        self._full_waits.clear()
        self.forget_silences()

    def forget_silences(self) -> None:
        self._silences.clear()
