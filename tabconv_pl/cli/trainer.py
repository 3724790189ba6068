"""Lightning's Trainer with our subcommands as methods."""

from lightning.pytorch import LightningDataModule, LightningModule, Trainer

from tabconv_pl.callbacks import TabConv
from tabconv_pl.report import Report


class TabConvTrainer(Trainer):
    @property
    def tabconv(self) -> TabConv:
        return next(callback for callback in self.callbacks if isinstance(callback, TabConv))  # type: ignore[attr-defined]

    def tabularize(self, model: LightningModule, datamodule: LightningDataModule) -> Report:
        """Convert the network in --weights to tables, and report on the result."""
        self.datamodule = datamodule
        for logger in self.loggers:
            logger.log_hyperparams(dict(model.hparams))
        report = self.tabconv.convert(self, model)
        for logger in self.loggers:
            logger.finalize("success")
        return report
