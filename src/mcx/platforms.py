"""What differs between Linux, macOS and Windows, outside the sockets."""

import os
import shlex
import sys
from collections.abc import Sequence


def split_command(line: str) -> list[str]:
    """The words of a command line. On Windows a backslash is part of a path, and only `"` quotes."""
    words = shlex.shlex(line, posix=True)
    words.whitespace_split, words.commenters = True, ""
    if sys.platform == "win32":
        words.escape, words.quotes = "", '"'
    return list(words)


def join_command(words: Sequence[str]) -> str:
    """A command line to paste into this system's shell."""
    if sys.platform == "win32":
        from subprocess import list2cmdline

        return list2cmdline(words)
    return shlex.join(words)


def available_cores() -> int:
    """How many copies of this process can work at once. Windows cannot fork, and macOS cannot do so safely."""
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" and hasattr(os, "fork") else 1


def peak_bytes() -> int | None:
    """The most memory that this process has had, where the system tells."""
    try:
        import resource
    except ImportError:
        return None
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
