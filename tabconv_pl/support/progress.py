"""Progress for long steps: a bar in a terminal, and lines in a log file."""

import time
from collections.abc import Iterable, Iterator
from operator import length_hint
from typing import TypeVar

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn
from torch import distributed

Item = TypeVar("Item")

SECONDS_BETWEEN_LINES = 30


def track(items: Iterable[Item], step: str) -> Iterator[Item]:
    """Yield the items while standard error counts them. Items that are text are shown beside the bar."""
    if distributed.is_available() and distributed.is_initialized() and distributed.get_rank():
        return iter(items)
    console = Console(stderr=True, markup=False, highlight=False)
    return (_with_bar if console.is_terminal or console.is_jupyter else _with_lines)(items, step, console)


def _with_bar(items: Iterable[Item], step: str, console: Console) -> Iterator[Item]:
    columns = (TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
    with Progress(*columns, console=console, refresh_per_second=4, redirect_stdout=False, transient=True) as progress:
        task = progress.add_task(step, total=length_hint(items) or None)
        for count, item in enumerate(items, 1):
            if isinstance(item, str):
                progress.update(task, description=f"{step}: {item}")
            yield item
            progress.update(task, completed=count)


def _with_lines(items: Iterable[Item], step: str, console: Console) -> Iterator[Item]:
    start = last = time.monotonic()
    total, count = length_hint(items) or None, 0
    for count, item in enumerate(items, 1):
        yield item
        if (now := time.monotonic()) - last > SECONDS_BETWEEN_LINES and count != total:
            console.print(f"{step}: {count}{f' of {total}' if total else ''} after {now - start:.0f} s")
            last = now
    if (seconds := time.monotonic() - start) >= 1:
        console.print(f"{step}: all {count} in {seconds:.0f} s")
