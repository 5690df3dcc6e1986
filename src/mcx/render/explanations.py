"""Says in words what each thing in `spec/` and `machines/` is, and finds one by any of its names."""

from collections.abc import Iterable, Iterator
from typing import Literal

from msgspec import Struct

from mcx.catalog.clauses import SEVERITY, Basis, Clause, clauses
from mcx.catalog.elements import Element, Slot, Tie, Variant, elements, real_name
from mcx.catalog.findings import SpecFinding, spec_findings
from mcx.catalog.kinds import Criteria, Kind, functions, kinds
from mcx.catalog.services import SERVICES, ServiceName, services
from mcx.catalog.warnings import WarningText, warnings
from mcx.model.context import Rule
from mcx.model.procedures import ACTIONS, GUARDS
from mcx.model.tables import Row, Table, Tables

Subject = Literal["clause", "warning", "element", "kind", "transition", "guard", "action", "finding"]

_BASES: dict[Basis, str] = {
    "text": "printed for this service in the change requests",
    "sibling": "printed for another service, and taken to bind this one",
    "read": "seen in the published specification",
    "rfc": "from an RFC",
    "reported": "seen only in a third party's notes or code",
    "decision": "our choice, not the standard's word",
}


class Explanation(Struct, frozen=True):
    subject: Subject
    service: ServiceName
    #: What to ask for to get this explanation.
    id: str
    #: Other names that it goes by.
    aliases: tuple[str, ...]
    title: str
    summary: str
    basis: Basis | None
    #: Headings, each with its lines.
    details: dict[str, list[str]]

    def is_called(self, name: str) -> bool:
        return _plain(name) in map(_plain, (self.id, *self.aliases))


def explanations(service: ServiceName, tables: Tables) -> list[Explanation]:
    """Everything that can be explained, in one service's names and numbers."""
    rows = [(f"{name}/{row.id}", row) for name, table in tables.items() for row in table.rows]
    return [
        *(_clause(clause, service, rows) for clause in clauses().values()),
        *(_warning(warning, service) for warning in warnings(service).values()),
        *(_element(element) for element in elements(service).values()),
        *(_kind(kind, service, tables) for kind in kinds(service)),
        *(_transition(name, table, row, service) for name, table in tables.items() for row in table.rows),
        *(_rule("guard", rule, service, rows) for rule in GUARDS.values()),
        *(_rule("action", rule, service, rows) for rule in ACTIONS.values()),
        *(_finding(finding, service, rows) for finding in spec_findings().values()),
    ]


def look_up(name: str, among: list[Explanation]) -> list[Explanation]:
    """All that go by this name. The MESSAGE kinds have long names, so a phrase from one is enough."""
    if named := [explanation for explanation in among if explanation.is_called(name)]:
        return named
    phrase = _plain(name)
    return [
        found for found in among if found.subject == "kind" and " " in phrase and phrase in _plain(found.id)
    ]


def basis_in_words(basis: Basis) -> str:
    severity = SEVERITY[basis]
    return f"{basis}: {_BASES[basis]}. To differ is {'an' if severity == 'error' else 'a'} {severity}."


def _plain(name: str) -> str:
    return " ".join(name.strip("<>/\"' ").split()).casefold()


def _details(**headings: Iterable[str | None]) -> dict[str, list[str]]:
    filled = {heading: [line for line in lines if line] for heading, lines in headings.items()}
    return {heading.replace("_", "-"): lines for heading, lines in filled.items() if lines}


def _rules(row: Row) -> list[Rule]:
    return [*(GUARDS[name] for name, _ in row.conditions), *(ACTIONS[name] for name in row.do)]


def _titled(finding_id: str | None) -> str | None:
    return finding_id and f"{finding_id}: {spec_findings()[finding_id].title}"


