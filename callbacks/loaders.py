"""Find a LightningModule's data, wherever it was given, and prepare its batches as Lightning would."""

from collections.abc import Callable, Iterator, Mapping
from itertools import islice
from typing import Any

import torch
from lightning.fabric.utilities.data import sized_len
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.utilities.model_helpers import is_overridden
from torch.utils.data import DataLoader, DistributedSampler, RandomSampler

from tabconv_pl import ranks
from tabconv_pl.errors import TabConvError


class Batches:
    """A loader's batches, each passed through `prepare`."""

    def __init__(self, loader: Any, prepare: Callable[[Any], Any]) -> None:
        several = list(loader.values()) if isinstance(loader, Mapping) else loader
        if isinstance(several, list | tuple) and several and isinstance(several[0], DataLoader):
            loader = several[0]
        self.loader = _alike_on_every_rank(loader) if ranks.count() > 1 else loader
        self.prepare, self.length, self._sharded = prepare, sized_len(self.loader), False

    def __iter__(self) -> Iterator[Any]:
        return map(self.prepare, islice(ranks.own(self.loader), self.length) if self._sharded else self.loader)

    def __len__(self) -> int:
        return len(self.loader) if self.length is None else self.length

    def shard(self) -> "Batches":
        """This rank's batches. Every rank gets as many, or DDP would wait for ever."""
        if ranks.count() > 1:
            if not self.length or self.length < ranks.count():
                raise TabConvError("Under DDP, retraining needs a loader of known length, with a batch for each rank.")
            self.length, self._sharded = self.length // ranks.count(), True
        return self


def _alike_on_every_rank(loader: Any) -> Any:
    """We deal out the batches ourselves, so each rank must see all images, in one order."""
    if not (isinstance(loader, DataLoader) and isinstance(loader.sampler, RandomSampler | DistributedSampler)):
        return loader
    return DataLoader(
        loader.dataset, loader.batch_size, shuffle=True, generator=torch.Generator().manual_seed(0),
        collate_fn=loader.collate_fn, num_workers=loader.num_workers, drop_last=loader.drop_last,
    )  # fmt: skip


class Loaders:
    def __init__(self, trainer: Trainer, module: LightningModule, unpack: Callable[[Any], Any]) -> None:
        self.trainer, self.module, self.unpack = trainer, module, unpack
        self.owners: list[Any] = [x for x in (getattr(trainer, "datamodule", None), module) if x is not None]

    def training(self) -> Batches:
        batches = self._of_fit(self.trainer.fit_loop, "train_dataloader")
        if batches is None:
            raise TabConvError("TabConv found no data to calibrate on. Give the trainer a train_dataloader.")
        return batches

    def calibration(self) -> Batches:
        """From `calibration_dataloader()` where there is one, else the training data."""
        owner = next((owner for owner in self.owners if hasattr(owner, "calibration_dataloader")), None)
        return self.training() if owner is None else Batches(owner.calibration_dataloader(), self._prepare)

    def validation(self) -> Batches | None:
        return self._of_fit(self.trainer.fit_loop.epoch_loop.val_loop, "val_dataloader")

    def evaluation(self) -> tuple[str, Batches]:
        """The name and the batches of the test split, else the validation split, else the training data."""
        if owner := self._owner_of("test_dataloader"):
            owner.setup("test")
            return "test", Batches(owner.test_dataloader(), self._prepare)
        validation = self.validation()
        return ("training", self.training()) if validation is None else ("validation", validation)

    def _of_fit(self, loop: Any, hook: str) -> Batches | None:
        # Lightning's public properties stay empty until the loop has started, and for good if a resumed run skips it.
        if loop._data_source.instance is not None and loop._data_source.is_defined():
            return Batches(loop._data_source.dataloader(), self._prepare)
        owner = self._owner_of(hook)
        return Batches(getattr(owner, hook)(), self._prepare) if owner else None

    def _owner_of(self, hook: str) -> Any:
        return next((owner for owner in self.owners if is_overridden(hook, owner)), None)

    def _prepare(self, batch: Any) -> Any:
        before, transfer, after = (
            getattr(self._owner_of(hook) or self.module, hook)
            for hook in ("on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer")
        )
        return self.unpack(after(transfer(before(batch, 0), self.module.device, 0), 0))
