"""What the monitor has found, by user, by node and by transition."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field

from msgspec.structs import replace

from mcx.catalog.services import Edition, ServiceName
from mcx.messages.finding import GRAVITY, Finding
from mcx.messages.trace import Entry

#: Findings past this many are counted, and not listed.
MOST_FINDINGS = 10_000
#: What differs between two cases of one fault of form: quoted text, and numbers that are not part of a citation.
_PARTICULARS = re.compile(r'"[^"]*"|(?<= )\d[\d,]*(?=[ ;,]|$)')


@dataclass(slots=True)
class UserSummary:
    #: Each ID that the user has, the first being the first that was seen.
    ids: list[str]
    service: ServiceName | None
    requests: int = 0
    findings: int = 0
    #: By ID and machine, each state that the server may have been left in.
    states: dict[str, dict[str, tuple[str, ...]]] = field(default_factory=dict)
    #: Kept only if charts are wanted.
    entries: list[Entry] = field(default_factory=list)

    def absorb(self, other: "UserSummary") -> None:
        self.ids = list(dict.fromkeys(self.ids + other.ids))
        self.requests += other.requests
        self.findings += other.findings
        self.states |= other.states
        self.entries = sorted(self.entries + other.entries, key=lambda entry: entry.frame or 0)


@dataclass(slots=True)
class NodeSummary:
    roles: set[str] = field(default_factory=set)
    #: Those that its requests show.
    editions: set[Edition] = field(default_factory=set)
    requests: int = 0
    findings: int = 0
    #: A server has sent it a client's message, though it may be a proxy on the way.
    is_addressed_as_client: bool = False

    @property
    def is_client(self) -> bool:
        return self.is_addressed_as_client or "client" in self.roles


@dataclass(slots=True)
class _Fault:
    """One cause, with every place where it shows."""

    #: The case that the report words, which is the earliest of the gravest, with its node and its user.
    case: Finding
    who: str
    frames: set[int] = field(default_factory=set)
    nodes: set[str] = field(default_factory=set)
    users: set[str] = field(default_factory=set)
    rank: tuple[int, ...] = ()

    @property
    def finding(self) -> Finding:
        message = f"{self.who}: " * bool(self.who) + self.case.message
        frames = tuple(sorted(self.frames))
        if len(frames) > 1:
            spread = [f"that is frame {self.case.frame}"] * (self.case.frame != frames[0])
            spread += [f"{len(frames):,} times in all"]
            spread += [f"for {len(self.users):,} users"] * (len(self.users) > 1)
            spread += [f"from {len(self.nodes):,} nodes"] * (len(self.nodes) > 1)
            message += f" ({', '.join(spread)})"
        if not frames:
            return replace(self.case, message=message)
        return replace(self.case, message=message, frame=frames[0], frames=frames)


@dataclass
class Results:
    #: SIP messages on the wire, and among them the Mission Critical ones and the retransmissions of those.
    messages: int = 0
    mc_messages: int = 0
    retransmissions: int = 0
    #: Those, without their retransmissions, that have content which none of the keys opens.
    not_decrypted: int = 0
    #: By service and first ID.
    users: dict[tuple[ServiceName | None, str], UserSummary] = field(default_factory=dict)
    nodes: defaultdict[str, NodeSummary] = field(default_factory=lambda: defaultdict(NodeSummary))
    #: How often the wire shows each to have fired, as "machine/id", and how often it leaves that open.
    transitions: Counter[str] = field(default_factory=Counter)
    possible_transitions: Counter[str] = field(default_factory=Counter)
    #: How many findings of each severity there are, listed or not.
    counts: Counter[str] = field(default_factory=Counter)
    #: The first state of each machine.
    initial: dict[str, str] = field(default_factory=dict)
    #: Gives a frame's file, where there are several, and its number there.
    place_of: Callable[[int], tuple[str | None, int]] = lambda frame: (None, frame)
    _faults: dict[object, _Fault] = field(default_factory=dict)

    def add_user(self, summary: UserSummary) -> None:
        """A user who was forgotten and came back has one summary all the same."""
        known = self.users.setdefault((summary.service, summary.ids[0]), summary)
        if known is not summary:
            known.absorb(summary)

    def placed(self, finding: Finding) -> Finding:
        file, frame = self.place_of(finding.frame) if finding.frame else (None, None)
        return replace(finding, file=file, frame=frame) if file else finding

    def add_remark(self, finding: Finding) -> None:
        """A finding about the file itself."""
        self._fault(finding, finding, "")

    def add(
        self,
        finding: Finding,
        node: str | None,
        user: UserSummary | None,
        cause: object = None,
        upsets: bool = False,
    ) -> None:
        """Findings with one cause are one. With none given, so are those that differ only in their particulars.

        A case that `upsets` the procedure tells more than an equally grave one that does not.
        """
        finding = self.placed(finding)
        cause = cause or (finding.rule, finding.severity, _PARTICULARS.sub("", finding.message))
        user_id = user.ids[0] if user else ""
        who = ", ".join(filter(None, [node, user_id and f"for {user_id}"]))
        fault = self._fault((cause, finding.file), finding, who)
        # Users are judged as they fall quiet, and not in the order of their frames.
        if (rank := (GRAVITY[finding.severity], upsets, -(finding.frame or 0))) > fault.rank:
            if finding.severity != fault.case.severity:
                self.counts[finding.severity] += 1
                self.counts -= Counter([fault.case.severity])
            fault.case, fault.who, fault.rank = finding, who, rank
        fault.frames.add(finding.frame or 0)
        if node and node not in fault.nodes:
            fault.nodes.add(node)
            self.nodes[node].findings += 1
        if user and user_id not in fault.users:
            fault.users.add(user_id)
            user.findings += 1

    def _fault(self, key: object, finding: Finding, who: str) -> _Fault:
        if key in self._faults:
            return self._faults[key]
        fault = _Fault(finding, who, {finding.frame} if finding.frame and not finding.frames else set())
        self.counts[finding.severity] += 1
        if self.counts[finding.severity] <= MOST_FINDINGS:
            self._faults[key] = fault
        return fault

    @property
    def findings(self) -> list[Finding]:
        found = sorted(
            (fault.finding for fault in self._faults.values()), key=lambda f: (f.file or "", f.frame or 0)
        )
        for severity, count in self.counts.items():
            if count > MOST_FINDINGS:
                text = f"{count - MOST_FINDINGS:,} further findings of the severity {severity} are not listed"
                found.append(Finding("note", "limit", "", text))
        return found
