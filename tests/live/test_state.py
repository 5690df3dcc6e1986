import re
import sqlite3
import stat
import subprocess
import time
from contextlib import chdir, closing, contextmanager
from pathlib import Path

import pytest

from mcx.errors import InputError
from mcx.lab.node import Subject
from mcx.live.saved import Saved
from mcx.live.settings import Settings
from mcx.live.store import Store
from mcx.messages.protocol import PublishRefresh
from mcx.model.events import Timer
from mcx.model.records import Binding, Device, ServerRecord
from tests.live.phone import GATEWAY_B, ROAMER, SERVER_A, SERVER_B, VISITOR, eventually
from tests.peers import MCX, PATIENCE, lab_on_disk, serve_process, serving


@pytest.fixture
def lab(tmp_path):
    return lab_on_disk(tmp_path)


def refresh(phone, accepted):
    request = PublishRefresh(public_id=phone.public_id, if_match=accepted.header("sip-etag"))
    return phone.ask(phone.write(request)).status


def test_a_migration_and_a_publication_outlive_the_process(lab, phones, tmp_path):
    away, home = phones(lab.endpoint(SERVER_B).port), phones(lab.endpoint(SERVER_A).port)
    with serving(lab, state=tmp_path / "state.db"):
        assert away.ask(away.migrate(lab)).status == 200
        accepted = away.ask(away.publish(lab, VISITOR))
    with serving(lab, state=tmp_path / "state.db"):
        assert refresh(away, accepted) == 200
        assert home.ask(home.publish(lab)).status == 200
        assert away.receive().method == "MESSAGE"


def test_what_expired_while_nothing_ran_is_gone(lab, phones, tmp_path, monkeypatch):
    brief, lasting = (phones(lab.endpoint(SERVER_A).port, name=name) for name in ("brief", "lasting"))
    with serving(lab, state=tmp_path / "state.db"):
        answers = brief.ask(brief.publish(lab, expires=100)), lasting.ask(lasting.publish(lab, expires=900))
    later = time.time() + 200
    monkeypatch.setattr(time, "time", lambda: later)
    with serving(lab, state=tmp_path / "state.db"):
        assert (refresh(brief, answers[0]), refresh(lasting, answers[1])) == (412, 200)


def test_a_register_that_was_held_does_not_keep_its_repeat_out(tmp_path, phones):
    lab = lab_on_disk(tmp_path)
    gateway = phones(lab.endpoint(SERVER_B).port, own_port=lab.endpoint("gateway.b.example").port)
    phone = phones(lab.endpoint(SERVER_B).port)
    register = phone.migrate(lab)
    with serving(lab, names=[SERVER_B], state=tmp_path / "state.db"):
        phone.send(register)
        assert gateway.receive().method == "MESSAGE"
    gateway.close()
    with serving(lab, state=tmp_path / "state.db"):
        assert phone.ask(register).status == 200


@pytest.mark.parametrize(
    ("change", "problem"),
    [
        ("PRAGMA user_version = 99", "format = 99"),
        ("PRAGMA application_id = 7", "not made by mcx serve"),
        (
            "INSERT INTO records VALUES ('server.a.example', 'mcptt', 'sip:x@a', '{}')",
            "sip:x@a .* is damaged",
        ),
    ],
)
def test_a_database_that_cannot_be_used_is_named_and_left_alone(lab, tmp_path, change, problem):
    path = tmp_path / "state.db"
    Store(path).close()
    with closing(sqlite3.connect(path)) as database, database:
        database.execute(change)
    before = path.read_bytes()
    with pytest.raises(InputError, match=problem), serving(lab, state=path):
        pass
    assert path.read_bytes() == before


def test_a_further_device_writes_no_more_than_the_second(tmp_path):
    store, user = Store(tmp_path / "state.db"), "sip:many@a.example"
    subject, written = Subject("mcptt", user), []
    store._db.set_trace_callback(written.append)

    def save(numbers):
        bindings = tuple(Binding(Device(f"urn:{n:03}", "sip:p@ims.example", "client")) for n in numbers)
        timers = [(Timer("registration-expired", binding.device.client_id), 1.0) for binding in bindings]
        written.clear()
        store.save(SERVER_A, [(subject, saved := Saved(ServerRecord(user, bindings=bindings), timers))])
        return saved, sum(map(len, written))

    sizes = [save(range(count))[1] for count in range(1, 101)]
    assert sizes[99] == sizes[1]
    last, _ = save(range(0, 100, 2))
    store.close()
    with closing(Store(tmp_path / "state.db")) as store:
        assert store.load(SERVER_A) == [(subject, last)]
        store.save(SERVER_A, [(subject, None)])
        assert store._db.execute("SELECT count(*) FROM items").fetchone() == (0,)


