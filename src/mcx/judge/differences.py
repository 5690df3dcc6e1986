"""How a message differs in meaning from one that was due, how grave that is, and what caused it."""

from collections.abc import Iterable, Iterator
from functools import singledispatch
from typing import Any

from msgspec import Struct
from msgspec.structs import replace

from mcx.catalog.clauses import SEVERITY, clauses
from mcx.catalog.contents import contents
from mcx.catalog.services import ServiceName
from mcx.catalog.warnings import warnings
from mcx.judge.requirements import Ground, ground_in, listed
from mcx.messages.base import Answer, Message, Request
from mcx.messages.finding import GRAVITY, Finding, Severity
from mcx.model.events import Reply, Send
from mcx.model.stepping import Firing


class Expectation(Struct, frozen=True, kw_only=True):
    """One message that a step sends, and what calls for it."""

    service: ServiceName
    firing: Firing
    action: str
    output: Send | Reply
    ground: Ground
    #: If the request is one that must not succeed: what says so. It may be firmer than the form of the refusal.
    refusal: Ground | None = None
    #: The guard that sets this transition apart from the others for the same event.
    guard: str = ""
    #: For an answer: that of saying, or not saying, that the user has other devices.
    indication: Ground | None = None
    #: For an answer: the method of its request, if that is the one just received.
    method: str = ""
    any_success: bool = False
    any_refusal: bool = False

    @property
    def message(self) -> Message:
        return self.output.answer if isinstance(self.output, Reply) else self.output.message


class Difference(Struct, frozen=True):
    finding: Finding
    #: The same for all differences that one fault of the implementation brings about. It names no user.
    cause: str
    requirements: tuple[str, ...] = ()
    #: The decision or the clause that the severity comes from.
    source: str = ""
    #: A wider cause. If that is found too, this difference is part of it.
    within: str = ""
    #: A request succeeded that should not have, or the reverse, so the node's state is in doubt.
    upsets: bool = False
    #: It is milder than its rule would make it, since something leaves it in doubt.
    is_softened: bool = False

    @property
    def severity(self) -> Severity:
        return self.finding.severity


def gravity(differences: Iterable[Difference | Finding]) -> int:
    """-1 for none, and else that of the gravest."""
    return max((GRAVITY[one.severity] for one in differences), default=-1)


def difference(
    firing: Firing, ground: Ground, service: ServiceName, rule: str, text: str, cause: str
) -> Difference:
    message = (
        f"{text}. {firing.row.says} ({ground.source(service)}; transition {firing.machine}/{firing.row.id})"
    )
    finding = Finding(ground.severity, rule, ground.label(service), message)
    source = ground.decision if ground.basis == "decision" else None
    return Difference(finding, cause, ground.requirements, source or ground.clause or "")


def differs(
    expected: Expectation, rule: str, text: str, cause: str, ground: Ground | None = None
) -> Difference:
    return difference(expected.firing, ground or expected.ground, expected.service, rule, text, cause)


def missing(expected: Expectation) -> Difference:
    wanted, event = expected.message, expected.firing.event
    text = f"expected {wanted.label}, and none came"
    if not isinstance(wanted, Answer):
        return differs(expected, "missing-message", text, f"missing/{wanted.event}")
    rules = (one for one in listed().values() if one.rule == "missing-message")
    ground = next(
        (ground_in(r.id, expected.service) for r in rules if r.is_carried_by(expected.action, event)), None
    )
    found = differs(expected, "missing-message", text, f"unanswered/{expected.method or event}", ground)
    return replace(found, upsets=True)


def unexpected(observed: Message) -> Difference:
    """A message that no allowed behaviour sends. The text seldom forbids one, so this is only a note."""
    text = f"sent {observed.label}, which the model does not send here"
    return Difference(
        Finding("note", "unexpected-message", "", text),
        f"unexpected/{observed.event}",
        (),
        "further-messages",
    )


