"""Draw the calibration images from the whole data, so that a folder sorted by class gives every class.

Image number i gets the i-th random number of the seed, and the smallest come first, whatever form the data has.
"""

import logging
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence, Sized
from itertools import chain, islice
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_map
from torch.utils.data import DataLoader, Dataset, DistributedSampler, IterableDataset, Subset

from tabconv_pl.calibration.spool import Spool
from tabconv_pl.support.batches import Batch, Data, batch_size, batches, is_pictures, tensors_in
from tabconv_pl.support.progress import track

log = logging.getLogger(__name__)

READ_AT_MOST = 16  # times the images wanted, of a stream: it may be slow, or endless
BYTES_AT_ONCE = 1 << 27


class Sample(NamedTuple):
    batches: Iterator[Batch]
    numbers: Sequence[int]  # where in the data each of their images stands


@runtime_checkable
class AroundLoader(Protocol):
    """Data that prepares a loader's batches, and can do so for another loader."""

    loader: Any

    def around(self, loader: Any) -> Any: ...


def sample(data: Data, device: torch.device, wanted: Callable[[Batch], int], seed: int, in_memory: bool) -> Sample:
    """At least so many images as are `wanted` of those like the first batch, if there are as many."""
    shuffled: Data
    loader = data.loader if isinstance(data, AroundLoader) else data
    if type(loader) is DataLoader and _has_places(loader.dataset) and _has_an_end(loader):
        loader, numbers = _reordered(loader, seed)
        shuffled = data.around(loader) if isinstance(data, AroundLoader) else loader
    elif _has_places(data):
        shuffled = Subset(data, numbers := seeded_order(len(data), seed))  # type: ignore[arg-type]
    elif isinstance(data, Tensor | np.ndarray) and data.ndim > 1 and len(data):
        numbers, step = seeded_order(len(data), seed), batch_size(torch.as_tensor(data[:1]))
        shuffled = (data[numbers[start : start + step]] for start in range(0, len(numbers), step))
    else:
        return _of_stream(batches(data, device), wanted, isinstance(data, Sequence), seed, in_memory)
    return Sample(batches(shuffled, device, numbers=numbers), numbers)


def image_count(data: Data) -> int | None:
    """Where it is known without reading them."""
    data = data.loader if isinstance(data, AroundLoader) else data
    if type(data) is DataLoader and _has_places(data.dataset) and _has_an_end(data) and data.batch_size:
        return len(data.sampler)  # type: ignore[arg-type]
    return len(data) if _has_places(data) or isinstance(data, Tensor | np.ndarray) else None  # type: ignore[arg-type]


def _has_places(data: Any) -> bool:
    return isinstance(data, Dataset) and isinstance(data, Sized) and not isinstance(data, IterableDataset)


def _has_an_end(loader: DataLoader[Any]) -> bool:
    return isinstance(loader.sampler, Sized) and isinstance(loader.batch_sampler, Sized)


def seeded_order(count: int, seed: int) -> list[int]:
    return np.random.default_rng(seed).random(count).argsort().tolist()


def _reordered(loader: Any, seed: int) -> tuple[DataLoader[Any], list[int]]:
    """The batches of the user's own batch sampler stay together: they may be those of one picture size."""
    if size := loader.batch_size:
        whole = isinstance(loader.sampler, DistributedSampler)
        places = list(range(len(loader.dataset)) if whole else loader.sampler)
        places = sorted(places) if all(isinstance(place, int) for place in places) else places
        places = [places[number] for number in seeded_order(len(places), seed)]
        groups = [places[start : start + size] for start in range(0, len(places), size)]
    else:
        groups = list(loader.batch_sampler)
        groups = [groups[number] for number in seeded_order(len(groups), seed)]
    workers = {"num_workers": loader.num_workers, "worker_init_fn": loader.worker_init_fn}
    return DataLoader(loader.dataset, batch_sampler=groups, collate_fn=loader.collate_fn, **workers), [*chain(*groups)]


def _of_stream(stream: Iterator[Batch], wanted: Callable[[Batch], int], ends: bool, seed: int, cache: bool) -> Sample:
    """Keeps each image whose random number is among the smallest so far."""
    first, random, kept = next(stream), np.random.default_rng(seed), Spool(cache)
    count, keys, places = wanted(first), np.empty(0), []
    for batch in track(chain([first], stream), "Sampling batches"):
        start, keys = len(keys), np.append(keys, random.random(batch.size))
        largest = np.partition(keys, count - 1)[count - 1] if len(keys) > count else 1
        if rows := (keys[start:] <= largest).nonzero()[0].tolist():
            kept.append(_rows_of(batch, rows))
            places.append([start + row for row in rows])
        if not ends and len(keys) >= READ_AT_MOST * count:
            words = "Calibration samples only the first %d images of this stream. If it is sorted, pass a Dataset."
            log.info(words, len(keys))
            break
    order = keys.argsort()[:count].tolist()
    step = first.size * max(BYTES_AT_ONCE // max(sum(x.nbytes for x in tensors_in(first)), 1), 1)
    groups = (order[start : start + step] for start in range(0, len(order), step))
    mixed, numbers = Spool(cache), []
    for batch, own in chain.from_iterable(_mixed(kept, places, group, first.size) for group in groups):
        mixed.append(batch)
        numbers += own
    return Sample(iter(mixed), numbers)


def _mixed(kept: Spool, places: list[list[int]], order: list[int], size: int) -> Iterator[tuple[Batch, list[int]]]:
    """These images in batches, with their numbers. Only those of one form can share a batch."""
    rank, forms = {number: place for place, number in enumerate(order)}, defaultdict(list)
    for batch, numbers in zip(kept, places, strict=True):
        if rows := [row for row, number in enumerate(numbers) if number in rank]:
            forms[_form_of(batch)].append((_rows_of(batch, rows), [numbers[row] for row in rows]))
    result = []
    for pieces in forms.values():
        whole, numbers = _joined([batch for batch, _ in pieces]), [number for _, own in pieces for number in own]
        ranked = iter(sorted(range(len(numbers)), key=lambda row: rank[numbers[row]]))
        while rows := list(islice(ranked, size)):
            result.append((_rows_of(whole, rows), [numbers[row] for row in rows]))
    return iter(sorted(result, key=lambda batch: rank[batch[1][0]]))


def _form_of(batch: Batch) -> object:
    """A batch with an argument that is not one for each image mixes with no other."""
    leaves, nesting = tree_flatten(batch, is_leaf=is_pictures)
    if not all(x.shape[:1] == (batch.size,) for x in leaves if isinstance(x, Tensor)):
        return object()
    facts = ((x.shape[1:], x.dtype) if isinstance(x, Tensor) else is_pictures(x) or repr(x) for x in leaves)
    return (str(nesting), *facts)


def _rows_of(batch: Batch, rows: list[int]) -> Batch:
    return batch.each_image(lambda x: type(x)(x[row] for row in rows) if is_pictures(x) else x[rows])


def _joined(parts: list[Batch]) -> Batch:
    def join(*values: Any) -> Any:
        if is_pictures(values[0]):
            return type(values[0])(chain(*values))
        return torch.cat(values) if isinstance(values[0], Tensor) else values[0]

    return tree_map(join, *parts, is_leaf=is_pictures) if len(parts) > 1 else parts[0]
