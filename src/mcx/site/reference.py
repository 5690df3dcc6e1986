"""The reference pages, as MyST: headings for Sphinx to index, and HTML between them."""

import re
from collections.abc import Iterator
from functools import partial
from typing import get_args

from markupsafe import Markup, escape

from mcx.catalog.clauses import Basis, clauses
from mcx.catalog.contents import contents
from mcx.catalog.findings import spec_findings
from mcx.catalog.guarantees import statements
from mcx.catalog.marks import header_marks
from mcx.catalog.names import meanings
from mcx.catalog.services import EDITIONS, services
from mcx.catalog.warnings import warning_named
from mcx.judge.alternatives import allowed
from mcx.model.stepping import Model
from mcx.render.emitted import sent_by
from mcx.render.explanations import explanations
from mcx.render.explanations.explanation import basis_in_words
from mcx.render.markup import render
from mcx.render.places import is_proposed, place_of, place_under
from mcx.site.cases import cases_of
from mcx.site.checklists import checklist
from mcx.site.explorer.races import races
from mcx.site.survey import Survey
from mcx.site.variants import varied

_LISTS = {"element": "elements", "kind": "kinds", "warning": "warnings"}
_INDEXES = ("messages", "checklists", "roles", "clauses", "scenarios", "findings", "services")
_TABLES = ("rules", "traceability", "headers", "statuses", "names", "guarantees")


def pages(survey: Survey) -> Iterator[tuple[str, str]]:
    """Each page's name and text."""
    write = partial(page, survey)
    yield from (write(f"reference/{name}/index", f"lists/{name}") for name in _INDEXES)
    yield from (write(f"reference/{name}", f"lists/{name}") for name in _TABLES)
    for kind in ("message", "checklist", "suite", "machine", "clause", "scenario", "finding"):
        for name in survey.titles[kind]:
            yield write(place_of(kind, name).page, kind, name=name)
    for service in services():
        explained = explanations(service, survey.model)
        for subject, plural in _LISTS.items():
            listed = [found for found in explained if found.subject == subject]
            yield write(f"reference/services/{service}-{plural}", subject, service=service, listed=listed)


def page(
    survey: Survey, page: str, template: str, model: Model | None = None, **values: object
) -> tuple[str, str]:
    """The page's name, and its text from templates/site/TEMPLATE.md. `model` is given if it has a proposal."""
    model = model or survey.model
    links = _Links(survey, page, model)
    text = render(
        f"site/{template}.md",
        survey=survey,
        model=model,
        link=links.link,
        links=links.several,
        linked=links.within,
        address=partial(survey.address, page),
        anchor=links.anchor,
        clauses=clauses(),
        findings=spec_findings(),
        services=services(),
        rules={"guard": model.guards, "action": model.actions},
        linker=partial(survey.address_if_any, page),
        varied=varied,
        editions=EDITIONS,
        guarantees=statements(),
        contents=contents(),
        header_marks=header_marks,
        meanings=meanings(),
        warning_named=warning_named,
        checklist=checklist,
        cases_of=cases_of,
        races=races(),
        sent_by=sent_by,
        alternatives=allowed(),
        bases={basis: basis_in_words(basis).partition(": ")[2] for basis in get_args(Basis)},
        **values,
    )
    return page, f"{text}\n"


class _Links:
    def __init__(self, survey: Survey, page: str, model: Model) -> None:
        self.survey, self.page, self.model = survey, page, model

    def anchor(self, kind: str, name: str) -> str:
        return (place_under(self.model, kind, name) or place_of(kind, name)).anchor

    def link(self, kind: str, name: str, text: str = "") -> Markup:
        address = self.survey.address(self.page, kind, name, self.model)
        return Markup('<a class="mcx-{}" href="{}">{}</a>').format(
            kind, address, text or self._title(kind, name)
        )

    def _title(self, kind: str, name: str) -> str:
        if kind == "clause":
            return varied("span", lambda service, _: escape(clauses()[name].label(service)))
        if is_proposed(self.model, kind, name):
            return name.partition("/")[2] if kind == "state" else name
        return self.survey.titles[kind][self.survey.full_name(kind, name)]

    def several(self, kind: str, names: list[str]) -> Markup:
        return Markup(", ").join(self.link(kind, name) for name in names)

    def within(self, text: str, service: str = "mcptt") -> Markup:
        """`text`, with a link on each element, transition, defect or decision that it names."""
        titles = self.survey.titles
        parts = []
        for word in re.split(r"(`[^`]+`|<[\w-]+>|\w[\w/-]*[-/][\w/-]+)", text):
            element = f"{service}/{word.strip('<>')}" if word.startswith("<") else ""
            if element in titles["element"]:
                parts.append(self.link("element", element))
            elif kind := next((kind for kind in ("transition", "finding") if word in titles[kind]), None):
                parts.append(self.link(kind, word))
            elif re.fullmatch("`[^`]+`", word):
                parts.append(Markup("<code>{}</code>").format(word.strip("`")))
            else:
                parts.append(escape(word))
        return Markup().join(parts)
