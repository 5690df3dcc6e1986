"""How long `mcx test` takes from start to exit, and whether its report is the same on a loaded machine.

Give the path of another `mcx` program, such as an earlier release's, to time that against its own peers too.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

from mcx.lab.loading import load_lab
from tests.peers import HOST, MCX, free_port, place_node
from tests.tester.second import second_process
from tests.tester.suites import NODES

SOUND_TARGET, FAULTY_TARGET = 15, 30
#: Of each pair, one at least is a silence, since that is what a tester has to wait for.
FAULTS = {
    "service-authorisation": ("accepts-unsigned-token", "log-off-never-answered"),
    "primary-server": ("old-partner-not-told", "false-then-true"),
    "partner-server": ("client-not-notified", "refusal-taken-as-grant"),
    "gateway": ("never-retransmits", "gateway-hides-refusal"),
}
LOADED_RUNS, LOADED_MACHINE = 10, "primary-server"


def children_cpu():
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    return used.ru_utime + used.ru_stime


def new_lab(program, directory):
    subprocess.run([*program, "init", directory], check=True, capture_output=True)
    for name in load_lab(directory).endpoints:
        place_node(directory, name, free_port())
    return load_lab(directory)


def timed_test(program, directory, machine, address):
    started = time.perf_counter()
    command = [*program, "test", "--lab", directory, "--machine", machine, "--target", address, "--json"]
    output = subprocess.run(command, capture_output=True, check=False).stdout
    return time.perf_counter() - started, json.loads(output)


def against_own_peers(program, directory, machine):
    """The seconds, the CPU seconds of the tester and the peer together, and the report."""
    before, command = children_cpu(), [*program, "serve", "--lab", directory, "--node", NODES[machine]]
    with subprocess.Popen([*command, "--quiet", "--json"], stdout=subprocess.PIPE) as server:
        try:
            address = json.loads(server.stdout.readline())["nodes"][NODES[machine]]
            seconds, report = timed_test(program, directory, machine, address)
        finally:
            server.terminate()
    return seconds, children_cpu() - before, report


def against_second(directory, machine, bugs=()):
    port = load_lab(directory).endpoint(NODES[machine]).port
    with second_process(directory, machine, bugs):
        return timed_test(MCX, directory, machine, f"{HOST}:{port}")


def meets_target(directory, machine, bugs):
    seconds, report = against_second(directory, machine, bugs)
    errors = sum(fault["severity"] == "error" for fault in report["faults"])
    target, run = FAULTY_TARGET if bugs else SOUND_TARGET, len(report["cases"]) - report["skipped"]
    name = " and ".join(bugs) or "sound"
    print(
        f"{machine}, second implementation, {name}: {run} cases, {errors} errors, {seconds:.1f} s (target {target})"
    )
    return seconds <= target and len(bugs) <= errors <= 3 * len(bugs)


def reports_under_load(directory):
    """Two busy processes for each core compete with the tester and the server."""
    with ExitStack() as stack:
        for _ in range(2 * os.cpu_count()):
            stack.callback(
                stack.enter_context(subprocess.Popen([sys.executable, "-c", "while True: pass"])).kill
            )
        reports = [
            against_second(directory, LOADED_MACHINE, FAULTS[LOADED_MACHINE])[1] for _ in range(LOADED_RUNS)
        ]
    for case in (case for report in reports for case in report["cases"]):
        del case["seconds"]
    for report in reports:
        report.pop("started", None)
        report.pop("finished", None)
    return len(set(map(json.dumps, reports)))


def main(directory, others):
    programs = {"this": MCX} | {other: [other] for other in others}
    for number, program in enumerate(programs.values()):
        new_lab(program, directory / str(number))
    for machine in NODES:
        for number, (name, program) in enumerate(programs.items()):
            seconds, cpu, report = against_own_peers(program, directory / str(number), machine)
            print(f"{machine}, {name}: {report['passed']} cases pass in {seconds:.1f} s ({cpu:.1f} s of CPU)")
    met = [
        meets_target(directory / "0", machine, bugs) for machine in NODES for bugs in ((), FAULTS[machine])
    ]
    different = reports_under_load(directory / "0")
    print(f"{LOADED_RUNS} runs on a loaded machine: {different} different reports (target 1)")
    return int(not all(met) or different != 1)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        sys.exit(main(Path(temporary), sys.argv[1:]))
