"""The keys that one reader holds: those it was given, and those it learns from uploads."""

from collections import OrderedDict
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import islice
from typing import TYPE_CHECKING

from mcx.identity import identity
from mcx.security.authority import Authority
from mcx.security.keys import KEY_BYTES, Key, Protection, Upload, derive, new_xpk

if TYPE_CHECKING:
    from mcx.security.mikey.kms import KeySet, Kms
    from mcx.security.mikey.uploads import Directory

#: How many CSKs are kept. The one that was uploaded longest ago goes first.
MAX_LEARNT = 20_000
#: How many uploads that gave no key are remembered. Anyone can send these, so they push out no CSK.
MAX_FRUITLESS = 256
#: How many learnt keys are tried on one element or signature. Clients choose their keys' IDs, and may agree.
MAX_CANDIDATES = 256


class Keyring:
    def __init__(self, keys: Iterable[Key] = ()) -> None:
        #: Stands in for `open`, for a caller that has the work done elsewhere.
        self.opener: Callable[[bytes, Sequence[str], bool], Upload] | None = None
        self._given: dict[str, list[Key]] = {}
        self._kmss: list[Kms] = []
        self._key_sets: list[KeySet] = []
        self._authorities: dict[Authority, tuple[list[str], list[str]]] = {}
        self._directory: Directory | None = None
        #: The uploads that gave a key, and the others, by their bytes; the newest last, as in the indexes below.
        self._learnt: OrderedDict[bytes, Upload] = OrderedDict()
        self._fruitless: OrderedDict[bytes, Upload] = OrderedDict()
        self._by_name: dict[str, list[Key]] = {}
        self._by_user: dict[str, list[Key]] = {}
        for key in keys:
            self.add(key)

    def __bool__(self) -> bool:
        return bool(self._given or self._kmss or self._authorities)

    def __repr__(self) -> str:
        return f"<Keyring of {len(self._given) + len(self._by_name)} key names>"

    def add(self, key: Key) -> None:
        if key not in (named := self._given.setdefault(key.name, [])):
            named.append(key)

    def add_kms(self, kmss: "Iterable[Kms]", key_sets: "Iterable[KeySet]") -> None:
        self._kmss += kmss
        self._key_sets += key_sets
        self._forget_failures()

    def add_authority(
        self, authority: Authority, own: Iterable[str] = (), others: Iterable[str] = ()
    ) -> None:
        """The ring then opens what is sent to the URIs in `own`, and knows those in `others` by their UIDs."""
        known = self._authorities.setdefault(authority, ([], []))
        known[0].extend(own)
        known[1].extend(others)
        self._forget_failures()

    def update(self, other: "Keyring") -> None:
        """Add all that another ring holds."""
        for named in other._given.values():
            for key in named:
                self.add(key)
        self.add_kms(other._kmss, other._key_sets)
        for authority, (own, others) in other._authorities.items():
            self.add_authority(authority, own, others)
        for upload in other._learnt.values():
            self._keep(upload)

    def candidates(self, name: str | None) -> list[Key]:
        """The keys that a KeyName may mean. With none, the two ends know the key by other means."""
        if name is not None:
            return [*self._given.get(name, ()), *self._by_name.get(name, ())[: -MAX_CANDIDATES - 1 : -1]]
        newest = islice(reversed(self._learnt.values()), MAX_CANDIDATES)
        given = [key for named in self._given.values() for key in named]
        return given + [upload.key for upload in newest if upload.key]

    def csk_of(self, user: str) -> Key | None:
        """The key that this user uploaded last."""
        keys = self._by_user.get(identity(user))
        return keys[-1] if keys else None

    def learn(self, data: bytes, hints: Sequence[str] = (), *, download: bool = False) -> Upload:
        """Verifies and opens an I_MESSAGE, as far as the keys allow, and only the first time that it is seen.

        `hints` are URIs that a hidden initiator may have. In a `download` the key's user is the responder.
        """
        upload = self._learnt.get(data) or self._fruitless.get(data)
        upload = upload or (self.opener or self.open)(data, hints, download)
        self._keep(upload)
        return upload

    def open(self, data: bytes, hints: Sequence[str], download: bool) -> Upload:
        """The slow part of `learn`, which leaves the ring as it is."""
        return self._known().open(data, hints, download)

    def new_upload(self, user: str, server: str, now: float, *, download: bool = False) -> Protection:
        """A fresh CSK that `user` signs and seals for `server`. The ring keeps it, to read the answers.

        In a `download` the server signs it, and seals it for the user.
        """
        key_id, csk = new_xpk("CSK")
        initiator, responder = (server, user) if download else (user, server)
        data, key = self._known().seal(key_id, csk, initiator, responder, now), derive(csk, key_id, user)
        own = Upload(
            data=data,
            id=key_id.hex(),
            purpose="CSK",
            signature="valid",
            opened=True,
            initiator=initiator,
            responder=responder,
            key=key,
        )
        self._keep(own)
        return Protection(key, upload=data)

    def _known(self) -> "Directory":
        if self._directory is None:
            # Imported here because most commands meet no upload, and the import is slow.
            from mcx.security.mikey.uploads import Directory

            self._directory = Directory(self._kmss, self._key_sets, self._authorities)
        return self._directory

    def _forget_failures(self) -> None:
        self._directory = None
        self._fruitless.clear()

    def _keep(self, upload: Upload) -> None:
        if upload.key is None:
            # What cannot be parsed costs nothing to meet again, and may be large.
            if upload.rule != "mikey-syntax":
                self._fruitless[upload.data] = upload
            if len(self._fruitless) > MAX_FRUITLESS:
                self._fruitless.popitem(last=False)
            return
        self._drop(upload.data)
        self._learnt[upload.data] = upload
        for index, entry in self._indexes(upload.key):
            index.setdefault(entry, []).append(upload.key)
        if len(self._learnt) > MAX_LEARNT:
            self._drop(next(iter(self._learnt)))

    def _drop(self, data: bytes) -> None:
        if (upload := self._learnt.pop(data, None)) and upload.key:
            for index, entry in self._indexes(upload.key):
                index[entry].remove(upload.key)
                if not index[entry]:
                    del index[entry]

    def _indexes(self, key: Key) -> list[tuple[dict[str, list[Key]], str]]:
        return [(self._by_name, key.name), (self._by_user, identity(key.user or ""))]


#: Wherever keys are taken, derived AES keys by KeyName will do too.
Keys = Keyring | Mapping[str, bytes]


def as_keyring(keys: Keys) -> Keyring:
    if isinstance(keys, Keyring):
        return keys
    return Keyring(Key(name, key) for name, key in keys.items() if len(key) == KEY_BYTES)
