"""Progress for a log file, in which a bar shows nothing until it ends."""

import logging

from lightning.pytorch import Callback, LightningModule, Trainer

log = logging.getLogger("tabconv_pl.callbacks")


class EpochLines(Callback):
    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        figures = ", ".join(f"{name} {float(value):.4f}" for name, value in trainer.callback_metrics.items())
        if trainer.is_global_zero:
            log.info("Epoch %d of %s: %s", trainer.current_epoch + 1, trainer.max_epochs, figures)
