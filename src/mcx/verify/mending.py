"""Whether a proposal mends each failure of the standard that its `mends` names.

One good run proves little, so the proposal is searched within the bounds in which the standard is on record as failing.
"""

from collections.abc import Callable, Iterator

from msgspec import Struct
from msgspec.structs import replace

from mcx.catalog.findings import SpecFinding
from mcx.model.stepping import Model
from mcx.verify.configuration import Configuration
from mcx.verify.report import Report
from mcx.verify.standard import Recorded, failure_name, standard_set

Searcher = Callable[[Configuration], Report]


class Mending(Struct, frozen=True):
    finding: str
    #: None if there is no telling: a search was cut short, or no property fails by this finding.
    mended: bool | None
    why: str
    searched: tuple[Configuration, ...] = ()

    @property
    def word(self) -> str:
        if self.mended is None:
            return "undecided" if self.searched else "not checked"
        return "mended" if self.mended else "not mended"

    @property
    def is_well(self) -> bool:
        return bool(self.mended) or not self.searched

    def given(self, report: Report) -> "Mending":
        """The same, unless this further search has met the failure. One with old roles in it does not count."""
        bounds = report.result.configuration
        met = [found for found in report.counterexamples if found.finding == self.finding]
        if not met or bounds.legacy or self.mended is False:
            return self
        return Mending(
            self.finding, False, f"{failure_name(met[0].claim_id, met[0].way)} still fails", (bounds,)
        )


def mendings(model: Model, search: Searcher) -> list[Mending]:
    """One for each entry of `mends`. Entries may share their bounds, so `search` should keep its results."""
    names = dict.fromkeys(model.proposal.mends if model.proposal else ())
    return [_mending(model.findings[name], model, search) for name in names]


def failing_today() -> dict[str, Recorded]:
    """By finding, the first search of the standard's set that shows it."""
    found: dict[str, Recorded] = {}
    for recorded in standard_set().values():
        for name in filter(None, (failure.finding for failure in recorded.fails)):
            found.setdefault(name, recorded)
    return found


def quicker(bounds: Configuration, model: Model) -> tuple[Configuration, ...]:
    """Gateways make a lossy search ten times larger. Unless the proposal changes them, they get one move fewer."""
    changed = (table for name, table in model.tables.items() if table != model.base.tables.get(name))
    if bounds.network != "lossy" or any(table.role == "gateway" for table in changed):
        return (bounds,)
    return replace(bounds, gateways=False), replace(bounds, moves=bounds.moves - 1)


def _mending(finding: SpecFinding, model: Model, search: Searcher) -> Mending:
    if not (today := failing_today().get(finding.id)):
        return Mending(finding.id, None, f"no property is on record as failing by this {finding.nature}")
    searched = quicker(today.bounds, model)
    for bounds in searched:
        report = search(bounds)
        if left := list(_failures_left(finding.id, today, report)):
            return Mending(finding.id, False, "; ".join(left), (bounds,))
        if limit := report.result.stopped_at:
            return Mending(finding.id, None, f"the search stopped at the limit of {limit}", (bounds,))
    own = dict.fromkeys(failure.property for failure in today.fails if failure.finding == finding.id)
    return Mending(finding.id, True, f"it no longer breaks {', '.join(own)}", searched)


def _failures_left(finding: str, today: Recorded, report: Report) -> Iterator[str]:
    """All but those that the standard has too, for another known cause. So to refuse every migration mends nothing."""
    causes_today = {(failure.property, failure.way): failure.finding for failure in today.fails}
    causes_now = {(found.claim_id, found.way): found.finding for found in report.counterexamples}
    for failure in report.result.failures:
        name = failure_name(*failure)
        if failure not in causes_today:
            yield f"{name} fails only with the proposal"
        elif finding in (causes_today[failure], causes_now.get(failure)):
            yield f"{name} still fails"
        elif not causes_now.get(failure):
            yield f"{name} fails for a new cause"
