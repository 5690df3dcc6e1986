"""Makes the entries in which a peer tells what it does."""

import time
from collections.abc import Callable, Collection

from mcx.lab.entries import describe
from mcx.lab.hops import shown
from mcx.lab.node import Reaction
from mcx.messages.base import Answer, Message
from mcx.messages.trace import Entry
from mcx.wire.reading import Reading


class Log:
    """`served` are the nodes of this process. With no `report`, nothing is made."""

    def __init__(self, node: str, report: Callable[[Entry], None] | None, served: Collection[str]) -> None:
        self._node, self._report, self._served = node, report, served

    def note(self, text: str, reaction: Reaction | None = None) -> None:
        if self._report:
            entry = Entry(sender=self._node, receiver=None, label=text, time=time.time())
            entry.transitions = reaction.fired(self._node) if reaction else ()
            self._report(entry)

    def arrived(
        self,
        sender: str,
        what: Message | str,
        reading: Reading | None = None,
        reaction: Reaction | None = None,
    ) -> None:
        if self._report:
            text = what if isinstance(what, str) else what.label
            entry = Entry(sender=shown(sender), receiver=self._node, label=text, time=time.time())
            if reading:
                entry.is_answer, entry.findings = isinstance(what, Answer), reading.findings
                describe(entry, reading)
            if reaction:
                entry.transitions = reaction.fired(self._node)
                entry.findings += reaction.findings
            self._report(entry)

    def left(self, to: str, what: Message, method: str) -> None:
        # A node of this process will report the message when it arrives, with what it fires.
        if self._report and to not in self._served:
            entry = Entry(sender=self._node, receiver=shown(to), label=what.label, time=time.time())
            entry.method = method
            if isinstance(what, Answer):
                entry.is_answer, entry.status, entry.warning = True, what.status, what.warning
            self._report(entry)
