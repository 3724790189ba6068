"""Log what happens after training to the trainer's loggers."""

import logging
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.loggers import WandbLogger

from tabconv_pl import Report
from tabconv_pl.config import DEFAULT_K, DEFAULT_V

from . import wandb_run

log = logging.getLogger("tabconv_pl.callbacks")


class RunLog:
    """Steps count on from the trainer's, so that no axis goes backwards. A logger's failure is only a warning."""

    def __init__(self, trainer: Trainer) -> None:
        self.loggers, self.step = trainer.loggers if trainer.is_global_zero else [], trainer.global_step

    def write(self, scalars: dict[str, float], step: int | None = None) -> None:
        """At a step of its own, or so many steps into a stage that keeps count itself."""
        _on_each(self.loggers, lambda logger: logger.log_metrics(scalars, step=self.step + (step or 0)))
        _on_each(self.loggers, lambda logger: logger.save())
        self.step += step is None

    def settings(self, settings: dict[str, Any]) -> None:
        _on_each(self.loggers, lambda logger: logger.log_hyperparams(settings))

    def result(self, report: Report, folder: Path | None) -> None:
        self.write(report.scalars())
        _on_each(self._wandb, lambda logger: wandb_run.log_report(logger.experiment, report, folder))

    def point(self, name: str, report: Report, settings: dict[str, Any]) -> None:
        """One point of a sweep: a step for every logger, and in W&B also a run of its own."""
        axes = axes_of(report.config)
        self.write(report.scalars() | {key: value for key, value in axes.items() if isinstance(value, int | float)})
        _on_each(
            self._wandb,
            lambda x: wandb_run.log_point(
                x.experiment, name, settings | {"tabconv": report.config} | axes, report, x.save_dir
            ),
        )

    def close(self) -> None:
        _on_each(self.loggers, lambda logger: logger.finalize("success"))

    @property
    def _wandb(self) -> list[WandbLogger]:
        return [logger for logger in self.loggers if isinstance(logger, WandbLogger)]


def axes_of(config: dict[str, Any]) -> dict[str, Any]:
    """The settings that runs are compared by, under the paper's names."""
    given = config["s"] or config["v"] or config["k"]  # otherwise each layer may have its own
    length, k = (None if config["s"] else config["v"] or DEFAULT_V, config["k"] or DEFAULT_K) if given else (None, None)
    return {"S": config["s"], "V": length, "K": k, "M": config["m"], "encoder": str(config["encoder"])}


def _on_each(loggers: Iterable[Any], action: Callable[[Any], object]) -> None:
    for logger in loggers:
        try:
            action(logger)
        except Exception as error:  # whatever a logger does, the conversion is worth more
            log.warning("%s could not log: %s", type(logger).__name__, error)
