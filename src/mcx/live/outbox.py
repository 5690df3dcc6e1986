"""A node's own requests that have no answer yet. Of one user's requests to one URI, only the oldest is on the wire.

RFC 3428 8 asks that of all MESSAGEs to a URI, which would queue every user behind one service identity. Keeping the
rule for each user is our decision, `one-open-message`. It also keeps a subscription's NOTIFYs in order.
"""

import asyncio
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from operator import attrgetter

from mcx.lab.node import Subject
from mcx.live.endpoint import Finish
from mcx.live.settings import Settings
from mcx.model.events import Send
from mcx.model.transactions import on_the_wire
from mcx.sip.message import SipMessage


@dataclass(eq=False, slots=True)
class _Request:
    send: Send
    #: When Timer F ends it, in seconds since 1970. It starts afresh for one that has had to wait.
    deadline: float
    has_waited: bool = False
    is_started: bool = False


class Outbox:
    """`transmit` starts a transaction with the seconds that it has, and `finish` is told how each one ended."""

    def __init__(
        self,
        settings: Settings,
        transmit: Callable[[Subject, Send, float, Finish], None],
        finish: Callable[[Subject, Send, SipMessage | None], None],
    ) -> None:
        self._settings, self._transmit, self._finish = settings, transmit, finish
        self._requests: dict[Subject, list[_Request]] = {}

    def of(self, subject: Subject) -> list[tuple[Send, float]]:
        return [(request.send, request.deadline) for request in self._requests.get(subject, ())]

    def add(self, subject: Subject, send: Send, deadline: float | None = None) -> None:
        """Nothing is sent before `start`, so that it can be stored first."""
        requests = self._requests.setdefault(subject, [])
        if len(requests) < self._settings.requests_for_a_user:
            requests.append(_Request(send, deadline or time.time() + self._settings.lifetime))
        else:
            asyncio.get_running_loop().call_soon(self._finish, subject, send, None)

    def start(self, subject: Subject) -> None:
        """Send each of a user's requests that need wait for no other."""
        requests = self._requests.get(subject, ())
        free = set(on_the_wire(requests, attrgetter("send")))
        for request in requests:
            if request not in free:
                request.has_waited = True
            elif not request.is_started:
                request.is_started, now = True, time.time()
                if request.has_waited:
                    request.deadline = now + self._settings.lifetime
                self._transmit(
                    subject, request.send, request.deadline - now, partial(self._end, subject, request)
                )

    def _end(self, subject: Subject, request: _Request, answer: SipMessage | None) -> None:
        self._requests[subject].remove(request)
        if not self._requests[subject]:
            del self._requests[subject]
        self._finish(subject, request.send, answer)
