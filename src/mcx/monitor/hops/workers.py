"""Has a capture's messages validated, on several cores if it is large, and gives them back in order.

Validation is most of the work, and a clear message's result does not depend on another's. The reader is always the
same number of batches ahead, so that what it knows of the capture's gaps does not depend on the number of processes.
"""

import gc
import os
import signal
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, suppress
from functools import partial
from itertools import chain, islice
from typing import TypeVar, cast

from msgspec import MsgspecError, msgpack

from mcx.inputs.captured import Captured
from mcx.messages.finding import Finding
from mcx.monitor.hops.layouts import Layouts
from mcx.monitor.hops.observations import Observation, decodable, observe
from mcx.registry import Registry
from mcx.security.keyring import Keyring

#: A batch ends at this many messages or bytes. An input of fewer than `_AHEAD` batches is not worth a second process.
_BATCH, _BATCH_BYTES, _AHEAD = 256, 1 << 20, 12
#: The main process reads and judges, and cannot keep more than these busy.
_MOST_WORKERS = 3
#: What a worker reads with. It is set before the workers are forked.
_keyless: Layouts

T = TypeVar("T")
Observations = list[Observation | None]
_Start = Callable[[list[bytes]], Callable[[], Observations]]


def observed(
    items: Iterable[Captured | Finding],
    keys: Keyring,
    procedures: Registry,
    cores: int,
    report: Callable[[Finding], object],
) -> Iterator[Iterable[tuple[Captured, Observation | None]]]:
    """Each batch of messages with their observations. The reader's own findings go to `report`."""
    batches, layouts = _batches(items, report), Layouts(keys, procedures)
    first = list(islice(batches, _AHEAD))
    waiting = deque[tuple[list[Captured], Callable[[], Observations]]]()
    with ExitStack() as stack:
        start: _Start = lambda messages: partial(_observe_all, messages, layouts)  # noqa: E731
        if cores > 1 and len(first) == _AHEAD:
            with suppress(OSError, NotImplementedError):
                start = _in_workers(stack, min(cores, _MOST_WORKERS), keys, procedures, first[0])
        for batch in chain(_drained(first), batches):
            waiting.append((batch, start([captured.data for captured in batch])))
            if len(waiting) == _AHEAD:
                batch, result = waiting.popleft()
                yield zip(batch, result(), strict=True)
        for batch, result in waiting:
            yield zip(batch, result(), strict=True)


def _drained(batches: list[list[Captured]]) -> Iterator[list[Captured]]:
    while batches:
        yield batches.pop(0)


def _batches(
    items: Iterable[Captured | Finding], report: Callable[[Finding], object]
) -> Iterator[list[Captured]]:
    batch, size = list[Captured](), 0
    for item in items:
        if isinstance(item, Finding):
            report(item)
            continue
        batch.append(item)
        size += len(item.data)
        if len(batch) == _BATCH or size > _BATCH_BYTES:
            yield batch
            batch, size = [], 0
    yield batch


def _observe_all(messages: list[bytes], layouts: Layouts) -> Observations:
    return list(map(layouts.observe, messages))


def _packed(messages: list[bytes]) -> bytes:
    """As MessagePack, which takes a fifth of pickle's time. It has no way to hold text that is not Unicode."""
    observations = _observe_all(messages, _keyless)
    with suppress(UnicodeError, OverflowError):
        return msgpack.encode(observations)
    return b""


def _with_keys(
    messages: list[bytes], keyless: Observations, read: Callable[[bytes], Observation | None]
) -> Observations:
    """An upload gives the key to later messages, so the protected ones are read again here, in order."""
    pairs = zip(messages, keyless, strict=True)
    return [read(data) if found and found.is_protected else found for data, found in pairs]


def _in_workers(
    stack: ExitStack, count: int, keys: Keyring, procedures: Registry, sample: list[Captured]
) -> _Start:
    import multiprocessing
    from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor

    global _keyless
    _keyless, read = Layouts(Keyring(), procedures), partial(observe, keys=keys, procedures=procedures)
    # What these load, the workers inherit.
    _observe_all([captured.data for captured in sample[:64]], _keyless)
    pool = ProcessPoolExecutor(count, multiprocessing.get_context("fork"), _prepare_worker)
    stack.callback(pool.shutdown, cancel_futures=True)

    decode = msgpack.Decoder(list[decodable(procedures) | None]).decode  # type: ignore[misc]

    def result(messages: list[bytes], future: Future[bytes] | None) -> Observations:
        with suppress(BrokenExecutor, MsgspecError):
            if future:
                found = decode(future.result())
                return _with_keys(messages, found, read) if keys else found
        # A worker was killed or could not be started, or MessagePack cannot hold what it found.
        return list(map(read, messages))

    def start(messages: list[bytes]) -> Callable[[], Observations]:
        with suppress(BrokenExecutor, OSError):
            return partial(result, messages, pool.submit(_packed, messages))
        return partial(result, messages, None)

    return start


def in_background(stack: ExitStack, work: Callable[[], T]) -> Callable[[], T | None]:
    """Starts the work in a copy of this process. What it gives waits for the result, which is None if that fails."""
    import multiprocessing

    def run() -> None:
        _prepare_worker()
        # The first process does the work again, and meets any error itself.
        with suppress(Exception):
            sending.send(work())

    def result() -> T | None:
        with suppress(EOFError, OSError):
            return cast(T, receiving.recv())
        return None

    try:
        receiving, sending = map(stack.enter_context, multiprocessing.Pipe(duplex=False))
        process = multiprocessing.get_context("fork").Process(target=run, daemon=True)
        process.start()
    except OSError:
        return lambda: None
    sending.close()
    stack.callback(process.kill)
    return result


def _prepare_worker() -> None:
    import multiprocessing

    # Ctrl-C is the main process's to handle, and so is the terminal, whose lock a progress bar may have held.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    sys.stdout = sys.stderr = None
    # A collection would write to every inherited object, and so copy its page.
    gc.freeze()
    if parent := multiprocessing.parent_process():
        threading.Thread(target=_end_with, args=(parent.join,), daemon=True).start()


def _end_with(wait_for_parent: Callable[[], None]) -> None:
    """The main process may be killed before it can end its workers."""
    wait_for_parent()
    os._exit(1)
