"""The callback that turns a LightningModule into its table model when training ends."""

import logging
import time
from os import PathLike
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import RichProgressBar
from torch import nn

from tabconv_pl import Report, TabConvConfig, TabConvError, evaluate, save, tabularize
from tabconv_pl.config import as_config
from tabconv_pl.convert.conversion import check_convertible
from tabconv_pl.machine import processor
from tabconv_pl.network.blueprint import blueprint_of, is_table_model, swap_in
from tabconv_pl.report.files import MODEL_FILE, write_report
from tabconv_pl.report.terminal import print_report
from tabconv_pl.storage import checkpoint as table_checkpoints

from .loaders import calibration_batches, evaluation_batches

log = logging.getLogger("tabconv_pl.callbacks")


class TabConv(Callback):
    """At the end of `fit`: collect activations, fit tables, swap them in, and log how the result compares.

    Afterwards the module runs on tables, and a trainer with this callback saves and loads its checkpoints.

    Args:
        config: A preset's name, or the settings.
        network: The attribute that holds the network, if not the whole module is to be converted.
            It must take the inputs of a batch as they are.
        out: A folder for `model.safetensors`, `report.json` and `report.html`.

    Attributes:
        report: The result, once there is one.
    """

    def __init__(
        self, config: str | TabConvConfig = "fast", network: str = "", out: str | PathLike[str] | None = None
    ) -> None:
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
        check_convertible(
            self._network(pl_module), map(self.unpack, calibration_batches(trainer, pl_module)), self.config
        )

    def convert(self, trainer: Trainer, pl_module: LightningModule) -> Report:
        """Do now what the end of `fit` does."""
        network = self._network(pl_module.to(trainer.strategy.root_device))
        start = time.perf_counter()
        tables = tabularize(network, map(self.unpack, calibration_batches(trainer, pl_module)), self.config)
        seconds = time.perf_counter() - start
        blueprint_of(tables).origin.update(self.origin)
        out = self.out if trainer.is_global_zero else None
        if out:
            save(tables, out / MODEL_FILE)

        split, batches = evaluation_batches(trainer, pl_module)
        report = self.report = evaluate(network, tables, map(self.unpack, batches))
        swap_in(network, tables)
        if out:
            write_report(report, out, split=split, conversion_seconds=round(seconds, 1), processor=processor())
        if trainer.is_global_zero:
            print_report(report, split, seconds)
        self._log(trainer, report.scalars())
        return report

    def _network(self, pl_module: LightningModule) -> nn.Module:
        try:
            return pl_module.get_submodule(self.network)
        except AttributeError:
            children = ", ".join(name for name, _ in pl_module.named_children())
            raise TabConvError(f"The module has no network {self.network!r}. Choose from: {children}.") from None

    @staticmethod
    def _log(trainer: Trainer, scalars: dict[str, float]) -> None:
        for logger in trainer.loggers:
            try:
                logger.log_metrics(scalars, step=trainer.global_step)
                logger.save()
            except Exception as error:  # whatever a logger does, the conversion is worth more
                log.warning("%s could not log the result: %s", type(logger).__name__, error)
