"""The callback that turns a LightningModule into its table model when training ends."""

import time
from os import PathLike
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import RichProgressBar
from torch import nn

from tabconv_pl import Report, TabConvConfig, TabConvError, evaluate, save
from tabconv_pl.config import Retraining, as_config
from tabconv_pl.convert.conversion import Conversion, check_convertible
from tabconv_pl.machine import description
from tabconv_pl.network.blueprint import blueprint_of, is_table_model, swap_in
from tabconv_pl.report.files import MODEL_FILE, write_report
from tabconv_pl.report.terminal import print_report
from tabconv_pl.storage import checkpoint as table_checkpoints

from .loaders import Loaders
from .logs import RunLog
from .retraining import retrain


class TabConv(Callback):
    """At the end of `fit`: collect activations, fit tables, swap them in, and log how the result compares.

    Afterwards the module runs on tables, and a trainer with this callback saves and loads its checkpoints.

    Args:
        config: A preset's name, or the settings.
        network: The attribute that holds the network, if not the whole module is to be converted.
            It must take the inputs of a batch as they are.
        out: A folder for `model.safetensors`, `report.json` and `report.html`, and for retraining's checkpoint.
        retraining: Epochs of distillation after the conversion. By default there are none.

    Attributes:
        report: The result, once there is one.
    """

    def __init__(
        self,
        config: str | TabConvConfig = "fast",
        network: str = "",
        out: str | PathLike[str] | None = None,
        retraining: Retraining | None = None,
    ) -> None:
        self.retraining = retraining or Retraining()
        self.config = as_config(config)
        self.network = network
        self.out = None if out is None else Path(out)
        self.report: Report | None = None
        self.origin: dict[str, Any] = {}  # stored in the model file

    def unpack(self, batch: Any) -> Any:
        """A batch as `x` or `(x, y)`. Override this for batches of another form."""
        return batch

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        table_checkpoints.accept(self._network(pl_module))

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.check(trainer, pl_module)

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if isinstance(bar := trainer.progress_bar_callback, RichProgressBar):
            bar.teardown(trainer, pl_module, "fit")  # it would otherwise keep drawing over our own bars
        self.convert(trainer, pl_module)

    def on_save_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        if is_table_model(network := self._network(pl_module)):
            table_checkpoints.mark(checkpoint["state_dict"], network, self.network)

    def check(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Refuse settings that cannot work, before hours of training and not after."""
        loaders = Loaders(trainer, pl_module, self.unpack)
        check_convertible(self._network(pl_module), loaders.calibration(), self.config)
        if self.retraining.epochs and loaders.validation() is None:
            raise TabConvError("Retraining keeps the best validation result. Give the trainer a val_dataloader.")

    def convert(self, trainer: Trainer, pl_module: LightningModule) -> Report:
        """Do now what the end of `fit` does."""
        network = self._network(pl_module.to(trainer.strategy.root_device))
        loaders, run_log = Loaders(trainer, pl_module, self.unpack), RunLog(trainer)
        start = time.perf_counter()
        tables = self._tables(network, trainer, loaders, run_log)
        seconds = time.perf_counter() - start
        blueprint_of(tables).origin.update(self.origin)
        out = self.out if trainer.is_global_zero else None
        if out:
            save(tables, out / MODEL_FILE)

        split, batches = loaders.evaluation()
        report = self.report = evaluate(network, tables, batches)
        swap_in(network, tables)
        if out:
            write_report(report, out, split=split, conversion_seconds=round(seconds, 1), **description())
        if trainer.is_global_zero:
            print_report(report, split, seconds)
        run_log.write(report.scalars())
        return report

    def _tables(self, network: nn.Module, trainer: Trainer, loaders: Loaders, run_log: RunLog) -> nn.Module:
        validation = loaders.validation() if self.retraining.epochs else None
        conversion = Conversion(network, loaders.calibration(), self.config, keep_fits=validation is not None)
        tables = conversion.tables(self.config)
        if validation is None:
            return tables
        return retrain(tables, conversion, self.retraining, loaders.training(), validation, trainer, run_log, self.out)

    def _network(self, pl_module: LightningModule) -> nn.Module:
        try:
            return pl_module.get_submodule(self.network)
        except AttributeError:
            children = ", ".join(name for name, _ in pl_module.named_children())
            raise TabConvError(f"The module has no network {self.network!r}. Choose from: {children}.") from None
