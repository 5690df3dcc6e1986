"""Service settings (7.3.3 steps 7 to 13, RFC 3903): what a PUBLISH leaves behind."""

from operator import attrgetter
from typing import Any

from msgspec.structs import replace

from mcx.messages.base import Publishing, Settings
from mcx.model.context import Context, action, answering, guard, replies, sends
from mcx.model.events import Answered, Command, StartTimer, Timer
from mcx.model.records import ClientRecord, Publication, ServerRecord
from mcx.model.vocabulary import Adds
from mcx.procedures.authorisation.client import FIRST_PROFILE, ask, credentials, local_public_id, system_asked
from mcx.procedures.authorisation.rules import announce_settings, concerned, store
from mcx.procedures.publication.messages import Publish, PublishRefresh, PublishRemoval, PublishSettings

ADDS = Adds(timers=["publication-expired"])

WithSettings = Publish | PublishSettings
Lasting = Publish | PublishSettings | PublishRefresh
#: What a subscriber is told of a publication.
_shown = attrgetter("answer_mode", "profile_index")


def _change(ctx: Context[ServerRecord, object], **changes: Any) -> None:
    for binding in concerned(ctx):
        before = binding.publication
        after = replace(before or Publication(), **changes)
        if after != before:
            store(ctx, replace(binding, publication=after))
        if not before or _shown(after) != _shown(before):
            announce_settings(ctx)


def _new_tag(ctx: Context[ServerRecord, object]) -> str:
    return ctx.env.new_entity_tag(
        tuple([b.publication.entity_tag for b in ctx.record.bindings if b.publication])
    )


@guard
def entity_tag_is_unknown(ctx: Context[ServerRecord, Lasting | PublishRemoval]) -> bool:
    """`SIP-If-Match` quotes a tag that is not the client's current one (7.3.3 step 7)."""
    current = [binding.publication.entity_tag for binding in concerned(ctx) if binding.publication]
    return ctx.cause.if_match is not None and ctx.cause.if_match not in current


@guard
def only_the_tag_names_the_client(ctx: Context[ServerRecord, PublishSettings]) -> bool:
    """The request has `SIP-If-Match` and no client ID, as a plain modification in RFC 3903 does."""
    return ctx.cause.if_match is not None and ctx.cause.client_id is None


@answering(412)
def refuse_entity_tag(ctx: Context[ServerRecord, Publishing]) -> None:
    """Answer 412 (7.3.3 step 7)."""


@answering(404, "user-unknown")
def refuse_unknown_user(ctx: Context[ServerRecord, PublishSettings | PublishRemoval]) -> None:
    """Answer 404. Its warning, 141, is our choice (binding-lifetime)."""


@action
def set_answer_mode(ctx: Context[ServerRecord, WithSettings]) -> None:
    """Take the client's answer mode from the settings (7.3.3 step 10)."""
    _change(ctx, answer_mode=ctx.cause.settings.answer_mode)


@action
def select_profile(ctx: Context[ServerRecord, WithSettings]) -> None:
    """Make the selected profile active, else the pre-selected one, else the only one (7.3.3 steps 11 and 12)."""
    profiles = ctx.env.profiles(ctx.record.user_id)
    selected = [profile for profile in profiles if profile.index == ctx.cause.settings.profile_index]
    preselected = [profile for profile in profiles if profile.preselected or len(profiles) == 1]
    _change(ctx, profile_index=next((profile.index for profile in selected + preselected), None))


@action
def affiliate_implicitly(ctx: Context[ServerRecord, WithSettings]) -> None:
    """Note the active profile's implicit groups, as many as it allows, for the affiliation machine (7.3.3 step 13)."""
    active = {binding.publication.profile_index for binding in concerned(ctx) if binding.publication}
    profile = next((p for p in ctx.env.profiles(ctx.record.user_id) if p.index in active), None)
    _change(ctx, affiliations=profile.groups[: profile.max_affiliations] if profile else ())


@action
def keep_publication(ctx: Context[ServerRecord, Lasting]) -> None:
    """Keep the settings until they expire (7.3.3 step 8)."""
    for binding in concerned(ctx):
        ctx.emit(StartTimer(Timer("publication-expired", binding.device.client_id), ctx.cause.expires))


@action
@replies(200)
def accept_publication(ctx: Context[ServerRecord, Lasting]) -> None:
    """Give the publication a new entity tag, and answer 200 with it and the lifetime (7.3.3 steps 7 and 9)."""
    tag = _new_tag(ctx)
    _change(ctx, entity_tag=tag)
    ctx.answer(200, entity_tag=tag, expires=ctx.cause.expires)


@action
@replies(200)
def accept_removal(ctx: Context[ServerRecord, PublishRemoval]) -> None:
    """Answer 200 with a lifetime of 0. RFC 3903 wants an entity tag even here."""
    ctx.answer(200, entity_tag=_new_tag(ctx), expires=0)


@action
def drop_settings(ctx: Context[ServerRecord, Timer]) -> None:
    """Forget the client's settings, and keep its binding (7.3.3 step 8)."""
    for binding in concerned(ctx):
        store(ctx, replace(binding, publication=None))
        announce_settings(ctx)


# The client


@action
@sends("publish")
def send_publish(ctx: Context[ClientRecord, object]) -> None:
    """Send a PUBLISH with that system's access token, the client ID and the three settings.

    If the user has selected no profile, it is the pre-selected one at home, and at a partner the one it migrated with.
    """
    index, profiles = ctx.record.profile_index, ctx.env.profiles(ctx.record.user_id)
    usual = (one.index for one in profiles if one.preselected or len(profiles) == 1)
    if index is None:
        index = next(usual, FIRST_PROFILE) if system_asked(ctx) == ctx.place.system else FIRST_PROFILE
    ask(ctx, Publish(**credentials(ctx), settings=Settings("automatic", index, multiplex_support=False)))


@action
@sends("publish-removal")
def send_removal(ctx: Context[ClientRecord, Command]) -> None:
    """Send a PUBLISH with the entity tag and a lifetime of 0."""
    ask(ctx, PublishRemoval(public_id=local_public_id(ctx), if_match=ctx.record.entity_tag))


@action
def keep_entity_tag(ctx: Context[ClientRecord, Answered]) -> None:
    """Keep the answer's entity tag, if it has one, for logging off."""
    ctx.update(entity_tag=ctx.cause.answer.entity_tag if ctx.cause.answer else None)
