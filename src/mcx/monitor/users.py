"""Finds whose request is whose: by the ID that it names, and else by its public identity and entity tag."""

from collections import OrderedDict
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import islice

from mcx.catalog.services import SERVICES, ServiceName
from mcx.identity import Identity
from mcx.messages import base
from mcx.messages.base import Crossing, Dialog, WithToken
from mcx.monitor.hops.exchanges import Exchange
from mcx.monitor.hops.observations import Content, Observation
from mcx.monitor.hops.routes import Hop
from mcx.monitor.identities import Registrations
from mcx.monitor.records.knowledge import Knowledge
from mcx.monitor.results import UserSummary
from mcx.sip.values import TRANSACTION_SECONDS

#: How many entity tags are remembered for each user of a public identity, and how many subscriptions for a user.
_TAGS, _DIALOGS = 16, 64
#: A tracker knows few clients, so only so many of a user's latest public identities can have a binding to lose.
_RECENT = 32
_UNJUDGED = (base.Unusable, base.ListedMessage, base.UnlistedRequest, base.KeyDownload)

Key = tuple[ServiceName | None, str]


@dataclass(slots=True, eq=False)
class User:
    """One user in one service: their IDs, what is known of their records, and the exchanges still to be judged."""

    summary: UserSummary
    known: Knowledge = field(default_factory=Knowledge)
    hops: list[Hop] = field(default_factory=list)
    last_seen: float = 0.0
    last_frame: int = 0
    #: These hops or those before were judged because they were many, perhaps in the middle of something.
    is_cut: bool = False
    #: Each with the frame in which it was first used. The one that was used last comes last.
    public_ids: dict[str, int] = field(default_factory=dict)
    #: Before each of some hops: the frames from which the bindings of a public identity may have ended.
    lapses: dict[Exchange, list[tuple[int, str]]] = field(default_factory=dict)
    #: The frame after the first pause in which a registration that the capture does not show may have run out.
    paused: float = float("inf")
    #: The hops that go to a client of another user, each with that user's ID.
    strangers: dict[Exchange, Identity] = field(default_factory=dict)
    #: The ID and the public identity behind each subscription, by its Call-ID and the subscriber's tag.
    dialogs: dict[str, dict[str, tuple[str, str]]] = field(default_factory=dict)

    def subscriber(self, dialog: Dialog) -> tuple[str, str]:
        """With a tag that fits none, the dialog is taken to be the first of its Call-ID."""
        known = self.dialogs.get(dialog.call_id, {})
        return known.get(dialog.subscriber_tag) or next(iter(known.values()), (self.summary.ids[0], ""))

    def absorb(self, other: "User") -> None:
        """A message has shown that the two are one."""
        self.summary.absorb(other.summary)
        self.known.absorb(other.known)
        self.hops = list(dict.fromkeys(self.hops + other.hops))
        self.is_cut |= other.is_cut
        self.public_ids |= other.public_ids
        self.lapses |= other.lapses
        self.strangers |= other.strangers
        self.dialogs |= other.dialogs


@dataclass(slots=True)
class _PublicIdentity:
    users: dict[User, None] = field(default_factory=dict)
    #: Those in which it has had a user.
    services: set[ServiceName | None] = field(default_factory=set)
    #: Whose each recent entity tag is.
    tags: OrderedDict[str, tuple[Key, ...]] = field(default_factory=OrderedDict)
    #: The last frame in which its bindings may have ended, by something that is filed under none of the users.
    lapsed: int = 0

    @property
    def is_shared(self) -> bool:
        """Whether two of its users are in the same service."""
        count = len(self.users)
        return count > len(SERVICES) or count > len({user.summary.service for user in self.users})


