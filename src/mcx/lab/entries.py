"""Fills in a trace's entry from the message that it stands for."""

from mcx.messages.base import Answer
from mcx.messages.trace import Body, Entry
from mcx.wire.reading import Reading


def describe(entry: Entry, reading: Reading) -> Entry:
    """Sets the method, the status, the warning and the bodies, so that nobody has to split the bytes."""
    if reading.sip:
        entry.method, entry.status = reading.sip.method, reading.sip.status or None
    entry.warning = next(
        (message.warning for _, message in reading.messages if isinstance(message, Answer)), None
    )
    entry.bodies = tuple(Body(body.service, body.values) for body in reading.bodies)
    return entry
