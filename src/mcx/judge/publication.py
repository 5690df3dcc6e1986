"""What RFC 3903 6 requires of the answer to any PUBLISH, whatever state the server is in."""

from collections.abc import Container, Iterator
from functools import cache

from mcx.catalog.services import ServiceName
from mcx.judge.differences import Difference
from mcx.judge.requirements import ground_in, listed
from mcx.messages.base import Answer, Message, Publishing, Request
from mcx.messages.finding import Finding


def answer_checks(
    request: Message, answer: Answer, service: ServiceName, earlier_tags: Container[str] = ()
) -> Iterator[tuple[str, Difference | None]]:
    """Each requirement that this answer puts to the test, with the difference if it breaks it.

    `earlier_tags` are those that the same publication has had. The one that the request quotes need not be among them.
    """
    if not (isinstance(request, Request) and request.method == "PUBLISH"):
        return
    if answer.status == 423:
        yield _checked(
            "min-expires-missing", answer.expires is None, "the 423 has no Min-Expires header", service
        )
    if not answer.accepted:
        return
    yield _checked(
        "expires-missing", answer.expires is None, "the 200 to a PUBLISH has no Expires header", service
    )
    asked = request.lifetime if isinstance(request, Publishing) else None
    if answer.expires is not None and asked is not None:
        text = "the 200 to a PUBLISH grants a longer lifetime than was asked for"
        yield _checked("lifetime-extended", answer.expires > asked, text, service)
    # After a removal the tag names nothing, so its lack harms nobody.
    if asked == 0:
        return
    tag, quoted = answer.entity_tag, getattr(request, "if_match", None)
    yield _checked("entity-tag-missing", tag is None, "the 200 to a PUBLISH has no SIP-ETag header", service)
    if tag is not None and quoted is not None:
        text = "the 200 to a PUBLISH gives an entity tag that the publication has had before"
        yield _checked("entity-tag-reused", tag == quoted or tag in earlier_tags, text, service)


def is_covered(finding: Finding) -> bool:
    """Whether the reader's finding on an answer says what one of these checks says."""
    return (finding.rule, finding.clause, finding.severity) == ("header-missing", "RFC 3903 6", "error")


@cache
def _requirement_for(rule: str) -> str:
    return next(one.id for one in listed().values() if one.rule == rule)


def _checked(rule: str, is_broken: bool, text: str, service: ServiceName) -> tuple[str, Difference | None]:
    name = _requirement_for(rule)
    if not is_broken:
        return name, None
    ground = ground_in(name, service)
    finding = Finding(ground.severity, rule, ground.label(service), f"{text} ({ground.source(service)})")
    return name, Difference(finding, rule, (name,), ground.clause or "")
