"""`mcx check` beside tshark, which only dissects, on the varied traffic of `traffic.py`.

It needs Linux and a quiet machine.

python -m benchmarks.bench_check [OTHER_MCX]      OTHER_MCX is the command of another version, to compare with
"""

import json
import os
import re
import shlex
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from itertools import chain
from pathlib import Path

from msgspec.structs import replace

from benchmarks import traffic
from tests.monitor.captures import capture, checked, messages
from tests.monitor.disturbances import DISTURBANCES
from tests.monitor.planted import breaches
from tests.monitor.publications import publication, registration, unsigned_token
from tests.monitor.test_disturbed import false_errors, hidden_faults
from tests.peers import MCX
from tests.tester.suites import NODES

USERS, ROUNDS = 4000, 5
CHECK = (*MCX, "check", "--json")
TSHARK = ("tshark", "-T", "fields", "-e", "sip.Method", "-e", "xml.cdata", "-r")


def seconds(command, path):
    """Of wall time and of CPU time, that of any worker included."""
    started = time.perf_counter()
    process = subprocess.Popen([*command, path], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, process.returncode, usage = os.wait4(process.pid, 0)
    assert process.returncode == 0, command
    return time.perf_counter() - started, usage.ru_utime + usage.ru_stime


def side_by_side(commands, path, rounds):
    """The commands take turns, so that a busy spell slows them all."""
    runs = [[seconds(command, path) for command in commands] for _ in range(rounds)]
    return [tuple(map(statistics.median, zip(*own, strict=True))) for own in zip(*runs, strict=True)]


def megabytes_now(pid):
    """Of a process and its children, with a page that several share counted once."""
    with suppress(OSError, IndexError):
        own = int(Path(f"/proc/{pid}/smaps_rollup").read_text().split("Pss:")[1].split()[0]) / 1024
        return own + sum(map(megabytes_now, Path(f"/proc/{pid}/task/{pid}/children").read_text().split()))
    return 0


def megabytes(command, path):
    """The peak, in a run of its own, since watching takes time. Also what the command printed."""
    with tempfile.TemporaryFile() as output:
        process, peak = subprocess.Popen([*command, path], stdout=output, stderr=subprocess.DEVNULL), 0
        while process.poll() is None:
            peak = max(peak, megabytes_now(process.pid))
            time.sleep(0.02)
        output.seek(0)
        return peak, output.read()


def written(path, *arguments, **options):
    """Writes the traffic, and gives its size and the memory of a check, whose result must be right."""
    with path.open("wb") as stream:
        counts = traffic.write(stream, *arguments, **options)
    peak, output = megabytes(CHECK, path)
    report = json.loads(output)
    assert (report["messages"], report["findings"]) == (counts["messages"], [])
    assert report["transitions"]["primary-server/user-returns"] == counts["migrations"]
    return counts["messages"], peak


def met(text, figure, target):
    print(f"  {text}: {figure:.2f} (target {target}){' MISSED' * (figure > target)}")
    return figure <= target


def against_peers(path, other):
    count, _ = written(path, USERS)
    commands = {"mcx check": CHECK, "mcx check --jobs 1": (*CHECK, "--jobs", "1"), "tshark": TSHARK}
    commands |= {"the other mcx": (*other, "check", "--json")} if other else {}
    memory = {name: megabytes(command, path)[0] for name, command in commands.items()}
    times = dict(zip(commands, side_by_side(commands.values(), path, ROUNDS), strict=True))
    print(
        f"{count:,} messages of {USERS:,} users, on {len(os.sched_getaffinity(0))} cores, median of {ROUNDS}"
    )
    for name, (wall, cpu) in times.items():
        print(f"  {name:<20}{wall:6.2f} s, {cpu:5.2f} s of CPU, {memory[name]:4.0f} MB")
    own = times["mcx check"][0]
    return own, [
        met("share of tshark's time", own / times["tshark"][0], 0.75),
        met("share of tshark's memory", memory["mcx check"] / memory["tshark"], 1),
        not other or met("share of the other's time", own / times["the other mcx"][0], 1),
    ]


def without_layouts(path):
    written(path, USERS, numbered=True)
    (own, _), (peer, _) = side_by_side([CHECK, TSHARK], path, 3)
    print(f"The same where no two messages share a layout: {own:.2f} s, {own / peer:.2f} of tshark's time")


def growth(path, base):
    for title, users, days in (("as long", USERS, 10), ("the users", 10 * USERS, 1)):
        count, peak = written(path, users, days)
        print(f"Ten times {title}: {count:,} messages, {peak:.0f} MB")
        yield met("times the time", seconds(CHECK, path)[0] / base, 11)


def shared_identity(path):
    times = []
    for users in (2000, 8000):
        tokens = {f"t{number}": unsigned_token(f"sip:u{number}@b.example") for number in range(users)}
        entries = [entry for tag, token in tokens.items() for entry in publication(token, tag=tag)]
        entries += [entry for tag in tokens for entry in publication(quotes=tag, tag=f"{tag}x")]
        path.write_bytes(capture(entries))
        times += [side_by_side([CHECK], path, 3)[0][0]]
    print(f"2,000 and 8,000 users with one public identity: {times[0]:.2f} s and {times[1]:.2f} s")
    return met("times the time", times[1] / times[0], 7)


def with_loss(path):
    with path.open("wb") as stream:
        lost = traffic.write(stream, USERS, loss=0.001)["lost"]
    return met(f"errors with {lost} frames lost", checked(path.read_bytes()).counts["error"], 0)


def one_user(count):
    """Captures in which one user has so many devices, or so many requests open at once."""
    token = unsigned_token("sip:ann@b.example")
    clients = [
        {"client": f"urn:uuid:{n}", "sender": f"c{n}", "identity": f"sip:c{n}@ims.b.example"}
        for n in range(count)
    ]
    registers = [registration(token, **client) for client in clients]
    publishes = [publication(token, tag=client["sender"], **client) for client in clients]
    migration = messages()[:14]
    return {
        "devices that REGISTER in turn": chain(*registers),
        "REGISTERs with no answer": (asked for asked, _ in registers),
        "PUBLISHes that are open at once": chain(*zip(*publishes, strict=True)),
        "migrations that are open at once": (
            replace(entry, sip=re.sub(rb"Call-ID: |z9hG4bK", rb"\g<0>%dx" % n, entry.sip))
            for entry in migration
            for n in range(count)
        ),
    }


def devices(path):
    print("One user with 40 and with 400, in seconds of CPU, start-up included")
    for title in (few := one_user(40)):
        times = []
        for entries in (few[title], one_user(400)[title]):
            path.write_bytes(capture(entries))
            times += [side_by_side([CHECK], path, 3)[0][1]]
        yield met(f"{title}, {times[0]:.2f} and {times[1]:.2f}, times the time", times[1] / times[0], 10)


def disturbed(seeds=range(60)):
    for text, trial in (("false errors", false_errors), ("hidden faults", hidden_faults)):
        failures = [one for disturb in DISTURBANCES for seed in seeds for one in trial(disturb, seed)]
        yield met(f"{text} in {len(DISTURBANCES) * len(seeds)} disturbed captures", len(failures), 0)


def main(directory, other):
    # Each version runs from compiled files, as an installed one does.
    os.environ |= {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": str(directory)}
    path = directory / "traffic.pcap"
    base, results = against_peers(path, other)
    without_layouts(path)
    results += [*growth(path, base), shared_identity(path), *devices(path), with_loss(path), *disturbed()]
    found = [objects for machine in NODES for _, _, objects in breaches(machine)]
    print(f"Of {len(found)} server and gateway mutants that fail the tester, the checker finds {sum(found)}")
    return int(not all(results))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        sys.exit(main(Path(temporary), shlex.split(" ".join(sys.argv[1:]))))
