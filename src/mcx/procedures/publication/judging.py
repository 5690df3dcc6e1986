"""What a client must get right in its PUBLISH."""

from collections.abc import Iterator

from mcx.judge.requests import client_faults
from mcx.messages.base import Message
from mcx.procedures.publication.messages import Publish, PublishRemoval


@client_faults.register
def _removal_faults(wanted: PublishRemoval, request: Message) -> Iterator[tuple[str, str]]:
    if wanted.if_match != (tag := getattr(request, "if_match", None)):
        yield "wrong-entity-tag", f"quotes the entity tag {tag}; expected {wanted.if_match}"


@client_faults.register
def _profile_faults(wanted: Publish, request: Message) -> Iterator[tuple[str, str]]:
    chosen = wanted.settings.profile_index
    if isinstance(request, Publish) and chosen not in (None, request.settings.profile_index):
        yield (
            "wrong-content",
            f"selects the profile {request.settings.profile_index}; the user chose {chosen}",
        )
