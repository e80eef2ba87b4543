"""Progress bars, on standard error and only where that is a terminal."""

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

T = TypeVar("T")

_display: Any = None  # one live display serves all nested bars


@contextmanager
def bar(label: str, total: float | None) -> Iterator[Callable[[float], None]]:
    """Show a bar while the block runs, and yield the function that advances it."""
    global _display
    if not sys.stderr.isatty():
        yield lambda amount: None
        return
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    if _display is None:
        _display = Progress(console=Console(stderr=True), transient=True, redirect_stdout=False)
        _display.start()
    display = _display
    task = display.add_task(escape(label), total=total)
    try:
        yield lambda amount: display.advance(task, amount)
    finally:
        display.remove_task(task)
        if not display.tasks:
            display.stop()
            _display = None


def track(steps: Iterable[T], label: str, total: int | None) -> Iterator[T]:
    """Yield the steps, with a bar that counts them."""
    with bar(label, total) as advance:
        for step in steps:
            yield step
            advance(1)
