"""Share the work among the processes of a distributed run.

Only inside `together` does anything here touch another process. So a program may call `tabularize` on one rank alone.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import chain, islice
from typing import Any, TypeVar

from torch import Tensor, distributed

Item = TypeVar("Item")

_together = ContextVar("together", default=False)


@contextmanager
def together() -> Iterator[None]:
    """Every rank must now make the same calls, on the same stream of batches."""
    token = _together.set(distributed.is_available() and distributed.is_initialized())
    try:
        yield
    finally:
        _together.reset(token)


def count() -> int:
    return distributed.get_world_size() if _together.get() else 1


def owns(number: int) -> bool:
    """Whether the batch with this number falls to this rank."""
    return count() == 1 or number % count() == distributed.get_rank()


def own(items: Iterable[Item]) -> Iterator[Item]:
    return (item for number, item in enumerate(items) if owns(number))


def add_up(tensor: Tensor) -> Tensor:
    """Replace the tensor by its sum over the ranks."""
    if count() > 1:
        distributed.all_reduce(tensor)
    return tensor


def largest(tensor: Tensor) -> Tensor:
    """Replace each value by its largest on any rank."""
    if count() > 1:
        distributed.all_reduce(tensor, distributed.ReduceOp.MAX)
    return tensor


def gathered(items: list[Item]) -> list[Item]:
    """Every rank's items, rank after rank."""
    if count() == 1:
        return items
    lists: list[Any] = [None] * count()
    distributed.all_gather_object(lists, items)
    return list(chain.from_iterable(lists))


def agreed(value: Item) -> Item:
    """The first rank's value, for a decision that all must make alike."""
    return gathered([value])[0]


def pooled(items: Iterable[Item]) -> Iterator[Item]:
    """The inverse of `own`: each rank brings its items, and gets all of them in their order."""
    remaining = iter(items)
    while turn := gathered(list(islice(remaining, 1))):
        yield from turn
