"""A node's open requests, received and sent. This serves live nodes and the searches alike."""

from collections.abc import Callable, Container, Iterable
from itertools import count
from typing import Generic, TypeVar

from mcx.model.events import Send

RequestT = TypeVar("RequestT")


def on_the_wire(unanswered: Iterable[RequestT], send_of: Callable[[RequestT], Send]) -> list[RequestT]:
    """The rule of one open request (RFC 3428 8): of those to one URI, only the oldest may have left."""
    oldest: dict[tuple[str, str], RequestT] = {}
    for request in unanswered:
        send = send_of(request)
        oldest.setdefault((send.to, send.uri), request)
    return list(oldest.values())


class Transactions(Generic[RequestT]):
    """Open server transactions by handle, oldest first, each with whatever its owner needs to answer it."""

    def __init__(self, held: Iterable[tuple[str, RequestT]] = ()) -> None:
        self._held = dict(held)

    @property
    def held(self) -> tuple[tuple[str, RequestT], ...]:
        """As an immutable state keeps them."""
        return tuple(self._held.items())

    def free_handle(self, in_use: Container[str | None]) -> str:
        """The lowest one that nothing refers to, so that a search does not tell states apart by handles alone."""
        return next(h for number in count(1) if (h := f"t{number}") not in self._held and h not in in_use)

    def open(self, handle: str, request: RequestT) -> None:
        self._held[handle] = request

    def get(self, handle: str) -> RequestT | None:
        return self._held.get(handle)

    def close(self, handle: str) -> RequestT | None:
        """None if it is closed already: a request has one final answer, and any further one is dropped."""
        return self._held.pop(handle, None)
