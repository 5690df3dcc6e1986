"""The monitor's results as text, JSON and the sections of a page."""

from collections.abc import Iterator
from functools import partial

import click
from msgspec import Struct
from msgspec.structs import replace

from mcx.catalog.services import Edition, ServiceName
from mcx.messages.finding import Finding, Severity
from mcx.messages.trace import Entry, Trace
from mcx.monitor.results import NodeSummary, Results, UserSummary
from mcx.render.findings import finding_line, masked, masked_entry, tally
from mcx.render.pages import Cell, Section, Table, Tone
from mcx.text import printable

#: How many users and nodes the text lists, and how many frames of a finding. JSON has them all.
_MOST_LISTED, _MOST_FRAMES = 12, 6
_MOST_ON_PAGE = 1000
_TITLES = {"primary": "primary server", "partner": "partner server"}
_ROLE_ORDER = ("client", "SIP core", "server", "primary", "partner", "gateway")


class CheckedUser(Struct, frozen=True):
    #: The user's ID in each system.
    ids: list[str]
    service: ServiceName | None
    requests: int
    findings: int
    #: The last state of each machine, by ID. Where the wire leaves several open, " or " stands between them.
    states: dict[str, dict[str, str]]


class CheckedNode(Struct, frozen=True):
    name: str
    roles: list[str]
    requests: int
    findings: int


class Checked(Struct, frozen=True):
    """What a check found in one file, or in several together. `mcx check --json` prints it."""

    file: str
    messages: int
    mc_messages: int
    retransmissions: int
    findings: list[Finding]
    users: list[CheckedUser]
    nodes: list[CheckedNode]
    #: How often the wire shows that each fired, by "machine/id".
    transitions: dict[str, int]
    #: How often each was one of several that may have fired.
    possible_transitions: dict[str, int]
    #: How many messages have encrypted content that was not judged, since its key was not given.
    not_decrypted: int
    #: By node, those that its requests show. Most messages are alike in both.
    editions: dict[str, list[Edition]]


class Report:
    def __init__(self, name: str, results: Results, show_tokens: bool) -> None:
        self.name, self.results, self._show_tokens = name, results, show_tokens
        self.findings = results.findings if show_tokens else list(map(masked, results.findings))
        self._user_line = partial(_user_line, initial=results.initial)
        # Those with findings come first.
        self._users = sorted(results.users.values(), key=lambda user: not user.findings)
        self._nodes = sorted(
            results.nodes.items(), key=lambda pair: (not pair[1].findings, "client" in pair[1].roles)
        )

    def has(self, severity: Severity) -> bool:
        return self.results.counts[severity] > 0

    @property
    def headline(self) -> str:
        results = self.results
        seen = [
            f"{results.messages:,} SIP message{'s' * (results.messages != 1)}",
            f"{results.mc_messages:,} Mission Critical",
        ]
        seen += [f"{results.retransmissions:,} of them repeats"] * bool(results.retransmissions)
        seen += [f"{results.not_decrypted:,} not decrypted"] * bool(results.not_decrypted)
        return f"{', '.join(seen)}: {tally(self.findings) or 'no findings'}"

    def text(self) -> str:
        lines = _block(
            "Nodes", _first([_node_line(*pair) for pair in self._nodes[:_MOST_LISTED]], len(self._nodes))
        )
        lines += _block(
            "Users", _first([self._user_line(user) for user in self._users[:_MOST_LISTED]], len(self._users))
        )
        for heading, counted in self._transitions().items():
            lines += _block(heading, [f"{count:>7,}  {name}" for name, count in counted])
        for finding in self.findings:
            lines.append(finding_line(self.name, finding))
            if frames := finding.frames[1:]:
                lines.append(
                    f"  also in frame{'s' * (len(frames) > 1)} "
                    + ", ".join(_first(list(map(str, frames[:_MOST_FRAMES])), len(frames)))
                )
        return "\n".join([*lines, f"{printable(self.name)}: {self.headline}"])

    def _transitions(self) -> dict[str, list[tuple[str, int]]]:
        return {
            "Transitions exercised": sorted(self.results.transitions.items()),
            "Transitions that the wire leaves open": sorted(self.results.possible_transitions.items()),
        }

    def checked(self) -> Checked:
        results = self.results
        return Checked(
            self.name,
            results.messages,
            results.mc_messages,
            results.retransmissions,
            self.findings,
            [
                CheckedUser(one.ids, one.service, one.requests, one.findings, _states(one))
                for one in self._users
            ],
            [CheckedNode(name, _roles(node), node.requests, node.findings) for name, node in self._nodes],
            dict(sorted(results.transitions.items())),
            dict(sorted(results.possible_transitions.items())),
            results.not_decrypted,
            {name: sorted(node.editions) for name, node in self._nodes if node.editions},
        )

    def sections(self) -> Iterator[Section]:
        verdict, tone = _verdict(self.findings)
        yield Section(self.name, self.headline, verdict, tone, findings=tuple(self.findings))
        nodes = _first([_node_line(*pair) for pair in self._nodes[:_MOST_ON_PAGE]], len(self._nodes))
        yield Section("Nodes", items=tuple(nodes))
        for heading, counted in self._transitions().items():
            if counted:
                rows = tuple((Cell(name, code=True), f"{count:,}") for name, count in counted)
                yield Section(heading, table=Table(("Transition", "Times"), rows), folded=True)
        roles = {
            name: _TITLES.get(role := _roles(node)[-1], role) for name, node in self._nodes if node.roles
        }
        for user in (user for user in self._users if user.entries):
            entries = list(map(self._shown, user.entries))
            verdict, tone = _verdict([finding for entry in entries for finding in entry.findings])
            trace = Trace(title="", entries=entries, roles=roles)
            yield Section(f"{user.ids[0]}, {user.service}", self._user_line(user), verdict, tone, trace)
        if others := [user for user in self._users if not user.entries]:
            lines = _first(list(map(self._user_line, others[:_MOST_ON_PAGE])), len(others))
            yield Section("Further users", "Give --user to see the chart of one.", items=tuple(lines))

    def _shown(self, entry: Entry) -> Entry:
        _, frame = self.results.place_of(entry.frame) if entry.frame else (None, None)
        entry = replace(entry, frame=frame, findings=tuple(map(self.results.placed, entry.findings)))
        return entry if self._show_tokens else masked_entry(entry)