def compare(expected: Expectation, observed: Message) -> list[Difference]:
    """Every way in which a message differs from the one that was due in its place."""
    wanted = expected.message
    text = f"sent {observed.label}; expected {wanted.label}"
    # A 200 to the SIP core may be a mere receipt, but not one that speaks of the user's other devices.
    is_served = isinstance(observed, Answer) and observed.accepted and observed.multiple_devices
    if expected.refusal and (is_served or (observed.verdict and wanted.verdict is False)):
        is_form_open = expected.refusal.basis != expected.ground.basis
        rule = "forbidden-success" if is_form_open else "wrong-answer"
        text = f"sent {observed.label}, where the text rules out success" if is_form_open else text
        return [
            replace(
                differs(expected, rule, text, f"accepted/{expected.guard}", expected.refusal), upsets=True
            )
        ]
    if isinstance(wanted, Answer) and isinstance(observed, Answer):
        return list(_compare_answers(expected, wanted, observed, text))
    if type(wanted) is not type(observed) or not isinstance(wanted, Request):
        return [differs(expected, "wrong-message", text, f"missing/{wanted.event}", content_ground(expected))]
    return list(compare_content(wanted, observed, expected))


def content_ground(expected: Expectation) -> Ground:
    """One clause calls for a message, and another, or none, says what is in it."""
    ground, message = expected.ground, contents().get(expected.message.event)
    if message and message.basis:
        return Ground(message.basis, ground.clause, ground.decision)
    if message and ground.basis != "decision":
        basis = clauses()[message.clause].basis_in(expected.service)
        if basis != ground.basis:
            return Ground(basis, message.clause, None, ground.requirements)
    return ground


@singledispatch
def compare_content(wanted: Request, observed: Any, expected: Expectation) -> Iterator[Difference]:
    """How two requests of one type differ. A procedure's `judging` may register a closer comparison."""
    pairs = {name: (getattr(observed, name), getattr(wanted, name)) for name in wanted.AGREED}
    wrong = {name: pair for name, pair in pairs.items() if pair[0] != pair[1]}
    if not wrong:
        return
    details = (f"{name.replace('_', ' ')} {got}, expected {want}" for name, (got, want) in wrong.items())
    text, upsets = f"{wanted.label} has {'; '.join(details)}", observed.verdict != wanted.verdict
    if upsets and len(wrong) == 1:
        text = f"sent {observed.label}; expected {wanted.label}"
    found = differs(expected, "wrong-content", text, f"content/{wanted.event}", content_ground(expected))
    yield replace(found, upsets=upsets)


def _compare_answers(
    expected: Expectation, wanted: Answer, observed: Answer, text: str
) -> Iterator[Difference]:
    # A refusal with a warning has its reason in that. One without is told by the request that got it.
    refusal = f"refused/{observed.warning or expected.firing.event}/{observed.status}"
    if wanted.accepted != observed.accepted:
        yield replace(differs(expected, "wrong-answer", text, refusal), upsets=True)
        return
    if expected.any_refusal and not wanted.accepted:
        return
    if observed.status != wanted.status and not (wanted.accepted and expected.any_success):
        cause = f"status/{wanted.status}/{wanted.warning}/{observed.status}"
        yield replace(differs(expected, "wrong-answer", text, cause), within=refusal)
    elif observed.warning != wanted.warning:
        cause = f"warning/{wanted.warning}" if observed.warning else "warning/none"
        found = differs(expected, "wrong-warning", text, cause, _warning_ground(expected, wanted))
        yield replace(found, within=refusal)
    if observed.multiple_devices != wanted.multiple_devices:
        cause = f"multiple-devices/{'missing' if wanted.multiple_devices else 'wrong'}"
        yield differs(expected, "wrong-multiple-devices", text, cause, expected.indication)


def _warning_ground(expected: Expectation, wanted: Answer) -> Ground:
    """A code that we know only by report cannot make an error, however firm the step that sends it."""
    ground, code = expected.ground, warnings(expected.service).get(wanted.warning or 0)
    table = next(one for one in listed().values() if one.rule == "wrong-warning")
    if ground.basis == "decision":
        return ground
    if (
        not code
        or code.basis == "decision"
        or not table.is_carried_by(expected.action, expected.firing.event)
    ):
        return Ground("decision", table.clause)
    if GRAVITY[SEVERITY[code.basis]] < GRAVITY[ground.severity]:
        return Ground(code.basis, table.clause, None, (table.id,))
    return ground


def softened(found: Difference, most: Severity, why: str, source: str = "") -> Difference:
    """The difference, made no graver than `most` by that decision or clause. It then breaks no requirement."""
    if GRAVITY[found.severity] <= GRAVITY[most]:
        return found
    message = f"{found.finding.message}. This is only a {most}, since {why}"
    finding = replace(found.finding, severity=most, message=message)
    return replace(found, finding=finding, requirements=(), source=source or found.source, is_softened=True)
