"""Changes the headers of a message that we wrote, and leaves the rest of its bytes alone."""

from collections.abc import Sequence

from mcx.sip.headers import full_name


def with_headers(data: bytes, headers: Sequence[tuple[str, str]]) -> bytes:
    """The message with these headers: each in the place of any of its name, or else before Content-Length."""
    if not headers:
        return data
    head, blank, body = data.partition(b"\r\n\r\n")
    start_line, *lines = head.decode("utf-8", "surrogateescape").split("\r\n")
    by_name: dict[str, list[str]] = {}
    for line in lines:
        by_name.setdefault(full_name(line.partition(":")[0]), []).append(line)
    length = by_name.pop("content-length", [])
    given: dict[str, list[str]] = {}
    for name, value in headers:
        given.setdefault(full_name(name), []).append(f"{name}: {value}")
    length = given.pop("content-length", length)
    lines = [line for same in (by_name | given).values() for line in same]
    return "\r\n".join([start_line, *lines, *length]).encode("utf-8", "surrogateescape") + blank + body


def with_true_length(data: bytes) -> bytes:
    """The message with a Content-Length that fits its body."""
    return with_headers(data, [("Content-Length", str(len(data.partition(b"\r\n\r\n")[2])))])
