"""The servers' records in SQLite: the external database of 7.3.2 note 2."""

import json
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import msgspec
from msgspec import Struct

from mcx.catalog.services import ServiceName
from mcx.errors import InputError
from mcx.files import check_format
from mcx.lab.node import Subject
from mcx.model.events import Send, Timer
from mcx.model.records import ServerRecord
from mcx.text import printable

FORMAT = 1
_APPLICATION = int.from_bytes(b"mcxs")
_SCHEMA = """
CREATE TABLE records (
    node TEXT NOT NULL, service TEXT NOT NULL, user TEXT NOT NULL, saved TEXT NOT NULL,
    PRIMARY KEY (node, service, user)
)
"""


class Saved(Struct, omit_defaults=True, forbid_unknown_fields=True):
    """All that a server holds for one user and service. Deadlines are in seconds since 1970."""

    record: ServerRecord
    timers: list[tuple[Timer, float]] = []
    #: Its requests that have no answer yet.
    sends: list[tuple[Send, float]] = []


class Store:
    def __init__(self, path: Path) -> None:
        self.path = path
        with self._reporting():
            self._db = sqlite3.connect(path.absolute(), isolation_level=None, check_same_thread=False)
            try:
                self._prepare()
            except BaseException:
                self._db.close()
                raise

    def close(self) -> None:
        self._db.close()

    def load(self, node: str) -> Iterator[tuple[Subject, Saved]]:
        with self._reporting():
            rows = self._db.execute(
                "SELECT service, user, saved FROM records WHERE node = ?", (node,)
            ).fetchall()
        for service, user, text in rows:
            try:
                name, saved = msgspec.convert((service, json.loads(text)), tuple[ServiceName, Saved])
            except (ValueError, TypeError, msgspec.ValidationError) as error:
                problem = f"the record of {user} at {node} is damaged: {error}"
                raise InputError(f"{self.path}: {printable(problem)}") from None
            yield Subject(name, saved.record.user_id), saved

    def save(self, node: str, changes: Iterable[tuple[Subject, Saved | None]]) -> None:
        """Write all of the changes or none. None deletes a record."""
        with self._reporting(), self._db:
            self._db.execute("BEGIN IMMEDIATE")
            for (service, user_id), saved in changes:
                # A header may hold bytes that are not UTF-8, which SQLite and msgspec's JSON both refuse.
                key = (node, service, user_id.encode(errors="backslashreplace").decode())
                if saved is None:
                    self._db.execute("DELETE FROM records WHERE (node, service, user) = (?, ?, ?)", key)
                else:
                    text = json.dumps(msgspec.to_builtins(saved))
                    self._db.execute("REPLACE INTO records VALUES (?, ?, ?, ?)", (*key, text))

    def _prepare(self) -> None:
        db = self._db
        with db:
            db.execute("BEGIN IMMEDIATE")
            application = db.execute("PRAGMA application_id").fetchone()[0]
            if not application and not db.execute("SELECT 1 FROM sqlite_master").fetchone():
                db.execute(f"PRAGMA application_id = {_APPLICATION}")
                db.execute(f"PRAGMA user_version = {FORMAT}")
                db.execute(_SCHEMA)
            elif application != _APPLICATION:
                raise InputError(f"{self.path}: this database was not made by mcx serve; name another file")
            check_format(self.path, db.execute("PRAGMA user_version").fetchone()[0], FORMAT)
        # A commit then outlives the process, however that ends, and does not wait for the disk.
        db.execute("PRAGMA journal_mode = WAL")
        db.execute("PRAGMA synchronous = NORMAL")

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            raise StoreError(f"{self.path}: {error}") from None


class StoreError(InputError):
    """The database cannot be read or written."""
