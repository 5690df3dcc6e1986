"""A page for each built-in proposal, laid out as a change request is: reason, changes, and consequences."""

from collections.abc import Iterator
from typing import NamedTuple

from msgspec.structs import replace

from mcx.model.stepping import LEGACY_ROLES, LegacyRole, Model
from mcx.model.tables import named_rows
from mcx.render.places import place_of
from mcx.site.reference import page
from mcx.site.survey import Survey
from mcx.verify.configuration import Configuration
from mcx.verify.properties import PROPERTIES
from mcx.verify.standard import Recorded, standard_set


class Comparison(NamedTuple):
    """One search under a proposal, beside the standard's within the same bounds. Each list is of properties."""

    bounds: Configuration
    states: int | None
    #: None if the standard has no search on record within these bounds.
    mended: list[str] | None
    #: They fail under the proposal, and hold without it.
    broken: list[str]
    failing: list[str]
    unasked: list[str]


def pages(survey: Survey) -> Iterator[tuple[str, str]]:
    for name, model in survey.proposed.items():
        assert model.proposal
        compared = _compared(model)
        yield page(
            survey,
            place_of("proposal", name).page,
            "proposal",
            model,
            proposal=model.proposal,
            rows=named_rows(model.tables),
            own_clauses=[clause for clause in model.clauses.values() if clause.id not in model.base.clauses],
            decisions=[found for found in model.findings.values() if found.id not in model.base.findings],
            new_rules=[
                rule for rule in {**model.guards, **model.actions}.values() if _is_new(model, rule.name)
            ],
            machines=list(dict.fromkeys(marked.partition("/")[0] for marked in model.proposal.marks)),
            proved=compared.pop(()),
            mixes={_upgraded(model, old): found for old, found in compared.items()},
        )


def _upgraded(model: Model, legacy: tuple[LegacyRole, ...]) -> str:
    changes_client = model.tables["client"] != model.base.tables["client"]
    return " and the ".join(r for r in LEGACY_ROLES if r not in legacy and (r != "client" or changes_client))


def _is_new(model: Model, rule: str) -> bool:
    return rule not in model.base.guards and rule not in model.base.actions


def _compared(model: Model) -> dict[tuple[LegacyRole, ...], list[Comparison]]:
    """By the roles that are not upgraded."""
    found: dict[tuple[LegacyRole, ...], list[Comparison]] = {(): []}
    for bounds, recorded in standard_set(model).items():
        standard = standard_set().get(replace(bounds, legacy=(), gateways=True))
        failing = _failing(recorded)
        found.setdefault(bounds.legacy, []).append(
            Comparison(
                replace(bounds, legacy=()),
                recorded.states,
                [claim for claim in _failing(standard) if claim not in failing] if standard else None,
                [claim for claim in failing if claim not in _failing(standard)] if standard else [],
                failing,
                [claim.id for claim in PROPERTIES if not claim.applies(bounds)],
            )
        )
    return found


def _failing(recorded: Recorded) -> list[str]:
    return list(dict.fromkeys(failure.property for failure in recorded.fails))
