"""Find a LightningModule's data, wherever it was given, and prepare its batches as Lightning would."""

from collections.abc import Callable
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.utilities.model_helpers import is_overridden

from tabconv_pl.errors import TabConvError

from .batches import Batches


class Loaders:
    def __init__(self, trainer: Trainer, module: LightningModule, unpack: Callable[[Any], Any], seed: int) -> None:
        self.trainer, self.module, self.unpack, self.seed = trainer, module, unpack, seed
        self.owners: list[Any] = [x for x in (getattr(trainer, "datamodule", None), module) if x is not None]

    def training(self) -> Batches:
        batches = self._of_fit(self.trainer.fit_loop, "train_dataloader")
        if batches is None:
            raise TabConvError("TabConv found no data to calibrate on. Give the trainer a train_dataloader.")
        return batches

    def calibration(self) -> Batches:
        """From `calibration_dataloader()` where there is one, else the training data."""
        owner = next((owner for owner in self.owners if hasattr(owner, "calibration_dataloader")), None)
        return self.training() if owner is None else self._batches(owner.calibration_dataloader())

    def validation(self) -> Batches | None:
        batches = self._of_fit(self.trainer.fit_loop.epoch_loop.val_loop, "val_dataloader")
        return None if batches is None else batches.limited(self.trainer.limit_val_batches)

    def evaluation(self) -> tuple[str, Batches]:
        """The name and the batches of the test split, else the validation split, else the training data."""
        if owner := self.owner_of("test_dataloader"):
            owner.setup("test")
            return "test", self._batches(owner.test_dataloader()).limited(self.trainer.limit_test_batches)
        validation = self.validation()
        return ("training", self.training()) if validation is None else ("validation", validation)

    def _of_fit(self, loop: Any, hook: str) -> Batches | None:
        # Lightning's public properties stay empty until the loop has started, and for good if a resumed run skips it.
        if loop._data_source.instance is not None and loop._data_source.is_defined():
            return self._batches(loop._data_source.dataloader())
        owner = self.owner_of(hook)
        return self._batches(getattr(owner, hook)()) if owner else None

    def _batches(self, loader: Any) -> Batches:
        return Batches(loader, self._prepare, self.seed)

    def owner_of(self, hook: str) -> Any:
        return next((owner for owner in self.owners if is_overridden(hook, owner)), None)

    def _prepare(self, batch: Any) -> Any:
        before, transfer, after = (
            getattr(self.owner_of(hook) or self.module, hook)
            for hook in ("on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer")
        )
        return self.unpack(after(transfer(before(batch, 0), self.module.device, 0), 0))
