"""One validated step, bytes in and bytes out, beside the least that any such step must cost.

The floor is a SIP parse by `sipmessage`, a parse and schema validation by lxml, and one `transitions` trigger.
A request with a token also pays for one signature check by PyJWT, which is shown apart.
"""

import sys
import time
import timeit
from types import SimpleNamespace

import jwt
import sipmessage
from lxml import etree
from transitions import Machine

from mcx.files import data_path
from mcx.lab.loading import load_lab
from mcx.lab.node import Node
from mcx.messages import protocol
from mcx.model.stepping import builtin_model
from mcx.sip.message import parse_sip
from mcx.wire.reading import read
from mcx.wire.writing import Envelope, write_request, write_response

TARGET = 3
USER, SERVER = "sip:roamer@a.example", "server.a.example"
ENVELOPE = Envelope("sip:mcptt@a.example", USER, USER, "SIP/2.0/UDP 192.0.2.1:5060", "z9hG4bK1", "call", "1")


def microseconds(*functions):
    """The best of many short rounds, taken in turn so that a busy machine slows all alike."""
    rounds = [[timeit.timeit(function, number=5) for function in functions] for _ in range(1000)]
    return [min(times) / 5 * 1e6 for times in zip(*rounds, strict=True)]


def floor(data):
    schema = etree.XMLSchema(file=str(data_path("spec", "schemas", "cr", "mcptt-info.xsd")))
    machine = Machine(model=None, states=["a"], initial="a", auto_transitions=False)
    machine.add_transition("go", "a", "a", conditions=lambda: True, before=lambda: None)
    carrier, body = SimpleNamespace(state="a"), parse_sip(data).body

    def run():
        sipmessage.Message.parse(data)
        schema.assertValid(etree.fromstring(body))
        machine.events["go"].trigger(carrier)

    return run


def step(lab, data, sender):
    node = Node(SERVER, "server", "a.example", lab, builtin_model())

    def run():
        node.records.clear()
        sip = parse_sip(data)
        reaction = node.receive(read(sip).messages, sender, "1")
        sent = [write_response(sip, answers, SERVER, "2", "cr") for _, answers in reaction.answers]
        return sent + [write_request([("mcptt", send.message)], ENVELOPE, "cr") for _, send in reaction.sends]

    assert run()[0].startswith(b"SIP/2.0 200")
    return run


def main():
    lab = load_lab(None)
    token = lab.issuer_of(USER).issue(USER, time.time())
    key = lab.systems["a.example"].trusted[0].keys[0]
    request = protocol.MigrationRequest(primary_id=USER, partner_id="sip:roamer@b.example", profile_index=1)
    register = protocol.Register(public_id=USER, token=token, client_id="urn:uuid:1")
    cases = {
        "migration request": (request, "gateway.a.example", lambda: None),
        "REGISTER with token": (
            register,
            "client",
            lambda: jwt.api_jws.decode(token, key.key, key.algorithms),
        ),
    }
    worst = 0.0
    for name, (message, sender, verify) in cases.items():
        data = write_request([("mcptt", message)], ENVELOPE, "cr")
        taken, least, signature = microseconds(step(lab, data, sender), floor(data), verify)
        ratio = taken / (least + signature)
        print(f"{name}: floor {least:.0f} µs, signature {signature:.0f} µs (target {TARGET} times the floor)")
        print(f"  {taken:.0f} µs, {taken / least:.1f} times the floor, {ratio:.1f} with the signature in it")
        worst = max(worst, ratio)
    return int(worst > TARGET)


if __name__ == "__main__":
    sys.exit(main())
