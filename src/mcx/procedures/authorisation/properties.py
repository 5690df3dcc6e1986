"""What no step may do to a binding, and how a client must follow its user."""

from mcx.messages.base import Authorising
from mcx.model.addressing import concerns
from mcx.model.events import Answered, Command, StartTimer, Timer
from mcx.model.inquiry import assuming
from mcx.model.records import ClientRecord, ServerRecord, server_of
from mcx.outcomes.guarantee import Facts
from mcx.outcomes.seen import Probed
from mcx.procedures.authorisation.guarantees import WithinLimit
from mcx.verify.claims import Change, Exploration, always
from mcx.verify.configuration import PARTNERS, PRIMARY
from mcx.verify.facts import bound_clients, served_by

#: The systems that a client can be dealing with, by a tag of its state.
_SYSTEMS_BY_TAG: dict[str, tuple[str | None, ...]] = {
    "at-home": (PRIMARY,),
    "away": PARTNERS,
    "leaving": (PRIMARY, *PARTNERS),
}

SEARCH = Exploration(commands=[Command("authorise")])


@always("token-first", "7.3.3")
def binds_without_token(change: Change) -> bool:
    """No binding is made or renewed, and no migration is asked for, without a good token."""
    binds = bound_clients(change.after) - bound_clients(change.before)
    renews = isinstance(change.request, Authorising) and any(one.accepted for one in change.replies)
    return bool(binds or renews or change.asks_for_verdict) and not change.answers.get("token-is-good")


@always("within-limit", "7.3.3")
def exceeds_limit(change: Change) -> bool:
    """No binding takes a user past the limit."""
    # A table that does not ask for the limit must be right even if it is 1.
    # One that has fallen since the clients were bound ends no binding.
    limit = max(change.answers.get("limit") or 1, len(bound_clients(change.before)))
    facts = Facts(change.place, change.after.user_id, assuming(change.env, {"limit": limit}))
    served = bound_clients(change.after)
    return any(WithinLimit(served).breach(Probed(client_id, True), facts) for client_id in served)


# A request that its client has given up may be refused, and one step cannot tell which those are.
@always("no-false-refusal", "7.3.3", applies=lambda bounds: not bounds.impatient)
def refuses_without_cause(change: Change) -> bool:
    """No server refuses a patient client that it should serve or log off, or grants what it refuses."""
    record, answers = change.before, change.answers
    if not isinstance(record, ServerRecord) or all(reply.accepted for reply in change.replies):
        return False
    if isinstance(change.request, Authorising):
        may_be_served = change.place.system == PRIMARY or "granted" in change.tags_before("partner-server")
        has_room = len(record.bindings) < (answers.get("limit") or 1)
        return bool(answers.get("token-is-good")) and may_be_served and has_room
    if change.request and change.request.UNBINDS:
        return any(concerns(change.request, binding) for binding in record.bindings)
    return any(
        message and message.verdict for message in (change.request, *(send.message for send in change.sends))
    )


@always("lifetimes-end", "7.3.3")
def outlasts_lifetime(change: Change) -> bool:
    """Each binding and each kept mapping has a lifetime, and ends with it."""
    before, after, event = change.before, change.after, change.event
    if not (isinstance(before, ServerRecord) and isinstance(after, ServerRecord)):
        return False
    if isinstance(event, Timer) and (event.client_id or event.event == "retention-over"):
        # A binding may have two lifetimes, and then loses only what hung on this one.
        if not all(binding.registered or binding.publication for binding in after.bindings):
            return True
        is_kept = event.client_id in bound_clients(after) or "left" in change.tags_after("partner-server")
        return is_kept and before == after
    timed = {output.timer.client_id for output in change.step.outputs if isinstance(output, StartTimer)}
    is_newly_kept = change.enters("partner-server", "left")
    return not bound_clients(after) - bound_clients(before) <= timed or (is_newly_kept and None not in timed)


@always("answers-are-true", "7.3.3")
def answers_falsely(change: Change) -> bool:
    """An authorisation or a log-off takes effect exactly if it is answered with a 2xx."""
    request, record, answers = change.request, change.after, change.replies
    if not (isinstance(record, ServerRecord) and answers):
        return False
    accepted, was, now = answers[0].accepted, bound_clients(change.before), bound_clients(record)
    if isinstance(request, Authorising):
        return request.client_id not in now if accepted else request.client_id in now - was
    if request and request.UNBINDS:
        return any(concerns(request, binding) for binding in record.bindings) if accepted else now != was
    return False


@always("client-asks", "7A.1")
def ignores_user(change: Change) -> bool:
    """A client sends a request to the system that its user chooses or logs off from."""
    command = change.event
    if not isinstance(command, Command):
        return False
    system = {
        "authorise": PRIMARY,
        "migrate": command.system,
        "log-off": served_by(change.before, change.model),
    }.get(command.event)
    return system is not None and server_of(system) not in [send.to for send in change.sends]


@always("states-are-true", "7A.3.5")
def misstates_record(change: Change) -> bool:
    """Each state says truly what its node holds and what it waits for."""
    before, record = change.before, change.after
    if isinstance(before, ClientRecord) and isinstance(record, ClientRecord):
        return _misstates_client(record, change) or _client_moves_without_cause(before, record, change)
    if not isinstance(record, ServerRecord):
        return False
    partner = change.tags_after("partner-server")
    has_mapping = "away" in change.tags_after("primary-server") or bool(partner & {"granted", "left"})
    return (
        change.model.is_initial(record, "service-authorisation") == bool(record.bindings)
        or has_mapping != (record.mapping is not None)
        or ("granted" not in partner and ("waiting" in partner) != bool(record.pending))
        or (change.enters("partner-server", "served") and not record.bindings)
    )


def _misstates_client(record: ClientRecord, change: Change) -> bool:
    event, tags = change.event, change.tags_after("client")
    if not (tags or change.model.is_initial(record, "client")):
        # Nothing is known of a state that a proposal adds.
        return False
    systems = [system for tag in tags for system in _SYSTEMS_BY_TAG.get(tag, ())] or [None]
    is_given_up = isinstance(event, Answered) and event.send.ref in {*record.unanswered} - {record.awaited}
    return record.system not in systems or ("waiting" in tags) != (record.awaited is not None) or is_given_up


def _client_moves_without_cause(before: ClientRecord, after: ClientRecord, change: Change) -> bool:
    """It starts to log off unasked, or acts on the answer to a request that it has given up."""
    if isinstance(change.event, Answered) and change.event.send.ref != before.awaited:
        return after.state != before.state
    return change.enters("client", "leaving") and change.event.event != "log-off"
