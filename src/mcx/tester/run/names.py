"""The real entity tags and dialogs that stand for the words of a suite, and the names of a stand-in user."""

import secrets
from collections.abc import Collection
from typing import Any

from msgspec.structs import replace

from mcx.catalog.services import ServiceName
from mcx.identity import Identity
from mcx.judge.entity_tags import EntityTags
from mcx.lab.symbolic import NEW_NAME, good_token
from mcx.messages.base import (
    Answer,
    Dialog,
    Message,
    Notification,
    Publishing,
    Request,
    Subscription,
    WithToken,
)
from mcx.security.claims import claimed_user
from mcx.sip.message import SipMessage
from mcx.sip.values import parse_address
from mcx.stimuli.steps import FORMER, Ask, tag_in


class Names:
    """Those of one case."""

    def __init__(self, has_stand_ins: bool = False) -> None:
        """With stand-ins, each user and public identity is one that no other case has had."""
        self._suffix = f".{secrets.token_hex(4)}@" if has_stand_ins else ""
        #: By the word for a publication's tag.
        self._tags = EntityTags()
        #: The last tag of each publication that has had one, or None if the implementation should have given one.
        self._last: dict[str, str | None] = {}
        #: By public identity, and event package with topic: the dialog, and the URI of its other end.
        self._dialogs: dict[tuple[str, object], tuple[Dialog, str]] = {}
        #: By topic: what the implementation has last made up, for the tester to repeat.
        self._echoes: dict[str, str | None] = {}
        #: The public identity of a client under test, once it has shown one.
        self.public_id: str | None = None

    def real(self, ask: Ask) -> Ask:
        """Tokens and entity tags stay words, for `write_ask`."""
        message = ask.message
        changes: dict[str, Any] = {}
        if self._suffix:
            ask = replace(ask, identity=self.marked(ask.identity))
            named = {name: getattr(message, name, None) for name in ("public_id", "user_id", "token")}
            changes = {name: self.marked(value) for name, value in named.items() if value}
        if message.ECHOED and getattr(message, message.ECHOED) == NEW_NAME:
            changes[message.ECHOED] = self._echoes.get(message.topic)
        if isinstance(message, Notification) or (isinstance(message, Subscription) and message.IN_DIALOG):
            key = getattr(message, "public_id", ""), (message.PACKAGE, message.topic)
            unknown = Dialog(
                call_id=secrets.token_hex(8), subscriber=ask.identity, subscriber_tag="1", notifier=ask.uri
            )
            if key[0] or key in self._dialogs:
                dialog, uri = self._dialogs.get(key, (unknown, ask.uri))
                changes["dialog"] = dialog = replace(dialog, cseq=dialog.cseq + 1)
                self._dialogs[key], ask = (dialog, uri), replace(ask, uri=uri)
        return replace(ask, message=replace(message, **changes)) if changes else ask

    def marked(self, name: str) -> Identity:
        return Identity(name.replace("@", self._suffix, 1) if self._suffix else name)

    def in_words(self, request: Message, service: ServiceName) -> Message:
        """A request of the implementation's, with nothing left in it that is each one's own."""
        self.public_id = getattr(request, "public_id", self.public_id)
        if isinstance(request, Request) and request.ECHOED:
            self._echoes[request.topic] = getattr(request, request.ECHOED)
        if isinstance(request, Notification):
            return replace(request, expires=None, dialog=None)
        if isinstance(request, Subscription):
            if request.dialog and not request.IN_DIALOG:
                target = request.contact or request.public_id
                self._dialogs["", (request.PACKAGE, request.topic)] = replace(request.dialog, cseq=0), target
            return replace(request, dialog=None)
        if isinstance(request, WithToken):
            user_id = claimed_user(request.token, service)
            return replace(request, token=good_token(user_id) if user_id else "", csk=None)
        return request

    def entity_tag(self, word: str) -> str:
        """A word with no tag behind it serves as one that the implementation never gave."""
        if not word.startswith(FORMER):
            return self._last.get(word) or word
        return next(reversed(self._tags[word.removeprefix(FORMER)].former), word)

    def lacks_tag(self, request: Message) -> bool:
        return self._last.get(getattr(request, "if_match", None) or "", "") is None

    def earlier_tags(self, request: Message) -> Collection[str]:
        return self._tags[tag_in(request)].former

    def note_tag(self, word: str, request: Publishing, answer: Answer) -> None:
        """After a removal the client's last tag stays the one to try."""
        self._tags.note(word, request, answer)
        if answer.accepted and request.lifetime:
            self._last[word] = answer.entity_tag

    def note_dialog(self, request: Subscription, sent: Ask, own: SipMessage, answer: SipMessage) -> None:
        contact = answer.address("contact")
        proxies = filter(None, map(parse_address, reversed(answer.headers("record-route"))))
        dialog = Dialog(
            call_id=own.call_id,
            subscriber=sent.identity,
            subscriber_tag=_tag(own, "from"),
            notifier=sent.uri,
            notifier_tag=_tag(answer, "to"),
            route=tuple(proxy.uri for proxy in proxies),
            cseq=own.cseq,
        )
        target = contact.uri if contact else sent.uri
        self._dialogs[request.public_id, (request.PACKAGE, request.topic)] = dialog, target


def _tag(message: SipMessage, header: str) -> str:
    address = message.address(header)
    return address.parameters.get("tag", "") if address else ""
