"""What a procedure adds to a record, and to the info body of a message."""

import json
import re
from functools import lru_cache
from typing import Any, Generic, Protocol, TypeVar, cast, get_args

import msgspec
from msgspec.structs import replace

from mcx.catalog.elements import real_name
from mcx.messages.base import Message, decode_request
from mcx.model.context import Context
from mcx.model.records import Extra, R, with_extra

T = TypeVar("T")
V = TypeVar("V", int, str)
M = TypeVar("M", bound=Message)

#: In place of a client ID, where a server keeps one migration for the user as a whole.
EVERY_CLIENT = ""
_NUMBER = re.compile(r"\+?[0-9]{1,19}")


class _HasExtra(Protocol):
    @property
    def extra(self) -> Extra: ...


class Field(Generic[T]):
    """A field of a record: `Field[TYPE](name, default, meaning)`, for any immutable type that msgspec can read.

    It is kept as JSON in `record.extra`, so that it is hashed and stored as the others are. A `counter` only ever
    grows, so a search with no other bound must bound it.
    """

    def __init__(self, name: str, default: T, says: str, counter: bool = False) -> None:
        self.name, self.default, self.says, self.counter = name, default, says, counter

    def of(self, record: _HasExtra) -> T:
        text = dict(record.extra).get(self.name)
        return self.default if text is None else cast(T, _decoded(self, text))

    def put(self, record: R, value: T) -> R:
        text = None if value == self.default else json.dumps(msgspec.to_builtins(value))
        return with_extra(record, self.name, text)

    def set(self, ctx: Context[Any, Any], value: T) -> None:
        ctx.record = self.put(ctx.record, value)


@lru_cache(4096)
def _decoded(field: Field[Any], text: str) -> Any:
    (kind,) = get_args(getattr(field, "__orig_class__", None)) or [type(field.default)]
    return msgspec.convert(json.loads(text), kind, dec_hook=decode_request)


class Element(Generic[V]):
    """An element of the info body. A new one stands in anyExt. One of the standard's may have X for the service."""

    def __init__(self, name: str, kind: type[V], says: str) -> None:
        self.name, self.says = name, says
        self.kind: type[V] = kind

    def of(self, ctx: Context[Any, Any]) -> V | None:
        """Its value in the request that began this step. One that cannot be read counts as absent."""
        value = dict(ctx.request.extras).get(real_name(self.name, ctx.place.service)) if ctx.request else None
        if value is None or (self.kind is int and not _NUMBER.fullmatch(str(value))):
            return None
        return self.kind(value)

    def put(self, ctx: Context[Any, Any], message: M, value: V) -> M:
        """The message, with this element in it."""
        extras = {**dict(message.extras), real_name(self.name, ctx.place.service): str(value)}
        return replace(message, extras=tuple(sorted(extras.items())))

    def add(self, ctx: Context[Any, Any], value: V) -> None:
        """Put it in the requests of the last action to have made any."""
        ctx.amend_requests(lambda send: replace(send, message=self.put(ctx, send.message, value)))
