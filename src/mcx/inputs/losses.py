"""Keeps count of what could not be read, so that silence is never taken for a pass."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from enum import Enum
from functools import lru_cache

from mcx.messages.finding import Finding, Severity

#: The packed IP addresses of a packet's source and destination.
Hosts = tuple[bytes, bytes]

_MOST_LINKS = 100_000
_MOST_FRAMES = 10_000


class Cause(Enum):
    """Why something was not read. The name gives the rule; the value is what happened and what to do."""

    SIP_OVER_TLS = (
        "TLS on port 5061 hides the SIP inside it",
        "decrypt it in Wireshark and use File > Export PDUs, or check a node's log",
    )
    OTHER_TLS = ("TLS on a port other than 5061 was not read", "any SIP inside it is not judged")
    SIGCOMP = ("SigComp (RFC 3320) hides the SIP inside it", "turn compression off, or check a node's log")
    ENCRYPTED_ESP = (
        "encrypted ESP hides whatever SIP it carries",
        "use null encryption on the test network, or capture behind the P-CSCF",
    )
    MISSING_FRAGMENTS = (
        "an IP packet lacks some of its fragments",
        "filter by host when capturing, since a port filter drops all fragments but the first",
    )
    SPLICED_FRAGMENTS = (
        "the fragments of a UDP datagram do not fit its checksum, so they may be of two datagrams",
        "check whether the capture dropped packets; if its addresses were rewritten, correct the checksums too",
    )
    MISSING_CHUNKS = (
        "an SCTP message lacks some of its DATA chunks",
        "check whether the capture dropped packets, or missed one of the association's paths",
    )
    TCP_GAP = (
        "part of a TCP stream of SIP is missing, and the messages it touches were not read",
        "check whether the capture dropped packets or began in the middle of a message",
    )
    UNFINISHED_MESSAGE = (
        "a TCP stream stops in the middle of a SIP message",
        "capture for longer, or check the message's Content-Length",
    )
    UNFRAMED_STREAM = (
        "a TCP stream of SIP holds bytes that could not be framed as a message",
        "check the Content-Length of the messages around them",
    )
    SHORT_SNAP_LENGTH = (
        "a packet that may hold SIP was not captured whole",
        "capture with no limit on length (tcpdump -s 0)",
    )
    UNKNOWN_LINK_TYPE = (
        "a frame is of a link type that mcx does not read",
        "capture as Ethernet, Linux cooked, raw IP or loopback",
    )
    UNKNOWN_CARRIER = (
        "text that looks like SIP was found in a protocol or form that mcx does not read",
        "if it matters, open the file in Wireshark and use File > Export PDUs",
    )
    MALFORMED_PACKET = (
        "a packet's headers are cut short or damaged",
        "check that the capture had no limit on length",
    )
    UNKNOWN_LOG_TEXT = (
        "a line that looks like SIP is part of no message that could be read",
        "save each message whole, with a line for each header",
    )
    LOST_LINE_BREAKS = (
        "a SIP message has lost its line breaks, and nothing shows where they were",
        "copy it again as plain or preformatted text, or have the log escape them",
    )
    HIDDEN_LOG_ENTRY = (
        "the journal shows an entry only as blob data, as it does any that holds a CR",
        "run journalctl with --all",
    )
    UNREAD_DISSECTION = (
        "a Wireshark dissection has its headers folded away, or has lost its indentation",
        "give the capture itself, or the text of Follow Stream",
    )
    BODY_WITHOUT_MESSAGE = ("an XML body stands outside any message", "`mcx validate` checks it")
    PARTLY_LOGGED_MESSAGE = (
        "a message in the log ends within its headers, or before its Content-Length is reached",
        "check whether the log cuts or splits long messages",
    )
    OVERSIZED_MESSAGE = ("a message is longer than the limit of 2 MiB", "it is not judged")
    TRUNCATED_FILE = ("the file ends in the middle of a record", "it is judged as far as it goes")
    DAMAGED_FILE = ("the file is damaged, and nothing after that point was read", "copy or capture it again")

    @property
    def rule(self) -> str:
        return self.name.lower().replace("_", "-")

    @property
    def severity(self) -> Severity:
        # Almost every capture has some HTTPS in it.
        return "note" if self in (Cause.OTHER_TLS, Cause.BODY_WITHOUT_MESSAGE) else "warning"


@dataclass(slots=True)
class _Tally:
    line: int | None
    detail: str
    count: int = 0
    frames: dict[int, None] = field(default_factory=dict)


class Losses:
    """One tally for each cause, and the pairs of hosts between which SIP may have been lost."""

    def __init__(self) -> None:
        self._tallies: dict[Cause, _Tally] = {}
        self._links: set[frozenset[str]] = set()
        self._anywhere = False

    def add(
        self,
        cause: Cause,
        frame: int | None,
        hosts: Hosts | None = None,
        *,
        detail: str = "",
        line: int | None = None,
    ) -> None:
        tally = self._tallies.get(cause)
        if tally is None:
            if hosts:
                detail = f"from {host_text(hosts[0])} to {host_text(hosts[1])}"
            tally = self._tallies[cause] = _Tally(line, detail)
        tally.count += 1
        if frame is not None and len(tally.frames) < _MOST_FRAMES:
            tally.frames[frame] = None
        if cause in (Cause.OTHER_TLS, Cause.BODY_WITHOUT_MESSAGE, Cause.TRUNCATED_FILE, Cause.DAMAGED_FILE):
            return
        if hosts and len(self._links) < _MOST_LINKS:
            self._links.add(frozenset(map(host_text, hosts)))
        else:
            self._anywhere = True

    def between(self, one: str | None, other: str | None) -> bool:
        """Whether SIP between two hosts may have been lost so far. None stands for any host."""
        if self._anywhere:
            return True
        known = frozenset(host for host in (one, other) if host is not None)
        if one is None or other is None:
            return any(known <= link for link in self._links)
        return known in self._links

    def findings(self) -> Iterator[Finding]:
        for cause, tally in self._tallies.items():
            what, advice = cause.value
            more = f"and {tally.count - 1:,} more like it" if tally.count > 1 else ""
            where = ", ".join(filter(None, (tally.detail, more)))
            message = f"{what} ({where}); {advice}" if where else f"{what}; {advice}"
            frames = tuple(sorted(tally.frames))
            yield Finding(
                cause.severity, cause.rule, "", message, tally.line, min(frames, default=None), frames
            )


@lru_cache(maxsize=16_384)
def host_text(packed: bytes) -> str:
    import socket  # which a text never needs

    return socket.inet_ntop(socket.AF_INET if len(packed) == 4 else socket.AF_INET6, packed)
