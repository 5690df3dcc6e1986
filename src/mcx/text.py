"""Makes other people's text safe to show, and suggests what they may have meant."""

import difflib
import re
from collections.abc import Iterable

# Controls, and the marks that reorder or break a line.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")


def printable(text: str) -> str:
    """One line that a terminal shows as it is: no escape sequence and no line break."""
    return _UNPRINTABLE.sub(lambda found: found[0].encode("unicode_escape").decode(), text)


def suggestion(name: str, known: Iterable[str]) -> str:
    """The end of an error message about an unknown name: near matches, or a short list of the choices."""
    choices = sorted(known)
    if near := difflib.get_close_matches(name, choices):
        return f"; did you mean {' or '.join(near)}?"
    return f"; the choices are {', '.join(choices)}" if 0 < len(choices) <= 12 else ""
