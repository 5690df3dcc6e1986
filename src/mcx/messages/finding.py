"""What every command reports when something is wrong."""

from typing import Literal

from msgspec import Struct

Severity = Literal["error", "warning", "note"]
GRAVITY: dict[Severity, int] = {"note": 0, "warning": 1, "error": 2}


class Finding(Struct, frozen=True, omit_defaults=True):
    """One fault or remark. `message` says what was found, what was expected, how to mend it, and cites its source."""

    severity: Severity
    #: A stable kebab-case name for this kind of fault.
    rule: str
    #: The clause's number in the service's own TS ("F.1.3"), an RFC section ("RFC 3261 8.1.1"), or "".
    clause: str
    message: str
    line: int | None = None
    frame: int | None = None
    #: In a capture, every frame that this finding stands for. `frame` is the first.
    frames: tuple[int, ...] = ()
    #: Where several files are judged together, the one that has these frames.
    file: str | None = None
