"""State databases that each release wrote. Format 2's has every kind of row, and two notifications under way."""

import json
import shutil
import sqlite3
import time
from contextlib import closing
from pathlib import Path

import pytest

from mcx.live.store import Store
from mcx.messages.protocol import Publish, PublishRefresh
from tests.live.phone import ROAMER, SERVER_A, SERVER_B, VISITOR, Phone
from tests.peers import HOST, free_port, lab_on_disk, serving

#: When format 2's was written.
THEN = 1_798_872_070


def sample(number, tmp_path):
    return Path(shutil.copy(Path(__file__).parent / str(number) / "state.sqlite", tmp_path))


def rows_of(path):
    """Each record as plain JSON, read with none of our code."""
    with closing(sqlite3.connect(path)) as database:
        records = {tuple(key): json.loads(text) for *key, text in database.execute("SELECT * FROM records")}
        has_items = database.execute("PRAGMA user_version").fetchone() == (2,)
        for _, *key, field, text in database.execute("SELECT * FROM items ORDER BY id") if has_items else ():
            whole = records[tuple(key)]
            (whole if field == "timers" else whole["record"]).setdefault(field, []).append(json.loads(text))
    return records


def assert_holds(value, stored):
    if isinstance(stored, dict):
        for name in stored.keys() - {"type"}:
            assert_holds(getattr(value, name), stored[name])
    elif isinstance(stored, list):
        for pair in zip(value, stored, strict=True):
            assert_holds(*pair)
    else:
        assert value == stored


@pytest.mark.parametrize(("number", "count"), [(1, 2), (2, 6)])
def test_every_stored_value_is_read_and_is_still_there_once_it_has_been_saved_again(number, count, tmp_path):
    path = sample(number, tmp_path)
    rows = rows_of(path)
    assert len(rows) == count
    for _ in range(2):
        with closing(Store(path)) as store:
            loaded = {node: store.load(node) for node in (SERVER_A, SERVER_B)}
            for (node, *subject), stored in rows.items():
                assert_holds(dict(loaded[node])[tuple(subject)], stored)
            for node, records in loaded.items():
                store.save(node, records)


def test_the_clients_in_format_2_are_served_on(tmp_path, monkeypatch):
    lab, path, started = lab_on_disk(tmp_path / "lab"), sample(2, tmp_path), time.time()
    monkeypatch.setattr(time, "time", lambda now=time.time: now() - started + THEN)
    stored_ports = {"one": 45322, "two": 37398, "phone": 58076, "video": 59973}
    ports = {name: free_port() for name in stored_ports}
    with closing(sqlite3.connect(path)) as database, database:
        for name, port in stored_ports.items():
            for table in "records", "items":
                moved = f"{HOST}:{port}", f"{HOST}:{ports[name]}"
                database.execute(f"UPDATE {table} SET saved = replace(saved, ?, ?)", moved)

    def phone(name, node):
        return closing(Phone(lab.endpoint(node).port, name=name, own_port=ports[name]))

    def refresh(phone, tag):
        return phone.ask(phone.write(PublishRefresh(public_id=phone.public_id, if_match=tag))).status

    with (
        phone("one", SERVER_A) as one,
        phone("two", SERVER_A) as two,
        phone("phone", SERVER_B) as away,
        phone("video", SERVER_B) as untold,
        serving(lab, state=path),
    ):
        assert VISITOR.encode() in untold.receive().body
        assert (refresh(one, "245d714df72ef45e"), refresh(away, "221eb9cb95a44e95")) == (200, 200)
        log_off = PublishRefresh(public_id=two.public_id, if_match="4cf24d5d9832cc43", expires=0)
        assert two.ask(two.write(log_off)).status == 200
        assert one.receive().method == "NOTIFY"
        # It is valid both then and now, since the check of a token keeps the real clock.
        token = lab.issuer_of(ROAMER).issue(ROAMER, min(THEN, started), abs(int(started - THEN)) + 3600)
        again = Publish(public_id=two.public_id, client_id=two.client_id, token=token)
        assert two.ask(two.write(again)).status == 200
        assert away.receive().method == "MESSAGE"
