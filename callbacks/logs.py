"""Log what happens after training to the trainer's loggers."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.loggers import Logger, WandbLogger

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
        for logger in self.loggers:
            with _guarding(logger):
                logger.log_metrics(scalars, step=self.step + (step or 0))
                logger.save()
        self.step += step is None

    def settings(self, settings: dict[str, Any]) -> None:
        for logger in self.loggers:
            with _guarding(logger):
                logger.log_hyperparams(settings)

    def result(self, report: Report, folder: Path | None) -> None:
        self.write(report.scalars())
        for logger in self._wandb:
            with _guarding(logger):
                wandb_run.log_report(logger.experiment, report, folder)

    def point(self, name: str, report: Report) -> None:
        """One point of a sweep: a step for every logger, and in W&B also a run of its own."""
        axes = {key: value for key, value in axes_of(report.config).items() if isinstance(value, int | float)}
        self.write(report.scalars() | axes)
        for logger in self._wandb:
            with _guarding(logger):
                wandb_run.log_point(logger.experiment, name, axes_of(report.config), report, logger.save_dir)

    def close(self) -> None:
        for logger in self.loggers:
            with _guarding(logger):
                logger.finalize("success")

    @property
    def _wandb(self) -> list[WandbLogger]:
        return [logger for logger in self.loggers if isinstance(logger, WandbLogger)]


def axes_of(config: dict[str, Any]) -> dict[str, Any]:
    """The settings that runs are compared by, under the paper's names."""
    given = config["s"] or config["v"] or config["k"]  # otherwise each layer may have its own
    length, k = (None if config["s"] else config["v"] or DEFAULT_V, config["k"] or DEFAULT_K) if given else (None, None)
    return {"S": config["s"], "V": length, "K": k, "M": config["m"], "encoder": str(config["encoder"])}


@contextmanager
def _guarding(logger: Logger) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # whatever a logger does, the conversion is worth more
        log.warning("%s could not log: %s", type(logger).__name__, error)
