"""The one ledger of entity tags (RFC 3903), kept by whoever sends or watches PUBLISH requests."""

from collections.abc import Hashable
from typing import Literal, NamedTuple

from mcx.messages.base import Answer, Publishing

#: Of each publication, no more former tags than this are remembered.
_MOST_FORMER = 16


class Tags(NamedTuple):
    """What the answers so far show of one publication."""

    #: None after a removal, or if the last 2xx had no tag.
    current: str | None = None
    #: Those that were replaced or removed, oldest first. A server must refuse them, and must not give them again.
    former: tuple[str, ...] = ()


class EntityTags:
    """A publication is known by any key that its observer likes, such as its client and its event package."""

    def __init__(self) -> None:
        self._tags: dict[Hashable, Tags] = {}

    def __copy__(self) -> "EntityTags":
        other = EntityTags()
        other._tags = self._tags.copy()
        return other

    def __getitem__(self, publication: Hashable) -> Tags:
        return self._tags.get(publication, Tags())

    def standing(self, tag: str | None) -> Literal["current", "former"] | None:
        """None for a tag of which nothing is known."""
        if tag is not None and any(tag == tags.current for tags in self._tags.values()):
            return "current"
        return "former" if any(tag in tags.former for tags in self._tags.values()) else None

    def holder(self, tag: str | None) -> Hashable | None:
        """The publication that has this tag, or had it."""
        known = self._tags.items() if tag else ()
        return next((key for key, tags in known if tag == tags.current or tag in tags.former), None)

    def note(self, publication: Hashable, request: Publishing, answer: Answer) -> None:
        """Only a tag that was quoted is replaced (RFC 3903 6). One that was not may live on, so it becomes unknown."""
        if not answer.accepted:
            return
        # The tag in the answer to a removal names nothing.
        current = answer.entity_tag if request.lifetime else None
        earlier = dict.fromkeys((*self[publication].former, request.if_match))
        former = tuple(tag for tag in earlier if tag and tag != current)
        self._tags[publication] = Tags(current, former[-_MOST_FORMER:])

    def doubt(self, publication: Hashable) -> None:
        """Its current tag may have changed unseen."""
        self._tags[publication] = Tags(None, self[publication].former)
