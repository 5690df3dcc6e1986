"""Every command runs without what only Unix has. This stands in for Windows, which the checks do not run on."""

import json
import subprocess
import sys

import pytest

from mcx.cli import COMMANDS
from mcx.lab.loading import load_lab
from mcx.platforms import join_command, split_command
from tests.live.phone import ROAMER, SERVER_A
from tests.peers import MCX, PATIENCE, lab_on_disk, serve_process

#: As `sitecustomize`, it reaches the processes that mcx starts too. Python's own means of starting one stay.
WITHOUT_UNIX = """
import asyncio, os, signal, socket, subprocess, sys

for name in "resource fcntl pwd grp termios tty pty syslog readline curses".split():
    sys.modules[name] = None
for module, names in {
    os: "fork forkpty killpg setsid nice fchmod chown mkfifo getuid geteuid sched_getaffinity O_NONBLOCK",
    signal: "SIGKILL SIGHUP SIGPIPE SIGALRM SIGUSR1 alarm setitimer pthread_sigmask",
    socket: "SO_REUSEPORT MSG_DONTWAIT",
}.items():
    for name in names.split():
        vars(module).pop(name, None)
asyncio.SelectorEventLoop.add_signal_handler = asyncio.AbstractEventLoop.add_signal_handler
"""
#: In an order in which each finds its files. `serve` and `test` run together, after these.
CALLS = [
    "init fresh",
    f"token --lab fresh {ROAMER}",
    f"keys {SERVER_A} --lab fresh -o keys.toml",
    "run --pcap run.pcap --html run.html",
    "check run.pcap --jobs 2",
    "validate run.pcap",
    "explain 7A.6.1",
    "diagram gateway",
    "verify --moves 1 --max-memory 1",
    "draft repeat-in-order -o draft.html --max-states 100",
    "generate --format json --machine gateway --criterion transition -o vectors",
    "mutate --mutant gateway/exit-refused/*",
]


@pytest.fixture
def mcx(tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text(WITHOUT_UNIX)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=":")

    def run(line):
        command = [*MCX, *line.split()]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=4 * PATIENCE)

    assert subprocess.run([sys.executable, "-c", "import resource"], capture_output=True).returncode
    return run


def test_the_help_loads_every_command(mcx):
    done = mcx("--help")
    assert done.returncode == 0, done.stderr
    assert {call.split()[0] for call in CALLS} | {"serve", "test"} == set(COMMANDS)


@pytest.mark.slow
def test_every_command_runs_and_says_what_it_cannot_honour(mcx, tmp_path):
    notes = {}
    for call in CALLS:
        done = mcx(call)
        # A search that is cut short leaves the proposal undecided.
        assert done.returncode == call.startswith("draft") and "Traceback" not in done.stderr, done.stderr
        notes[call.split()[0]] = done.stderr
    assert "--jobs 2 cannot be honoured" in notes["check"]
    assert "--max-memory has no effect" in notes["verify"]

    lab = lab_on_disk(tmp_path / "lab", "tls")
    with serve_process("--lab", tmp_path / "lab", "--node", SERVER_A, "--state", tmp_path / "db") as server:
        done = mcx(
            "test --lab lab --machine service-authorisation --criterion transition --json "
            f"--target 127.0.0.1:{lab.endpoint(SERVER_A).port}"
        )
    assert (done.returncode, server.returncode) == (0, 0), done.stderr
    assert json.loads(done.stdout)["faults"] == []


@pytest.mark.parametrize(
    ("platform", "line", "words"),
    [
        ("win32", r"C:\tools\token.exe {id} #1", [r"C:\tools\token.exe", "{id}", "#1"]),
        ("win32", r'"C:\Program Files\t.exe" \\host\o\'neil', [r"C:\Program Files\t.exe", r"\\host\o\'neil"]),
        ("linux", r"./my\ token 'a b' #1", ["./my token", "a b", "#1"]),
    ],
)
def test_a_command_line_is_read_as_its_system_writes_it(monkeypatch, tmp_path, platform, line, words):
    lab_on_disk(tmp_path)
    file = tmp_path / "lab.toml"
    file.write_text(
        file.read_text().replace("\nissuer = ", f"\ntokens.command = {json.dumps(line)}\nissuer = ")
    )
    monkeypatch.setattr(sys, "platform", platform)
    assert load_lab(tmp_path).systems["a.example"].tokens.words == words
    assert split_command(join_command(words)) == words
