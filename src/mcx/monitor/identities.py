"""What REGISTERs show of public identities: which belong together, and when a registration runs out.

Both may excuse a server that has ended a binding. Neither accuses one that has not (RFC 7315 4.1).
"""

from collections import OrderedDict
from typing import TypeVar

from mcx.messages.base import Registration
from mcx.monitor.hops.observations import Observation

_MOST = 200_000
T = TypeVar("T")


class Registrations:
    def __init__(self) -> None:
        self._sets: OrderedDict[str, frozenset[str]] = OrderedDict()
        #: Each with whether the registrar gave it. One that was only asked for may have been shortened.
        self._deadlines: OrderedDict[str, tuple[float, bool]] = OrderedDict()

    def implicit_set(self, public_id: str) -> frozenset[str]:
        return self._sets.get(public_id) or frozenset((public_id,))

    def note(self, message: Observation, time: float | None) -> None:
        """Takes a REGISTER or its 2xx. A registrar may grant less than was asked for, so the 2xx has the last word."""
        if message.associated:
            members = self.implicit_set(message.recipient).union(message.associated)
            for member in members:
                _put(self._sets, member, members)
        for _, content, _ in message.contents[:1] if time is not None else ():
            if (message.status or isinstance(content, Registration)) and content.expires:
                for member in self.implicit_set(message.recipient):
                    _put(self._deadlines, member, (time + content.expires, bool(message.status)))

    def is_known(self, public_id: str) -> bool:
        return self._deadlines.get(public_id, (0, False))[1]

    def has_run_out(self, public_id: str, since: float, now: float) -> bool:
        return since < self._deadlines.get(public_id, (since,))[0] - 1 <= now


def _put(known: OrderedDict[str, T], key: str, value: T) -> None:
    known[key] = value
    if len(known) > _MOST:
        known.popitem(last=False)
