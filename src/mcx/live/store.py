"""The servers' records in SQLite: the external database of 7.3.2 note 2.

What a user has for each device, such as a binding or a timer, is a row of its own in `items`. So a change writes only
the rows that differ, however many devices the user has.
"""

import json
import os
import sqlite3
import stat
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import Any

import msgspec
from msgspec.structs import replace

from mcx.catalog.services import ServiceName
from mcx.errors import InputError
from mcx.files import check_format
from mcx.lab.node import Subject
from mcx.live.saved import Saved, by_identity
from mcx.messages.base import decode_request
from mcx.model.records import PER_DEVICE
from mcx.text import printable

FORMAT = 2
_APPLICATION = int.from_bytes(b"mcxs")
_RECORDS = """
CREATE TABLE records (
    node TEXT NOT NULL, service TEXT NOT NULL, user TEXT NOT NULL, saved TEXT NOT NULL,
    PRIMARY KEY (node, service, user)
)
"""
_ITEMS = """
CREATE TABLE items (
    id INTEGER PRIMARY KEY,
    node TEXT NOT NULL, service TEXT NOT NULL, user TEXT NOT NULL, field TEXT NOT NULL, saved TEXT NOT NULL
)
"""
_NO_ITEMS: dict[str, Any] = dict.fromkeys(PER_DEVICE, ())

_PRIVATE = 0o600
#: How long a server that starts waits for another program to let go of the file.
_FIRST_WAIT = 5.0

_Key = tuple[str, str, str]


