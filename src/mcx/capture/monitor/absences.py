"""Messages that should have followed and did not. One is an error only if the capture would have shown it."""

from collections.abc import Collection

from msgspec.structs import replace

from mcx.capture.monitor.beliefs import Owed
from mcx.capture.monitor.context import Context
from mcx.capture.monitor.exchanges import Exchange
from mcx.capture.monitor.journeys import Journey
from mcx.capture.monitor.story import Story
from mcx.capture.monitor.unseen import HERE, USER, Surroundings, is_client
from mcx.capture.monitor.watcher import Watcher
from mcx.catalog.clauses import clauses
from mcx.messages.finding import Finding
from mcx.messages.protocol import Answer, Message, Migration, MigrationRegister, Publish
from mcx.messages.trace import label
from mcx.model.events import Answered, Command, Send
from mcx.model.judging import expectations, missing, softened
from mcx.model.records import ClientRecord, Place
from mcx.model.stepping import builtin_model


def judge_absences(story: Story, explained: Collection[Exchange]) -> None:
    """Ends the episode for every watcher. `explained` are hops whose lack of an answer has been told already."""
    lacking = [(watcher, *pair) for watcher in story.user.watchers.values() for pair in watcher.close()]
    if story.user.is_cut:
        return
    for watcher, owed, cause in lacking:
        _never_sent(story, watcher, owed, cause.hops[-1])
    is_held_up = any(not isinstance(owed.expectation.output, Send) for _, owed, _ in lacking)
    for journey in story.journeys:
        hop = journey.hops[-1]
        is_told = hop in explained or (is_held_up and isinstance(journey.message, MigrationRegister))
        if not (hop.response or is_told) and story.context.is_over(hop):
            story.context.find(story.user, never_answered(story.context, journey.message), hop, hop.receiver)
    _granted_unasked(story)
    if last := next((j for j in reversed(story.journeys) if hasattr(j.message, "public_id")), None):
        _no_second_stage(story, last)


def _never_sent(story: Story, watcher: Watcher, owed: Owed, hop: Exchange) -> None:
    output, context = owed.expectation.output, story.context
    if context.sent_unreadable(hop.receiver, hop.frame):
        return
    finding = missing(owed.expectation)
    if isinstance(output, Send) and isinstance(output.message, Migration):
        client = watcher.real(output.uri).removeprefix("client ") if is_client(output.uri) else None
        ids = [watcher.real(output.message.primary_id), watcher.real(output.message.partner_id)]
        finding = replace(finding, message=f"{finding.message}. It is for {client or ' at '.join(ids)}")
        if not (client or frozenset(ids) in story.user.links):
            finding = softened(finding, "note", "the capture does not show that link")
    if not context.is_over(hop):
        finding = softened(finding, "note", "the capture does not go on for long enough to be sure")
    context.find(story.user, finding, hop, hop.receiver)


def never_answered(context: Context, request: Message) -> Finding:
    text = f"never answered this {label(request)}, which may not have arrived (RFC 3261 8.2.6)"
    finding = Finding("warning", "no-answer", "RFC 3261 8.2.6", text)
    return (
        finding if context.shows_answers else softened(finding, "note", "the capture shows no answer at all")
    )


def _granted_unasked(story: Story) -> None:
    """A partner accepted a migration REGISTER, sent nobody a request, and then served the visitor."""
    journeys, context = story.journeys, story.context
    if any(isinstance(j.message, Migration) for j in journeys):
        return
    for register in (
        j for j in journeys if isinstance(j.message, MigrationRegister) and j.hops[-1].is_accepted
    ):
        hop = register.hops[-1]
        served = (
            j.hops[-1] for j in journeys if isinstance(j.message, Publish) and j.hops[-1].frame > hop.frame
        )
        is_served = any(later.receiver == hop.receiver and later.is_accepted for later in served)
        is_shown = hop.receiver in context.asking and not context.sent_unreadable(hop.receiver, hop.frame)
        # One that already held the mapping may not have needed to ask.
        if is_served and is_shown and not story.user.links:
            clause = clauses()["10.6.3.3.1"].label(story.service)
            text = f"served a visitor without asking the primary, as it does for others in this capture ({clause})"
            context.find(story.user, Finding("warning", "missing-message", clause, text), hop, hop.receiver)


def _no_second_stage(story: Story, last: Journey) -> None:
    """The last that the client did was to be let in by a partner."""
    hop, context = last.hops[0], story.context
    is_let_in = isinstance(last.message, MigrationRegister) and all(known.is_accepted for known in last.hops)
    # The SIP core may pass a REGISTER and a PUBLISH on by different links.
    if not is_let_in or getattr(hop.request.messages[0][1], "third_party", False) or not context.is_over(hop):
        return
    model, place, env = builtin_model(), Place("client", HERE, story.service), Surroundings(False)
    asking = model.step(place, ClientRecord(USER, "", "", ""), Command("migrate", HERE), env)
    (request,) = (output for output in asking.outputs if isinstance(output, Send))
    for expected in expectations(
        model.step(place, asking.record, Answered(request, Answer(status=200)), env), story.service
    ):
        context.find(story.user, missing(expected), hop, hop.sender, by_answer=True)
