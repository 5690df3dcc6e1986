"""A run, a counterexample or a capture, as the charts show it."""

from collections.abc import Mapping
from typing import Literal

from msgspec import Struct

from mcx.messages.base import LABELS as LABELS
from mcx.messages.base import Message
from mcx.messages.base import answer_label as answer_label
from mcx.messages.finding import Finding


class Fired(Struct, frozen=True):
    """A transition that fired at a node."""

    node: str
    machine: str
    id: str
    #: The clause's number in the service's own TS, or its document and number.
    clause: str | None
    decision: str | None
    source: str
    target: str
    says: str


class Body(Struct, frozen=True):
    """An info body."""

    service: Literal["mcptt", "mcvideo", "mcdata"] | None
    #: By element name, with wrappers and encryption removed.
    values: Mapping[str, str | bool | int]


class Breach(Struct, frozen=True):
    """A property of the model checker that stops holding at some step."""

    property: str
    #: What is now wrong, as a sentence.
    says: str


class Entry(Struct, kw_only=True):
    """A message from `sender` to `receiver`. With no receiver it is something that happened at `sender` alone."""

    sender: str
    receiver: str | None = None
    label: str
    #: The whole SIP message, where there is one.
    sip: bytes | None = None
    time: float | None = None
    frame: int | None = None
    lost: bool = False
    is_answer: bool = False
    #: What its arrival fired.
    transitions: tuple[Fired, ...] = ()
    findings: tuple[Finding, ...] = ()
    #: For a response, the method of the request that it answers.
    method: str | None = None
    status: int | None = None
    #: The code in the Warning header's text.
    warning: int | None = None
    bodies: tuple[Body, ...] = ()
    #: How many entries came before it left its sender. Entries stand in the order of arrival.
    sent_after: int | None = None
    breaks: tuple[Breach, ...] = ()


class Trace(Struct, kw_only=True):
    title: str
    entries: list[Entry] = []
    #: The state at the end, by node, user and machine.
    states: dict[str, dict[str, dict[str, str]]] = {}
    #: Each way in which the end differs from what a scenario expects.
    surprises: tuple[str, ...] = ()
    #: By node, such as "partner server". A chart works out the others from the transitions that they fired.
    roles: dict[str, str] = {}

    @property
    def nodes(self) -> list[str]:
        """In the order in which they first appear."""
        named = (node for entry in self.entries for node in (entry.sender, entry.receiver))
        return list(dict.fromkeys(filter(None, named)))


def label(message: Message) -> str:
    return message.label


def event_labelled(text: str) -> str | None:
    """The event of the request that a label names, whatever words stand around it."""
    fitting = (event for event, words in LABELS.items() if words in text)
    return max(fitting, key=lambda event: len(LABELS[event]), default=None)
