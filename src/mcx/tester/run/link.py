"""How a tester reaches an implementation, and the way that needs no socket. A link moves bytes, and no more."""

from collections import deque
from collections.abc import Iterable
from inspect import signature
from typing import Any, Literal, NamedTuple, Protocol

from mcx.errors import InputError
from mcx.lab.hops import Hop
from mcx.stimuli.steps import Instruct

#: What a case may ask of a link. A `brief-wait` is one that no user would call slow.
Demand = Literal["brief-wait", "wait", "command", "further-command", "retransmission"]


class Arrival(NamedTuple):
    #: The node that the tester plays, and that got it.
    to: str
    data: bytes
    source: Hop | None = None


class Link(Protocol):
    #: The host and port of the tester's clients, and those of the implementation.
    address: str
    target: str
    #: The implementation has sent all that it is going to when a call returns.
    is_synchronous: bool

    def restart(self) -> bool:
        """Before each case. True if that has put the implementation back at its start."""

    def why_not(self, demand: Demand) -> str | None: ...

    def why_unheard(self) -> str:
        """What to say if nothing at all has come."""

    def via(self, sender: str) -> str:
        """The protocol and the address of a node that the tester plays."""

    def send(self, sender: str, data: bytes, back: Hop | None = None) -> None:
        """An answer goes `back` to where its request came from."""

    def instruct(self, command: Instruct) -> None: ...

    def pass_time(self, seconds: float) -> None:
        """For a synchronous link. On any other, time passes while the tester waits for a message."""

    def receive(self, timeout: float) -> Arrival | None: ...

    def close(self) -> None: ...


class AdapterLink:
    """Calls a user's object: `step`, and `reset`, `wait` and `command` if it has them. See docs/exports.md."""

    address = "tester.invalid:5060"
    target = "implementation.invalid"
    is_synchronous = True

    def __init__(self, adapter: Any) -> None:
        if not callable(getattr(adapter, "step", None)):
            raise InputError("an adapter needs a method step(message, sender)")
        self._adapter = adapter
        self._arrivals: deque[Arrival] = deque()

    def restart(self) -> bool:
        if can_reset := hasattr(self._adapter, "reset"):
            self._arrivals.clear()
            self._adapter.reset()
        return can_reset

    def why_not(self, demand: Demand) -> str | None:
        if demand == "retransmission":
            return (
                None
                if getattr(self._adapter, "retransmits", False)
                else "the adapter has no transaction layer"
            )
        if demand == "further-command":
            taken = signature(getattr(self._adapter, "command", lambda: None)).parameters.values()
            takes_more = any(one.kind is one.VAR_POSITIONAL for one in taken)
            return (
                None
                if takes_more
                else "the adapter's command method takes no *arguments, so it lacks this command"
            )
        method = demand.removeprefix("brief-")
        return None if hasattr(self._adapter, method) else f"the adapter has no {method} method"

    def why_unheard(self) -> str:
        return ""

    def via(self, sender: str) -> str:
        return f"SIP/2.0/UDP {sender}:5060"

    def send(self, sender: str, data: bytes, back: Hop | None = None) -> None:
        self._take(self._adapter.step(data, sender))

    def instruct(self, command: Instruct) -> None:
        details = command.user, command.method, command.system, command.profile_index, *command.arguments
        self._take(self._adapter.command(command.command, *details))

    def pass_time(self, seconds: float) -> None:
        if hasattr(self._adapter, "wait"):
            self._take(self._adapter.wait(seconds))

    def receive(self, timeout: float) -> Arrival | None:
        return self._arrivals.popleft() if self._arrivals else None

    def close(self) -> None:
        self._arrivals.clear()

    def _take(self, sent: Iterable[tuple[str, bytes]] | None) -> None:
        self._arrivals.extend(Arrival(to, data) for to, data in sent or ())
