"""All that one user's call flows have shown of the servers. It is copied to try another order of their events."""

from copy import copy
from dataclasses import dataclass, field

from mcx.monitor.hops.routes import Route
from mcx.monitor.records.tracker import Tracker


@dataclass(slots=True)
class Knowledge:
    #: By the ID under which a server keeps the record.
    trackers: dict[str, Tracker] = field(default_factory=dict)
    #: Pairs of IDs, such that the capture has shown something go from the server of the one to that of the other.
    directions: frozenset[tuple[str, str]] = frozenset()
    #: The clients that asked to migrate, since the user last had no mapping.
    migrants: frozenset[str] = frozenset()
    #: What the patterns of spec/monitor.toml remember of earlier call flows.
    earlier: tuple[Route, ...] = ()

    def __copy__(self) -> "Knowledge":
        trackers = {name: copy(tracker) for name, tracker in self.trackers.items()}
        return Knowledge(trackers, self.directions, self.migrants, self.earlier)

    def absorb(self, other: "Knowledge") -> None:
        self.trackers |= other.trackers
        self.directions |= other.directions
        self.migrants |= other.migrants
        self.earlier += other.earlier

    def doubt(self) -> None:
        """After a message with wrong content, what any server has stored is unknown."""
        for tracker in self.trackers.values():
            tracker.doubt()

    def prune(self) -> None:
        """Between call flows, drops what no later message could be judged by."""
        self.trackers = {
            name: one for name, one in self.trackers.items() if not (one.is_blank or one.is_full)
        }
        if self.directions and not any(tracker.has_mapping for tracker in self.trackers.values()):
            self.directions, self.migrants = frozenset(), frozenset()
