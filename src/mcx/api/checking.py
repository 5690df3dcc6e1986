"""`mcx.check`: judges a capture or a log."""

import io
from collections.abc import Iterable
from contextlib import ExitStack
from os import PathLike, fspath
from pathlib import Path

from mcx.api.arguments import Content, KeySource, Location, content_of, each_of, keyring_of, lab_at
from mcx.errors import InputError
from mcx.model.stepping import load_model
from mcx.monitor.files import check_files, options_for
from mcx.monitor.report import Checked


def check(
    capture: Content | list[Location],
    *,
    users: Iterable[str] = (),
    keys: KeySource | None = None,
    show_tokens: bool = False,
    lab: Location | None = None,
    machines: Location | None = None,
    proposal: Location | None = None,
) -> Checked:
    """Judge a capture or a log, as `mcx check` does. Raises `InputError` if it holds no SIP that can be read.

    A `str` of one line is a file's name, since no SIP message is that short. A list of files is judged as one
    event, as `--together` does.
    """
    options = options_for(
        load_model(machines, proposal), lab_at(lab) if lab else None, keyring_of(keys), each_of(users)
    )
    if isinstance(capture, PathLike) or (isinstance(capture, str) and "\n" not in capture):
        capture = [capture]
    if not isinstance(capture, list):
        return check_files({"the input": io.BytesIO(content_of(capture))}, options, show_tokens).checked()
    if not capture:
        raise InputError("the list of files to check is empty")
    try:
        with ExitStack() as stack:
            streams = {fspath(path): stack.enter_context(Path(path).open("rb")) for path in capture}
            return check_files(streams, options, show_tokens).checked()
    except OSError as error:
        raise InputError(f"{error.filename or fspath(capture[0])}: {error.strerror}") from None