def _first(listed: list[str], count: int) -> list[str]:
    return listed + [f"and {count - len(listed):,} more"] * (count > len(listed))


def _verdict(findings: list[Finding]) -> tuple[str, Tone]:
    severities = {finding.severity for finding in findings}
    tone: Tone = "bad" if "error" in severities else "doubtful" if "warning" in severities else "good"
    return tally(findings) or "no findings", tone


def _block(heading: str, lines: list[str]) -> list[str]:
    return [click.style(heading, bold=True), *(f"  {printable(line)}" for line in lines), ""] if lines else []


def _roles(node: NodeSummary) -> list[str]:
    return [role for role in _ROLE_ORDER if role in node.roles]


def _counted(requests: int, findings: int) -> str:
    return (
        f"{requests:,} request{'s' * (requests != 1)}"
        + f", {findings:,} finding{'s' * (findings > 1)}" * bool(findings)
    )


def _node_line(name: str, node: NodeSummary) -> str:
    roles, editions = ", ".join(_roles(node)) or "role unknown", " and ".join(sorted(node.editions))
    return f"{name}: {roles}; sent {_counted(node.requests, node.findings)}" + f"; {editions} edition" * bool(
        editions
    )


def _states(user: UserSummary) -> dict[str, dict[str, str]]:
    return {
        user_id: {machine: " or ".join(states) for machine, states in machines.items()}
        for user_id, machines in sorted(user.states.items(), key=lambda pair: pair[0] != user.ids[0])
    }


def _last_seen(user_id: str, states: dict[str, str], initial: dict[str, str]) -> str:
    if states.get("partner-server") == initial["partner-server"]:
        # A visitor who has left has no binding, and to say so would read as a refusal.
        states = {
            machine: state
            for machine, state in states.items()
            if state != initial[machine] or machine == "partner-server"
        }
    places = {"primary-server": " (in its primary)", "partner-server": " (in the partner)"}
    place = next((places[machine] for machine in states if machine in places), "")
    return f"{user_id} {', '.join(states.values())}{place}"


def _user_line(user: UserSummary, initial: dict[str, str]) -> str:
    states = "; ".join(_last_seen(*pair, initial) for pair in _states(user).items())
    return (
        f"{user.ids[0]} ({user.service}): {_counted(user.requests, user.findings)}"
        + f"; last seen as {states}" * bool(states)
    )
