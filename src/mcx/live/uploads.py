"""Opens key uploads in other processes. One takes as long as 200 ordinary requests, and would hold them all up."""

import asyncio
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple, TypeVar

from mcx.security.keyring import Keyring
from mcx.security.keys import Upload

T = TypeVar("T")

_MOST_PROCESSES = 4
# `multiprocessing` would run the caller's own script again in each process, wherever it cannot fork.
_COMMAND = ("-P", "-m", "mcx.security.mikey.opener")


class _Job(NamedTuple):
    """The arguments of `Keyring.open`."""

    data: bytes
    hints: Sequence[str]
    download: bool


class _Unopened(Exception):
    """Its argument is the `_Job` that must be done first."""


class Openers:
    """The processes, each started when it is first needed and driven by a thread that only waits for it."""

    def __init__(self) -> None:
        self.waiting = 0
        self._threads = ThreadPoolExecutor(min(max((os.cpu_count() or 1) - 1, 1), _MOST_PROCESSES))
        self._processes: dict[int, subprocess.Popen[bytes]] = {}

    def open(self, ring: bytes, job: _Job) -> "asyncio.Future[Upload]":
        self.waiting += 1
        opened = asyncio.wrap_future(self._threads.submit(self._ask, ring, job))
        opened.add_done_callback(self._count_off)
        return opened

    def close(self) -> None:
        self._threads.shutdown(cancel_futures=True)
        for thread in list(self._processes):
            self._end(thread)

    def _count_off(self, _: object) -> None:
        self.waiting -= 1

    def _ask(self, ring: bytes, job: _Job) -> Upload:
        thread = threading.get_ident()
        if thread in self._processes and self._processes[thread].poll() is not None:
            self._end(thread)
        if thread not in self._processes:
            self._processes[thread] = subprocess.Popen(
                [sys.executable, *_COMMAND],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                env={**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)},
            )
        process = self._processes[thread]
        assert process.stdin and process.stdout
        try:
            pickle.dump((ring, *job), process.stdin)
            process.stdin.flush()
            upload: Upload = pickle.load(process.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            self._end(thread)
            raise ChildProcessError("the process that opens key uploads has ended") from None
        return upload

    def _end(self, thread: int) -> None:
        with suppress(OSError), self._processes.pop(thread) as process:
            process.kill()


class Uploads:
    """Lets what one node does with its keyring wait for the uploads that it needs. `fresh` makes a ring like it."""

    def __init__(
        self, ring: Keyring, fresh: Callable[[], Keyring], openers: Openers, most_waiting: int
    ) -> None:
        self._ring, self._fresh, self._openers, self._most_waiting = ring, fresh, openers, most_waiting

    @cached_property
    def _pickled(self) -> bytes:
        return pickle.dumps(self._fresh())

    def run(
        self,
        work: Callable[[], T],
        then: Callable[[T], object],
        failed: Callable[[Exception], object],
        opened: Sequence[Upload] = (),
    ) -> None:
        """Gives `then` the result of `work`, which is repeated after each upload that it meets and cannot have yet.

        `failed` gets any error of either, or `asyncio.QueueFull` if too many uploads wait.
        """

        def opener(data: bytes, hints: Sequence[str], download: bool) -> Upload:
            if upload := next((one for one in opened if one.data == data), None):
                return upload
            raise _Unopened(_Job(data, hints, download))

        def resume(done: "asyncio.Future[Upload]") -> None:
            if done.cancelled():
                return
            if isinstance(error := done.exception(), Exception):
                failed(error)
            else:
                self.run(work, then, failed, [*opened, done.result()])

        self._ring.opener = opener
        try:
            result = work()
            self._ring.opener = None
            then(result)
        except _Unopened as unopened:
            if self._openers.waiting < self._most_waiting:
                self._openers.open(self._pickled, unopened.args[0]).add_done_callback(resume)
            else:
                failed(asyncio.QueueFull())
        except Exception as error:
            failed(error)
        finally:
            self._ring.opener = None
