"""proposal.toml, as data."""

from msgspec import Struct, field

from mcx.catalog.clauses import ClauseStep
from mcx.catalog.contents import Contents
from mcx.model.tables import Row

FORMAT = 1


class _Section(Struct, frozen=True, rename="kebab", forbid_unknown_fields=True, kw_only=True):
    pass


class NewClause(_Section, frozen=True, kw_only=True):
    id: str
    title: str
    summary: str
    #: The clauses of the standard that it would change.
    amends: tuple[str, ...] = ()
    steps: tuple[ClauseStep, ...] = ()


class NewDecision(_Section, frozen=True, kw_only=True):
    id: str
    title: str
    problem: str
    model: str


class NewRow(Row, frozen=True, rename="kebab", kw_only=True):
    """A transition to add, or to put in place of the one with its id."""

    machine: str
    #: It wins where it competes with transitions that are already there.
    overrides: bool = False


class Change(_Section, frozen=True, kw_only=True):
    """An edit of transitions that are already there. It leaves the rest of each as it is."""

    machine: str
    #: The clause of the proposal that asks for it.
    clause: str
    #: It is about these, or else about each one with a guard or an action named in `having` or in `replace`.
    transitions: tuple[str, ...] = ()
    having: tuple[str, ...] = ()
    #: What stands in place of a guard (one name) or an action (any number).
    replace: dict[str, tuple[str, ...]] = {}
    #: Actions to do after the others.
    append: tuple[str, ...] = ()
    to: str | None = None
    says: str | None = None


class ProposalFile(_Section, frozen=True, kw_only=True):
    format: int
    title: str
    summary: str
    #: A built-in proposal, or the path of a folder from this one, that is applied first.
    extends: str | None = None
    #: Ids in spec/findings.toml.
    mends: tuple[str, ...] = ()
    #: By machine: new names, each with its meaning.
    states: dict[str, dict[str, str]] = {}
    timers: dict[str, dict[str, str]] = {}
    signals: dict[str, dict[str, str]] = {}
    #: Events that its Python declares, for machines that are already there.
    events: dict[str, dict[str, str]] = {}
    #: Transitions, as "machine/id".
    remove: tuple[str, ...] = ()
    changes: tuple[Change, ...] = field(name="change", default=())
    rows: tuple[NewRow, ...] = field(name="transition", default=())
    #: What its own requests carry in their info bodies, as in spec/messages.toml.
    messages: tuple[Contents, ...] = field(name="message", default=())
    clauses: tuple[NewClause, ...] = field(name="clause", default=())
    decisions: tuple[NewDecision, ...] = field(name="decision", default=())
