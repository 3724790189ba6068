"""The LightningModule that trains and scores an image classifier."""

from typing import Any

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.utilities.types import OptimizerLRSchedulerConfig
from torch import Tensor
from torch.nn.functional import cross_entropy
from torchmetrics.classification import MulticlassAccuracy

from tabconv_pl.models.networks import build_network
from tabconv_pl.network.tiny_maps import TinyMapsAsProducts

Batch = tuple[Tensor, Tensor]


class Classifier(LightningModule):
    """A network and its training recipe: AdamW with a one-cycle schedule.

    Args:
        network: resnet18, resnet34, nin or tiny.
        num_classes: Number of outputs.
        pretrained: A Hugging Face repository or a weights file that `fit` starts from.
        learning_rate: Peak of the schedule.
        weight_decay: AdamW's decay.
        label_smoothing: Share of each label that is spread over all classes.
    """

    def __init__(
        self,
        network: str = "resnet18",
        num_classes: int = 10,
        pretrained: str | None = None,
        learning_rate: float = 4e-3,
        weight_decay: float = 0.05,
        label_smoothing: float = 0.1,
    ) -> None:
        super().__init__()
        self.save_hyperparameters()
        self.network = build_network(network, num_classes)
        self.val_accuracy = MulticlassAccuracy(num_classes, average="micro")
        self.test_accuracy = self.val_accuracy.clone()

    def forward(self, images: Tensor) -> Tensor:
        return self.network(images)

    def training_step(self, batch: Batch) -> Tensor:
        images, labels = batch
        with TinyMapsAsProducts():
            logits = self(images)
        loss = cross_entropy(logits, labels, label_smoothing=self.hparams["label_smoothing"])
        self.log("train/loss", loss, prog_bar=True)
        return loss

    def validation_step(self, batch: Batch) -> None:
        self.val_accuracy.update(self(batch[0]), batch[1])
        self.log("val/accuracy", self.val_accuracy, prog_bar=True)

    def test_step(self, batch: Batch) -> None:
        self.test_accuracy.update(self(batch[0]), batch[1])
        self.log("test/accuracy", self.test_accuracy)

    def predict_step(self, batch: Any) -> Tensor:
        return self(batch[0]).softmax(1)

    def configure_optimizers(self) -> OptimizerLRSchedulerConfig:
        rate = self.hparams["learning_rate"]
        optimizer = torch.optim.AdamW(self.parameters(), rate, weight_decay=self.hparams["weight_decay"], fused=True)
        steps = max(int(self.trainer.estimated_stepping_batches), 1)
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, rate, total_steps=steps)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}
