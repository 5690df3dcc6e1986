"""Serve one node on loopback UDP. A client reads lines such as `migrate b.example` from stdin."""

import argparse
import contextlib
import os
import select
import socket
import sys
import time
from ipaddress import ip_address

from . import ROLES, make_node
from .lab import SERVICES
from .switches import BUGS, CHOICES


def is_loopback(host):
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return False


def obey(client, lines, method):
    for name, *rest in filter(None, map(str.split, lines)):
        try:
            yield from client.command(name, time.time(), method=method, system=next(iter(rest), None))
        except ValueError as error:
            print(error, file=sys.stderr)


def serve(node, udp, inputs, method):
    while True:
        deadline = node.next_deadline()
        wait = 60 if deadline is None else min(60, max(0, deadline - time.time()))
        readable = select.select(inputs, [], [], wait)[0]
        out = node.tick(time.time())
        if udp in readable:
            out += node.receive(*udp.recvfrom(65535), time.time())
        if sys.stdin in readable:
            typed = os.read(sys.stdin.fileno(), 65535)
            out += obey(node, typed.decode().splitlines(), method)
            if not typed:
                inputs.remove(sys.stdin)
        for data, address in out:
            if is_loopback(address[0]):
                udp.sendto(data, address)


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.independent", description=__doc__)
    parser.add_argument("--lab", required=True)
    parser.add_argument("--role", required=True, choices=ROLES)
    parser.add_argument("--system", required=True)
    parser.add_argument("--service", default="mcptt", choices=SERVICES)
    parser.add_argument("--bug", action="append", default=[], choices=BUGS, metavar="BUG")
    parser.add_argument("--choice", action="append", default=[], choices=CHOICES, metavar="CHOICE")
    parser.add_argument("--user", help="a client's ID at home (default: the system's first user)")
    parser.add_argument("--port", type=int, default=0, help="a client's port (default: a free one)")
    parser.add_argument("--method", default="publish", choices=("publish", "register"))
    args = parser.parse_args()
    is_client = args.role == "client"
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as udp:
        try:
            if is_client:
                udp.bind(("127.0.0.1", args.port))
            node = make_node(
                args.lab,
                args.role,
                args.system,
                service=args.service,
                bugs=args.bug,
                choices=args.choice,
                address=udp.getsockname() if is_client else None,
                user=args.user,
            )
            if not is_loopback(node.address[0]):
                parser.error(f"{node.address[0]} is not a loopback address")
            if not is_client:
                udp.bind(node.address)
        except (OSError, ValueError) as error:
            parser.error(str(error))
        print("ready", flush=True)
        with contextlib.suppress(KeyboardInterrupt):
            serve(node, udp, [udp, sys.stdin] if is_client else [udp], args.method)
    return 130


if __name__ == "__main__":
    sys.exit(main())
