"""Runs SIPp with every socket on loopback."""

import subprocess
import time
from pathlib import Path

from tests.peers import HOST, PATIENCE, free_port
from tests.programs import require


def command(scenario, target=None, port=None, transport="udp", calls=1, seconds=PATIENCE, **keys):
    """With no `target` it waits for a request. Each of `keys` is the value of a [keyword]."""
    # Left to itself, SIPp opens its SIP, control and media ports on every interface.
    line = [require("sipp"), "-sf", scenario, "-i", HOST, "-bind_local", "-ci", HOST, "-mi", HOST]
    line += ["-p", port or free_port(), "-cp", free_port(), "-mp", free_port(), "-t", f"{transport[0]}1"]
    line += [
        "-m",
        calls,
        "-timeout",
        seconds,
        "-timeout_error",
        "-nostdin",
        "-default_behaviors",
        "abortunexp",
    ]
    for name, value in keys.items():
        line += ["-key", name, value]
    return list(map(str, line + [f"{HOST}:{target}"] * bool(target)))


def start(directory, *arguments, **options):
    line = command(*arguments, **options)
    return subprocess.Popen(line, cwd=directory, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)


def passes(process):
    problems = process.communicate(timeout=2 * PATIENCE)[1]
    print(problems)
    return process.returncode == 0


def wait_for(port, transport):
    """Until something listens there. Binding the port to find out could take it from SIPp."""
    deadline, state = time.monotonic() + PATIENCE, "0A" if transport == "tcp" else "07"
    while f"0100007F:{port:04X} 00000000:0000 {state}" not in Path(f"/proc/net/{transport}").read_text():
        assert time.monotonic() < deadline, "SIPp did not start"
        time.sleep(0.01)
