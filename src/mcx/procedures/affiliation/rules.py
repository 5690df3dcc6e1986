"""What affiliation adds to the tables, and the client's part in it (9.2.1). Each server's part has its own file."""

from mcx.identity import Identity, identity
from mcx.messages.base import FOR_EVER, Authorising
from mcx.model.context import Context, action, guard, sends
from mcx.model.events import Command, Received, Reply, Watched
from mcx.model.fields import Field
from mcx.model.records import ClientRecord, server_of
from mcx.model.vocabulary import Adds
from mcx.procedures.affiliation.messages import (
    WATCHERS,
    AffiliationNotification,
    AffiliationPublish,
    AffiliationSubscribe,
)
from mcx.procedures.affiliation.owner import MEMBERS  # noqa: F401
from mcx.procedures.affiliation.serving import ENTRIES, OWNERS  # noqa: F401
from mcx.procedures.authorisation.client import ask, local_id, local_public_id, system_asked
from mcx.procedures.publication.messages import PublishSettings


def _has_authorised(step: Watched) -> bool:
    request = step.event.message if isinstance(step.event, Received) else None
    is_accepted = (isinstance(one, Reply) and one.answer.accepted for one in step.outputs)
    return isinstance(request, Authorising | PublishSettings) and any(is_accepted)


def _has_unbound(step: Watched) -> bool:
    devices = [binding.device for binding in step.after.bindings]
    clients, public_ids = {one.client_id for one in devices}, {one.public_id for one in devices}
    return any(one.client not in clients for one in ENTRIES.of(step.after)) or any(
        one.public_id not in public_ids for one in WATCHERS.of(step.after) if step.before.bindings
    )


ADDS = Adds(
    machines=["affiliation", "group-owner"],
    timers=["deaffiliation-over", "republication-due", "watch-expired"],
    signals=["affiliations-altered"],
    watches={"client-unbound": _has_unbound, "client-authorised": _has_authorised},
    commands={
        "affiliate": "wants to be in {arguments}",
        "deaffiliate": "leaves every group",
        "subscribe-to-affiliations": "subscribes to the affiliations",
    },
    on_request=True,
)

WATCHED = Field[Identity | None]("watched", None, "The ID whose affiliations the client has subscribed to.")
GROUPS = Field[dict[str, str]]("groups", {}, "The status of each of the client's groups, by the last NOTIFY.")


@guard
def affiliations_are_expected(ctx: Context[ClientRecord, AffiliationNotification]) -> bool:
    """The client has subscribed, and the NOTIFY is about no other ID than the one that it gave."""
    watched = WATCHED.of(ctx.record)
    return watched is not None and ctx.cause.user_id in ("", watched)


@action
@sends("affiliation-publish")
def send_groups(ctx: Context[ClientRecord, Command]) -> None:
    """Send a PUBLISH that lists every group that the user wants, with a new p-id. With none, Expires is 0."""
    request = AffiliationPublish(
        public_id=local_public_id(ctx),
        user_id=local_id(ctx),
        client_id=ctx.record.client_id,
        groups=tuple(map(identity, ctx.cause.arguments)),
        p_id=ctx.env.new_name(),
        expires=FOR_EVER if ctx.cause.arguments else 0,
    )
    ask(ctx, request)


@action
@sends("affiliation-subscribe")
def send_affiliation_subscribe(ctx: Context[ClientRecord, Command]) -> None:
    """Send a SUBSCRIBE for presence, with the user's ID in that system."""
    system, user_id = system_asked(ctx), local_id(ctx)
    request = AffiliationSubscribe(
        public_id=local_public_id(ctx), contact=ctx.record.contact, user_id=user_id
    )
    ctx.send(server_of(system), request, ctx.env.service_identity(system), request.public_id)
    WATCHED.set(ctx, user_id)


@action
def keep_groups(ctx: Context[ClientRecord, AffiliationNotification]) -> None:
    """Keep the status of this client's groups, and the subscription unless the NOTIFY ends it."""
    own = (one for one in ctx.cause.affiliations if one.client == ctx.record.client_id)
    GROUPS.set(ctx, {one.group: one.status for one in own if one.group and one.status})
    if ctx.cause.ended is not None:
        WATCHED.set(ctx, None)
