"""`--rewrite`: a user's Python that changes each message on its way out and in."""

import runpy
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from mcx.errors import InputError
from mcx.sip.editing import with_true_length

#: Takes a message and the name of the node that the tester plays.
Change = Callable[[bytes, str], bytes]


class Rewrite(NamedTuple):
    outgoing: Change = lambda message, _: message
    incoming: Change = lambda message, _: message


NO_REWRITE = Rewrite()


def load_rewrite(path: Path) -> Rewrite:
    try:
        names = runpy.run_path(str(path))
    except Exception as error:
        raise InputError(f"{path}: {type(error).__name__}: {error}") from None
    if not (
        changes := {name: _checked(path, name, names[name]) for name in Rewrite._fields if name in names}
    ):
        raise InputError(f"{path} defines neither outgoing(message, node) nor incoming(message, node)")
    return Rewrite(**changes)


def _checked(path: Path, name: str, change: Change) -> Change:
    def apply(message: bytes, node: str) -> bytes:
        try:
            changed = change(message, node)
        except Exception as error:
            raise InputError(f"{path}: {name}: {type(error).__name__}: {error}") from None
        if not isinstance(changed, bytes):
            raise InputError(f"{path}: {name} must return the message as bytes, not {type(changed).__name__}")
        return message if changed == message else with_true_length(changed)

    return apply
