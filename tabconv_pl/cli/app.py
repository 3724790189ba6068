"""A stock LightningCLI with our subcommands."""

import logging
import os
from argparse import ArgumentError
from pathlib import Path
from typing import Any

import torch
import yaml
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import WandbLogger

from tabconv_pl.callbacks import TabConv
from tabconv_pl.cli import config_files, options
from tabconv_pl.cli.predictions import PREDICTIONS_FILE, write_predictions
from tabconv_pl.cli.run_folder import RunFolder
from tabconv_pl.cli.trainer import BENCHMARK_FILE, TabConvTrainer
from tabconv_pl.cli.wandb_mode import go_offline_without_key
from tabconv_pl.config import TabConvConfig
from tabconv_pl.convert.conversion import check_convertible
from tabconv_pl.data.module import ImageData
from tabconv_pl.engine import compile
from tabconv_pl.errors import TabConvError
from tabconv_pl.models.classifier import Classifier
from tabconv_pl.models.pretrained import start_from
from tabconv_pl.network.blueprint import is_table_model
from tabconv_pl.storage.model_file import load_into
from tabconv_pl.sweep import Grid

log = logging.getLogger(__name__)


class TabConvCLI(LightningCLI):
    """Every subcommand checks its input first, and only then creates files or starts a logger."""

    model: Classifier
    datamodule: ImageData
    trainer: TabConvTrainer

    def __init__(self, args: list[str]) -> None:
        super().__init__(
            Classifier,
            ImageData,
            trainer_class=TabConvTrainer,
            save_config_callback=None,  # under W&B it can land on ./config.yaml; RunFolder saves it
            seed_everything_default=0,
            trainer_defaults={"max_epochs": 5},  # the schedule needs an end, and Lightning's is 1,000 epochs
            parser_kwargs={"prog": "tabconv", "description": "Turn a CNN into table lookups.", "exit_on_error": False},
            args=args,
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
        )

    @staticmethod
    def subcommands() -> dict[str, set[str]]:
        ours = {"ckpt_path", "weights_only", "verbose", "return_predictions"}
        stock = {name: skipped | ours for name, skipped in LightningCLI.subcommands().items()}
        return stock | {
            name: {"model", "datamodule", "base", "folder"} for name in ("tabularize", "sweep", "cost", "benchmark")
        }

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        options.add_options(parser)
        parser.link_arguments("data.num_classes", "model.num_classes", apply_on="instantiate")

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        try:
            self.config = parser.parse_args(config_files.expand(args))
        except ArgumentError as error:
            raise options.explain(
                error, self._parser(args[0] if args and args[0] in self.subcommands() else "fit")
            ) from error

    def _parse_ckpt_path(self) -> None:
        """Lightning would let a checkpoint's hyperparameters override the command line."""

    def before_instantiate_classes(self) -> None:
        self.options = self.config[self.config.subcommand]
        self.settings = options.conversion_settings(self.options.tabconv.as_dict(), self.options.seed_everything)
        self.conversion = TabConvConfig.preset(**self.settings)
        cell = f"{self.options.model.network}_{self.options.data.name}".lower()
        # A W&B agent runs one command many times, and each run needs a folder of its own.
        agent_run = os.environ.get("WANDB_RUN_ID", "") if "WANDB_SWEEP_ID" in os.environ else ""
        out = Path(self.options.out or Path("runs", cell, self.config.subcommand)).expanduser() / agent_run
        self.folder = RunFolder(out, self.options.overwrite)
        go_offline_without_key()

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        settings, out = self.config_init[self.config.subcommand].trainer, self.folder.path
        callbacks = settings.callbacks if isinstance(settings.callbacks, list) else filter(None, [settings.callbacks])
        callbacks = list(callbacks)
        if any(isinstance(callback, TabConv) for callback in callbacks):
            raise TabConvError("The command line adds the TabConv callback itself. Set it up under the key `tabconv`.")
        if self.subcommand != "sweep":
            callbacks.append(TabConv(self.conversion, "network", out, self.config_init[self.config.subcommand].retrain))
        if settings.enable_checkpointing is not False:
            last = self.folder.checkpoint
            callbacks.append(ModelCheckpoint(last.parent, last.stem, enable_version_counter=False))
        if settings.logger in (None, True):
            kwargs["logger"] = WandbLogger(project="tabconv", name=f"{out.parent.name}/{out.name}", save_dir=out)
        root = settings.default_root_dir or out
        return super().instantiate_trainer(callbacks=callbacks, default_root_dir=root, **kwargs)

    def fit(self, **kwargs: Any) -> None:
        self.folder.check(self._resolved_config())
        resume = self._checkpoint_to_resume()
        self._load(resume or self.options.weights)
        self._check_conversion()
        self._train(resume)
        log.info("The baseline's checkpoint, the table model and the report are in %s", self.folder.path)

    def tabularize(self, **kwargs: Any) -> None:
        self.folder.check(self._resolved_config())
        self._load(self._weights())
        self._check_conversion()
        self.folder.begin(self._resolved_config(), trains=False)
        self.trainer.tabularize(**kwargs)
        log.info("The table model and the report are in %s", self.folder.path)

    def sweep(self, grid: Grid, **kwargs: Any) -> None:
        if self.options.retrain.epochs:
            raise TabConvError("sweep does not retrain. Drop --retrain.epochs, or run tabularize for each point.")
        configs, resume = grid.configs(self.settings), self._checkpoint_to_resume()
        self.folder.check(self._resolved_config())
        self._load(self.options.weights or resume)
        for config in configs.values():
            check_convertible(self.model.network, self.datamodule.calibration_dataloader(), config)
        if self.options.weights:
            self.folder.begin(self._resolved_config(), trains=False)
        else:
            self._train(resume)
        self.trainer.sweep(grid=grid, base=self.settings, folder=self.folder.points, **kwargs)
        log.info("Each point's result is in %s", self.folder.points)

    def benchmark(self, **kwargs: Any) -> None:
        self.folder.require_free(BENCHMARK_FILE)
        self._load(self._weights())
        self.folder.create()
        self.trainer.benchmark(folder=self.folder.path, **kwargs)

    def before_validate(self) -> None:
        self._load_for_inference()

    def before_test(self) -> None:
        self._load_for_inference()

    def predict(self, **kwargs: Any) -> None:
        self.folder.require_free(PREDICTIONS_FILE)
        self._load_for_inference()
        probabilities: Any = self.trainer.predict(**kwargs)
        write_predictions(self.folder.path / PREDICTIONS_FILE, torch.cat(probabilities), self.datamodule.classes)
        log.info("The predictions are in %s", self.folder.path / PREDICTIONS_FILE)

    def _weights(self) -> str:
        if weights := self.options.ckpt_path or self.options.weights:
            return weights
        raise TabConvError(f"{self.subcommand} needs a trained network. Pass --weights FILE, or train one with fit.")

    def _load(self, weights: str | Path | None) -> None:
        if weights:
            load_into(self.model.network, Path(weights).expanduser())
        self.datamodule.setup()

    def _checkpoint_to_resume(self) -> str | Path | None:
        return self.options.ckpt_path or (self.folder.checkpoint if self.folder.can_resume else None)

    def _train(self, resume: str | Path | None) -> None:
        if not resume and not self.options.weights and self.options.model.pretrained:
            start_from(self.model.network, self.options.model.pretrained)
        self.folder.begin(self._resolved_config(), trains=not resume)
        self.trainer.fit(self.model, datamodule=self.datamodule, ckpt_path=resume, weights_only=True)

    def _check_conversion(self) -> None:
        data, callback = self.datamodule, self.trainer.tabconv
        self.trainer.datamodule = data
        callback.check(self.trainer, self.model)
        callback.origin = {
            "network": self.options.model.network, "classes": data.classes, "mean": data.source.mean,
            "std": data.source.std,
        }  # fmt: skip

    def _load_for_inference(self) -> None:
        self._load(self._weights())
        self.folder.create()
        if is_table_model(self.model.network):
            device = self.trainer.strategy.root_device
            example = next(iter(self.datamodule.test_dataloader()))[0][:2].to(device)
            engine = self.model.network = compile(self.model.network.to(device), example)
            log.info("Running a table model on the %s back end, compiled.", engine.backend)
        else:
            log.info("Running a dense model in PyTorch.")

    def _resolved_config(self) -> dict[str, Any]:
        config = yaml.safe_load(self._parser(self.subcommand).dump(self.options, skip_unset=True))
        config.pop("overwrite")  # asking once is not asking for every later use of this file
        if self.subcommand == "sweep":  # its points may each have another preset
            return config
        return config | {"tabconv": {"preset": self.options.tabconv.preset, **self.conversion.to_dict()}}
