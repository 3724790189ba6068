"""LightningModules that know nothing of us, with their data and trainer."""

import torch
from lightning.pytorch import LightningDataModule, LightningModule, Trainer
from networks import Residual, conv, images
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


class Denoising(LightningModule):
    """It is no classifier, and has no forward method."""

    def __init__(self, width: int = 8, loss: torch.nn.Module | None = None):
        super().__init__()
        self.loss = loss or torch.nn.MSELoss()
        self.net = torch.nn.Sequential(conv(3, width), torch.nn.ReLU(), conv(width, width), conv(width, 3))

    def training_step(self, batch):
        return self.loss(self.net(batch[0]), batch[1])

    def validation_step(self, batch):
        self.log("val_loss", self.training_step(batch))

    def test_step(self, batch):
        self.log("test_loss", self.training_step(batch))

    def configure_optimizers(self):
        return torch.optim.RMSprop(self.parameters(), 0.003)


class Blurred(LightningDataModule):
    def __init__(self, count: int = 64):
        super().__init__()
        self.count = count

    def setup(self, stage):
        self.splits = [
            TensorDataset(x, torch.nn.functional.avg_pool2d(x, 3, 1, 1)) for x in images(3 * self.count).chunk(3)
        ]

    def train_dataloader(self):
        return DataLoader(self.splits[0], 16)

    def val_dataloader(self):
        return DataLoader(self.splits[1], 16)

    def test_dataloader(self):
        return DataLoader(self.splits[2], 16)


class SelfSufficient(Theirs):
    def train_dataloader(self):
        return loader()

    def val_dataloader(self):
        return loader(64, seed=1)


class Labelled(Blurred):
    num_classes = 3

    def setup(self, stage):
        self.splits = [TensorDataset(x, x.mean((2, 3)).argmax(1)) for x in images(3 * self.count, side=32).chunk(3)]
