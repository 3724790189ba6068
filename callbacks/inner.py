"""A trainer of our own, on the processes and devices of the user's, for what comes after its epochs."""

from typing import Any

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.loggers import Logger
from lightning.pytorch.loggers.logger import DummyLogger
from lightning.pytorch.strategies import DDPStrategy
from torch import nn

from tabconv_pl.network.copies import copy_network
from tabconv_pl.network.modules import replace
from tabconv_pl.support import ranks

from .logs import RunLog


def inner_trainer(outer: Any, **options: Any) -> Trainer:
    strategy: Any = "auto"
    if ranks.count() > 1:  # it joins the processes that are already running
        strategy = DDPStrategy(cluster_environment=outer.strategy.cluster_environment, find_unused_parameters=True)
    device = outer.strategy.root_device
    return Trainer(
        accelerator=device.type,
        devices=outer.num_devices if device.index is None else outer.device_ids,
        num_nodes=outer.num_nodes,
        strategy=strategy,
        enable_progress_bar=outer.progress_bar_callback is not None,
        enable_model_summary=False,
        log_every_n_steps=outer.log_every_n_steps,
        num_sanity_val_steps=0,
        inference_mode=False,
        **options,
    )


def with_network(module: LightningModule, name: str, network: nn.Module) -> Any:
    """A copy of the module that holds this network in the place of its own. Without a name, that is the network."""
    if not name:
        return network
    copy = copy_network(module)
    replace(copy, name, nn.Identity())
    replace(copy := copy_network(copy, share_tensors=False), name, network)
    return copy


def data_of(outer: Any) -> dict[str, Any]:
    """The arguments that give `fit` the user's data. A module that has its own loaders needs none."""
    if (datamodule := getattr(outer, "datamodule", None)) is not None:
        return {"datamodule": datamodule}
    loops = {"train_dataloaders": outer.fit_loop, "val_dataloaders": outer.fit_loop.epoch_loop.val_loop}
    sources = {name: loop._data_source.instance for name, loop in loops.items()}
    return {name: x for name, x in sources.items() if x is not None and not isinstance(x, LightningModule)}


class Forwarding(Logger):
    """Hands an inner trainer's metrics to the outer loggers, which it must neither restart nor close."""

    def __init__(self, run_log: RunLog, prefix: str) -> None:
        super().__init__()
        self.run_log, self.prefix = run_log, prefix

    @property
    def name(self) -> str:
        return ""

    @property
    def version(self) -> None:
        return None

    @property
    def experiment(self) -> Any:
        """For steps that log pictures and the like."""
        return getattr(next(iter(self.run_log.loggers), None), "experiment", None) or DummyLogger().experiment

    def log_metrics(self, metrics: dict[str, float], step: int | None = None) -> None:
        self.run_log.write({self.prefix + name.removeprefix(self.prefix): x for name, x in metrics.items()}, step or 0)

    def log_hyperparams(self, *args: Any, **kwargs: Any) -> None:
        """The outer run has logged them."""
