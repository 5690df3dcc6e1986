"""SIPp authorises distinct users against `mcx serve`, and against a Kamailio that only answers 200."""

import csv
import random
import subprocess
import sys
import tempfile
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

from tests import sipp
from tests.live.phone import Phone
from tests.peers import free_port, kamailio, lab_on_disk, serve_process

SCENARIO = Path(__file__).with_name("authorise.xml")
SERVER = "server.a.example"
USERS, RATE, SECONDS = 110_000, 1000, 30
#: So many users each authorise so many devices.
OWNERS, DEVICES = 400, 100
UPLOAD_RATE = 5


class Load(NamedTuple):
    rate: float
    failed: int
    p99: float

    def __str__(self):
        return f"{self.rate:,.0f} a second, {self.failed} failed, 99th percentile {self.p99:.0f} ms"


def users(lab):
    """A device, its client ID and its user's token. Names, and so tokens, are of many lengths."""
    issuer, now, chance = lab.systems["a.example"].issuer, time.time(), random.Random(1)
    for number in range(USERS):
        name = "".join(chance.choices("abcdefghijklmnopqrstuvwxyz", k=chance.randint(1, 40))) + str(number)
        token = issuer.issue(f"sip:{name}@a.example", now, scope=["mcptt"])
        yield f"{name};{uuid.UUID(int=chance.getrandbits(128)).urn};{token}\n"


def device(line, number):
    """Another device of the same user."""
    name, _, token = line.split(";")
    return f"{name}-{number};{uuid.uuid4().urn};{token}"


def offer(directory, port, lines, rate=100_000):
    """At the default rate the limit of 50 open requests sets the pace, so this finds the most that is served."""
    (directory / "users.csv").write_text("SEQUENTIAL\n" + "".join(lines))
    command = sipp.command(SCENARIO, port, calls=len(lines), seconds=600)
    command += ["-inf", "users.csv", "-r", str(rate), "-l", "5000" if rate == RATE else "50"]
    command += ["-trace_rtt", "-rtt_freq", "100", "-buff_size", "4000000"]
    started = time.perf_counter()
    subprocess.run(command, cwd=directory, capture_output=True, check=False)
    seconds = time.perf_counter() - started
    (log,) = directory.glob("*_rtt.csv")
    rows = csv.DictReader(log.read_text().splitlines(), delimiter=";")
    times = sorted(float(row["response_time_ms"]) for row in rows)
    log.unlink()
    return Load(len(times) / seconds, len(lines) - len(times), times[len(times) * 99 // 100])


def serve(*arguments):
    """As by default, each message is printed."""
    return serve_process(*arguments, stderr=subprocess.DEVNULL)


def costed(process, directory, port, lines):
    """The load, and the microseconds of the server's processor for each request."""
    counter = Path(f"/proc/{process.pid}/schedstat")
    before = int(counter.read_text().split()[0])
    load = offer(directory, port, lines)
    return load, (int(counter.read_text().split()[0]) - before) / len(lines) / 1000


def many_devices(directory, port, lines, arguments):
    configuration = directory / "lab" / "a.example" / "mcptt-configuration.xml"
    configuration.write_text(configuration.read_text().replace(">2<", f">{DEVICES}<"))
    with serve(*arguments, "--state", directory / "devices.db") as process:
        # Five devices at each end, since one round is over in half a second and any pause would swamp it.
        for first, last in (1, 1), (2, 6), (7, DEVICES - 5), (DEVICES - 4, DEVICES):
            devices = [device(line, n) for n in range(first, last + 1) for line in lines[:OWNERS]]
            load, each = costed(process, directory, port, devices)
            if last in (6, DEVICES):
                print(f"with --state, devices {first} to {last}: {load}; {each:.0f} µs of processor each")


def beside_uploads(directory, lab, port, lines):
    """The steady load while other users each upload a key, and how many of those are served."""
    with closing(Phone(port)) as phone, ThreadPoolExecutor(1) as thread:
        requests = []
        for number in range(UPLOAD_RATE * SECONDS):
            user = f"sip:uploader{number}@a.example"
            key = lab.keyring().new_upload(user, "sip:mcptt@a.example", time.time())
            requests.append(phone.publish(lab, user, key=key))
        load = thread.submit(offer, directory, port, lines, RATE)
        started = time.monotonic()
        for number, request in enumerate(requests):
            time.sleep(max(started + number / UPLOAD_RATE - time.monotonic(), 0))
            phone.send(request)
        served = sum(phone.final().status == 200 for _ in requests)
        return load.result(), served


def main(directory):
    lab = lab_on_disk(directory / "lab")
    port, lines = lab.endpoint(SERVER).port, list(users(lab))
    arguments = "--lab", directory / "lab", "--node", SERVER
    with serve(*arguments):
        steady = offer(directory, port, lines[: RATE * SECONDS], RATE)
    print(f"in memory, {RATE:,} a second for {SECONDS} s: {steady} (target: none failed, under 50 ms)")
    with serve(*arguments):
        disturbed, served = beside_uploads(directory, lab, port, lines[: RATE * SECONDS])
    print(f"the same beside {UPLOAD_RATE} key uploads a second, of which {served} were served: {disturbed}")
    with serve(*arguments) as process:
        for first, last in (0, 10_000), (10_000, 20_000), (20_000, 100_000), (100_000, USERS):
            load, each = costed(process, directory, port, lines[first:last])
            if first in (10_000, 100_000):
                print(
                    f"in memory, flat out, with {first:,} users bound: {load}; {each:.0f} µs of processor each"
                )
    with serve(*arguments, "--quiet"):
        print(f"with --quiet, flat out: {offer(directory, port, lines[:20_000])}")
    with serve(*arguments, "--state", directory / "state.db"):
        print(f"with --state, flat out: {offer(directory, port, lines[:20_000])}")
    many_devices(directory, port, lines, arguments)
    with kamailio(directory, port := free_port(), 'sl_send_reply("200", "OK");'):
        print(f"Kamailio, flat out: {offer(directory, port, lines[:50_000])}")
    is_met = all(load.failed == 0 and load.p99 < 50 for load in (steady, disturbed))
    return int(not is_met or served < UPLOAD_RATE * SECONDS)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        sys.exit(main(Path(temporary)))
