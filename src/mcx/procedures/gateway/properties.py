"""What no step may do at the border of a system."""

from itertools import pairwise

from mcx.messages.base import Crossing
from mcx.model.records import gateway_of, server_of
from mcx.verify.claims import Change, always


@always("policy-kept", "6.8.2")
def breaks_policy(change: Change) -> bool:
    """A partner asks only for a visitor whom it admits, and a gateway relays only what its policy allows."""
    if change.place.role == "gateway":
        return bool(change.sends) and not change.answers.get("interconnects")
    return change.asks_for_verdict and not change.answers.get("admits")


@always("through-gateways", "7A.5.2", applies=lambda bounds: bounds.gateways)
def leaves_route(change: Change) -> bool:
    """A message for another system goes by both gateways, and by no other way."""
    for send in change.sends if change.place.gateways else ():
        if isinstance(send.message, Crossing) and not send.to.startswith("client."):
            origin, destination = map(change.env.system_of, send.message.ends())
            route = (server_of(origin), gateway_of(origin), gateway_of(destination), server_of(destination))
            if (change.node, send.to) not in pairwise(route):
                return True
    return False