@pytest.mark.slow
def test_after_kill_9_under_load_nothing_that_was_acknowledged_is_missing(lab, phones, tmp_path):
    arguments = "--lab", tmp_path, "--state", tmp_path / "state.db", "--quiet"
    load, away, home = (phones(lab.endpoint(node).port) for node in (SERVER_A, SERVER_B, SERVER_A))
    requests = []
    for number in range(600):
        load.public_id = f"sip:{number}@ims.example"
        requests.append(load.publish(lab, f"sip:user{number}@a.example"))
    with serve_process(*arguments) as process:
        assert away.ask(away.migrate(lab)).status == 200
        answers = []
        for number, request in enumerate(requests):
            load.send(request)
            if number >= 20:
                answers.append(load.receive())
        process.kill()
    load.socket.settimeout(0.2)
    with pytest.raises(OSError):
        while True:
            answers.append(load.receive())
    with serve_process(*arguments):
        for answer in answers:
            home.public_id = answer.address("from").uri
            assert (answer.status, refresh(home, answer)) == (200, 200)
        assert away.ask(away.publish(lab, VISITOR)).status == 200
        assert home.ask(home.publish(lab, ROAMER)).status == 200
        assert away.receive().method == "MESSAGE"


def test_a_second_server_refuses_a_file_that_is_in_use_under_any_name(lab, tmp_path):
    path, link = tmp_path / "state.db", tmp_path / "link.db"
    link.symlink_to(path)
    with serving(lab, state=path):
        with pytest.raises(InputError, match="another mcx serve is using"), serving(state=link):
            pass
        command = [*MCX, "serve", "--lab", lab_path(tmp_path), "--state", path]
        done = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE)
        assert (done.returncode, "another mcx serve is using" in done.stderr) == (2, True)
    Store(link).close()


def lab_path(directory):
    lab_on_disk(directory / "second")
    return directory / "second"


@contextmanager
def locked(path):
    with closing(sqlite3.connect(path, isolation_level=None)) as other:
        other.execute("BEGIN IMMEDIATE")
        yield


def test_while_another_program_has_the_lock_only_what_must_write_gets_503(lab, phones, tmp_path):
    phone, other = (phones(lab.endpoint(SERVER_A).port, name=name) for name in ("phone", "other"))
    with serving(lab, state=tmp_path / "state.db"):
        accepted = phone.ask(phone.publish(lab))
        with locked(tmp_path / "state.db"):
            refusal = other.ask(other.register(lab))
            assert (refusal.status, refusal.header("retry-after"), refresh(phone, accepted)) == (
                503,
                "5",
                503,
            )
            assert [other.ask(data).status for data in (other.bare(), other.publish(lab, VISITOR))] == [
                200,
                403,
            ]
        again = phone.ask(phone.publish(lab, if_match=accepted.header("sip-etag")))
        assert (again.status, b"multiple-devices" in again.body) == (200, False)


def test_a_timer_and_an_answer_wait_for_the_lock(tmp_path, phones):
    lab, entries = lab_on_disk(tmp_path, external=[GATEWAY_B]), []
    gateway = phones(lab.endpoint(SERVER_B).port, own_port=lab.endpoint(GATEWAY_B).port)
    phone, brief = phones(lab.endpoint(SERVER_B).port), phones(lab.endpoint(SERVER_A).port)
    with serving(lab, state=tmp_path / "state.db", report=entries.append, settings=Settings(t1=0.1)):
        phone.send(phone.migrate(lab))
        request, accepted = gateway.receive(), brief.ask(brief.publish(lab, expires=1))
        with locked(tmp_path / "state.db"):
            gateway.answer(request, "404 Not Found")
            time.sleep(1.1)
        assert phone.ask(b"\r\n").status == 403
        eventually(lambda: any("publication expired" in entry.label for entry in entries))
        assert refresh(brief, accepted) == 412


def test_a_read_only_file_is_refused_at_the_start(lab, tmp_path):
    Store(path := tmp_path / "state.db").close()
    path.chmod(0o400)
    with pytest.raises(InputError, match="read-only"), serving(lab, state=path):
        pass


@pytest.mark.parametrize("was_there", [False, True])
def test_only_its_owner_can_read_the_file_and_a_backup_has_all_that_was_acknowledged(
    lab, phones, tmp_path, was_there
):
    path, phone = tmp_path / "state.db", phones(lab.endpoint(SERVER_A).port)
    if was_there:
        Store(path).close()
        path.chmod(0o644)
    with serving(lab, state=path):
        accepted = phone.ask(phone.publish(lab))
        assert {stat.S_IMODE(file.stat().st_mode) for file in tmp_path.glob("state.db*")} == {0o600}
        (copying,) = re.findall(
            r"VACUUM INTO '[^']*'", (Path(__file__).parents[2] / "docs/serve.md").read_text()
        )
        with closing(sqlite3.connect(path)) as database, chdir(tmp_path):
            database.execute(copying)
    with serving(lab, state=tmp_path / "copy.db"):
        assert refresh(phone, accepted) == 200
