"""mcx serve"""

import asyncio
import gc
import signal
import sys
import time
import traceback
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from functools import partial
from pathlib import Path
from typing import Any

import click
from msgspec.structs import replace

from mcx.catalog.services import Edition
from mcx.cli import options
from mcx.errors import InputError
from mcx.files import create_private
from mcx.lab.loading import load_lab
from mcx.live.journal import Journal
from mcx.live.peers import Peers
from mcx.messages.trace import Entry
from mcx.model.stepping import Model
from mcx.render.findings import masked_entry
from mcx.render.pcap import PcapWriter
from mcx.render.text_chart import entry_lines
from mcx.security.masking import mask_tokens
from mcx.text import printable

_FRESH_KEYS = (
    "mcx: note: the built-in lab makes new keys in each process, so these servers will refuse every token. "
    "Run `mcx init lab`, and give `--lab lab` to both `mcx serve` and `mcx token`."
)
_MOST_FILES = 10_240


@click.command("serve")
@options.lab
@click.option("--node", "names", multiple=True, metavar="NAME", help="Run only this node; may be repeated.")
@click.option("--state", "state_file", type=options.OUTPUT_FILE, help="Keep the records in this SQLite file.")
@click.option("--pcap", "pcap_file", type=options.OUTPUT_FILE, help="Record the traffic, tokens included.")
@options.edition
@options.no_gateways
@options.model
@options.as_json
@click.option("--quiet", is_flag=True, help="Do not print messages and transitions.")
def command(
    lab_dir: Path | None,
    names: tuple[str, ...],
    state_file: Path | None,
    pcap_file: Path | None,
    edition: Edition,
    no_gateways: bool,
    model: Model,
    as_json: bool,
    quiet: bool,
) -> None:
    """Run a lab's servers and gateways on UDP, TCP or TLS, until interrupted.

    Each message is printed with the transitions that it fires. With --json, stdout has one line, once the
    nodes listen, and the rest goes to stderr. These are lab peers, for a trusted network only.

    \b
    Examples:
      mcx serve --lab lab
      mcx serve --lab lab --node server.a.example --state a.db --pcap a.pcap
    """
    lab = load_lab(lab_dir, not no_gateways)
    if lab_dir is None:
        click.echo(_FRESH_KEYS, err=True)
    _allow_more_files()
    with ExitStack() as stack:
        stream = sys.stderr if as_json else sys.stdout
        report = None
        if not quiet:
            journal = stack.enter_context(closing(Journal(stream.fileno())))
            report = partial(_show, journal, max(map(len, lab.endpoints)), stream.isatty())
        recorder = stack.enter_context(closing(_Recorder(pcap_file))) if pcap_file else None
        tap = recorder.write if recorder else None
        peers = Peers(lab, model, names, edition=edition, state=state_file, report=report, tap=tap)
        runner = stack.enter_context(asyncio.Runner(loop_factory=asyncio.SelectorEventLoop))
        problems = stack.enter_context(closing(Journal(sys.stderr.fileno())))
        runner.get_loop().set_exception_handler(lambda _, context: problems.write(_problem(context)))
        runner.run(_serve(peers, recorder, edition, as_json))


async def _serve(peers: Peers, recorder: "_Recorder | None", edition: Edition, as_json: bool) -> None:
    loop = asyncio.get_running_loop()
    for number in (signal.SIGINT, signal.SIGTERM):
        try:
            loop.add_signal_handler(number, peers.stop)
        except NotImplementedError:
            signal.signal(number, lambda *_: loop.call_soon_threadsafe(peers.stop))
    async with peers:
        _calm_collector()
        if recorder:
            recorder.start(peers.stop)
        if as_json:
            options.echo_json({"nodes": peers.addresses})
        else:
            width = max(map(len, peers.addresses))
            for name, address in peers.addresses.items():
                over = "TLS" if peers.lab.endpoint(name).transport == "tls" else "UDP and TCP"
                click.echo(f"{name:<{width}}  listens on {address}, {over}, and writes the {edition} edition")
        await peers.wait()


class _Recorder:
    """A capture that is opened only once the ports are ours, so that a second run cannot empty the first one's."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._early: list[tuple[Any, ...]] = []
        self._writer: PcapWriter | None = None

    def start(self, fail: Callable[[InputError], None]) -> None:
        self._fail = fail
        # Unbuffered, it is whole however the process ends.
        self._file = create_private(self._path, buffering=0)
        self._writer = PcapWriter(self._file)
        for message in self._early:
            self.write(*message)

    def write(self, *message: Any) -> None:
        if self._writer is None:
            self._early.append(message)
            return
        try:
            self._writer.write(*message)
        except OSError as error:
            self._fail(InputError(f"{self._path}: {error.strerror}"))

    def close(self) -> None:
        if self._writer:
            self._file.close()


def _show(journal: Journal, width: int, colour: bool, entry: Entry) -> None:
    head, *rest = entry_lines(masked_entry(replace(entry, bodies=())), width)
    clock = time.strftime("%H:%M:%S", time.localtime(entry.time))
    text = "\n".join([f"{clock} {head.lstrip()}", *rest])
    journal.write(text if colour else click.unstyle(text))


def _problem(context: dict[str, Any]) -> str:
    """What went wrong in the loop. Of an unforeseen error only the kind and place: its text could hold a token."""
    error = context.get("exception")
    if error is None or isinstance(error, InputError | OSError):
        cause = str(error or "")
    else:
        place = traceback.extract_tb(error.__traceback__)[-1]
        cause = f"{type(error).__name__} at {place.filename}:{place.lineno}"
    return mask_tokens(printable(f"mcx: error: {context['message'].partition('(')[0]}: {cause}"))


def _calm_collector() -> None:
    """A full collection walks every user's record, and holds up all requests for as long as that takes."""
    gc.freeze()
    gc.set_threshold(2_000, 5, 10_000)


def _allow_more_files() -> None:
    """Many systems start a process with fewer descriptors than the bound on connections needs."""
    with suppress(ImportError, ValueError, OSError):
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        most = _MOST_FILES if hard == resource.RLIM_INFINITY else min(hard, _MOST_FILES)
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, most), hard))
