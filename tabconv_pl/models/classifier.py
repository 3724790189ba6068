"""The LightningModule that trains and scores an image classifier."""

import math
import os
import random
import zlib
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.utilities.types import OptimizerLRSchedulerConfig
from torch import Tensor
from torch.nn.functional import avg_pool2d, cross_entropy
from torch.optim.lr_scheduler import OneCycleLR
from torchmetrics import MeanMetric

from tabconv_pl.errors import TabConvError
from tabconv_pl.models.muon import Muon
from tabconv_pl.models.nested import made
from tabconv_pl.models.zoo import architecture_of
from tabconv_pl.network.tiny_maps import TinyMapsAsProducts
from tabconv_pl.outputs.classes import class_scores, predicted_classes
from tabconv_pl.storage.checkpoint import accept
from tabconv_pl.support.batches import first_tensor

Batch = tuple[Tensor, Tensor]

DEFAULT_NETWORK = "resnet18"
LIMITS = dict.fromkeys(("learning_rate", "weight_decay", "muon_rate"), math.inf)
LIMITS |= dict.fromkeys(("label_smoothing", "half_size_share"), 1)


class Classifier(LightningModule):
    """A network and its training recipe: AdamW with a one-cycle schedule.

    Args:
        network: resnet18, resnet34, authors_resnet18, nin, tiny, torchvision/NAME, timm/NAME, or a class path (alone,
            or as class_path with init_args).
        num_classes: Number of outputs. On the command line it follows from the weights or the data.
        pretrained: A Hugging Face repository or a weights file that `fit` starts from; true for the network's own
            published weights.
        learning_rate: Peak of the schedule.
        weight_decay: AdamW's decay.
        label_smoothing: Share of each label that is spread over all classes.
        muon_rate: If set, convolutions learn by Muon, with this peak rate.
        half_size_share: The share of the training steps, from the first on, that see images at half their size.
    """

    def __init__(
        self,
        network: str | dict[str, Any] = DEFAULT_NETWORK,
        num_classes: int | None = 10,
        pretrained: bool | str | None = None,
        learning_rate: float = 4e-3,
        weight_decay: float = 0.05,
        label_smoothing: float = 0.1,
        muon_rate: float | None = None,
        half_size_share: float = 0.0,
    ) -> None:
        super().__init__()
        self.save_hyperparameters()
        for key, most in LIMITS.items():
            if not 0 <= (value := self.hparams[key] or 0) <= most:
                span = "of 0 or more" if most == math.inf else f"from 0 to {most}"
                raise TabConvError(f"model.{key}={value} is impossible. Use a number {span}.")
        architecture = architecture_of(network)
        self.network = replace(architecture, make=partial(made, architecture.make)).build(num_classes)
        accept(self.network)  # so that `load_from_checkpoint` takes a table model too
        self.val_accuracy, self.test_accuracy = MeanMetric(), MeanMetric()

    def forward(self, images: Tensor) -> Tensor:
        return class_scores(first_tensor(self.network(images)))

    def on_train_epoch_start(self) -> None:
        """Each epoch has a seed of its own, so that a resumed run draws what an uninterrupted one does."""
        if (seed := os.environ.get("PL_GLOBAL_SEED")) is not None:
            own = zlib.crc32(f"{seed} {self.current_epoch} {self.global_rank}".encode())
            for start in (torch.manual_seed, random.seed, np.random.seed):
                start(own)

    def training_step(self, batch: Batch) -> Tensor:
        images, labels = batch
        if self.global_step < self.hparams["half_size_share"] * self.trainer.estimated_stepping_batches:
            images = avg_pool2d(images, 2)
        with TinyMapsAsProducts():
            logits = self(images)
        loss = cross_entropy(logits, labels, label_smoothing=self.hparams["label_smoothing"])
        self.log("train/loss", loss, prog_bar=True)
        return loss

    def validation_step(self, batch: Batch) -> None:
        self.val_accuracy.update(predicted_classes(self(batch[0])) == batch[1])
        self.log("val/accuracy", self.val_accuracy, prog_bar=True)

    def test_step(self, batch: Batch) -> None:
        self.test_accuracy.update(predicted_classes(self(batch[0])) == batch[1])
        self.log("test/accuracy", self.test_accuracy)

    def predict_step(self, batch: Any) -> Tensor:
        return self(batch[0]).softmax(1)

    def configure_optimizers(self) -> OptimizerLRSchedulerConfig:
        rate, muon_rate, decay = (self.hparams[key] for key in ("learning_rate", "muon_rate", "weight_decay"))
        steps = max(int(self.trainer.estimated_stepping_batches), 1)
        if muon_rate:
            optimizer: torch.optim.AdamW = Muon(self.network, muon_rate, rate, decay)
            schedule = OneCycleLR(optimizer, [rate, muon_rate], steps, pct_start=0.05, anneal_strategy="linear")
        else:
            optimizer = torch.optim.AdamW(self.parameters(), rate, weight_decay=decay, fused=True)
            schedule = OneCycleLR(optimizer, rate, steps)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}
