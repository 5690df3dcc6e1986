"""A trace as the JSON that `mcx run --json` prints."""

from typing import Any

from mcx.messages.trace import Fired, Trace


def trace_json(trace: Trace) -> dict[str, Any]:
    """`steps` are the messages. A command's or timer's transitions stand with the first message that it caused."""
    steps, local_steps = [], []
    carried: tuple[Fired, ...] = ()
    for entry, following in zip(trace.entries, [*trace.entries[1:], None], strict=False):
        if entry.receiver is not None:
            step = {"from": entry.sender, "to": entry.receiver, "label": entry.label, "time": entry.time}
            sip = (entry.sip or b"").decode(errors="replace")
            transitions = (*carried, *entry.transitions)
            steps.append(
                step
                | {"sip": sip, "lost": entry.lost, "transitions": transitions, "findings": entry.findings}
            )
            carried = ()
        elif following and following.receiver and following.sender == entry.sender:
            carried = entry.transitions
        else:
            local = {"node": entry.sender, "label": entry.label, "time": entry.time}
            local_steps.append(local | {"after": len(steps), "transitions": entry.transitions})
    return {"title": trace.title, "steps": steps, "local_steps": local_steps, "states": trace.states}
