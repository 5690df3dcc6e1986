"""Validates each captured message by itself, on the spare cores if the capture is large."""

import os
import re
import signal
import zlib
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor
from contextlib import suppress
from itertools import islice
from multiprocessing import get_context

from msgspec import Struct

from mcx.capture.reading import Captured
from mcx.catalog.services import Edition
from mcx.messages.finding import Finding
from mcx.wire.procedures import Addressed
from mcx.wire.reading import read

_BATCH = 500
#: Starting another process pays only after this many batches.
_BATCHES_ALONE = 4
_BATCHES_A_WORKER = 3
_MOST_WORKERS = 3
_METHOD = re.compile(rb"\ncseq[ \t]*+:[\s0-9]*+(?:register|publish|message)\b")


class Sighting(Struct, frozen=True, gc=False):
    """What the monitor needs of one message."""

    #: The same for a request, its retransmissions and its answers.
    transaction: str
    call: str
    #: 0 for a request.
    status: int
    method: str
    #: The Request-URI, and the URI in To.
    uri: str
    recipient: str
    #: The host and port in the top Via, and how many Via values there are.
    via_host: str
    via_port: int | None
    vias: int
    #: Whether a node of the trust domain has vouched for the sender.
    is_asserted: bool
    is_mc: bool
    edition: Edition | None
    messages: tuple[Addressed, ...]
    findings: tuple[Finding, ...]
    #: Tells one faulty body from another.
    digest: int


def sight(data: bytes, keys: Mapping[str, bytes]) -> Sighting | None:
    """None for SIP that cannot bear on the procedures, which is told without parsing it."""
    text = data.lower()
    if not (b"mcptt" in text or _METHOD.search(text) or b"mcvideo" in text or b"mcdata" in text):
        return None
    reading = read(data, keys)
    if (sip := reading.sip) is None:
        return Sighting(
            "", "", 0, "", "", "", "", None, 0, False, b"3gpp.mc" in text, None, (), reading.findings, 0
        )
    fields, via = sip.fields, sip.via
    call = f"{sip.call_id} {sip.cseq} {sip.method}"
    to = sip.address("to") if sip.method == "MESSAGE" and not sip.status else None
    return Sighting(
        f"{via.parameters.get('branch') if via else ''} {call}",
        call,
        sip.status,
        sip.method,
        sip.uri,
        to.uri if to else "",
        via.host if via else "",
        via.port if via else None,
        len(sip.headers("via")),
        "p-asserted-identity" in fields,
        reading.is_mc,
        reading.edition,
        reading.messages,
        reading.findings,
        zlib.crc32(sip.body) if reading.findings else 0,
    )


def _sight_all(batch: list[bytes], keys: Mapping[str, bytes]) -> list[Sighting | None]:
    return [sight(data, keys) for data in batch]


_Job = Future[list[Sighting | None]]


def sightings(
    captured: Iterable[Captured], keys: Mapping[str, bytes], workers: int | None = None
) -> Iterator[tuple[Captured, Sighting | None]]:
    """In the order given. This process takes a batch itself whenever the workers have enough to do."""
    workers = min((os.cpu_count() or 1) - 1, _MOST_WORKERS) if workers is None else workers
    source, pool = iter(captured), None
    waiting: deque[tuple[list[Captured], _Job | list[Sighting | None]]] = deque()
    try:
        for number, batch in enumerate(iter(lambda: list(islice(source, _BATCH)), [])):
            if number == _BATCHES_ALONE and workers:
                pool = _start(workers)
            busy = sum(isinstance(job, Future) and not job.done() for _, job in waiting)
            data = [message.data for message in batch]
            job = _submit(pool, data, keys) if pool and busy < workers * _BATCHES_A_WORKER else None
            waiting.append((batch, job or _sight_all(data, keys)))
            while waiting and (_is_ready(waiting[0][1]) or len(waiting) > 4 * workers * _BATCHES_A_WORKER):
                yield from _finished(*waiting.popleft(), keys)
        while waiting:
            yield from _finished(*waiting.popleft(), keys)
    finally:
        if pool:
            pool.shutdown(cancel_futures=True)


def _start(workers: int) -> Executor | None:
    """Some sandboxes allow no further process, and the work gets done without one."""
    with suppress(OSError, NotImplementedError):
        return ProcessPoolExecutor(
            workers, get_context("spawn"), signal.signal, (signal.SIGINT, signal.SIG_IGN)
        )
    return None


def _submit(pool: Executor, data: list[bytes], keys: Mapping[str, bytes]) -> _Job | None:
    with suppress(OSError, BrokenExecutor):
        return pool.submit(_sight_all, data, keys)
    return None


def _is_ready(job: _Job | list[Sighting | None]) -> bool:
    return not isinstance(job, Future) or job.done()


def _finished(
    batch: list[Captured], job: _Job | list[Sighting | None], keys: Mapping[str, bytes]
) -> Iterator[tuple[Captured, Sighting | None]]:
    try:
        found = job.result() if isinstance(job, Future) else job
    except BrokenExecutor:
        found = _sight_all([message.data for message in batch], keys)
    return zip(batch, found, strict=True)
