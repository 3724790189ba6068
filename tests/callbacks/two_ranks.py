"""A user's script that fits on two processes, with the strategy that it is given, and writes down what it sees."""

import json
import sys
from pathlib import Path

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from networks import Residual, images
from torch.utils.data import DataLoader, Dataset

from tabconv_pl import TabConvConfig, load
from tabconv_pl.callbacks import Retraining, TabConv


class Counted(Dataset):
    def __init__(self, count, seed):
        self.x, self.read = images(count, seed=seed), set()

    def __len__(self):
        return len(self.x)

    def __getitem__(self, index):
        self.read.add(index)
        return self.x[index], self.x[index].mean((1, 2)).argmax()


class Theirs(LightningModule):
    def __init__(self):
        super().__init__()
        self.body, self.calibration = Residual(), Counted(256, seed=2)

    def training_step(self, batch):
        return torch.nn.functional.cross_entropy(self.body(batch[0]), batch[1])

    def validation_step(self, batch):
        pass

    def calibration_dataloader(self):
        return DataLoader(self.calibration, 32)

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.01)


class Witness(Callback):
    def __init__(self, folder):
        self.folder = folder

    def on_train_end(self, trainer, pl_module):
        pl_module.calibration.read.clear()

    def teardown(self, trainer, pl_module, stage):
        (self.folder / f"read{trainer.global_rank}").write_text(json.dumps(sorted(pl_module.calibration.read)))


def fit(strategy):
    torch.manual_seed(0)
    folder, module = Path(strategy), Theirs()
    callback = TabConv(TabConvConfig(k=8, m=0.4, calibration_images=128), "body", folder, Retraining(epochs=1))
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    callbacks = [callback, Witness(folder)]
    trainer = Trainer(accelerator="cpu", devices=2, strategy=strategy, max_epochs=1, callbacks=callbacks, **quiet)
    trainer.fit(module, DataLoader(Counted(256, 0), 32, shuffle=True), DataLoader(Counted(64, 1), 32))
    saved = load(folder / "model.safetensors", Residual())
    seen = {"report": callback.report.to_dict(), "same": torch.equal(module.body.eval()(images()), saved(images()))}
    (folder / f"seen{trainer.global_rank}").write_text(json.dumps(seen))


if __name__ == "__main__":
    fit(sys.argv[1])
