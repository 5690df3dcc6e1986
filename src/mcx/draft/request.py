"""The cover sheet and the reason for change, and the order of the whole."""

from collections.abc import Iterator
from functools import reduce
from importlib.metadata import version
from typing import NamedTuple

from mcx.catalog.clauses import Clause, clauses
from mcx.catalog.findings import SpecFinding
from mcx.catalog.services import Edition, ServiceName, services
from mcx.draft.changes import changes, own_clauses
from mcx.draft.document import Block, Chart, Draft, Heading, Paragraph, one_line
from mcx.draft.proof import bounds_to_search, newly_broken, proof
from mcx.draft.runs import built_in, played
from mcx.draft.syntax import new_syntax
from mcx.model.proposals.loading import Proposal
from mcx.model.stepping import Model
from mcx.render.comparison import Comparison
from mcx.verify.mending import Mending, Searcher, mendings
from mcx.verify.properties import properties_of
from mcx.verify.report import Report


class _Reason(NamedTuple):
    """A failure that the proposal claims to mend."""

    finding: SpecFinding
    mending: Mending
    #: Its scenario without the proposal and with it.
    runs: Comparison | None


def draft(model: Model, search: Searcher, service: ServiceName, edition: Edition) -> Draft:
    """`model` has the proposal. The same bounds may be asked for twice, so `search` should keep its results."""
    assert model.proposal
    reports = list(map(search, bounds_to_search(model, edition)))
    mends = [reduce(Mending.given, reports, one) for one in mendings(model, search)]
    reasons = [_reason(one, model, service, edition) for one in mends]
    objections = list(_objections(model, mends, reports))
    edits = [*changes(model, service), *new_syntax(model, service, edition)]
    blocks = [
        *_between_dividers(edits),
        *_reason_in_full(reasons, service),
        *proof(model, mends, reports),
        *_left_to_decide(model),
    ]
    cover = _cover(model, model.proposal, reasons, objections, service)
    return Draft(model.proposal.title, cover, blocks, objections)


def _objections(model: Model, mends: list[Mending], reports: list[Report]) -> Iterator[str]:
    yield from (f"`{one.finding}` is {one.word}: {one.why}." for one in mends if not one.is_well)
    if broken := newly_broken(reports, model):
        yield f"The change breaks what holds today: {', '.join(f'`{name}`' for name in broken)}."


def _reason(mending: Mending, model: Model, service: ServiceName, edition: Edition) -> _Reason:
    finding = model.findings[mending.finding]
    if not finding.scenario:
        return _Reason(finding, mending, None)
    scenario = built_in(finding.scenario)
    runs = (played(scenario, rules, service, edition) for rules in (model.base, model))
    return _Reason(finding, mending, Comparison(*runs))


def _cover(
    model: Model, proposal: Proposal, reasons: list[_Reason], objections: list[str], service: ServiceName
) -> list[dict[str, str]]:
    specification, own = f"TS {services()[service].ts}", own_clauses(model)
    affected = _affected(model, proposal)
    here = [one.number_in(service) for one in affected if one.document_in(service) == specification]
    here += [f"{one.title} (new)" for one in own if not one.amends]
    here += ["F.1 (the info body)"] * bool(proposal.elements)
    elsewhere = [one.cite(service) for one in affected if one.document_in(service) != specification]
    roles = {model.tables[name.partition("/")[0]].role for name in proposal.marks}
    parts = dict.fromkeys("ME" if role == "client" else "Core Network" for role in sorted(roles))
    why = [f"- {one.finding.title} ({one.finding.nature})." for one in reasons]
    summary = [one_line(proposal.summary), *(f"- {one.title}." for one in own)]
    return [
        {"Meeting": "", "Document": ""},
        {"Specification": specification, "Current version": ""},
        {"CR": "", "Revision": ""},
        {"Proposed change affects": ", ".join(parts)},
        {"Title": one_line(proposal.title)},
        {"Source to WG": "", "Source to TSG": ""},
        {"Work item code": "", "Date": ""},
        {"Category": "", "Release": ""},
        {
            "Reason for change": "\n".join(
                why + ["An annex explains each, and shows how it happens."] * bool(why)
            )
        },
        {"Summary of change": "\n".join(summary)},
        {"Consequences if not approved": "\n".join(_consequences(model, reasons))},
        {"Clauses affected": ", ".join(here)},
        {"Other specs affected": ", ".join(elsewhere)},
        {"Other comments": "\n".join(_comments(proposal, objections))},
        {"This CR's revision history": ""},
    ]


def _consequences(model: Model, reasons: list[_Reason]) -> Iterator[str]:
    """A failure that the proposal does not mend remains either way, so it is no consequence."""
    mended = [one for one in reasons if one.mending.mended is not False]
    entries = (entry for one in mended if one.runs for entry in one.runs.before.entries)
    broken = {breach.property for entry in entries for breach in entry.breaks}
    if mended:
        yield "The failures that this change mends remain." + " These then do not always hold:" * bool(broken)
    yield from (f"- {claim.statement}" for claim in properties_of(model.procedures) if claim.id in broken)


def _affected(model: Model, proposal: Proposal) -> list[Clause]:
    """In the standard's order."""
    named = {*proposal.reasons, *(name for clause in own_clauses(model) for name in clause.amends)}
    return [clause for name, clause in clauses().items() if name in named]


def _comments(proposal: Proposal, objections: list[str]) -> Iterator[str]:
    if objections:
        yield f"Not ready to submit. {' '.join(objections)}"
    yield (
        f"Drafted by mcx-spec {version('mcx-spec')} from the proposal `{proposal.name}`. A blank field is the "
        "author's to fill in. The draft reproduces no text of the specification: merge each change into the "
        "current version, whose clause numbers may differ."
    )


def _between_dividers(edits: list[list[Block]]) -> Iterator[Block]:
    for number, blocks in enumerate(edits):
        yield Paragraph("Next change" if number else "First change", style="divider")
        yield from blocks
    yield Paragraph("End of changes" if edits else "The proposal changes nothing", style="divider")


def _reason_in_full(reasons: list[_Reason], service: ServiceName) -> Iterator[Block]:
    if reasons:
        yield Heading("Annex: the reason for change")
    for finding, _, runs in reasons:
        yield Heading(finding.title, 2)
        cited = ", ".join(clauses()[name].cite(service) for name in finding.clauses)
        yield Paragraph(f"{one_line(finding.problem)}{f' See {cited}.' if cited else ''}", style="lead")
        if runs:
            caption = f"The failure, without this change. {runs.opening}"
            yield Chart(caption.strip(), runs.before, runs.shared)


def _left_to_decide(model: Model) -> Iterator[Block]:
    decisions = [one for name, one in model.findings.items() if name not in model.base.findings]
    if decisions:
        yield Heading("Annex: what is left to decide")
    for decision in decisions:
        yield Heading(decision.title, 2)
        yield Paragraph(one_line(decision.problem))
        yield Paragraph(f"What was modelled: {one_line(decision.model)}")