class Users:
    """The users of whom something is known that a later message could be judged by."""

    def __init__(self) -> None:
        self._by_id: dict[Key, User] = {}
        self._public: dict[str, _PublicIdentity] = {}
        self._by_dialog: dict[str, User] = {}
        self.registrations = Registrations()
        #: Those with a call flow under way, the longest quiet first.
        self.active: OrderedDict[User, None] = OrderedDict()

    def all(self) -> list[User]:
        return list(dict.fromkeys(self._by_id.values()))

    def of(self, request: Observation, frame: int) -> list[tuple[User, Content]]:
        found = [
            (user, content)
            for content in request.contents
            for user in self._of(content, request.is_mc, frame)
        ]
        if request.method == "REGISTER" and request.contents:
            # A client that registers again without a service has left it.
            public = self._public.get(getattr(request.contents[0][1], "public_id", ""))
            if public and not public.services.issubset(service for service, _, _ in request.contents):
                public.lapsed = frame
        return found

    def may_have_left(self, public_ids: Iterable[str], frame: int) -> None:
        for public_id in public_ids:
            if public := self._public.get(public_id):
                public.lapsed = frame

    def _of(self, content: Content, is_mc: bool, frame: int) -> list[User]:
        """Only a request that names no service can be for several."""
        service, message, user_id = content
        if isinstance(message, Crossing):
            return [self._user(service, *message.user_ids())]
        if isinstance(message, _UNJUDGED):
            return []
        public_id, dialog = getattr(message, "public_id", ""), getattr(message, "dialog", None)
        if dialog and not user_id:
            return [self._by_dialog[dialog.call_id]] if dialog.call_id in self._by_dialog else []
        if not (user_id or isinstance(message, WithToken)):
            found = self._by_public_id(service, message, public_id, frame)
            return found or ([self._user(service or SERVICES[0], public_id)] if is_mc else [])
        ids = (*message.user_ids()[:1], user_id or public_id)
        user = self._user(service, ids[0], ids[-1])
        is_new = public_id not in user.public_ids
        user.public_ids[public_id] = user.public_ids.pop(public_id, frame)
        if is_new:
            public = self._public.get(public_id) or self._public.setdefault(public_id, _PublicIdentity())
            public.users[user] = None
            public.services.add(service)
        if dialog and user_id:
            self._by_dialog[dialog.call_id] = user
            user.dialogs.setdefault(dialog.call_id, {})[dialog.subscriber_tag] = user_id, public_id
            if len(user.dialogs) > _DIALOGS:
                del user.dialogs[oldest := next(iter(user.dialogs))]
                self._by_dialog.pop(oldest, None)
        return [user]

    def file(self, user: User, hop: Hop) -> None:
        exchange, (_, message, _) = hop
        now = exchange.time or 0
        if user.last_frame:
            self._note_lapses(user, exchange, now)
        if isinstance(message, Crossing) and message.REACHES_CLIENT:
            self._note_stranger(user, exchange)
        user.hops.append(hop)
        user.last_seen, user.last_frame = now, exchange.frame
        self.active[user] = None
        self.active.move_to_end(user)

    def _note_lapses(self, user: User, exchange: Exchange, now: float) -> None:
        """The user is told only now, since telling each sharer of an identity at once would take quadratic time."""
        registrations, pause = self.registrations, now - user.last_seen
        for public_id, first in islice(reversed(user.public_ids.items()), _RECENT):
            if (frame := self._public[public_id].lapsed) > user.last_frame:
                user.lapses.setdefault(exchange, []).append((frame, public_id))
            elif registrations.has_run_out(public_id, user.last_seen, now):
                user.lapses.setdefault(exchange, []).append((exchange.frame, public_id))
            elif (
                pause > TRANSACTION_SECONDS
                and first < exchange.frame
                and not registrations.is_known(public_id)
            ):
                user.paused = min(user.paused, exchange.frame)

    def _note_stranger(self, user: User, exchange: Exchange) -> None:
        """An identity that only another user has shown, while this one has shown others, is that user's."""
        public = self._public.get(exchange.request.recipient)
        others = (
            [one for one in public.users if one.summary.service == user.summary.service] if public else []
        )
        is_own = not user.public_ids.keys().isdisjoint(
            self.registrations.implicit_set(exchange.request.recipient)
        )
        if len(others) == 1 and user.public_ids and not is_own:
            user.strangers[exchange] = Identity(others[0].summary.ids[-1])

    def note_tag(self, exchange: Exchange) -> None:
        """An accepted PUBLISH has given its users an entity tag."""
        service, request, _ = exchange.request.contents[0]
        public, answer = self._public.get(getattr(request, "public_id", "")), exchange.answer(service)
        if public and answer and answer.entity_tag:
            public.tags[answer.entity_tag] = exchange.owners
            if len(public.tags) > _TAGS * len(public.users):
                public.tags.popitem(last=False)

    def forget(self, user: User, in_favour_of: User | None = None) -> None:
        self.active.pop(user, None)
        for user_id in user.summary.ids:
            del self._by_id[user.summary.service, user_id]
            if in_favour_of:
                self._by_id[user.summary.service, user_id] = in_favour_of
        for name in user.dialogs:
            if self._by_dialog.get(name) is user and self._by_dialog.pop(name) and in_favour_of:
                self._by_dialog[name] = in_favour_of
        for public_id in user.public_ids:
            users = self._public[public_id].users
            del users[user]
            if in_favour_of:
                users[in_favour_of] = None
            if not users:
                del self._public[public_id]

    def _by_public_id(
        self, service: ServiceName | None, message: base.Message, public_id: str, frame: int
    ) -> list[User]:
        if not (public := self._public.get(public_id)):
            return []
        if public.is_shared:
            owners = public.tags.get(getattr(message, "if_match", None) or "", ())
            users = list(dict.fromkeys(self._by_id[key] for key in owners if key in self._by_id))
            if not users and not isinstance(message, base.RegisterQuery | base.PlainRegister):
                public.lapsed = frame
        else:
            users = list(public.users)
        return [user for user in users if service in (None, user.summary.service)]

    def _user(self, service: ServiceName | None, first: str, second: str | None = None) -> User:
        """The one user who has these IDs."""
        user = self._by_id.get((service, first)) or self._by_id.setdefault(
            (service, first), User(UserSummary([first], service))
        )
        other = self._by_id.setdefault((service, second), user) if second else user
        if other is not user:
            user.absorb(other)
            self.forget(other, in_favour_of=user)
        elif second and second not in user.summary.ids:
            user.summary.ids.append(second)
        return user
