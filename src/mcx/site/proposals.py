"""A page for each built-in proposal, laid out as a change request is: reason, changes, and consequences."""

from collections.abc import Iterator

from msgspec.structs import replace

from mcx.model.stepping import LEGACY_ROLES, LegacyRole, Model
from mcx.model.tables import named_rows
from mcx.render.places import place_of
from mcx.site.reference import page
from mcx.site.survey import Survey
from mcx.verify.comparison import ASSUMPTIONS, Compared, compared
from mcx.verify.standard import standard_set


def pages(survey: Survey) -> Iterator[tuple[str, str]]:
    for name, model in survey.proposed.items():
        assert model.proposal
        searches = _by_old_roles(model)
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
            proved=searches.pop(()),
            assumptions=ASSUMPTIONS,
            mixes={_upgraded(model, old): found for old, found in searches.items()},
        )


def _upgraded(model: Model, legacy: tuple[LegacyRole, ...]) -> str:
    changes_client = model.tables["client"] != model.base.tables["client"]
    return " and the ".join(r for r in LEGACY_ROLES if r not in legacy and (r != "client" or changes_client))


def _is_new(model: Model, rule: str) -> bool:
    return rule not in model.base.guards and rule not in model.base.actions


def _by_old_roles(model: Model) -> dict[tuple[LegacyRole, ...], list[Compared]]:
    """The searches on record. A page names the old roles in a heading, so the bounds do not."""
    found: dict[tuple[LegacyRole, ...], list[Compared]] = {(): []}
    for bounds, recorded in standard_set(model).items():
        one = compared(recorded, model)._replace(bounds=replace(bounds, legacy=()))
        found.setdefault(bounds.legacy, []).append(one)
    return found
