"""What the peers of one process have in common."""

from collections.abc import Callable
from dataclasses import dataclass, field

from mcx.catalog.services import Edition
from mcx.errors import InputError
from mcx.lab.deployment import Lab
from mcx.lab.hops import Directory, Hop
from mcx.live.settings import Settings
from mcx.live.store import Store
from mcx.live.transport import Tap
from mcx.live.uploads import Openers
from mcx.messages.trace import Entry
from mcx.model.stepping import Model


@dataclass(kw_only=True)
class Shared:
    lab: Lab
    model: Model
    edition: Edition
    directory: Directory
    settings: Settings
    store: Store | None
    #: Is told of each message, timer and timeout, with the transitions that it fired. No entry holds the bytes.
    report: Callable[[Entry], None] | None
    tap: Tap | None
    #: Is told when the peers cannot go on.
    fail: Callable[[InputError], None]
    served: frozenset[str]
    own: set[Hop] = field(default_factory=set)
    openers: Openers = field(default_factory=Openers)
