"""A breach as a finding, which says whether the rule is the standard's or ours."""

from mcx.catalog.clauses import clauses
from mcx.catalog.guarantees import statements
from mcx.catalog.services import ServiceName
from mcx.judge.requirements import Requirement, requirement
from mcx.messages.finding import Finding
from mcx.outcomes.guarantee import Breach

_OURS = "a guarantee of ours, not a rule of the standard"


def broken_by(breach: Breach, service: ServiceName) -> list[Requirement]:
    """Those of the text or of an RFC. A clause that we know only by report cannot bear an error."""
    cited = (requirement(name, service) for name in breach.requirements)
    return [one for one in cited if one.severity == "error"]


def finding_of(breach: Breach, subject: str, service: ServiceName) -> Finding:
    """`subject` is who has done it, such as "The server"."""
    statement, cited = statements()[breach.guarantee], broken_by(breach, service)
    citations = "; ".join(one.citation for one in cited)
    clause = clauses()[cited[0].clause].label(service) if cited else statement.source
    seen = ". ".join(filter(None, [f"{subject} {breach.text}", breach.detail]))
    rule = f"{statement.says.removesuffix('.')} ({statement.source or _OURS})"
    # The clauses stand beside what was seen, so that our sentence is not taken for theirs.
    text = f"{seen} ({citations}). {rule}" if citations else f"{seen}. {rule}"
    return Finding("error", breach.guarantee, clause, text)
