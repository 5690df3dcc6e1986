"""What a client must get right in its PUBLISH."""

from collections.abc import Iterator

from mcx.judge.requests import client_faults
from mcx.messages.base import Message
from mcx.procedures.authorisation.client import FIRST_PROFILE
from mcx.procedures.publication.messages import Publish, PublishRemoval


@client_faults.register
def _removal_faults(wanted: PublishRemoval, request: Message) -> Iterator[tuple[str, str]]:
    if wanted.if_match != (tag := getattr(request, "if_match", None)):
        yield "wrong-entity-tag", f"quotes the entity tag {tag}; expected {wanted.if_match}"


@client_faults.register
def _profile_faults(wanted: Publish, request: Message) -> Iterator[tuple[str, str]]:
    """A client whose user has chosen nothing may leave the index out."""
    due, got = (
        wanted.settings.profile_index,
        request.settings.profile_index if isinstance(request, Publish) else None,
    )
    if due != (FIRST_PROFILE if got is None else got):
        yield "wrong-content", f"selects the profile {got}; expected {due}"
