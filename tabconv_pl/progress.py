"""Progress bars for long steps."""

from collections.abc import Iterable, Iterator, Sized
from typing import TypeVar

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

Item = TypeVar("Item")


def track(items: Iterable[Item], step: str) -> Iterator[Item]:
    """Yield the items while a bar on standard error counts them. Items that are text are shown beside it."""
    console = Console(stderr=True)
    columns = (TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
    with Progress(*columns, console=console, refresh_per_second=4, redirect_stdout=False) as progress:
        task = progress.add_task(step, total=_length(items))
        count = 0
        for count, item in enumerate(items, 1):
            if isinstance(item, str):
                progress.update(task, description=f"{step}: {item}")
            yield item
            progress.update(task, completed=count)
        progress.update(task, description=step, total=count)


def _length(items: object) -> int | None:
    try:
        return len(items) if isinstance(items, Sized) else None
    except TypeError:  # a DataLoader over an iterable data set
        return None
