"""The words of a report, for a reader who knows 3GPP and SIP and has never seen this tool."""

import re
from collections.abc import Iterator
from typing import Literal

from msgspec.structs import fields

from mcx.catalog.clauses import SEVERITY, clauses
from mcx.catalog.findings import spec_findings
from mcx.catalog.guarantees import statements
from mcx.catalog.services import Edition, ServiceName, services
from mcx.judge.requirements import requirement
from mcx.lab.deployment import Supports
from mcx.report.results import Results
from mcx.report.run import RunVerdict
from mcx.tester.run.verdicts.faults import Fault
from mcx.tester.run.verdicts.requirements import Outcome, Standing

#: Whose rule a fault breaks.
Origin = Literal["standard", "guarantee", "required", "reported", "doubtful", "choice"]

VERDICTS: dict[RunVerdict, str] = {
    "pass": "Pass",
    "pass-with-waivers": "Pass with waivers",
    "no-new-errors": "No new errors",
    "inconclusive": "Inconclusive",
    "fail": "Fail",
}
STANDINGS: dict[Standing, str] = {
    "met": "Met", "broken": "Not met", "untested": "Not tested", "not-applicable": "Not applicable"
}  # fmt: skip
ORIGINS: dict[Origin, str] = {
    "standard": "the 3GPP text or an RFC",
    "guarantee": "a guarantee of the test tool, which is not a 3GPP requirement",
    "required": "a rule that the test configuration makes mandatory",
    "reported": "a rule known only from a third party's notes or code",
    "doubtful": "no rule for certain, but it may hinder interworking",
    "choice": "no requirement: the reference model does otherwise",
}
EDITIONS: dict[Edition, str] = {
    "cr": "As in the change requests. The published Release 18 and 19 texts write the migration messages differently.",
    "published": "As in the published Release 18 and 19 texts: their MCPTT and MCVideo schemas, "
    "and third-party accounts of the rest.",
}

_SOURCES = {
    "text": "3GPP change request text",
    "read": "published 3GPP text",
    "rfc": "IETF RFC",
    "reported": "third-party account of the clause; the text itself was not available",
    "guarantee": "guarantee of the test tool, not a 3GPP requirement",
}
_FEATURES = {
    "migration": "Migration to a partner system",
    "limit": "Limit on simultaneous authorisations",
    "log-off": "Log-off by PUBLISH with Expires: 0",
    "settings-only": "PUBLISH with service settings only",
    "several-devices": "One user on multiple devices",
    "subscription": "Subscription to the service settings",
    "fresh-users": "Service for users who are not provisioned",
}
#: The names of transitions mean something only beside the tables.
_TRANSITION = re.compile(r"; transition [\w./-]+(?=\))| \(transition [\w./-]+\)")
_CITATION = re.compile(r" \(((?:TS|RFC) \d[^()]*)\)$")


def plain(text: str) -> str:
    text = re.sub(r"`([^`]*)`", r"“\1”", _TRANSITION.sub("", text))
    return text.replace("the lab's [supports] leaves out", "the declared features do not include")


def sentence(text: str) -> str:
    text = plain(text)
    return f"{text[:1].upper()}{text[1:].removesuffix('.')}."


def headline(message: str) -> str:
    """What was seen, less its citation."""
    return sentence(_CITATION.sub("", message.partition(". ")[0]))


def citation(message: str) -> str:
    """The one that the headline has lost, or ""."""
    found = _CITATION.search(message.partition(". ")[0])
    return found[1] if found else ""


def explanation(message: str) -> str:
    """What follows the headline. A guarantee is left out, since the page gives it beside the other rules."""
    rest = message.partition(". ")[2]
    for one in statements().values():
        rest = rest.partition(one.says.removesuffix("."))[0]
    return sentence(rest.strip().replace(". (", " (")) if rest else ""


def source_of(outcome: Outcome, service: ServiceName) -> str:
    """On whose word a requirement stands."""
    if outcome.basis != "sibling":
        return _SOURCES[outcome.basis]
    printed = clauses()[requirement(outcome.id, service).clause].borrowed_from(service) or "another service"
    return f"3GPP change request text for {printed}, applied to {services()[service].title} by analogy"


def origin_of(fault: Fault, results: Results) -> Origin:
    bases = {one.basis for one in results.requirements if one.id in fault.requirements}
    if fault.severity == "note":
        return "choice"
    if fault.severity == "warning":
        return "reported" if "reported" in bases else "doubtful"
    if bases & {basis for basis, severity in SEVERITY.items() if severity == "error"}:
        return "standard"
    if "guarantee" in bases:
        return "guarantee"
    return "required" if fault.source in results.setup.lab.require else "standard"


def required(name: str, service: ServiceName) -> str:
    """An entry of the lab's `require`."""
    if clause := clauses().get(name):
        return f"{clause.cite(service)}: {clause.title}."
    decision = spec_findings()[name]
    return f"The test tool's decision {name}: {decision.title}. {plain(decision.model)}"


def features(supports: Supports) -> Iterator[tuple[str, bool | None]]:
    """Each with whether it is declared to be supported. With None, nothing is declared."""
    for name, service in services().items():
        yield f"{service.title} (TS {service.ts})", name in supports.services
    for method in ("register", "publish"):
        yield f"Service authorisation by {method.upper()}", method in supports.methods
    for field in fields(supports):
        if not isinstance(value := getattr(supports, field.name), tuple):
            yield _FEATURES.get(field.encode_name, field.encode_name.replace("-", " ").capitalize()), value
