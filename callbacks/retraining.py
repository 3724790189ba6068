"""Retraining epochs, on a trainer of their own: the outer one built its optimizers before the tables existed."""

import logging
import warnings
from dataclasses import dataclass
from pathlib import Path
from types import MethodType
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.utilities.model_helpers import is_overridden
from torch import nn

from tabconv_pl.calibration.calibration import Calibration, ProbedNetwork
from tabconv_pl.config import Retraining
from tabconv_pl.errors import TabConvError
from tabconv_pl.network.feeding import Feeder
from tabconv_pl.network.modules import fingerprint, no_grad_or_autocast
from tabconv_pl.network.record import record_of
from tabconv_pl.report.metric import targets_in
from tabconv_pl.retrain.losses import OwnLoss
from tabconv_pl.retrain.network import freeze, unfolded
from tabconv_pl.retrain.relative_adam import RelativeAdam
from tabconv_pl.retrain.student import make_student, starting_tensors
from tabconv_pl.storage.migrations import as_first_released, retraining_checkpoint
from tabconv_pl.storage.progress import can_resume_from
from tabconv_pl.support import ranks
from tabconv_pl.support.batches import as_batch, first_tensor, run
from tabconv_pl.support.walks import parameters_of

from .checkpoints import WholeCheckpoints
from .distiller import Distiller
from .epoch_lines import EpochLines
from .inner import Forwarding, data_of, inner_trainer, with_network
from .loaders import Loaders
from .logs import RunLog
from .optimizers import own_optimizer, scheduled

log = logging.getLogger("tabconv_pl.callbacks")

NOT_IN_NAME = ("scoring_images",)  # the student shows its effect, and earlier releases' checkpoints lack it
TRAINING_OPTIONS = ("precision", "accumulate_grad_batches", "gradient_clip_val", "gradient_clip_algorithm")


def like_the_data(student: nn.Module, example: Any) -> None:
    """For channels-last images, weights in that order save a copy of each at every step."""
    x = first_tensor(example)
    if x.ndim == 4 and not x.is_contiguous() and x.is_contiguous(memory_format=torch.channels_last):
        for weight in (weight for weight in parameters_of(student) if weight.ndim == 4):
            weight.data = weight.data.contiguous(memory_format=torch.channels_last)


def trial_of(settings: Retraining, probed: ProbedNetwork, loaders: Loaders) -> list[object]:
    """Try the user's loss on one batch of the original network, and their optimizer and schedule. Say what they did."""
    found: list[object] = []
    if settings.takes_own_steps:
        if not is_overridden("training_step", loaders.module):
            name = type(loaders.module).__name__
            raise TabConvError(f"{name} has no training_step to retrain with. Give another loss.")
        if settings.schedule is not None and settings.optimizer is None:
            raise TabConvError("The module's own optimizers bring their own schedules. Give an optimizer too.")
    elif settings.loss is not None:
        raw = next(iter(loaders.training()))
        with no_grad_or_autocast():
            outputs = run(probed.original, Feeder(probed.original)(batch := as_batch(raw, None)).inputs)
            loss = OwnLoss(settings.loss).to(loaders.module.device)(outputs, targets_in(raw, batch), outputs)
        found.append(f"{float(loss):.4g}")
    parameters = [nn.Parameter(torch.zeros(2, 2))]
    optimizer = own_optimizer(settings, parameters) if settings.optimizer is not None else RelativeAdam(parameters, 1)
    schedule = scheduled(optimizer, settings, 100)["lr_scheduler"]["scheduler"]
    numbers = {key: x for key, x in vars(schedule).items() if isinstance(x, int | float)}
    return [*found, repr(optimizer), type(schedule).__name__, numbers]


