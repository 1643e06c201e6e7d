"""A progress bar that takes no time from the work."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.markup import escape
from rich.progress import Progress

_REDRAW_SECONDS = 0.2


@contextmanager
def progress_bar(label: str, total: int, shown: bool = True) -> Iterator[Callable[..., None]]:
    """Show a bar on standard error, if that is a terminal, and yield a function to advance it.

    It redraws when it is advanced: a thread of its own would take the GIL in the middle of a tick.
    """
    console = Console(stderr=True, emoji=False)
    bar = Progress(
        console=console,
        auto_refresh=False,
        transient=True,
        redirect_stdout=False,
        disable=not (shown and console.is_terminal),
    )
    job = bar.add_task(escape(label), total=total)
    due = 0.0

    def advance(amount: float = 1) -> None:
        nonlocal due
        bar.advance(job, amount)
        if time.monotonic() > due:
            bar.refresh()
            due = time.monotonic() + _REDRAW_SECONDS

    with bar:
        yield advance
