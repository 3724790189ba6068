"""The callback that turns a LightningModule into its table model when training ends."""

import signal
from dataclasses import replace
from importlib.metadata import version
from os import PathLike
from pathlib import Path
from types import MethodType
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ModelPruning, RichProgressBar, WeightAveraging
from lightning.pytorch.utilities import rank_zero_warn
from lightning.pytorch.utilities.exceptions import SIGTERMException
from lightning.pytorch.utilities.seed import isolate_rng
from torch import nn

from tabconv_pl import Report, TabConvConfig, TabConvError, evaluate
from tabconv_pl.benchmark.quick import speed_of
from tabconv_pl.config import Retraining, Search, as_config
from tabconv_pl.config.plugins import describe, metric_from
from tabconv_pl.network.modules import no_grad_or_autocast
from tabconv_pl.network.record import is_table_model, record_of, swap_in
from tabconv_pl.outputs import scores_in
from tabconv_pl.pipeline.budget import require_searchable
from tabconv_pl.pipeline.conversion import check_convertible
from tabconv_pl.report.files import replace_model, write_report
from tabconv_pl.report.metric import Measurement, Metric, measuring
from tabconv_pl.report.results import MetricScores
from tabconv_pl.report.terminal import print_report
from tabconv_pl.storage import checkpoint as table_checkpoints
from tabconv_pl.support import ranks
from tabconv_pl.support.machine import description

from .checkpoints import keep_tables
from .loaders import Loaders
from .logged_metrics import logged_by
from .logs import RunLog, axes_of
from .retraining import trial_of
from .stages import Stages