@dataclass(frozen=True)
class Retrainer:
    settings: Retraining
    loaders: Loaders
    run_log: RunLog
    checkpoints: Path | None
    network: str  # its name in the module

    def run(self, tables: nn.Module, unrounded: dict[str, Any], calibration: Calibration) -> nn.Module:
        """The table model that is kept, which may be the one that was given."""
        model, training = self.loaders.module.get_submodule(self.network), self.loaders.training().shard()
        if self.settings.unfolds:
            student = unfolded(tables, unrounded, model)
            like_the_data(student, calibration.probed.example)
        else:
            student = make_student(tables, unrounded, calibration.probed.original)
        batches = self._batches_in_epoch(training.length)
        facts: list[object] = [] if batches == training.length else [batches]
        if any(map(callable, (self.settings.loss, self.settings.optimizer, self.settings.schedule))):
            facts += trial_of(self.settings, calibration.probed, self.loaders)  # a function's name does not tell
        checkpoint = self._checkpoint(tables, student, *facts)
        resume = checkpoint if ranks.agreed(checkpoint is not None and can_resume_from(checkpoint)) else None
        trainer = self._trainer(
            checkpoint, None if batches == training.length and self.settings.takes_own_steps else batches
        )
        training.epoch = lambda: trainer.current_epoch
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*in eval mode at the start of training")  # on purpose
            if self.settings.takes_own_steps:
                epochs = self._by_own_steps(trainer, student, resume)
            else:
                module = Distiller(student, calibration.probed.original, calibration.outputs, self.settings, batches)
                epochs = self._by_our_steps(trainer, module, training, resume)
        self.run_log.step += trainer.global_step
        tables = freeze(student.to(self.loaders.trainer.strategy.root_device)) if epochs else tables
        record_of(tables).config |= {"retrained_epochs": epochs}
        return tables

    def _by_our_steps(self, trainer: Trainer, module: Distiller, training: Any, resume: Path | None) -> int:
        """It leaves the student as it was after the epochs that are kept, and gives their number."""
        module.train()  # Lightning leaves the modes as they are
        validation = self.loaders.validation()
        if not resume:
            trainer.validate(module, validation, verbose=False)
            if trainer.is_global_zero:
                log.info("Before retraining, the validation score is %.4f.", module.best["score"])
        trainer.fit(module, training, validation, ckpt_path=resume, weights_only=True)
        best = module.best
        if trainer.is_global_zero:
            log.info("Kept the tables after %d retraining epochs, which score %.4f.", best["epochs"], best["score"])
        if best["state"] is not None:
            module.student.load_state_dict(best["state"])
        return int(best["epochs"])

    def _by_own_steps(self, trainer: Trainer, student: nn.Module, resume: Path | None) -> int:
        theirs = self.loaders.module
        module = with_network(theirs, self.network, student).train()
        if self.settings.optimizer is not None:
            module.configure_optimizers = MethodType(self._in_place_of_their_optimizers, module)
        trainer.fit(module, **data_of(self.loaders.trainer), ckpt_path=resume, weights_only=True)
        vars(module).pop("configure_optimizers", None)
        for buffer in module.buffers() if ranks.count() > 1 else ():
            buffer.copy_(ranks.agreed(buffer.cpu()))
        if self.network:  # what else it holds has learnt along with the network
            around = {key: x for key, x in module.state_dict().items() if not key.startswith(f"{self.network}.")}
            theirs.load_state_dict(around, strict=False)
        return self.settings.epochs

    def _in_place_of_their_optimizers(self, module: LightningModule) -> Any:
        steps = module.trainer.estimated_stepping_batches
        return scheduled(
            own_optimizer(self.settings, module.parameters()), self.settings, int(steps) if steps > 0 else None
        )

    def _checkpoint(self, tables: nn.Module, student: nn.Module, *more: object) -> Path | None:
        """One continues only the retraining of the very same tables, on the same schedule."""
        config = {key: x for key, x in as_first_released(record_of(tables).config).items() if key not in NOT_IN_NAME}
        facts = self.settings, config, ranks.count(), *more, *self.settings.own_parts.items()
        name = ranks.agreed(fingerprint(starting_tensors(student), *facts))
        checkpoint = self.checkpoints and ranks.agreed(retraining_checkpoint(self.checkpoints, name))
        if checkpoint and not checkpoint.exists() and any(checkpoint.parent.glob("retraining-*.ckpt")):
            log.info("The checkpoints in %s are of other tables, so retraining starts afresh.", checkpoint.parent)
        return checkpoint

    def _batches_in_epoch(self, length: int | None) -> int | None:
        """Within our limit and the outer trainer's, unless that is 0: then the user has skipped only its own epochs."""
        limit = self.loaders.trainer.limit_train_batches
        if not isinstance(limit, int):
            limit = max(int(length * (limit or 1)), 1) if length else 0
        return min(filter(None, (length, limit, self.settings.batches)), default=None)

    def _trainer(self, checkpoint: Path | None, batches: int | None) -> Trainer:
        outer: Any = self.loaders.trainer
        callbacks: list[Callback] = [callback for callback in outer.callbacks if isinstance(callback, EpochLines)]
        if checkpoint:
            callbacks.append(ModelCheckpoint(checkpoint.parent, checkpoint.stem, enable_version_counter=False))
        options = {name: getattr(outer, name) for name in TRAINING_OPTIONS if self.settings.unfolds}
        if self.settings.takes_own_steps:
            options["limit_val_batches"] = outer.limit_val_batches
        return inner_trainer(
            outer,
            max_epochs=self.settings.epochs,
            callbacks=callbacks,
            plugins=[WholeCheckpoints()],
            logger=Forwarding(self.run_log, "retrain/"),
            enable_checkpointing=bool(checkpoint),
            limit_train_batches=batches,
            default_root_dir=self.checkpoints,
            **options,
        )
