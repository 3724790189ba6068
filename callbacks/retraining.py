"""Retraining epochs, on a trainer of their own: the outer one built its optimizers before the tables existed."""

import logging
import warnings
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import Logger
from torch import nn

from tabconv_pl.config import Retraining
from tabconv_pl.convert.conversion import Conversion
from tabconv_pl.convert.distillation import make_student, tables_of
from tabconv_pl.network.blueprint import blueprint_of
from tabconv_pl.network.modules import fingerprint

from .distiller import Distiller
from .loaders import Batches
from .logs import RunLog

log = logging.getLogger("tabconv_pl.callbacks")


def retrain(
    tables: nn.Module, conversion: Conversion, settings: Retraining, training: Batches, validation: Batches,
    outer: Trainer, run_log: RunLog, folder: Path | None,
) -> nn.Module:  # fmt: skip
    """The table model with the best validation score, which may be the one that was given."""
    teacher = conversion.plan.original
    student = make_student(tables, conversion.fits, teacher)
    module = Distiller(student, teacher, settings, training.length and training.length * settings.epochs)
    callbacks: list[Callback] = []
    resume = None
    if folder and outer.is_global_zero:
        # A checkpoint continues only the retraining of the very same tables.
        name = fingerprint(student, settings, blueprint_of(tables).config)
        checkpoint = folder / "checkpoints" / f"retraining-{name}.ckpt"
        callbacks.append(ModelCheckpoint(checkpoint.parent, checkpoint.stem, enable_version_counter=False))
        resume = checkpoint if checkpoint.exists() else None
    device = outer.strategy.root_device
    trainer = Trainer(
        accelerator=device.type, devices=1 if device.index is None else [device.index], max_epochs=settings.epochs,
        logger=_Forwarding(run_log), callbacks=callbacks, enable_checkpointing=bool(callbacks),
        enable_progress_bar=outer.progress_bar_callback is not None, enable_model_summary=False,
        log_every_n_steps=outer.log_every_n_steps,  # type: ignore[attr-defined]
        limit_train_batches=training.length, num_sanity_val_steps=0, inference_mode=False, default_root_dir=folder,
    )  # fmt: skip
    if not resume:
        trainer.validate(module, validation, verbose=False)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*in eval mode at the start of training")  # on purpose
        trainer.fit(module, training, validation, ckpt_path=resume, weights_only=True)
    run_log.offset += trainer.global_step

    best = module.best
    log.info("The best validation score, %.4f, came after %d retraining epochs.", best["score"], best["epochs"])
    if best["state"] is not None:
        student.load_state_dict(best["state"])
        tables = tables_of(student.to(device))
    blueprint_of(tables).config |= {"retrained_epochs": best["epochs"]}
    return tables


class _Forwarding(Logger):
    """Hands the inner trainer's metrics to the outer loggers, which it must neither restart nor close."""

    def __init__(self, run_log: RunLog) -> None:
        super().__init__()
        self.run_log = run_log

    @property
    def name(self) -> str:
        return ""

    @property
    def version(self) -> None:
        return None

    def log_metrics(self, metrics: dict[str, float], step: int | None = None) -> None:
        self.run_log.write({"retrain/epoch" if k == "epoch" else k: v for k, v in metrics.items()}, step or 0)

    def log_hyperparams(self, *args: Any, **kwargs: Any) -> None:
        """The outer run has logged them."""
