"""Shows that a long command is at work, on a terminal only."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress(
    what: str, total: float | None = None, wanted: bool = True
) -> Iterator[Callable[[float], object]]:
    """Gives a function to tell how much is done. With no `total`, the amount is shown as a count."""
    if not (wanted and sys.stderr.isatty()):
        yield lambda _: None
        return
    from rich import progress as bars
    from rich.console import Console

    amount = bars.TaskProgressColumn() if total else bars.TextColumn("{task.completed:,.0f}")
    columns = (
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        amount,
        bars.TimeElapsedColumn(),
    )
    with bars.Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(what, total=total)
        yield lambda done: bar.update(task, completed=done)