def _clause(clause: Clause, service: ServiceName, rows: list[tuple[str, Row]]) -> Explanation:
    def borrows_a_step(row: Row) -> bool:
        cited = {cited for rule in _rules(row) for cited, _ in rule.cites}
        return row.clause != clause.id and clause.id in cited

    cite = clause.cite(service)
    return Explanation(
        "clause",
        service,
        clause.id,
        (clause.number_in(service), cite, cite.removeprefix("TS ")),
        f"{cite}: {clause.title}",
        clause.summary,
        clause.basis_in(service),
        _details(
            steps=(
                _graded(f"{step.id}: {step.says}", step.basis)
                + (f" Not modelled: {step.excluded}" if step.excluded else "")
                for step in clause.steps
            ),
            transitions=(name for name, row in rows if row.clause == clause.id and not row.decision),
            steps_also_in=(name for name, row in rows if borrows_a_step(row)),
            our_choices=(name for name, row in rows if row.decision and row.clause == clause.id),
            findings=(_titled(found.id) for found in spec_findings().values() if clause.id in found.clauses),
        ),
    )


def _warning(warning: WarningText, service: ServiceName) -> Explanation:
    misprint = warning.misprint
    aliases = (
        warning.name,
        warning.text,
        f"{warning.code} {warning.text}",
        str(misprint.code) if misprint else None,
    )
    return Explanation(
        "warning",
        service,
        str(warning.code),
        tuple(filter(None, aliases)),
        f'{services()[service].title} warning "{warning.code} {warning.text}"',
        warning.meaning,
        warning.basis,
        _details(
            clause=[clauses()["4.4"].cite(service)],
            other_services=(
                f"{services()[other].title}: {same.code}"
                for other in SERVICES
                for same in warnings(other).values()
                if other != service and same.text == warning.text
            ),
            findings=[_titled(misprint.finding) if misprint else None],
        ),
    )


def _element(element: Element) -> Explanation:
    service, semantics = element.service, clauses()["F.1.3"]
    misspelt = element.variants.get("name")
    content = f"{element.type} in <{element.wrapper}>" if element.wrapper else element.type
    return Explanation(
        "element",
        service,
        element.name,
        (element.name.replace(service, "X"), *([misspelt.written] if misspelt else [])),
        f"<{element.name}> in the {services()[service].title} info body",
        element.meaning,
        None,
        _details(
            clause=[semantics.cite(service, element.item and f"item {element.item}")],
            place=[f"{edition} edition: {_place(slot, service)}" for edition, slot in element.slots.items()]
            or ["none: it has been withdrawn"],
            content=[
                _graded(content, element.wrapper_basis),
                element.shape,
                "may be encrypted" if element.encryptable else "never encrypted",
                "may come more than once" if element.repeats else None,
                None if element.absent is None else f"if absent, taken to be {_literal(element.absent)}",
            ],
            values=(_value(value, element) for value in element.values),
            rules=(_graded(_tie(tie, service), tie.basis) for tie in element.ties),
            also_read=map(_variant, element.variants.values()),
        ),
    )


def _value(value: str, element: Element) -> str:
    editions = element.kinds.get(value)
    if editions is None:
        return _graded(value, element.values_basis)
    return f"{value} ({' and '.join(editions)} edition)"


def _graded(text: str, basis: Basis | None) -> str:
    return text if basis in (None, "text") else f"{text} (basis: {basis})"


def _literal(value: bool | str) -> str:
    return str(value).lower() if isinstance(value, bool) else value


def _place(slot: Slot, service: ServiceName) -> str:
    return f"in <{service}-Params>" if slot.place == "params" else f"in the <anyExt> of <{service}-Params>"


def _tie(tie: Tie, service: ServiceName) -> str:
    need = {
        "presence": "must be there too",
        "value": f"must be {' or '.join(tie.values)}, if it is there",
        "same-protection": "must be encrypted if this is, and clear if this is",
    }[tie.needs]
    condition = "" if tie.when is None else f"when this is {_literal(tie.when)}, "
    return f"{condition}<{real_name(tie.other, service)}> {need}"