class TabConv(Callback):
    """At the end of `fit`: collect activations, fit tables, swap them in, and log how the result compares.

    Afterwards the module runs on tables, and a trainer with this callback saves and loads its checkpoints.

    Args:
        config: A preset's name, or the settings.
        network: The attribute that holds the network, if not the whole module is to be converted.
            It must take the inputs of a batch as they are.
        out: A folder for `model.safetensors`, `report.json` and `report.html`, and for what lets a search
            or retraining resume.
        retraining: Epochs of training through the tables, after the conversion. By default there are none.
        search: An accuracy budget, within which the cheapest settings for each layer are searched.
        metric: Your own score, for the report and the search: a torchmetrics Metric, a function
            `(outputs, targets) -> float`, or the class path of either.
        logged_metrics: Also run the module's own test or validation steps, before and after, and report what they log.

    Attributes:
        report: The result, once there is one.
    """

    def __init__(
        self,
        config: str | TabConvConfig = "tables",
        network: str = "",
        out: str | PathLike[str] | None = None,
        retraining: Retraining | None = None,
        search: Search | None = None,
        metric: Metric | str | dict[str, Any] | None = None,
        logged_metrics: bool = False,
    ) -> None:
        self.retraining, self.search = retraining or Retraining(), search or Search()
        self.config, self.metric = as_config(config), metric_from(metric)
        if self.search.has_budget and self.config.m and self.config.layout == "pixel":
            rank_zero_warn(f"M={self.config.m:g} is not used: the search decides which layers stay exact.")
            self.config = replace(self.config, m=0)
        self.network, self.logged_metrics = network, logged_metrics
        self.out = None if out is None else Path(out)
        self.report: Report | None = None
        self.origin: dict[str, Any] = {}  # stored in the model file
        self.facts: dict[str, Any] = {}  # stored in the report
        self.settings: dict[str, Any] = {"preset": config if isinstance(config, str) else None}  # more for the loggers

    def unpack(self, batch: Any) -> Any:
        """A batch as `x` or `(x, y)`. Override this for batches of another form."""
        return batch

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if self.network and not hasattr(pl_module, self.network.partition(".")[0]):
            pl_module.configure_model()  # Lightning calls it only after this hook, and it may be called twice
        table_checkpoints.accept(network := self._network(pl_module))
        if stage != "fit" and is_table_model(network):
            self._keeping = keep_tables(network, trainer)

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if keeping := vars(self).pop("_keeping", None):
            keeping.remove()

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        self.teardown(trainer, pl_module, "")
        if isinstance(exception, SIGTERMException) and exception.code is None:
            exception.code = 128 + signal.SIGTERM  # Lightning would exit with 0, and there is no model

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.check(trainer, pl_module)
        RunLog(trainer).settings(self.all_settings(trainer, pl_module))  # so that a run that fails has them too

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if isinstance(bar := trainer.progress_bar_callback, RichProgressBar):
            bar.teardown(trainer, pl_module, "fit")  # it would otherwise keep drawing over our own bars
        self.convert(trainer, pl_module)
        _retire_callbacks_of_dense_layers(trainer)

    def on_save_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        if is_table_model(network := self._network(pl_module)):
            table_checkpoints.mark(checkpoint["state_dict"], network, self.network)

    @isolate_rng()
    def check(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Refuse settings that cannot work, before hours of training and not after."""
        if self._network(pl_module).forward == MethodType(LightningModule.forward, pl_module):
            raise TabConvError(f"The module has no forward method. Give TabConv one of its {_networks_in(pl_module)}.")
        loaders = Loaders(trainer, pl_module, self.unpack, self.config.seed)
        probed = check_convertible(self._network(pl_module), loaders.calibration(), self.config)
        ours = self.retraining.epochs and not self.retraining.takes_own_steps
        if ours and scores_in(probed.found.output, probed.example) is None:
            raise TabConvError(
                "Retraining needs outputs of one size for all pictures, unlike this network's. Use 0 epochs."
            )
        if (ours or self.search.has_budget) and loaders.validation() is None:
            raise TabConvError("Retraining and the search need validation images. Give the trainer a val_dataloader.")
        if self.retraining.epochs:
            trial_of(self.retraining, probed, loaders)
        if self.search.has_budget:
            require_searchable(self.config, self.search, self.metric)
        if self.metric is not None:
            batches = loaders.validation()
            with no_grad_or_autocast():
                next(
                    measuring(
                        loaders.calibration() if batches is None else batches, Measurement(self.metric, probed.original)
                    )
                )

    @isolate_rng()
    def convert(self, trainer: Trainer, pl_module: LightningModule) -> Report:
        """Do now what the end of `fit` does. Under DDP every rank must call it, and the ranks share the work."""
        network = self._network(pl_module.to(trainer.strategy.root_device))
        loaders, run_log = Loaders(trainer, pl_module, self.unpack, self.config.seed), RunLog(trainer)
        out = self.out if trainer.is_global_zero else None
        run_log.settings(self.all_settings(trainer, pl_module))
        with ranks.together():
            before = logged_by(loaders, self.network, network) if self.logged_metrics else {}
            stages = Stages(loaders, self.network, run_log, self.out and self.out / "checkpoints", self.metric)
            tables, seconds = stages.run(self.config, self.retraining, self.search), stages.seconds
            record_of(tables).origin.update(self.origin)
            if out:
                replace_model(tables, out)
            split, batches = loaders.evaluation()
            report = replace(evaluate(network, tables, batches, metric=self.metric), stages=stages.scored)
            after = logged_by(loaders, self.network, tables) if before else {}
            report = replace(
                report, logged_metrics=[MetricScores(key, before[key], after[key]) for key in before if key in after]
            )
        if trainer.is_global_zero:
            report = replace(report, speed=speed_of(network, tables, batches))
            print_report(report, split, seconds)
        self.report = report
        swap_in(network, tables)
        if out:
            facts = self.facts | {"split": split, "conversion_seconds": round(seconds, 1)} | description()
            facts |= {"retrain": describe(self.retraining)["init_args"]} if self.retraining.epochs else {}
            write_report(report, out, facts, self.origin)
        run_log.result(report, out)
        trainer.strategy.barrier()
        return report

    def all_settings(self, trainer: Trainer, pl_module: LightningModule) -> dict[str, Any]:
        """What tells this run from others."""
        config, data = self.config.to_dict(), getattr(trainer, "datamodule", None)
        names = {"network": type(self._network(pl_module)).__name__, "dataset": data and type(data).__name__}
        groups = {"retrain": describe(self.retraining)["init_args"], "search": describe(self.search)["init_args"]}
        own = {
            "seed": self.config.seed,
            "epochs": trainer.max_epochs,
            "version": version("tabconv-pl"),
            "tabconv": config,
        }
        theirs = {key: value for key, value in (names | own).items() if key not in pl_module.hparams}
        return theirs | groups | self.settings | axes_of(config)

    def _network(self, pl_module: LightningModule) -> nn.Module:
        try:
            return pl_module.get_submodule(self.network)
        except AttributeError:
            raise TabConvError(
                f"The module has no network {self.network!r}. Give one of its {_networks_in(pl_module)}."
            ) from None


def _networks_in(pl_module: LightningModule) -> str:
    return f"parts as `network`: {', '.join(name for name, _ in pl_module.named_children())}"


def _retire_callbacks_of_dense_layers(trainer: Any) -> None:
    """Their work is done. They would write the layers that they remember into the table model, or its checkpoint."""
    trainer.callbacks = [x for x in trainer.callbacks if not isinstance(x, WeightAveraging | ModelPruning)]
