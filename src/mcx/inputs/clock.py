"""How much time has passed in a capture whose timestamps may jump."""

#: Timestamps that go back by less are those of two interfaces, and not of a clock that was set.
_JUMP = 1.0
#: A clock that goes back and returns within this many frames was not set: those frames are misdated.
_STRAY_FRAMES = 8


class Clock:
    """Steady time is a timestamp plus `correction`. It runs on when the clock is set back, and returns after a
    misdated frame."""

    __slots__ = ("_before_jump", "_valid_until", "correction", "stamp", "start")

    def __init__(self) -> None:
        self.correction = 0.0
        #: The latest timestamp, and the earliest steady time.
        self.stamp: float | None = None
        self.start = float("inf")
        #: The timestamp and the correction before the last jump, and the last frame that may return to them.
        self._before_jump, self._valid_until = (0.0, 0.0), -1.0

    @property
    def now(self) -> float | None:
        return None if self.stamp is None else self.stamp + self.correction

    def advance(self, frame: int, stamp: float) -> None:
        last, self.stamp = self.stamp, stamp
        if last is not None and not -_JUMP < stamp - last < _JUMP:
            self._jump(frame, last, stamp)
        if stamp + self.correction < self.start:
            self.start = stamp + self.correction

    def _jump(self, frame: int, last: float, stamp: float) -> None:
        earlier, correction = self._before_jump
        self._before_jump = last, self.correction
        if frame <= self._valid_until and -_JUMP < stamp - earlier < abs(stamp - last):
            self.correction = correction
        elif stamp < last:
            self.correction += last - stamp
        self._valid_until = frame + _STRAY_FRAMES if stamp < last else float("inf")
