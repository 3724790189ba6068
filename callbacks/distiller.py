"""The LightningModule of the retraining epochs."""

import logging
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from tabconv_pl.config import Retraining
from tabconv_pl.network.feeding import Feeder
from tabconv_pl.network.tiny_maps import TinyMapsAsProducts
from tabconv_pl.outputs import Outputs, Predicting
from tabconv_pl.outputs.answers import Answers
from tabconv_pl.outputs.classes import IGNORED
from tabconv_pl.report.comparison import standard_error
from tabconv_pl.report.metric import targets_in
from tabconv_pl.retrain.losses import OwnLoss
from tabconv_pl.retrain.network import freeze
from tabconv_pl.retrain.relative_adam import RelativeAdam
from tabconv_pl.retrain.student import distillation_loss, learning_layers
from tabconv_pl.storage.migrations import migrate_retraining
from tabconv_pl.support import ranks
from tabconv_pl.support.batches import Batch, as_batch, is_pictures, pictures_of, run

from .optimizers import own_optimizer, scheduled

log = logging.getLogger("tabconv_pl.callbacks")

STEADY_RATE = 5  # times the learning rate: a layer whose output is held steady bears longer steps


class Distiller(LightningModule):
    """Trains the student, scores the real table model after each epoch, and remembers the best student.

    The score is accuracy where there are labels to use, and otherwise agreement with the teacher. For values and
    embeddings it is 1 − the relative squared error.
    """

    def __init__(
        self, student: nn.Module, teacher: nn.Module, outputs: Outputs, settings: Retraining, batches: int | None
    ) -> None:
        super().__init__()
        self.student, self.settings, self.batches, self.outputs = student, settings, batches, outputs
        self._others = {"teacher": teacher}  # not submodules: checkpoints have no need of them
        self.loss = None if settings.loss is None else OwnLoss(settings.loss)
        self._listed: bool | None = None
        self._feeder, self._answers = Feeder(teacher), Answers()
        self.best: dict[str, Any] = {"score": None, "state": None, "epochs": 0}

    def train(self, mode: bool = True) -> "Distiller":
        super().train(mode)
        if not self.settings.unfolds:
            self.student.eval()  # dropout and batch norm act as they will in the table model
            for layer in learning_layers(self.student):
                layer.train(mode)
        return self

    def training_step(self, raw: Any) -> Tensor:
        inputs, labels = self._read(raw)
        with TinyMapsAsProducts():
            actual = run(self.student, inputs)
            with torch.no_grad():
                expected = run(self._others["teacher"], inputs) if not self.loss or self.loss.needs_original else None
        if self.loss:
            loss = self.loss(actual, targets_in(raw, as_batch(raw, None)), expected)
        else:
            loss = distillation_loss(self.outputs, actual, expected, labels, self._answers)
        self.log("retrain/loss", loss, prog_bar=True)
        return loss

    def on_validation_epoch_start(self) -> None:
        for buffer in self.student.buffers() if ranks.count() > 1 else ():  # each rank has its own statistics
            buffer.copy_(ranks.agreed(buffer.cpu()))
        self._others["tables"] = freeze(self.student)
        self._sums = torch.zeros(2, 3, dtype=torch.float64)  # by the teacher and by the labels: hits, answers, KL

    def validation_step(self, raw: Any, batch_idx: int) -> None:
        if not ranks.owns(batch_idx):
            return
        inputs, labels = self._read(raw)
        actual, expected = (run(self._others[name], inputs) for name in ("tables", "teacher"))
        meaning, ours, theirs = self.outputs.first, self.outputs.first_in(actual), self.outputs.first_in(expected)
        divergence = float(self.outputs.divergences(actual, expected).mean())
        counts = [(len(ours) * (1 - divergence), len(ours))] * 2
        if isinstance(meaning, Predicting):
            agreed, labelled = meaning.predictions(theirs), self._answers.of(meaning, labels, theirs)
            rights = agreed, agreed if labelled is None else labelled
            counts = [(int((meaning.predictions(ours) == x).sum()), int((x != IGNORED).sum())) for x in rights]
        self._sums += self._sums.new_tensor([(hits, count, divergence * count) for hits, count in counts])

    def on_validation_epoch_end(self) -> None:
        del self._others["tables"]
        by_teacher, by_labels = torch.stack(ranks.gathered([self._sums])).sum(0).tolist()
        hits, count, divergence = by_teacher if self._answers.problem() else by_labels
        score, kl = hits / count, divergence / count
        if self.best["score"] is None:
            self.best |= {"score": score, "kl": kl}  # of the tables before any retraining
        elif self.loss:  # it may have another aim than this score
            self.best |= {"score": score, "kl": kl, "epochs": self.current_epoch + 1}
        elif self._improves(score, kl, count):
            state = {name: value.clone() for name, value in self.student.state_dict().items()}
            self.best = {"score": score, "kl": kl, "state": state, "epochs": self.current_epoch + 1}
        self.log("retrain/val_score", score, prog_bar=True, sync_dist=True)

    def configure_optimizers(self) -> Any:
        steps = int(self.trainer.estimated_stepping_batches) if self.batches else None
        return scheduled(self._optimizer(), self.settings, steps)

    def _optimizer(self) -> torch.optim.Optimizer:
        if self.settings.optimizer is not None:
            return own_optimizer(self.settings, self.parameters())
        rate = self.settings.learning_rate
        steady = {tensor for layer in learning_layers(self.student) for tensor in layer.parameters()}
        groups: list[dict[str, Any]] = [
            {"params": [tensor for tensor in self.parameters() if tensor not in steady]},
            {"params": [tensor for tensor in self.parameters() if tensor in steady], "lr": STEADY_RATE * rate},
        ]
        return RelativeAdam([group for group in groups if group["params"]], rate)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["best"] = self.best

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        migrate_retraining(checkpoint, self, self._optimizer())
        self.best = checkpoint["best"]

    def _read(self, raw: Any) -> Batch:
        batch = as_batch(raw, self._listed)
        self._listed, (inputs, labels) = is_pictures(pictures_of(batch.inputs)), self._feeder(batch)
        return Batch(inputs, labels if self.settings.use_labels else None)

    def _improves(self, score: float, kl: float, count: int) -> bool:
        """A student that strays from the teacher is right on some answers by luck, so it must gain a standard error."""
        strays = kl > self.best["kl"]
        margin = standard_error(min(max(score, 0), 1), count) if strays else 0
        if 0 < (gain := score - self.best["score"]) <= margin and self.trainer.is_global_zero:
            log.info(
                "Not kept: a gain of %.4f is within the noise, and KL rose from %.4f to %.4f.",
                gain,
                self.best["kl"],
                kl,
            )
        return bool(gain > margin)
