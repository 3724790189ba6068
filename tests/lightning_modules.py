"""A LightningModule that knows nothing of us, with its data and trainer."""

import torch
from lightning.pytorch import LightningModule, Trainer
from networks import Residual, images
from torch.utils.data import DataLoader, TensorDataset


class Theirs(LightningModule):
    def __init__(self):
        super().__init__()
        self.body = Residual()

    def forward(self, x):
        return self.body(x)

    def training_step(self, batch):
        return torch.nn.functional.cross_entropy(self(batch[0]), batch[1])

    def validation_step(self, batch):
        self.log("hits", (self(batch[0]).argmax(1) == batch[1]).float().mean())

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.01)


def loader(count=256, seed=0):
    x = images(count, seed=seed)
    return DataLoader(TensorDataset(x, x.mean((2, 3)).argmax(1)), batch_size=32)


def trainer_with(callback, logger=False, **more):
    quiet = {"enable_checkpointing": False, "enable_model_summary": False, "log_every_n_steps": 1}
    return Trainer(max_epochs=2, callbacks=[callback], logger=logger, accelerator="cpu", **quiet, **more)
