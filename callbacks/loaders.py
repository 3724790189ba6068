"""Find a LightningModule's data, wherever it was given, and prepare its batches as Lightning would."""

from collections.abc import Iterator, Mapping
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.utilities.model_helpers import is_overridden
from torch.utils.data import DataLoader

from tabconv_pl.errors import TabConvError


def calibration_batches(trainer: Trainer, module: LightningModule) -> Iterator[Any]:
    """From `calibration_dataloader()` where there is one, else the training data."""
    for owner in _owners(trainer, module):
        if hasattr(owner, "calibration_dataloader"):
            return _prepared(owner.calibration_dataloader(), trainer, module)
    return _prepared(_training_loader(trainer, module), trainer, module)


def evaluation_batches(trainer: Trainer, module: LightningModule) -> tuple[str, Iterator[Any]]:
    """The name and the batches of the test split, else the validation split, else the training data."""
    if owner := _owner_of("test_dataloader", trainer, module):
        owner.setup("test")
        return "test", _prepared(owner.test_dataloader(), trainer, module)
    if (loader := _validation_loader(trainer, module)) is not None:
        return "validation", _prepared(loader, trainer, module)
    return "training", _prepared(_training_loader(trainer, module), trainer, module)


def _training_loader(trainer: Trainer, module: LightningModule) -> Any:
    loader = _fit_loader(trainer.fit_loop, "train_dataloader", trainer, module)
    if loader is None:
        raise TabConvError("TabConv found no data to calibrate on. Give the trainer a train_dataloader.")
    return loader


def _validation_loader(trainer: Trainer, module: LightningModule) -> Any:
    return _fit_loader(trainer.fit_loop.epoch_loop.val_loop, "val_dataloader", trainer, module)


def _fit_loader(loop: Any, hook: str, trainer: Trainer, module: LightningModule) -> Any:
    # Lightning's public properties stay empty until the loop has started, and for good if a resumed run skips it.
    if loop._data_source.is_defined():
        return loop._data_source.dataloader()
    owner = _owner_of(hook, trainer, module)
    return getattr(owner, hook)() if owner else None


def _owners(trainer: Trainer, module: LightningModule) -> list[Any]:
    return [owner for owner in (getattr(trainer, "datamodule", None), module) if owner is not None]


def _owner_of(hook: str, trainer: Trainer, module: LightningModule) -> Any:
    return next((owner for owner in _owners(trainer, module) if is_overridden(hook, owner)), None)


def _prepared(loader: Any, trainer: Trainer, module: LightningModule) -> Iterator[Any]:
    several = list(loader.values()) if isinstance(loader, Mapping) else loader
    if isinstance(several, list | tuple) and several and isinstance(several[0], DataLoader):
        loader = several[0]
    before, transfer, after = (
        getattr(_owner_of(hook, trainer, module) or module, hook)
        for hook in ("on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer")
    )
    for batch in loader:
        yield after(transfer(before(batch, 0), module.device, 0), 0)
