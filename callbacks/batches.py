"""A user's loader, read alike in every run, and with each batch loaded by one rank only."""

import random
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import islice
from typing import Any

import numpy as np
import torch
from lightning.fabric.utilities.data import sized_len
from torch.utils.data import BatchSampler, DataLoader, DistributedSampler, IterableDataset, RandomSampler

from tabconv_pl.calibration.statistics import seed_for
from tabconv_pl.errors import TabConvError
from tabconv_pl.support import ranks


class Batches:
    """A loader's batches, each passed through `prepare`.

    Each pass seeds the global random generators, so that its order and augmentation depend on the seed and the epoch
    alone: not on the rank, nor on whether the run was resumed.
    """

    def __init__(self, loader: Any, prepare: Callable[[Any], Any], seed: int) -> None:
        several = list(loader.values()) if isinstance(loader, Mapping) else loader
        if isinstance(several, list | tuple) and several and isinstance(several[0], DataLoader):
            loader = several[0]
        self.loader, self.prepare, self.seed = loader, prepare, seed
        self.epoch: Callable[[], int] = lambda: 0
        self.length, self._sharded = sized_len(self._order() or loader), False
        self._most: int | None = None

    def __iter__(self) -> Iterator[Any]:
        self._reseed()
        order = self._order()
        if self._sharded:
            batches: Iterable[Any] = islice(ranks.own(self.loader) if order is None else self._own(order), self.length)
        else:
            batches = self.loader if order is None else ranks.pooled(self._own(order))
        yield from map(self.prepare, islice(batches, self._most))

    def __len__(self) -> int:
        return len(self.loader) if self.length is None else self.length

    def around(self, loader: Any) -> "Batches":
        return Batches(loader, self.prepare, self.seed)

    def limited(self, limit: float) -> "Batches":
        """By one of Lightning's `limit_*_batches`: so many, or that share. With 0 it only skips a loop of its own."""
        if self.length is None and not isinstance(limit, int) and 0 < limit < 1:
            raise TabConvError(f"A share of the batches ({limit:g}) needs a loader with a length. Give their number.")
        if limit and (isinstance(limit, int) or limit < 1):
            self._most = limit if isinstance(limit, int) else max(int((self.length or 0) * limit), 1)
            self.length = self.length and min(self.length, self._most)
        return self

    def shard(self) -> "Batches":
        """This rank's batches. Every rank gets as many, or DDP would wait for ever."""
        if ranks.count() > 1:
            if not self.length or self.length < ranks.count():
                raise TabConvError("Under DDP, retraining needs a loader of known length, with a batch for each rank.")
            self.length, self._sharded = self.length // ranks.count(), True
        return self

    def _order(self) -> Any:
        """The indices of every rank's batches, where there are several ranks and the loader goes by indices."""
        loader = self.loader
        if ranks.count() == 1 or not isinstance(loader, DataLoader) or isinstance(loader.dataset, IterableDataset):
            return None
        if isinstance(sampler := loader.sampler, DistributedSampler) and loader.batch_size:
            images: Any = loader.dataset
            whole = RandomSampler(images) if sampler.shuffle else range(len(images))
            return BatchSampler(whole, loader.batch_size, loader.drop_last)
        return loader.batch_sampler

    def _own(self, order: Any) -> DataLoader[Any]:
        own, loader = list(ranks.own(ranks.agreed(list(order)))), self.loader
        self._reseed(*own[:1])  # or the ranks would augment their batches alike
        workers = {"num_workers": loader.num_workers, "worker_init_fn": loader.worker_init_fn}
        return DataLoader(loader.dataset, batch_sampler=own, collate_fn=loader.collate_fn, **workers)

    def _reseed(self, *more: object) -> None:
        seed_generators(seed_for(self.seed, self.epoch(), *more))


def seed_generators(seed: int) -> None:
    for start in (random.seed, np.random.seed, torch.manual_seed):
        start(seed)
