"""Stimuli and moves, as the events that the guarantees watch."""

from mcx.lab.symbolic import TOKEN_FAULTS, fault_of
from mcx.outcomes.seen import Got
from mcx.stimuli.steps import Ask
from mcx.stimuli.variations import PROTECTION_FAULTS

#: The faults of protection that leave no doubt that the request is not its sender's.
_FORGERIES = {
    f"protection:{name}": PROTECTION_FAULTS[name][0]
    for name in ("wrong-key", "changed-body", "bad-signature")
}


def got_of(ask: Ask) -> Got:
    request, forgery = ask.message, _FORGERIES.get(ask.variation or "")
    flaw = TOKEN_FAULTS.get(
        fault_of(getattr(request, "token", "")), f"a message {forgery}" if forgery else ""
    )
    is_direct = request.METHOD == "REGISTER" and not ask.wrapped
    return Got(request, ask.sender, flaw, not (ask.variation or is_direct))
