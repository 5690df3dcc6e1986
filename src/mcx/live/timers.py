"""The machines' running timers. A deadline is in seconds since 1970, so that it can be stored."""

import asyncio
import time
from collections.abc import Callable

from mcx.lab.node import Subject
from mcx.model.events import Timer


class Timers:
    """A timer that is due stays here until it is stopped or started again."""

    def __init__(self, expire: Callable[[Subject, Timer], None]) -> None:
        self._expire = expire
        self._loop = asyncio.get_running_loop()
        self._running: dict[Subject, dict[Timer, tuple[float, asyncio.TimerHandle]]] = {}

    def of(self, subject: Subject) -> dict[Timer, float]:
        return {timer: deadline for timer, (deadline, _) in self._running.get(subject, {}).items()}

    def start(self, subject: Subject, timer: Timer, deadline: float) -> None:
        self.stop(subject, timer)
        handle = self._loop.call_later(deadline - time.time(), self._expire, subject, timer)
        self._running.setdefault(subject, {})[timer] = (deadline, handle)

    def stop(self, subject: Subject, timer: Timer) -> None:
        timers = self._running.get(subject)
        if timers and timer in timers:
            timers.pop(timer)[1].cancel()
            if not timers:
                del self._running[subject]

    def close(self) -> None:
        for timers in self._running.values():
            for _, handle in timers.values():
                handle.cancel()
