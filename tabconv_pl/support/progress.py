"""Progress for long steps: a bar in a terminal, and lines in a log file."""

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from operator import length_hint
from typing import TypeVar

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn
from torch import distributed

Item = TypeVar("Item")

SECONDS_BETWEEN_LINES = 30


def track(items: Iterable[Item], step: str) -> Iterator[Item]:
    """Yield the items while standard error counts them. Items that are text are shown beside the bar."""
    if not (console := _console()):
        return iter(items)
    return (_with_bar if _draws(console) else _with_lines)(items, step, console)


@contextmanager
def stages(work: str, count: int) -> Iterator[Callable[[str], None]]:
    """For so many steps of unlike lengths. It gives the function to call with each one's name as it begins."""
    console, start, numbers = _console(), time.monotonic(), iter(range(count))
    with _bar(console) if console and _draws(console) else nullcontext() as progress:
        task = progress.add_task(work, total=count) if progress else None

        def begin(name: str) -> None:
            done, seconds = next(numbers), time.monotonic() - start
            if progress and task is not None:
                progress.update(task, description=f"{work}: {name}", completed=done)
            elif console and seconds >= 1:
                console.print(f"{work}: {name} ({done + 1} of {count}) after {seconds:.0f} s")

        yield begin


def _console() -> Console | None:
    is_other_rank = distributed.is_available() and distributed.is_initialized() and distributed.get_rank()
    return None if is_other_rank else Console(stderr=True, markup=False, highlight=False)


def _draws(console: Console) -> bool:
    return console.is_terminal or console.is_jupyter


def _bar(console: Console) -> Progress:
    columns = (TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
    return Progress(*columns, console=console, refresh_per_second=4, redirect_stdout=False, transient=True)


def _with_bar(items: Iterable[Item], step: str, console: Console) -> Iterator[Item]:
    with _bar(console) as progress:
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
