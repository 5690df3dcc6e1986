"""Checks a file or several together, for `mcx check` and for `mcx.check`, and writes the readable copy."""

from collections.abc import Callable, Iterable, Mapping
from ipaddress import IPv4Address, ip_address
from typing import TYPE_CHECKING, BinaryIO

from mcx.errors import InputError
from mcx.identity import identity
from mcx.inputs.captured import Address, Captured
from mcx.inputs.merging import Merged
from mcx.inputs.reader import read_capture
from mcx.model.stepping import Model
from mcx.monitor.context import Options
from mcx.monitor.monitor import check
from mcx.monitor.report import Report
from mcx.render.pcap import PcapWriter
from mcx.security.keyring import Keyring
from mcx.sip.values import DEFAULT_PORT
from mcx.wire.masking import readable_copy

if TYPE_CHECKING:
    from mcx.lab.deployment import Lab

#: RFC 2544's addresses for tests stand in for those that a log does not give.
_FIRST_MADE_UP, _MADE_UP = IPv4Address("198.18.0.1"), 2**17 - 2


def options_for(
    model: Model, lab: "Lab | None", keys: Keyring, users: Iterable[str], charts: bool = False, cores: int = 1
) -> Options:
    """`keys` gains the lab's."""
    if lab:
        keys.update(lab.keyring())
    return Options(
        model=model, lab=lab, keys=keys, users=frozenset(map(identity, users)), charts=charts, cores=cores
    )


def check_files(
    streams: Mapping[str, BinaryIO],
    options: Options,
    show_tokens: bool = False,
    progress: Callable[[int], object] = lambda _: None,
    copy: "Copy | None" = None,
) -> Report:
    """Judges the named streams as one event.

    Raises `InputError` if one has no SIP that can be read, or if none has a user who is asked for.
    """
    name, readings = " + ".join(streams), [read_capture(stream, name) for name, stream in streams.items()]
    results = check(
        Merged(readings) if len(readings) > 1 else readings[0], options, progress, copy.add if copy else None
    )
    if options.users and not results.users:
        wanted = " or ".join(sorted(options.users))
        raise InputError(
            f"{name}: it has no message of the user {wanted}; without --user, the report lists its users"
        )
    return Report(name, results, show_tokens)


class Copy:
    """A capture of the SIP messages alone, with their elements decrypted and their tokens masked."""

    def __init__(self, stream: BinaryIO, keys: Keyring, show_tokens: bool) -> None:
        self._writer, self._keys, self._show_tokens = PcapWriter(stream), keys, show_tokens
        self._made_up: dict[str, str] = {}

    def add(self, captured: Captured) -> None:
        # A log that has no addresses may still say which way a message went.
        is_outward = not captured.data.startswith(b"SIP/") if captured.sent is None else captured.sent
        source, destination = ("here", "there") if is_outward else ("there", "here")
        self._writer.write(
            min(max(captured.time or 0, 0), 2**32 - 1),
            self._address(captured.source or (source, DEFAULT_PORT)),
            self._address(captured.destination or (destination, DEFAULT_PORT)),
            readable_copy(captured.data, self._keys, self._show_tokens),
            "tcp" if captured.transport == "tcp" else "udp",
        )

    def _address(self, address: Address) -> Address:
        host, port = address
        try:
            ip_address(host)
        except ValueError:
            host = self._made_up.setdefault(host, str(_FIRST_MADE_UP + len(self._made_up) % _MADE_UP))
        return host, port % 65_536
