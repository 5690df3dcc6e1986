"""What all users' call flows share: the options, the capture's gaps, what is known of each node, and the results."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import TYPE_CHECKING

from msgspec.structs import replace

from mcx.catalog.services import EDITIONS
from mcx.inputs.merging import Merged
from mcx.inputs.reader import Reading
from mcx.judge.behaviours import Judge
from mcx.judge.differences import Difference
from mcx.judge.unseen import Singly
from mcx.messages.trace import Fired
from mcx.model.stepping import Model, load_model
from mcx.model.vocabulary import optional, requests_of
from mcx.monitor.hops.exchanges import Exchange
from mcx.monitor.hops.orphans import Orphans
from mcx.monitor.hops.routes import Route
from mcx.monitor.records.tracker import FORMER_TAG
from mcx.monitor.results import Results
from mcx.monitor.users import User
from mcx.outcomes.watch import guarantees_in
from mcx.security.keyring import Keyring
from mcx.sip.values import TRANSACTION_SECONDS

if TYPE_CHECKING:
    from mcx.lab.deployment import Lab
    from mcx.monitor.lab_answers import LabAnswers

#: After this many quiet seconds, each of a user's transactions has ended.
QUIET = TRANSACTION_SECONDS + 8
#: A report's short words for two of a server's roles.
_ROLES = {"primary-server": "primary", "partner-server": "partner"}


@lru_cache(4)
def _judges_for(model: Model) -> tuple[Judge, Judge]:
    """The judge's results are cached by judge, so several files share them if they share it."""
    followed = [one.name for one in optional(model.procedures) if not one.declared("judging", Singly)]
    return Judge(model.requesting(followed)), Judge(model)


@dataclass(frozen=True, kw_only=True)
class Options:
    model: Model = field(default_factory=load_model)
    lab: "Lab | None" = None
    #: It learns the key of each upload that it can open.
    keys: Keyring = field(default_factory=Keyring)
    #: Judge only the users with one of these IDs, each in its canonical spelling.
    users: frozenset[str] = frozenset()
    charts: bool = False
    #: How many a large capture may use. More than one needs `fork`.
    cores: int = 1


class Context:
    def __init__(self, reading: Reading | Merged, options: Options) -> None:
        self.lab, self.results = options.lab, Results()
        if isinstance(reading, Merged):
            self.results.place_of = reading.place_of
        #: The first is for the records that are followed, and lacks the machines whose requests are judged singly.
        self.judge, self.whole_judge = _judges_for(options.model)
        self.singly = {
            kind: singly
            for procedure in options.model.procedures
            for singly in procedure.declared("judging", Singly)
            for kind in requests_of(procedure).values()
        }
        tables = options.model.tables.values()
        self.results.initial = {table.name: table.initial for table in tables}
        taken = {
            one: {e for table in tables for row in table.rows_in(one) for e in row.events} for one in EDITIONS
        }
        #: The events that only one edition has.
        self.only_edition = {
            event: one for one in EDITIONS for event in taken[one] - set.intersection(*taken.values())
        }
        self.guarantees = guarantees_in(options.model.procedures)
        self.orphans = Orphans()
        self.report: Callable[..., None] = self.results.add
        #: The lab's servers and gateways, by name.
        self.endpoints = options.lab.endpoints if options.lab else {}
        self.lab_answers = _lab_answers(options.lab) if options.lab else None
        self._reading = reading
        self.shows_answers = self.shows_live_token = False
        #: Each node, with the event of each MESSAGE of clause 7A that it has been seen to start.
        self.started: set[tuple[str, str]] = set()
        self._deciding: set[str] = set()
        #: The last frame in which each node sent a MESSAGE that could not be read.
        self.unreadable: dict[str, int] = {}

    def is_over(self, hop: Exchange) -> bool:
        """Whether the capture goes on for as long after this request as a transaction can last."""
        return hop.time is not None and self._reading.covers(hop.time, TRANSACTION_SECONDS)

    def seems_over(self, hop: Exchange) -> bool:
        return hop.stamp is not None and self._reading.seems_to_cover(hop.stamp, TRANSACTION_SECONDS)

    def may_have_lost(self, hop: Exchange, node: str) -> bool:
        """Whether the reader could not read some traffic of the node at one end of this hop."""
        return self._reading.may_have_lost(hop.destination if node == hop.receiver else hop.source)

    def role_of(self, machine: str) -> str:
        return _ROLES.get(machine) or self.whole_judge.model.tables[machine].role

    def is_servers(self, hop: Exchange) -> bool:
        """Whether a bare refusal on this hop is an MC server's. On the way there, any proxy may give one."""
        if hop.receiver in self.endpoints:
            return True
        if not hop.request.is_asserted or "SIP core" in self.results.nodes[hop.receiver].roles:
            return False
        return hop.request.vias == 1 or hop.receiver in self._deciding

    def sent_unreadable(self, node: str, frame: int) -> bool:
        """Whether a MESSAGE that a node owed from this frame on may be one that is invalid or encrypted."""
        return self.unreadable.get(node, 0) > frame

    def note_roles(self, route: Route) -> None:
        hops, nodes = route.hops, self.results.nodes
        if route.to_client:
            nodes[hops[-1].receiver].is_addressed_as_client = True
            return
        if hops[-1].is_accepted:
            self._deciding.add(hops[-1].receiver)
        if route.is_between_servers:
            self.started.add((hops[0].sender, route.message.event))
            return
        is_core = hops[0].request.vias > 1 or (len(hops) == 1 and route.is_third_party)
        nodes[hops[0].sender].roles.add("SIP core" if is_core else "client")
        for hop in hops[1:]:
            nodes[hop.sender].roles.add("SIP core")

    def mark(self, node: str, hop: Exchange, fired: tuple[Fired, ...], by_answer: bool) -> None:
        """Puts transitions on the chart, at the hop's answer or else at its request."""
        if hop.entries:
            hop.entries[-1 if by_answer else 0].transitions += tuple(replace(one, node=node) for one in fired)

    def remark(self, found: Difference, frame: int) -> None:
        """A note on the capture itself."""
        self.report(replace(found.finding, frame=frame), None, None, found.cause)

    def find(
        self, user: User | None, found: Difference, hop: Exchange, node: str | None, by_answer: bool = False
    ) -> None:
        """`node` is the one at fault, if one is. The finding stands at the hop's answer, or else at its request."""
        finding = replace(found.finding, frame=int(hop.ended) if by_answer and hop.response else hop.frame)
        # Each server has faults of its own, but a thousand clients of one make have the same.
        server = None if node and self.results.nodes[node].is_client else node
        # These are graver in some states than in others. Any other is milder only where it is in doubt.
        is_one = (found.within or found.cause).startswith(("refused/", FORMER_TAG))
        cause = found.within or found.cause, server, is_one or found.severity
        self.report(finding, node, user.summary if user else None, cause, found.upsets)
        if hop.entries:
            hop.entries[-1 if by_answer else 0].findings += (finding,)


def _lab_answers(lab: "Lab") -> "LabAnswers":
    # A check with no lab need not wait for the libraries that verify tokens.
    from mcx.monitor.lab_answers import LabAnswers

    return LabAnswers(lab)
