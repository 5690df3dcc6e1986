"""What else a request must get right, for an observer that knows where it went and what a client was given."""

from collections.abc import Iterator
from functools import singledispatch
from typing import Any

from mcx.judge.differences import Difference, Expectation, content_ground, differs
from mcx.judge.requirements import Ground
from mcx.lab.deployment import CLIENT
from mcx.messages.base import Crossing, Message, Request, WithToken
from mcx.model.events import Send
from mcx.model.records import Role


def compare_request(
    expected: Expectation, role: Role, request: Message, to: str, other_uri: str | None
) -> Iterator[Difference]:
    """`other_uri` is the Request-URI, if that names someone else than the expected one does."""
    send, ground = expected.output, content_ground(expected)
    assert isinstance(send, Send)
    if to == send.to == CLIENT:
        # The text does not say how a client is addressed.
        ground = Ground("decision", ground.clause, ground.decision or "unserved-clients")
    # A gateway may leave the Request-URI or rewrite it, and that of a NOTIFY is its subscriber's Contact.
    is_routed = role == "server" and isinstance(request, Crossing) and request.method != "NOTIFY"
    problems = list(client_faults(send.message, request))
    if role == "client":
        problems += _token_faults(send.message, request)
    if to != send.to:
        problems.append(("wrong-receiver", f"went to {to}; expected {send.to}"))
    if is_routed and other_uri:
        problems.append(("wrong-request-uri", f"is addressed to {other_uri}; expected {send.uri}"))
    for rule, text in problems:
        yield differs(expected, rule, f"{request.label} {text}", f"{rule}/{request.event}", ground)
    # A client's counters are its own, so of those only the names can be held against it.
    due, held = (dict(message.extras) for message in (send.message, request))
    for name, value in due.items():
        if name not in held or (role != "client" and str(held[name]) != str(value)):
            text = f"{request.label} has <{name}> {held.get(name, 'missing')}; expected {value}"
            own = Ground("decision", ground.clause, ground.decision)
            yield differs(expected, "wrong-content", text, f"content/{name}", own)


@singledispatch
def client_faults(wanted: Request, request: Any) -> Iterator[tuple[str, str]]:
    """Each rule that a request breaks, with the words for it, given what its client was told and its user chose."""
    return iter(())


def _token_faults(wanted: Request, request: Message) -> Iterator[tuple[str, str]]:
    # The observer leaves out a token that is not of the lab's kind, since it says nothing.
    if (
        isinstance(wanted, WithToken)
        and isinstance(request, WithToken)
        and request.token not in ("", wanted.token)
    ):
        # A check with no lab need not wait for the libraries that verify tokens.
        from mcx.lab.symbolic import claimed_id

        theirs, due = claimed_id(request.token), claimed_id(wanted.token)
        yield "wrong-token", f"has a token for {theirs}; expected one for {due}"
