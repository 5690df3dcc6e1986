"""A server's registrar (RFC 3261 10.3): the contacts of each public identity, whether or not anyone is authorised.

This is SIP's own work, so it is no machine's. The decision `registrar` has the choices that the RFC leaves open.
"""

from collections import OrderedDict
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

from mcx.catalog.services import ServiceName
from mcx.identity import Identity, identity, same_uri
from mcx.lab.identity_sets import IdentitySets
from mcx.messages.base import Answer, Deregister, PlainRegister, Request, ServiceLeft
from mcx.model.records import Device
from mcx.wire.registration import Contact, ContactUpdate

K = TypeVar("K")

#: Anyone can register, so the contacts that no authorised client uses share this many bytes.
STRANGERS_BYTES = 8 << 20
#: What Python spends on one contact, beside its text.
_OVERHEAD = 900
#: How many such contacts one public identity may have, and so how many one request may name.
_MOST_CONTACTS = 128
#: A 200 must fit in a datagram.
_LISTED_BYTES = 12_000
_SWEEP_SECONDS = 1.0


class Subject(NamedTuple):
    """Whose record it is."""

    service: ServiceName
    user_id: Identity


#: A public identity, and a contact's URI in its canonical spelling.
_Key = tuple[Identity, str]


def _key(public_id: Identity, uri: str | None) -> _Key:
    return public_id, identity(uri) if uri else ""


@dataclass(slots=True, eq=False)
class _Entry:
    key: _Key
    contact: Contact
    deadline: float
    #: These are empty for a contact that was restored from a record.
    call_id: str = ""
    cseq: int = 0
    branch: str = ""
    sender: str = ""
    hop: str = ""
    ue: str | None = None
    associated: tuple[Identity, ...] = ()
    #: The contacts of bound clients that have not been renewed since this one came, and whose place it may take.
    #: With True, the two are known to be one device's.
    follows: dict[_Key, bool] = field(default_factory=dict)

    @property
    def size(self) -> int:
        texts = (
            *self.key,
            self.contact.uri,
            self.contact.instance,
            self.contact.reg_id,
            self.call_id,
            self.branch,
            self.sender,
            self.ue,
        )
        sizes = (
            len(text) if text.isascii() else 4 * len(text) for text in (*texts, *self.associated) if text
        )
        return _OVERHEAD * (1 + len(self.associated)) + sum(sizes)


