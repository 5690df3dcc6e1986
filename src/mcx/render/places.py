"""Where each thing stands in the documentation site. Diagrams, charts and pages all link through here."""

from collections.abc import Container
from typing import NamedTuple

from mcx.model.proposals.loading import builtin_proposals
from mcx.model.stepping import Model


class Place(NamedTuple):
    #: From the site's root, with no suffix.
    page: str
    anchor: str = ""

    def address(self, root: str) -> str:
        return f"{root}{self.page}.html{'#' if self.anchor else ''}{self.anchor}"


#: By kind. A name such as "client/migrated" has an owner, which is a machine or a service.
_PLACES = {
    "machine": Place("roles/{name}"),
    "state": Place("roles/{owner}", "state-{name}"),
    "transition": Place("roles/{owner}", "{name}"),
    "guard": Place("rules", "guard-{name}"),
    "action": Place("rules", "action-{name}"),
    "clause": Place("clauses/{name}"),
    "finding": Place("findings/{name}"),
    "scenario": Place("scenarios/{name}"),
    "element": Place("services/{owner}-elements", "element-{name}"),
    "warning": Place("services/{owner}-warnings", "warning-{name}"),
    "message": Place("messages/{name}"),
    "status": Place("statuses", "code-{name}"),
    "header": Place("headers", "header-{name}"),
    "rule": Place("names", "rule-{name}"),
    "property": Place("names", "property-{name}"),
    "guarantee": Place("guarantees", "guarantee-{name}"),
    "checklist": Place("checklists/{name}"),
    "suite": Place("checklists/{name}-cases"),
    "proposal": Place("proposals/{name}"),
}
KINDS = tuple(_PLACES)


def place_of(kind: str, name: str) -> Place:
    owner, _, own = name.rpartition("/")
    page, anchor = (part.format(owner=owner, name=own) for part in _PLACES[kind])
    return Place(f"reference/{page}", anchor)


def place_under(model: Model, kind: str, name: str) -> Place | None:
    """What a proposal adds or changes stands on that proposal's page. One of the user's own has no page."""
    if not (model.proposal and is_proposed(model, kind, name)):
        return place_of(kind, name)
    if model.proposal.directory not in builtin_proposals().values():
        return None
    return Place(place_of("proposal", model.proposal.name).page, f"{kind}-{name.replace('/', '-')}")


def is_proposed(model: Model, kind: str, name: str) -> bool:
    if kind == "transition":
        return model.proposal is not None and name in model.proposal.marks
    return name in _names(model, kind) and name not in _names(model.base, kind)


def _names(model: Model, kind: str) -> Container[str]:
    if kind == "state":
        return {f"{machine}/{state}" for machine, table in model.tables.items() for state in table.states}
    listed: dict[str, Container[str]] = {
        "machine": model.tables,
        "guard": model.guards,
        "action": model.actions,
        "clause": model.clauses,
        "finding": model.findings,
    }
    return listed.get(kind, ())
