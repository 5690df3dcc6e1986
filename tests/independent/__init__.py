"""A second implementation of Mission Critical service authorisation, migration and affiliation, to be tested.

It was written from the standard's text and the RFCs alone, and shares no code with src/. Clause
numbers are those of TS 24.379, TS 24.281 and TS 24.282, which agree unless a comment says otherwise.
Affiliation has the numbers of TS 24.379, and is on only if the lab's `[supports]` has `affiliation = true`.

A node has no socket and no clock. `receive`, `tick` and a client's `command` take the time, in
seconds since 1970 because tokens are checked against it, and return the datagrams to send.
"""

from .client import Client
from .gateway import Gateway
from .lab import Lab
from .server import Server
from .switches import Switches

ROLES = ("server", "gateway", "client")


def make_node(lab_folder, role, system, *, service="mcptt", bugs=(), choices=(), address=None, user=None):
    """One node of a lab. For a client, `system` is its home and `user` its ID there."""
    lab = Lab(lab_folder, service)
    if role not in ROLES:
        raise ValueError(f"no such role: {role}")
    if system not in lab.systems:
        raise ValueError(f"the lab has no system {system}")
    own, on = lab.systems[system], Switches(bugs, choices)
    if role == "server":
        return Server(lab, own, on, address or own.server)
    if role == "gateway":
        if not (address or own.gateway):
            raise ValueError(f"{system} has no gateway")
        return Gateway(lab, own, on, address or own.gateway)
    user = user or next((each for each in lab.users if lab.system_of(each) is own), None)
    if user is None:
        raise ValueError(f"{system} has no user")
    return Client(lab, own, on, address or ("127.0.0.1", 5060), user)