class Registrar:
    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock = clock
        #: By public identity, with the one that was renewed last at the end.
        self._entries: dict[Identity, list[_Entry]] = {}
        #: How many clients each record has bound at each public identity, and on each contact.
        self._bound: dict[Identity, dict[Subject, int]] = {}
        self._users: dict[_Key, dict[Subject, int]] = {}
        #: The size of each entry that has no such record, oldest first, and their sum.
        self._unused: OrderedDict[_Entry, int] = OrderedDict()
        self.unused_bytes = 0
        self._next_sweep = 0.0
        self.sets = IdentitySets()

    def known_among(self, identities: Sequence[Identity]) -> Identity:
        """The one of a client's identities under which it is registered or bound, or else the first."""
        registered = (one for one in identities if self._current(one))
        return next(registered, None) or next(
            (one for one in identities if one in self._bound), identities[0]
        )

    def refusal(self, update: ContactUpdate) -> Answer | None:
        """Steps 4, 6 and 7, which can fail a request before anything has changed."""
        entries = self._current(update.public_id)
        is_free = not entries and update.public_id not in self._bound
        is_their_own = is_free or {entry.sender for entry in entries} == {update.sender}
        if (update.by_another_user and not is_their_own) or len(update.contacts) > _MOST_CONTACTS:
            return Answer(status=403)
        newer = [entry for entry in entries if _is_newer(entry, update)]
        return Answer(status=500) if any(_is_named(entry, update) for entry in newer) else None

    def others_remain(self, update: ContactUpdate) -> bool:
        """Whether the public identity has a contact that the request does not name."""
        return any(
            entry.contact.uri and not _is_named(entry, update) for entry in self._current(update.public_id)
        )

    def consequences(
        self, update: ContactUpdate, takers: Sequence[tuple[Subject, Request]]
    ) -> Iterator[tuple[Subject, Request]]:
        """What a request may end for the records on its contacts, beyond the messages that `takers` have had."""
        public_id = update.public_id
        told = {(subject, getattr(request, "contact", None)) for subject, request in takers}
        authorised = {subject.service for subject, request in takers if hasattr(request, "token")}
        for contact in update.contacts:
            uri, expires = contact.uri, contact.expires
            if not expires:
                remain = any(one.expires for one in update.contacts) or self.others_remain(update)
                ending = Deregister(public_id=public_id, contact=uri, others_remain=remain)
                yield from ((one, ending) for one in list(self.bound_at(public_id)) if (one, uri) not in told)
            for subject in list(self._users.get(_key(public_id, uri), ())) if expires else ():
                if subject.service not in authorised and self._has_dropped(
                    public_id, contact, subject.service
                ):
                    yield subject, ServiceLeft(public_id=public_id, contact=uri)
        for subject in list(self.bound_at(public_id)) if update.ends_all else ():
            yield subject, Deregister(public_id=public_id)

    def renewal(
        self,
        subject: Subject,
        device: Device,
        update: ContactUpdate | None,
        told: Collection[str | None] = (),
    ) -> tuple[PlainRegister, str] | None:
        """The registration that a bound client has now, and its hop, if its record does not know that yet.

        That is after `update`, from which the record was `told` of some contacts, or else when its own has lapsed.
        """
        ending = [contact for contact in update.contacts if not contact.expires] if update else []
        entries = [
            entry
            for entry in self._current(device.public_id)
            if not any(_is_same(entry, contact) for contact in ending)
        ]
        if not entries or (update and update.ends_all) or not (update or device.contact):
            return None
        if device.contact is None:
            return self._told_of(max(entries, key=lambda entry: entry.deadline), device)
        own = next((one for one in entries if update and _is_same(one, Contact(device.contact, 0))), None)
        if successor := self._successor(subject, device, entries, must_be_certain=own is not None):
            return self._told_of(successor, device)
        if not (own and update and _is_named(own, update)):
            return None
        request, hop = self._told_of(own, device)
        is_news = own.contact.uri not in told or (hop, request.aliases) != (device.hop, device.aliases)
        return (request, hop) if is_news else None

    def _successor(
        self, subject: Subject, device: Device, entries: list[_Entry], must_be_certain: bool
    ) -> _Entry | None:
        key = _key(device.public_id, device.contact)
        for entry in reversed(entries):
            users = self._users.get(entry.key, ())
            if entry.follows.get(key) and subject not in users:
                return entry
            if key in entry.follows and not must_be_certain and self._is_free(entry, subject.service):
                return entry
        return None

    def _told_of(self, entry: _Entry, device: Device) -> tuple[PlainRegister, str]:
        """A client whose contact is unknown stays so, and is reached as before."""
        aliases = tuple(one for one in entry.associated if one != device.public_id)
        request = PlainRegister(
            public_id=device.public_id,
            contact=device.contact and entry.contact.uri,
            expires=round(entry.deadline - self._clock()) or 1,
            client_id=device.client_id,
            aliases=aliases or device.aliases,
        )
        return request, (device.contact and entry.hop) or device.hop

    def _is_free(self, entry: _Entry, service: ServiceName) -> bool:
        """Whether a contact may be for the service, and is not yet that of one of its clients."""
        users = self._users.get(entry.key, ())
        return service in (entry.contact.services or [service]) and all(
            user.service != service for user in users
        )

    def _has_dropped(self, public_id: Identity, contact: Contact, service: ServiceName) -> bool:
        """Whether a contact comes without feature tags that it had before."""
        for entry in self._named(public_id, contact) if service not in contact.services else ():
            # A restored contact's tags are unknown, so only tags of another service can show that.
            return service in entry.contact.services if entry.call_id else bool(contact.services)
        return False

    def commit(self, update: ContactUpdate, hop: str, ue: str | None) -> None:
        now, public_id = self._clock(), update.public_id
        before = self._current(public_id)
        associated = update.associated or next(
            (one.associated for one in reversed(before) if one.associated), ()
        )
        for entry in before if update.ends_all else ():
            self._remove(entry)
        for contact in update.contacts:
            named = self._named(public_id, contact)
            # A migration REGISTER waits for the primary, and a later request may have overtaken it.
            if any(_is_newer(entry, update) for entry in named):
                continue
            for entry in self._current(public_id):
                if entry in named or (contact.reg_id and _flow(entry.contact) == _flow(contact)):
                    self._remove(entry)  # RFC 5626 6
            if contact.expires:
                origin = update.call_id, update.cseq, update.branch, update.sender, hop, ue, associated
                entry = _Entry(_key(public_id, contact.uri), contact, now + contact.expires, *origin)
                entry.follows = named[0].follows if named else self._followed(contact, update, before)
                self._add(entry)
        unused = [entry for entry in self._entries.get(public_id, ()) if entry in self._unused]
        for entry in unused[:-_MOST_CONTACTS]:
            self._remove(entry)
        self._shed(now)

    def _followed(self, new: Contact, update: ContactUpdate, before: list[_Entry]) -> dict[_Key, bool]:
        followed = {}
        for old in before if new.uri else ():
            instances = {old.contact.instance, new.instance} - {None}
            is_renewed = any(one.expires and _is_same(old, one) for one in update.contacts)
            if old.key in self._users and len(instances) < 2 and not is_renewed:
                # A client keeps one Call-ID for its registrations (RFC 3261 10.2). A SIP core need not.
                is_same_call = old.call_id == update.call_id and not update.third_party
                is_same_flow = _flow(old.contact) == _flow(new)
                followed[old.key] = _is_named(old, update) or (
                    is_same_flow and bool(instances or is_same_call)
                )
        return followed

    def restore(self, public_id: Identity, uri: str | None, deadline: float) -> None:
        if not self._named(public_id, contact := Contact(uri, 0)):
            self._add(_Entry(_key(public_id, uri), contact, deadline))

    def listing(self, public_id: Identity) -> tuple[tuple[str, int], ...]:
        """Step 8: each contact and the seconds that it has left. If not all fit, the newest are given."""
        now, room, listed = self._clock(), _LISTED_BYTES, list[tuple[str, int]]()
        for entry in reversed(self._current(public_id)):
            if uri := entry.contact.uri:
                room -= len(uri) + len("Contact: <>;expires=4294967295\r\n")
                if listed and room < 0:
                    break
                listed.append((uri, round(entry.deadline - now) or 1))
        return tuple(reversed(listed))

    def ue_of(self, public_id: Identity) -> str | None:
        entries = self._current(public_id)
        return entries[-1].ue if entries else None

    def contact_of(
        self, public_id: Identity, service: ServiceName, client_id: Identity, hop: str
    ) -> str | None:
        """The contact of a client that authorises by PUBLISH, if only one can be."""
        entries = self._current(public_id)
        free = [entry for entry in entries if entry.contact.instance == client_id] or [
            entry for entry in entries if self._is_free(entry, service)
        ]
        fitting = [entry for entry in free if entry.hop == hop] or free
        return fitting[0].contact.uri if len(fitting) == 1 else None

    def time_left(self, public_id: Identity, uri: str | None) -> float | None:
        """That of this contact, or of the one that lasts longest if it is not known which is the client's."""
        entries = self._current(public_id)
        deadlines = [one.deadline for one in entries if uri is None or one.contact.uri in (uri, None)]
        return max(deadlines) - self._clock() if deadlines else None

    def bound_at(self, public_id: Identity) -> Collection[Subject]:
        return self._bound.get(public_id, ())

    def bind(self, subject: Subject, device: Device) -> None:
        """Learn of a binding. No stranger may then push out its contact."""
        _tally(self._bound, device.public_id, subject, 1)
        self.sets.count(device.public_id, device.aliases, 1)
        if device.contact:
            _tally(self._users, key := _key(device.public_id, device.contact), subject, 1)
            for entry in self._under(key):
                self.unused_bytes -= self._unused.pop(entry, 0)

    def unbind(self, subject: Subject, device: Device) -> None:
        _tally(self._bound, device.public_id, subject, -1)
        self.sets.count(device.public_id, device.aliases, -1)
        if device.contact:
            _tally(self._users, key := _key(device.public_id, device.contact), subject, -1)
            for entry in self._under(key) if key not in self._users else ():
                self._count(entry)

    def _under(self, key: _Key) -> Iterator[_Entry]:
        return (entry for entry in self._entries.get(key[0], ()) if entry.key == key)

    def _named(self, public_id: Identity, contact: Contact) -> list[_Entry]:
        now = self._clock()
        entries = self._under(_key(public_id, contact.uri))
        return [entry for entry in entries if entry.deadline > now and _is_same(entry, contact)]

    def _current(self, public_id: Identity) -> list[_Entry]:
        if public_id not in self._entries:
            return []
        now = self._clock()
        for entry in [entry for entry in self._entries[public_id] if entry.deadline <= now]:
            self._remove(entry)
        return list(self._entries.get(public_id, ()))

    def _add(self, entry: _Entry) -> None:
        entries = self._entries.setdefault(entry.key[0], [])
        for other in entries:
            other.follows.pop(entry.key, None)
        entries.append(entry)
        self.sets.count(entry.key[0], entry.associated, 1)
        if entry.key not in self._users:
            self._count(entry)

    def _count(self, entry: _Entry) -> None:
        self._unused[entry] = size = entry.size
        self.unused_bytes += size

    def _remove(self, entry: _Entry) -> None:
        entries = self._entries[entry.key[0]]
        entries.remove(entry)
        self.sets.count(entry.key[0], entry.associated, -1)
        if not entries:
            del self._entries[entry.key[0]]
        self.unused_bytes -= self._unused.pop(entry, 0)

    def _shed(self, now: float) -> None:
        if now >= self._next_sweep:
            self._next_sweep = now + _SWEEP_SECONDS
            for entry in [entry for entry in self._unused if entry.deadline <= now]:
                self._remove(entry)
        while self.unused_bytes > STRANGERS_BYTES:
            self._remove(next(iter(self._unused)))


def _tally(index: dict[K, dict[Subject, int]], key: K, subject: Subject, change: int) -> None:
    counts = index.setdefault(key, {})
    counts[subject] = counts.get(subject, 0) + change
    if not counts[subject]:
        del counts[subject]
    if not counts:
        del index[key]


def _flow(contact: Contact) -> tuple[str | None, str | None]:
    return contact.instance, contact.reg_id


def _is_same(entry: _Entry, contact: Contact) -> bool:
    return same_uri(entry.contact.uri or "", contact.uri or "")


def _is_named(entry: _Entry, update: ContactUpdate) -> bool:
    return update.ends_all or any(_is_same(entry, contact) for contact in update.contacts)


def _is_newer(entry: _Entry, update: ContactUpdate) -> bool:
    """The very request that made an entry may come again, where no transaction layer stands in front."""
    is_repeat = (entry.cseq, entry.branch) == (update.cseq, update.branch)
    return entry.call_id == update.call_id and entry.cseq >= update.cseq and not is_repeat
