"""Starts reference peers, and outside programs beside them, on free loopback ports."""

import json
import os
import re
import select
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, closing, contextmanager

from mcx.lab.loading import load_lab
from mcx.lab.template import write_lab
from mcx.live.background import Background
from mcx.live.peers import Peers
from tests.programs import require

HOST = "127.0.0.1"
#: How long anything may take that should happen at once. It is long, for the sake of a loaded machine.
PATIENCE = 30
MCX = [sys.executable, "-c", "from mcx.cli import main; main()"]

# Below the ports that the system hands out by itself, so that none is taken between choosing and binding.
_PORTS = range(10_000, 32_000)
_next_port = os.getpid() * 211


def free_port():
    """A port that is free for UDP and TCP, and that this process has not been given before."""
    global _next_port
    while True:
        _next_port += 1
        port = _PORTS[_next_port % len(_PORTS)]
        with socket.socket(type=socket.SOCK_DGRAM) as udp, socket.socket() as tcp:
            try:
                udp.bind((HOST, port))
                tcp.bind((HOST, port))
            except OSError:
                continue
        return port


def any_port_lab(lab=None, transport="udp", external=()):
    """A lab, by default the built-in one, with every node on port 0."""
    lab = lab or load_lab()
    for name in lab.endpoints:
        lab = lab.with_node(name, port=0, transport=transport, external=name in external)
    return lab


def lab_on_disk(directory, transport="udp", external=()):
    """Writes a lab whose nodes are on free ports, and loads it."""
    write_lab(directory)
    lab = load_lab(directory)
    for name in lab.endpoints:
        place_node(directory, name, free_port(), transport, name in external)
    return load_lab(directory)


def lab_with(directory, name, more, transport="udp", external=False):
    """Gives one node of a lab on disk further keys, and loads the lab."""
    place_node(directory, name, load_lab(directory).endpoint(name).port, transport, external, more)
    return load_lab(directory)


def place_node(directory, name, port, transport="udp", external=False, more=""):
    """Edits one node's line in a lab.toml. `more` is further keys, in TOML."""
    role, _, system = name.partition(".")
    fields = f'address = "{HOST}:{port}", transport = "{transport}", external = {str(external).lower()}'
    fields += f", {more}" if more else ""
    line = re.compile(rf'(\[systems\."{re.escape(system)}"\].*?^{role} = )[^\n]*', re.DOTALL | re.MULTILINE)
    path = directory / "lab.toml"
    path.write_text(line.sub(lambda found: f"{found[1]}{{ {fields} }}", path.read_text(), count=1))


@contextmanager
def serving(lab=None, *args, **options):
    """`Peers` in a thread of their own. `peers.lab` has their ports. An error in their loop fails the test."""
    with closing(Background(Peers(lab or any_port_lab(), *args, **options))) as background:
        yield background.peers


@contextmanager
def serve_process(*arguments, stderr=None):
    """`mcx serve --json ARGUMENTS`, once it listens. The process's `nodes` has each node's HOST:PORT."""
    command = [*MCX, "serve", "--json", *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=stderr) as process:
        try:
            assert select.select([process.stdout], [], [], 2 * PATIENCE)[0], "mcx serve did not start"
            process.nodes = json.loads(process.stdout.readline())["nodes"]
            yield process
        finally:
            process.terminate()
            try:
                process.wait(PATIENCE)
            finally:
                process.kill()


_KAMAILIO = """\
#!KAMAILIO
log_stderror=yes
children=1
tcp_children=1
auto_aliases=no
dns=no
rev_dns=no
use_dns_cache=no
disable_sctp=yes
"""
_PROXY = """\
listen=udp:{host}:{port}
listen=tcp:{host}:{port}
loadmodule "tm.so"
loadmodule "sl.so"
loadmodule "pv.so"
loadmodule "maxfwd.so"
request_route {{
    if (method == "OPTIONS") {{ sl_send_reply("200", "OK"); exit; }}
{route}
}}
"""


def kamailio(directory, port, route):
    """Kamailio on a loopback port, UDP and TCP, with `route` as its script for every request but OPTIONS."""
    return kamailio_with(directory, port, _PROXY.format(host=HOST, port=port, route=route))


@contextmanager
def kamailio_with(directory, port, script):
    """`script` must listen on loopback alone, and give some answer on this UDP port."""
    config = directory / f"kamailio-{port}.cfg"
    config.write_text(_KAMAILIO + script)
    log = directory / f"kamailio-{port}.log"
    command = [require("kamailio"), "-f", config, "-DD", "-E", "-m", "64", "-Y", directory, "-w", directory]
    with ExitStack() as stack:
        output = stack.enter_context(log.open("w"))
        process = subprocess.Popen(command, stdout=output, stderr=output, start_new_session=True)
        stack.callback(process.wait)
        stack.callback(_end_group, process)
        assert _answers(port, process), f"Kamailio did not start:\n{log.read_text()}"
        yield process


def kamailio_gateway(directory, lab, name):
    """Kamailio as a stateful proxy at a gateway's address. It routes by the Request-URI's host, and judges nothing."""
    gateway = lab.endpoint(name)
    lines = ['if (!mf_process_maxfwd_header("70")) { sl_send_reply("483", "Too Many Hops"); exit; }']
    for system in lab.systems.values():
        to = system.server if system.name == gateway.system else system.gateway
        uri = f"sip:{to.host}:{to.port};transport={to.transport}"
        lines.append(
            f'if ($rd == "{system.name}") {{ $du = "{uri}"; if (!t_relay()) sl_reply_error(); exit; }}'
        )
    lines.append('sl_send_reply("404", "Not Found");')
    return kamailio(directory, gateway.port, "\n".join(lines))


def _end_group(process):
    """Kamailio forks, and its children are in the group that it leads."""
    if process.poll() is None:
        os.killpg(process.pid, signal.SIGKILL)


def _answers(port, process):
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind((HOST, 0))
        options = (
            f"OPTIONS sip:{HOST} SIP/2.0\r\nVia: SIP/2.0/UDP {HOST}:{probe.getsockname()[1]};branch=z9hG4bK1\r\n"
            "From: <sip:probe@invalid>;tag=1\r\nTo: <sip:probe@invalid>\r\nCall-ID: probe\r\nCSeq: 1 OPTIONS\r\n"
            "Max-Forwards: 70\r\nContent-Length: 0\r\n\r\n"
        )
        deadline = time.monotonic() + PATIENCE
        while process.poll() is None and time.monotonic() < deadline:
            probe.sendto(options.encode(), (HOST, port))
            if select.select([probe], [], [], 0.1)[0]:
                return True
    return False
