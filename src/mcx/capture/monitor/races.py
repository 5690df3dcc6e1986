"""Recognises, in one user's journeys, the races that the model checker found in the standard."""

from collections.abc import Callable, Iterator

from mcx.capture.monitor.exchanges import Exchange
from mcx.capture.monitor.journeys import Journey
from mcx.capture.monitor.story import Story
from mcx.catalog.clauses import clauses
from mcx.catalog.findings import spec_findings
from mcx.messages.finding import Finding
from mcx.messages.protocol import (
    Deauthorisation,
    MigrationRegister,
    MigrationRequest,
    MigrationResponse,
    Publish,
    Register,
)

#: A race's id in spec/findings.toml, and the hop on which it shows.
Race = tuple[str, Exchange]


def judge_races(story: Story, overdue: list[Journey], served: list[tuple[Journey, bool]]) -> list[Exchange]:
    """Warns of each, and gives their hops. `served` are the successful authorisations, each with whether at home."""
    journeys, at_home = story.journeys, [journey for journey, is_home in served if is_home]
    found = [
        *_lost(journeys, story.context.is_over),
        *_overtaken(journeys, overdue),
        *_late(journeys, at_home),
        *_second_device(story, served),
        *_unconfirmed(story),
    ]
    for race, hop in found if not story.user.is_cut else ():
        known = spec_findings()[race]
        text = f"this is a known race in the standard: {known.title[0].lower()}{known.title[1:]} (mcx explain {race})"
        finding = Finding("warning", f"race-{race}", clauses()[known.clauses[0]].label(story.service), text)
        story.context.find(story.user, finding, hop, None)
    return [hop for _, hop in found]


def _is_grant(journey: Journey) -> bool:
    return isinstance(journey.message, MigrationResponse) and journey.message.granted


def _is_notification(journey: Journey) -> bool:
    return isinstance(journey.message, Deauthorisation) and not journey.to_client


def _partner(journey: Journey) -> object:
    return journey.service, getattr(journey.message, "partner_id", None)


def _lost(journeys: list[Journey], is_over: Callable[[Exchange], bool]) -> Iterator[Race]:
    """The last grant or notification for a partner never arrived. `is_over`: a hop can get no answer any more."""
    last = {
        _partner(journey): journey for journey in journeys if _is_grant(journey) or _is_notification(journey)
    }
    registers = (j.hops[-1] for j in journeys if isinstance(j.message, MigrationRegister))
    given_up = max((hop.ended for hop in registers if hop.response and not hop.is_accepted), default=0)
    for journey in last.values():
        hop = journey.hops[-1]
        has_failed = hop.response or is_over(hop) or (_is_grant(journey) and hop.frame < given_up)
        if has_failed and not (hop.is_accepted or journey.is_faulty):
            yield "lost-grant" if _is_grant(journey) else "lost-notification", hop


def _overtaken(journeys: list[Journey], overdue: list[Journey]) -> Iterator[Race]:
    """`overdue` are the grants that the primary sent while it still owed that partner a notification."""
    grants = [journey for journey in journeys if _is_grant(journey) and journey.hops[-1].is_accepted]
    for notification in filter(_is_notification, journeys) if grants else ():
        first, last = notification.hops[0], notification.hops[-1]
        for grant in grants:
            is_older = first.frame < grant.hops[0].frame or grant in overdue
            if _partner(grant) == _partner(notification) and is_older and grant.hops[-1].frame < last.frame:
                yield "overtaken-deauthorisation", last
                overdue = [other for other in overdue if other is not grant]


def _late(journeys: list[Journey], at_home: list[Journey]) -> Iterator[Race]:
    """A client asked to migrate and was then authorised at home, and only then did the primary hear of the first."""
    for home in at_home:
        arrival, client = home.hops[-1].frame, getattr(home.message, "client_id", None)
        asking = [
            j for j in journeys if isinstance(j.message, MigrationRegister) and j.message.client_id == client
        ]
        for register in (
            j for j in asking if j.hops[0].frame < home.hops[0].frame and arrival < j.hops[-1].ended
        ):
            requests = (j.hops[-1] for j in journeys if isinstance(j.message, MigrationRequest))
            hop = next((hop for hop in requests if hop.frame > register.hops[-1].frame), None)
            if hop and arrival < hop.frame and hop.is_accepted:
                yield "late-request", hop


def _second_device(story: Story, served: list[tuple[Journey, bool]]) -> Iterator[Race]:
    """One client is authorised at home while a partner serves another, and a deauthorisation follows."""
    user = story.user
    last_notified = max(
        (j.hops[0].frame for j in story.journeys if isinstance(j.message, Deauthorisation)), default=0
    )
    for journey, is_home in served:
        client, hop = getattr(journey.message, "client_id", None), journey.hops[-1]
        if is_home and user.visiting not in (None, client) and hop.frame < last_notified:
            yield "second-device", hop
        user.visiting = None if is_home else client


def _unconfirmed(story: Story) -> list[Race]:
    """The primary waits to hear of a second stage that has failed, or has not come."""
    if not any(all(b.record.former for b in watcher.beliefs) for watcher in story.user.watchers.values()):
        return []
    asking = [j for j in story.journeys if isinstance(j.message, Register | Publish)]
    failed = [j.hops[-1] for j in asking[-1:] if j.answer and not j.answer.accepted and j.answer.warning]
    grants = [journey.hops[-1] for journey in story.journeys if _is_grant(journey)]
    return [("unconfirmed-move", hop) for hop in failed or filter(story.context.is_over, grants[-1:])]
