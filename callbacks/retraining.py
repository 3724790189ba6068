"""Retraining epochs, on a trainer of their own: the outer one built its optimizers before the tables existed."""

import logging
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import Logger
from lightning.pytorch.strategies import DDPStrategy
from torch import nn

from tabconv_pl.config import Retraining
from tabconv_pl.network.modules import fingerprint
from tabconv_pl.network.record import record_of
from tabconv_pl.outputs import Outputs
from tabconv_pl.retrain.student import make_student, tables_of
from tabconv_pl.storage.migrations import as_first_released, retraining_checkpoint
from tabconv_pl.storage.progress import can_resume_from
from tabconv_pl.support import ranks

from .batches import Batches
from .checkpoints import WholeCheckpoints
from .distiller import Distiller
from .epoch_lines import EpochLines
from .logs import RunLog

log = logging.getLogger("tabconv_pl.callbacks")

NOT_IN_NAME = ("scoring_images",)  # the student shows its effect, and earlier releases' checkpoints lack it


@dataclass(frozen=True)
class Retrainer:
    settings: Retraining
    outer: Trainer
    run_log: RunLog
    checkpoints: Path | None
    teacher: nn.Module
    outputs: Outputs

    def run(self, tables: nn.Module, unrounded: dict[str, Any], training: Batches, validation: Batches) -> nn.Module:
        """The table model that did best on the validation data, which may be the one that was given."""
        training = training.shard()
        student, batches = make_student(tables, unrounded), self._batches_in_epoch(training.length)
        # A checkpoint continues only the retraining of the very same tables, on the same schedule.
        config = {key: x for key, x in as_first_released(record_of(tables).config).items() if key not in NOT_IN_NAME}
        facts = self.settings, config, ranks.count(), *([] if batches == training.length else [batches])
        weights = (x for key, x in (*student.named_parameters(), *student.named_buffers()) if ".steady." not in key)
        name = ranks.agreed(fingerprint(weights, *facts))
        checkpoint = self.checkpoints and ranks.agreed(retraining_checkpoint(self.checkpoints, name))
        resume = checkpoint if ranks.agreed(checkpoint is not None and can_resume_from(checkpoint)) else None
        if checkpoint and not checkpoint.exists() and any(checkpoint.parent.glob("retraining-*.ckpt")):
            log.info("The checkpoints in %s are of other tables, so retraining starts afresh.", checkpoint.parent)
        module = Distiller(
            student, self.teacher, self.outputs, self.settings, batches and batches * self.settings.epochs
        )
        module.train()  # Lightning leaves the modes as they are, and the steady outputs start in eval mode
        trainer = self._trainer(checkpoint, batches)
        training.epoch = lambda: trainer.current_epoch
        if not resume:
            trainer.validate(module, validation, verbose=False)
            if trainer.is_global_zero:
                log.info("Before retraining, the validation score is %.4f.", module.best["score"])
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*in eval mode at the start of training")  # on purpose
            trainer.fit(module, training, validation, ckpt_path=resume, weights_only=True)
        self.run_log.step += trainer.global_step

        best = module.best
        if trainer.is_global_zero:
            log.info("Kept the tables after %d retraining epochs, which score %.4f.", best["epochs"], best["score"])
        if best["state"] is not None:
            student.load_state_dict(best["state"])
            tables = tables_of(student.to(self.outer.strategy.root_device))
        record_of(tables).config |= {"retrained_epochs": best["epochs"]}
        return tables

    def _batches_in_epoch(self, length: int | None) -> int | None:
        """Within our limit and the outer trainer's, unless that is 0: then the user has skipped only its own epochs."""
        limit = self.outer.limit_train_batches
        if not isinstance(limit, int):
            limit = max(int(length * (limit or 1)), 1) if length else 0
        return min(filter(None, (length, limit, self.settings.batches)), default=None)

    def _trainer(self, checkpoint: Path | None, batches: int | None) -> Trainer:
        outer: Any = self.outer
        callbacks: list[Callback] = [callback for callback in outer.callbacks if isinstance(callback, EpochLines)]
        if checkpoint:
            callbacks.append(ModelCheckpoint(checkpoint.parent, checkpoint.stem, enable_version_counter=False))
        strategy: Any = "auto"
        if ranks.count() > 1:  # it joins the processes that are already running
            strategy = DDPStrategy(cluster_environment=outer.strategy.cluster_environment, find_unused_parameters=True)
        device = outer.strategy.root_device
        return Trainer(
            accelerator=device.type,
            devices=outer.num_devices if device.index is None else outer.device_ids,
            num_nodes=outer.num_nodes,
            strategy=strategy,
            max_epochs=self.settings.epochs,
            callbacks=callbacks,
            plugins=[WholeCheckpoints()],
            logger=_Forwarding(self.run_log),
            enable_checkpointing=bool(checkpoint),
            enable_progress_bar=outer.progress_bar_callback is not None,
            enable_model_summary=False,
            log_every_n_steps=outer.log_every_n_steps,
            limit_train_batches=batches,
            num_sanity_val_steps=0,
            inference_mode=False,
            default_root_dir=self.checkpoints,
        )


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
