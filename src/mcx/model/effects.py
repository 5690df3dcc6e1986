"""The one interpreter of a step's outputs. Live nodes, the simulator and the searches all act on what it gives."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from mcx.model.events import NoteUe, Output, Reply, Send, StartTimer, StopTimer, Timer

RequestT = TypeVar("RequestT")


@dataclass(slots=True)
class Effects(Generic[RequestT]):
    """What a node's transport must do after one step."""

    #: What goes on the wire, in the order of the actions.
    messages: list[Reply | Send] = field(default_factory=list)
    #: The request that each reply answers, by its transaction.
    answered: dict[str, RequestT] = field(default_factory=dict)
    #: The seconds that each of these timers now has left, or None if it is stopped.
    timers: dict[Timer, float | None] = field(default_factory=dict)
    noted: NoteUe | None = None

    @property
    def replies(self) -> list[tuple[RequestT, Reply]]:
        return [(self.answered[one.transaction], one) for one in self.messages if isinstance(one, Reply)]

    @property
    def sends(self) -> list[Send]:
        return [one for one in self.messages if isinstance(one, Send)]


def interpret(outputs: Iterable[Output], open_request: Callable[[str], RequestT | None]) -> Effects[RequestT]:
    """`open_request` gives the request that waits in a transaction, as `Transactions.close` does.

    A request has one final answer, so a further one is dropped. The last word on a timer is the one that counts.
    """
    effects: Effects[RequestT] = Effects()
    for output in outputs:
        match output:
            case Reply(transaction) if transaction not in effects.answered:
                if (request := open_request(transaction)) is not None:
                    effects.answered[transaction] = request
                    effects.messages.append(output)
            case Send():
                effects.messages.append(output)
            case StartTimer(timer, seconds):
                effects.timers[timer] = seconds
            case StopTimer(timer):
                effects.timers[timer] = None
            case NoteUe():
                effects.noted = output
    return effects