def _variant(variant: Variant) -> str:
    form = {
        "params": "directly in Params",
        "anyExt": "in <anyExt>",
        "bare": "as bare text",
        "wrapped": "in a wrapper",
        "padded": "with white space around the value",
        "name": f"spelt <{variant.written}>",
        "namespace": f"in the namespace {variant.written}",
    }[variant.form]
    return f"{form}, with a {variant.severity}; see {variant.defect}"


def _kind(kind: Kind, service: ServiceName, tables: Tables) -> Explanation:
    onward = f", which passes it to {functions()[kind.passed_to].title}" if kind.passed_to else ""
    return Explanation(
        "kind",
        service,
        kind.name,
        (kind.event,) if kind.event else (),
        kind.name,
        f"It is routed to {functions()[kind.function].title}{onward}. {kind.note or ''}".strip(),
        kind.basis,
        _details(
            clause=[clauses()["6.3.1.3"].cite(service)],
            known_by=(
                f"{'or ' if place else ''}{'; '.join(_criteria(test))}"
                for place, test in enumerate(kind.when)
            ),
            transitions=(
                f"{name}/{row.id}"
                for name, table in tables.items()
                for row in table.rows
                if kind.event in row.events
            ),
            findings=[None if kind.event else _titled("other-message-kinds")],
        ),
    )


def _criteria(test: Criteria) -> Iterator[str]:
    if test.uri:
        yield f'a Request-URI with "{test.uri}" before any "@"'
    if test.icsi:
        yield f"{test.icsi} in Accept-Contact and in P-Asserted-Service or P-Preferred-Service"
    content = [
        test.child and f"<{test.child}> in the root <{test.root[0]}>",
        *(f"<{name}>" for name in test.has),
        test.element and f"<{test.element}> set to {' or '.join(test.values)}",
        test.filled and f"a <{test.filled}> that is not empty",
        test.message_type and f"message type {test.message_type}",
    ]
    if listed := ", ".join(part for part in content if part):
        yield f"an {test.body or 'info'} body with {listed}"


def _transition(machine: str, table: Table, row: Row, service: ServiceName) -> Explanation:
    clause = clauses()[row.clause] if row.clause else None
    steps = f"step {', '.join(row.steps)}" if row.steps else ""
    return Explanation(
        "transition",
        service,
        f"{machine}/{row.id}",
        (row.id,),
        f"Transition {row.id} of {machine}",
        row.says,
        row.basis_in(service),
        _details(
            clause=[clause.cite(service, steps) if clause else None],
            decision=[_titled(row.decision)],
            edition=[row.edition and f"{row.edition} only"],
            from_state=["any"] if row.source == "*" else table.sources(row),
            on_event=(f"{event}: {table.events[event]}" for event in row.events),
            guards=(
                f"{'' if holds else 'not '}{name}: {GUARDS[name].says}" for name, holds in row.conditions
            ),
            actions=(f"{name}: {ACTIONS[name].says}" for name in row.do),
            to_state=[f"{row.to}: {table.states[row.to]}" if row.to else "unchanged"],
        ),
    )


def _rule(subject: Subject, rule: Rule, service: ServiceName, rows: list[tuple[str, Row]]) -> Explanation:
    return Explanation(
        subject,
        service,
        rule.name,
        (),
        f"{subject.capitalize()} {rule.name}",
        rule.says,
        None,
        _details(
            decision=[_titled(rule.decision)], transitions=(name for name, row in rows if rule in _rules(row))
        ),
    )


def _finding(finding: SpecFinding, service: ServiceName, rows: list[tuple[str, Row]]) -> Explanation:
    return Explanation(
        "finding",
        service,
        finding.id,
        (),
        f"{finding.kind.capitalize()} {finding.id}: {finding.title}",
        finding.problem,
        "decision" if finding.kind == "decision" else None,
        _details(
            the_model=[finding.model],
            advice=[finding.advice],
            clauses=(
                f"{clauses()[cited].cite(service)}: {clauses()[cited].title}" for cited in finding.clauses
            ),
            transitions=(
                name
                for name, row in rows
                if finding.id in {row.decision, *(rule.decision for rule in _rules(row))}
            ),
        ),
    )
