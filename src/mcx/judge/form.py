"""What the reader finds wrong with a message, as differences."""

from collections.abc import Iterable
from functools import cache

from mcx.judge.differences import Difference
from mcx.judge.publication import is_covered
from mcx.judge.requirements import listed
from mcx.messages.finding import GRAVITY, Finding


@cache
def form_requirements() -> tuple[str, ...]:
    return tuple(one.id for one in listed().values() if one.rule == "form")


def form_differences(findings: Iterable[Finding]) -> list[Difference]:
    """Findings on one line have one cause. A note, such as on a part that was not checked, is no difference."""
    first_on: dict[int | None, str] = {}
    found = []
    for one in sorted(findings, key=lambda one: -GRAVITY[one.severity]):
        if one.severity != "note" and not is_covered(one):
            cause = f"form/{one.rule}/{one.clause}"
            wider = first_on.setdefault(one.line, cause) if one.line else cause
            if (one.rule, one.clause) == ("header-missing", "RFC 3903 6"):
                wider = "entity-tag-missing"
            broken = form_requirements() if one.severity == "error" else ()
            found.append(Difference(one, cause, broken, one.clause, "" if wider == cause else wider))
    return found
