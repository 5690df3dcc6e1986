"""Puts aliases in place of one user's IDs, and back, so that all users with one call flow share the judge's work."""

import re
from functools import cache, lru_cache
from typing import Any, TypeVar

from msgspec.structs import replace

from mcx.identity import Identity, identity
from mcx.judge import unseen
from mcx.messages.base import FOR_EVER, Answer, Message, Settings

M = TypeVar("M", bound=Message)

_USER_ALIAS = re.compile(r"<user@system-\d+>")
#: What decides no answer, with the value that stands in for it.
_PLAIN: dict[str, Any] = {
    "token": "", "csk": None, "settings": Settings(), "third_party": False, "resource_share": False,
    "registration_token": None, "dialog": None, "clients": (),
}  # fmt: skip
_USER_FIELDS, _CLIENT_FIELDS = ("primary_id", "partner_id", "user_id"), ("public_id", "client_id")


class Aliases:
    __slots__ = ("_clients", "_keeps_extras", "_users")

    def __init__(self, user_id: str, keeps_extras: bool) -> None:
        """Only a proposal's guards read a message's `extras`."""
        self._users = {user_id: unseen.USER}
        self._clients: dict[str, Identity] = {}
        self._keeps_extras = keeps_extras

    def __len__(self) -> int:
        return len(self._users) + len(self._clients)

    def __copy__(self) -> "Aliases":
        other = Aliases("", self._keeps_extras)
        other._users, other._clients = self._users.copy(), self._clients.copy()
        return other

    def forget_clients(self) -> None:
        self._clients = {}

    def of(self, message: M, tag: str | None = None) -> M:
        """`tag` stands in for the entity tag that it quotes."""
        plain, fields = _plan(type(message))
        changes = plain.copy()
        for name in fields:
            if not (value := getattr(message, name)):
                continue
            if name in _USER_FIELDS:
                changes[name] = self._users.get(value) or self._new_user(value)
            elif name in _CLIENT_FIELDS:
                changes[name] = self.client(value)
            elif name == "contact":
                changes[name] = self.client(identity(value))
            elif name.endswith("_id"):
                # A record may be about something else than a user, such as a group.
                changes[name] = self._users.get(value, value)
            else:
                changes[name] = tag if name == "if_match" else FOR_EVER
        if message.extras:
            changes["extras"] = tuple(map(self._extra, message.extras)) if self._keeps_extras else ()
        return replace(message, **changes)

    def _extra(self, extra: tuple[str, str | bool | int]) -> tuple[str, str | bool | int]:
        """An element that a proposal adds may name a client or a user, whom its guards compare with a field."""
        name, value = extra
        if not isinstance(value, str):
            return extra
        value = identity(value)
        if name.endswith("client-id") or value in self._clients:
            return name, self.client(value)
        return (name, self._users[value]) if value in self._users else extra

    def client(self, name: str) -> Identity:
        """For a public identity, a client ID or a contact."""
        return self._clients.get(name) or self._clients.setdefault(
            name, Identity(f"<client-{len(self._clients)}>")
        )

    def known_client(self, name: str) -> Identity | None:
        return self._clients.get(name)

    def real_client(self, alias: str) -> str:
        return next((name for name, known in self._clients.items() if known == alias), alias)

    def real(self, text: str) -> str:
        """The text with the user's real IDs."""
        names = {str(alias): name for name, alias in self._users.items()}
        return _USER_ALIAS.sub(lambda alias: names.get(alias[0], alias[0]), text)

    def _new_user(self, user_id: str) -> Identity:
        return self._users.setdefault(user_id, Identity(f"<user@system-{len(self._users)}>"))


@cache
def _plan(kind: type[Message]) -> tuple[dict[str, Any], list[str]]:
    """The fields that are always replaced alike, and those whose value matters."""
    fields = kind.__struct_fields__
    varying = (*_USER_FIELDS, *_CLIENT_FIELDS, "contact", "if_match", "expires")
    return {name: _PLAIN[name] for name in fields if name in _PLAIN}, [
        name for name in fields if name in varying or name.endswith("_id")
    ]


def plain_answer(answer: Answer) -> Answer:
    """Without what differs from one user to the next."""
    return _answer(answer.status, answer.warning, answer.multiple_devices)


@lru_cache(256)
def _answer(status: int, warning: int | None, multiple_devices: bool) -> Answer:
    return Answer(status=status, warning=warning, multiple_devices=multiple_devices)