class Store:
    """Only one is open on a file at a time. Other programs may read the file, and lock it for a while."""

    def __init__(self, path: Path) -> None:
        self.path = path
        #: The id of each item's row, by the record's key and the field.
        self._ids: dict[tuple[_Key, str], dict[object, int]] = {}
        with self._reporting(), ExitStack() as opened:
            file = path.resolve()
            self._db = opened.enter_context(closing(_connect(file, _FIRST_WAIT)))
            # Root may write to any file, but whoever made it read-only meant it to stay as it is.
            if not (os.access(file, os.W_OK) and file.stat().st_mode & stat.S_IWUSR):
                raise InputError(f"{path}: this file is read-only, so no state could be kept in it")
            opened.enter_context(closing(self._claim(file)))
            self._prepare()
            for part in file, Path(f"{file}-wal"), Path(f"{file}-shm"):
                with suppress(FileNotFoundError, PermissionError):
                    part.chmod(_PRIVATE)
            self._db.execute("PRAGMA busy_timeout = 0")
            self._opened = opened.pop_all()

    def close(self) -> None:
        self._db.close()
        self._opened.close()

    def lock(self) -> None:
        """Hold the right to write until `save` or `unlock`. Raises `StoreBusy` at once if another program has it."""
        if not self._db.in_transaction:
            with self._reporting():
                self._db.execute("BEGIN IMMEDIATE")

    def unlock(self) -> None:
        with suppress(sqlite3.Error):
            self._db.rollback()

    def _claim(self, file: Path) -> sqlite3.Connection:
        """A lock on an empty database beside the file. SQLite has one on every system, and it ends with the process."""
        claim = _connect(Path(f"{file}-lock"), 0)
        try:
            with self._reporting():
                claim.executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE")
        except StoreError as error:
            claim.close()
            problem = "another mcx serve is using this file; give each its own"
            raise (InputError(f"{self.path}: {problem}") if isinstance(error, StoreBusy) else error) from None
        return claim

    def load(self, node: str) -> list[tuple[Subject, Saved]]:
        """Load a node's records before saving any."""
        items: defaultdict[_Key, dict[str, dict[int, str]]] = defaultdict(dict)
        with self._reporting():
            records = self._db.execute("SELECT service, user, saved FROM records WHERE node = ?", (node,))
            for number, _, service, user, field, text in self._db.execute(
                "SELECT * FROM items WHERE node = ? ORDER BY id", (node,)
            ):
                items[node, service, user].setdefault(field, {})[number] = text
            keyed = (((node, service, user), text) for service, user, text in records)
            return [self._assembled(key, text, items[key]) for key, text in keyed]

    def save(self, node: str, changes: Iterable[tuple[Subject, Saved | None]]) -> None:
        """Write all of the changes or none. None deletes a record."""
        self.lock()
        with self._reporting(), self._db:
            for subject, saved in changes:
                self._write(node, subject, saved)

    def _assembled(self, key: _Key, text: str, items: dict[str, dict[int, str]]) -> tuple[Subject, Saved]:
        try:
            whole = json.loads(text)
            for field, texts in items.items():
                (whole if field == "timers" else whole["record"])[field] = [*map(json.loads, texts.values())]
            service, saved = msgspec.convert(
                (key[1], whole), tuple[ServiceName, Saved], dec_hook=decode_request
            )
        except (ValueError, TypeError, KeyError, msgspec.ValidationError) as error:
            problem = f"the record of {key[2]} at {key[0]} is damaged: {error}"
            raise InputError(f"{self.path}: {printable(problem)}") from None
        for field, values in _items(saved):
            if field in items:
                self._ids[key, field] = dict(zip(values, items[field], strict=True))
        return Subject(service, saved.record.user_id), saved

    def _write(self, node: str, subject: Subject, saved: Saved | None) -> None:
        # A header may hold bytes that are not UTF-8, which SQLite and msgspec's JSON both refuse.
        key = (node, subject.service, subject.user_id.encode(errors="backslashreplace").decode())
        if saved is None:
            self._db.execute("DELETE FROM records WHERE (node, service, user) = (?, ?, ?)", key)
        else:
            rest = Saved(replace(saved.record, **_NO_ITEMS), sends=saved.sends)
            self._db.execute("REPLACE INTO records VALUES (?, ?, ?, ?)", (*key, _text(rest)))
        for field, values in _items(saved):
            if values or (key, field) in self._ids:
                self._write_items(key, field, dict.fromkeys(values))

    def _write_items(self, key: _Key, field: str, wanted: dict[object, None]) -> None:
        ids = self._ids.setdefault((key, field), {})
        for gone in ids.keys() - wanted.keys():
            self._db.execute("DELETE FROM items WHERE id = ?", (ids.pop(gone),))
        for item in [item for item in wanted if item not in ids]:
            row = self._db.execute(
                "INSERT INTO items VALUES (NULL, ?, ?, ?, ?, ?)", (*key, field, _text(item))
            )
            ids[item] = row.lastrowid or 0
        if not ids:
            del self._ids[key, field]

    def _prepare(self) -> None:
        db = self._db
        with db:
            db.execute("BEGIN IMMEDIATE")
            application = db.execute("PRAGMA application_id").fetchone()[0]
            if not application and not db.execute("SELECT 1 FROM sqlite_master").fetchone():
                db.execute(f"PRAGMA application_id = {_APPLICATION}")
                db.execute("PRAGMA user_version = 1")
                db.execute(_RECORDS)
            elif application != _APPLICATION:
                raise InputError(f"{self.path}: this database was not made by mcx serve; name another file")
            version = db.execute("PRAGMA user_version").fetchone()[0]
            check_format(self.path, version, FORMAT)
            if version == 1:
                self._upgrade()
        # A commit then outlives the process, however that ends, and does not wait for the disk.
        db.execute("PRAGMA journal_mode = WAL")
        db.execute("PRAGMA synchronous = NORMAL")

    def _upgrade(self) -> None:
        """Format 1 has each record whole in one row, with its IDs spelt as they came."""
        self._db.execute(_ITEMS)
        for (node,) in self._db.execute("SELECT DISTINCT node FROM records").fetchall():
            records = by_identity(self.load(node))
            self._db.execute("DELETE FROM records WHERE node = ?", (node,))
            for subject, saved in records.items():
                self._write(node, subject, saved)
        self._db.execute(f"PRAGMA user_version = {FORMAT}")

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            is_busy = getattr(error, "sqlite_errorname", "").startswith("SQLITE_BUSY")
            raise (StoreBusy if is_busy else StoreError)(f"{self.path}: {error}") from None
        except OSError as error:
            raise StoreError(f"{self.path}: {error.strerror}") from None


class StoreError(InputError):
    """The database cannot be read or written."""


class StoreBusy(StoreError):
    """Another program has locked it."""


def _connect(file: Path, wait: float) -> sqlite3.Connection:
    # To open a file that is there, and close it, would let go of every lock that this process has on it.
    with suppress(FileExistsError):
        file.touch(_PRIVATE, exist_ok=False)
    return sqlite3.connect(file, wait, isolation_level=None, check_same_thread=False)


def _items(saved: Saved | None) -> Iterator[tuple[str, Iterable[object]]]:
    yield "timers", saved.timers if saved else ()
    for field in PER_DEVICE:
        yield field, getattr(saved.record, field) if saved else ()


def _text(value: object) -> str:
    return json.dumps(msgspec.to_builtins(value))
