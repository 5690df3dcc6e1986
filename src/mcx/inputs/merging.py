"""Reads several captures of one event as one, though each has a clock of its own.

A message that two files have shows how far their clocks differ. Files that share none are merged as they are stamped.
"""

import heapq
from array import array
from collections.abc import Iterator, Sequence
from itertools import chain, islice

from msgspec.structs import replace

from mcx.errors import InputError
from mcx.inputs.captured import Address, Captured
from mcx.inputs.reader import Reading
from mcx.messages.finding import Finding

#: Among how many of each file's first messages the shared ones are looked for.
_SAMPLE = 5000
#: When each message was first seen, by the hash of its bytes.
_Times = dict[int, float]


class Merged:
    """It is read as a `Reading` is. Its frames are numbered anew, and `place_of` leads back to the files."""

    def __init__(self, readings: Sequence[Reading]) -> None:
        self._readings = readings
        #: What is added to each file's times, to give those of the first file.
        self._offsets = [0.0] * len(readings)
        self._files, self._frames = array("H"), array("Q")
        self._remarks: list[Finding] = []

    def __iter__(self) -> Iterator[Captured | Finding]:
        streams = list(map(self._messages, self._readings))
        samples = [list(islice(stream, _SAMPLE)) for stream in streams]
        self._align([{hash(one.data): _time(one) for one in reversed(sample)} for sample in samples])
        timed = map(self._timed, range(len(streams)), map(chain, samples, streams))
        for _, file, message in heapq.merge(*timed, key=lambda item: item[0]):
            self._files.append(file)
            self._frames.append(message.frame)
            yield replace(
                message, frame=len(self._frames), correction=message.correction + self._offsets[file]
            )
        yield from self._remarks

    def place_of(self, frame: int) -> tuple[str, int]:
        return self._readings[self._files[frame - 1]].name, self._frames[frame - 1]

    @property
    def position(self) -> int:
        return sum(reading.position for reading in self._readings)

    def covers(self, time: float, seconds: float) -> bool:
        """Whether every file does. One may be alone in showing a link."""
        return all(
            one.covers(time - offset, seconds)
            for one, offset in zip(self._readings, self._offsets, strict=True)
        )

    def seems_to_cover(self, stamp: float, seconds: float) -> bool:
        return any(reading.seems_to_cover(stamp, seconds) for reading in self._readings)

    def may_have_lost(self, one: Address | None = None, other: Address | None = None) -> bool:
        return any(reading.may_have_lost(one, other) for reading in self._readings)

    def _messages(self, reading: Reading) -> Iterator[Captured]:
        for item in reading:
            if isinstance(item, Finding):
                self._remarks.append(replace(item, file=reading.name))
            elif item.time is None or not (item.source and item.destination):
                raise InputError(
                    f"{reading.name}: message {item.frame} lacks its time or an address, so it cannot be placed "
                    "among those of another file; check this file on its own"
                )
            else:
                yield item

    def _timed(self, file: int, messages: Iterator[Captured]) -> Iterator[tuple[float, int, Captured]]:
        return ((_time(message) + self._offsets[file], file, message) for message in messages)

    def _align(self, times: list[_Times]) -> None:
        """Each file is set by those before it. One that shares a message with them goes before one that does not."""
        known, waiting = times[0], list(range(1, len(times)))
        while waiting:
            file = next((one for one in waiting if not known.keys().isdisjoint(times[one])), waiting[0])
            waiting.remove(file)
            if offset := _offset(known, times[file]):
                self._offsets[file] = offset
                text = (
                    f"its clock is {abs(offset):,.3f} s {'behind' if offset > 0 else 'ahead of'} that of "
                    f"{self._readings[0].name}, by the messages that the files share; its times were corrected"
                )
                self._remarks.append(Finding("note", "clock-skew", "", text, file=self._readings[file].name))
            known = {key: time + offset for key, time in times[file].items()} | known


def _time(message: Captured) -> float:
    return (message.time or 0) + message.correction


def _offset(known: _Times, own: _Times) -> float:
    """Time in transit adds to it in one direction and takes from it in the other. The extremes may be repeats."""
    if not (gaps := sorted(known[key] - time for key, time in own.items() if key in known)):
        return 0
    low, high = gaps[len(gaps) // 4], gaps[-1 - len(gaps) // 4]
    return 0 if low <= 0 <= high else round((low + high) / 2, 3)
