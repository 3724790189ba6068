"""A stock LightningCLI with our subcommands."""

import logging
import os
import signal
import sys
from argparse import ArgumentError
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch
import yaml
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import WandbLogger
from lightning.pytorch.plugins.io import CheckpointIO
from torch import nn

from tabconv_pl.callbacks import TabConv
from tabconv_pl.callbacks.checkpoints import LastCheckpoint, WholeCheckpoints
from tabconv_pl.callbacks.epoch_lines import EpochLines
from tabconv_pl.cli import config_files, options
from tabconv_pl.cli.class_options import with_whole_classes
from tabconv_pl.cli.option_errors import OptionErrors, has_budget
from tabconv_pl.cli.own_classes import by_own_steps, part_to_convert, runs_by_own_steps
from tabconv_pl.cli.predictions import holds_predictions, write_predictions
from tabconv_pl.cli.run_folder import RunFolder
from tabconv_pl.cli.sweep import Grid
from tabconv_pl.cli.trainer import TabConvTrainer
from tabconv_pl.cli.wandb_mode import go_offline_without_key
from tabconv_pl.cli.workload import Workload
from tabconv_pl.config import TabConvConfig, preset_named
from tabconv_pl.config.plugins import metric_from
from tabconv_pl.data.folders import Files
from tabconv_pl.data.module import ImageData
from tabconv_pl.engine import compile
from tabconv_pl.errors import TabConvError, first_line
from tabconv_pl.models.classifier import Classifier
from tabconv_pl.network.record import is_table_model
from tabconv_pl.pipeline.conversion import check_convertible
from tabconv_pl.report.files import BENCHMARK_FILE, EXPORTED_FILES, PREDICTIONS_FILE
from tabconv_pl.runtime.backends import usable_cores
from tabconv_pl.storage.weights import is_cut_short, is_safetensors, read_checkpoint

log = logging.getLogger(__name__)

OUR_SUBCOMMANDS = ("tabularize", "sweep", "cost", "benchmark", "export", "dashboard")
DISTRIBUTED_SUBCOMMANDS = ("fit", "tabularize", "validate", "test")
LOGGING_SUBCOMMANDS = (*DISTRIBUTED_SUBCOMMANDS, "sweep", "predict")


class TabConvCLI(LightningCLI):
    """Every subcommand checks its input first, and only then creates files or starts a logger."""

    model: Classifier
    datamodule: ImageData
    trainer: TabConvTrainer
    module: LightningModule
    part: str

    def __init__(self, args: list[str]) -> None:
        self._possible = self.subcommands().keys() & args[:1] or self.subcommands().keys()
        super().__init__(
            Classifier,
            ImageData,
            trainer_class=TabConvTrainer,
            save_config_callback=None,  # under W&B it can land on ./config.yaml; RunFolder saves it
            seed_everything_default=0,
            # The schedule needs an end, and Lightning's is 1,000 epochs.
            trainer_defaults={"max_epochs": 5, "devices": 1, "enable_model_summary": False},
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
            name: {"model", "datamodule", "base", "folder", "example", "metric", "settings"} for name in OUR_SUBCOMMANDS
        }

    def _prepare_subcommand_parser(self, klass: type, subcommand: str, **kwargs: Any) -> LightningArgumentParser:
        """The options of all the other subcommands would take a second to collect."""
        if subcommand in self._possible:
            return super()._prepare_subcommand_parser(klass, subcommand, **kwargs)
        return self.init_parser(**kwargs)

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        options.add_options(parser)

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        options.add_images(self._parser("predict"))
        expanded, files = config_files.expand(args)
        expanded = with_whole_classes(expanded)
        subcommand = next((word for word in args if word in self.subcommands()), "fit")
        self.option_errors = OptionErrors(self._parser(subcommand), subcommand, expanded, files)
        try:
            self.config = parser.parse_args(expanded)
        except ArgumentError as error:
            raise self.option_errors.explain(error) from error
        self.option_errors.require_values(self.config[self.config.subcommand])

    def _parse_ckpt_path(self) -> None:
        """Lightning would let a checkpoint's hyperparameters override the command line."""

    def before_instantiate_classes(self) -> None:
        _keep_to_the_quota()
        subcommand = self.config.subcommand
        given = self.options = self.config[subcommand]
        self.settings = options.conversion_settings(given.tabconv.as_dict(), given.seed_everything)
        self.conversion = TabConvConfig.preset(**self.settings)
        self.option_errors.require_purpose(given)
        _settle_checkpoint(given, subcommand)
        self.workload = Workload(given, subcommand, "model.network" in self.option_errors.given)
        # A W&B agent runs one command many times, and each run needs a folder of its own.
        agent_run = os.environ.get("WANDB_RUN_ID", "") if "WANDB_SWEEP_ID" in os.environ else ""
        out = Path(given.out or Path("runs", self.workload.title, subcommand)).expanduser() / agent_run
        self.folder = RunFolder(out, given.overwrite, self._resolved_config(), self.workload.weights)
        given.model.network, given.model.num_classes = self.workload.spec, self.workload.num_classes

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        made, out = self.config_init[self.config.subcommand], self.folder.path
        self._settle_module()
        settings, name = made.trainer, f"{out.parent.name}/{out.name}"
        callbacks, plugins = _as_list(settings.callbacks), _as_list(settings.plugins)
        if any(isinstance(callback, TabConv) for callback in callbacks):
            raise TabConvError("The command line adds the TabConv callback itself. Set it up under the key `tabconv`.")
        if self.subcommand != "sweep":
            is_theirs = self.module is not self.model
            retraining = (
                by_own_steps(made.retrain, self.module, self.options.retrain.loss) if is_theirs else made.retrain
            )
            stages = retraining, made.search, self.options.metric
            callbacks.append(TabConv(self.conversion, self.part, out, *stages, logged_metrics=is_theirs))
        if not sys.stdout.isatty():
            callbacks.append(EpochLines())
        if settings.enable_checkpointing is not False:
            last = self.folder.checkpoint
            # Only at the end of an epoch: from there a run resumes exactly.
            kind = LastCheckpoint if any(isinstance(x, ModelCheckpoint) for x in callbacks) else ModelCheckpoint
            callbacks.append(kind(last.parent, last.stem, save_on_train_epoch_end=True, enable_version_counter=False))
        if not any(isinstance(plugin, CheckpointIO) for plugin in plugins):
            plugins.append(WholeCheckpoints())
        if settings.logger in (None, True):
            group = name if self.subcommand == "sweep" else None
            kwargs["logger"] = WandbLogger(project="tabconv", name=name, group=group, save_dir=out)
        root = settings.default_root_dir or out
        try:
            trainer = super().instantiate_trainer(callbacks=callbacks, plugins=plugins, default_root_dir=root, **kwargs)
        except (TypeError, ValueError) as error:
            raise TabConvError(f"The trainer's settings are impossible: {first_line(error)}.") from error
        if self.workload.trains and self.module is self.model and trainer.max_epochs == trainer.max_steps == -1:
            raise TabConvError("The learning rate's schedule needs an end. Set --trainer.max_epochs or max_steps.")
        if trainer.world_size > 1 and self.subcommand not in DISTRIBUTED_SUBCOMMANDS:
            raise TabConvError(f"{self.subcommand} runs in one process. Pass --trainer.devices 1.")
        if self.subcommand in LOGGING_SUBCOMMANDS and any(isinstance(x, WandbLogger) for x in trainer.loggers):
            go_offline_without_key()
        return trainer

    def _settle_module(self) -> None:
        """The module that the trainer runs, ours or the user's, and the name in it of the network to convert."""
        theirs: Any = self.model.network
        part = part_to_convert(theirs, self.options.part)
        own_checkpoint = self.folder.checkpoint if self.folder.can_resume else None
        resumed = self.workload.weights if self.options.ckpt_path else own_checkpoint
        takes_theirs = runs_by_own_steps(theirs, str(self.subcommand), resumed, self.options.model)
        self.module, self.part = (theirs, part) if takes_theirs else (self.model, "network")
        self.model.network = theirs.get_submodule(part)

    def _prepare_subcommand_kwargs(self, subcommand: str) -> dict[str, Any]:
        if self.workload.has_own_data:
            self.datamodule = self.workload.datamodule
        return super()._prepare_subcommand_kwargs(subcommand) | {"model": self.module, "datamodule": self.datamodule}

    def fit(self, **kwargs: Any) -> None:
        resume = self._checkpoint_to_resume()
        self._prepare_conversion(resume)
        with self._running(trains=not resume):
            self._train(resume)
        log.info(f"The baseline's checkpoint, the table model and the report are in {self.folder.path}")

    def tabularize(self, **kwargs: Any) -> None:
        self._prepare_conversion()
        with self._running(trains=False):
            self.trainer.tabularize(**kwargs)
        log.info(f"The table model and the report are in {self.folder.path}")

    def sweep(self, grid: Grid, **kwargs: Any) -> None:
        if has_budget(self.options) or self.options.get("retrain.epochs"):
            raise TabConvError("sweep neither retrains nor searches. Drop that option, or run tabularize with it.")
        metric = metric_from(self.options.metric)
        configs, trains = grid.configs(self.settings), self.workload.trains
        resume = self._checkpoint_to_resume() if trains else None
        self.folder.check()
        self._load(resume)
        check_convertible(self.model.network, self.datamodule.calibration_dataloader(), *configs.values())
        with self.folder.running(trains and not resume, sweeps=True):
            if trains:
                self._train(resume)
            self.trainer.sweep(
                grid=grid,
                base=self.settings,
                folder=self.folder,
                metric=metric,
                settings=self._settings_for_loggers(),
                **kwargs,
            )
        log.info(f"The report and each point's result are in {self.folder.path}")

    def benchmark(self, **kwargs: Any) -> None:
        self.folder.require_free(BENCHMARK_FILE)
        self._load()
        if not self.workload.has_scores:
            self.workload.require_classifier("benchmark")
        self.folder.create()
        self.trainer.benchmark(folder=self.folder.path, **kwargs)

    def export(self, **kwargs: Any) -> None:
        name = EXPORTED_FILES[self.options.format]
        self.folder.require_free(name)
        self.folder.require_own_model()
        self._load()
        self.trainer.export(example=self.workload.example, folder=self.folder.path, **kwargs)
        log.info(f"The exported model is {self.folder.path / name}")

    def cost(self, **kwargs: Any) -> None:
        self._connect()
        self.trainer.cost(example=self.workload.example, **kwargs)

    def before_validate(self) -> None:
        self._load_for_inference("val")

    def before_test(self) -> None:
        self._load_for_inference("test")

    def predict(self, **kwargs: Any) -> None:
        if not holds_predictions(self.folder.path / PREDICTIONS_FILE):
            self.folder.require_free(PREDICTIONS_FILE)
        data, files = self.datamodule, self.workload.pictures
        self._load_for_inference()
        loader: Any = data.loader(files) if files else data.test_dataloader()
        images = loader.dataset.images
        probabilities: Any = self.trainer.predict(self.model, loader)
        names = [*map(str, images.paths if isinstance(images, Files) else range(len(images)))]
        write_predictions(self.folder.path / PREDICTIONS_FILE, names, torch.cat(probabilities), self.workload.classes)
        log.info(f"The predictions are in {self.folder.path / PREDICTIONS_FILE}")

    def _load(self, resume: Path | None = None) -> None:
        self.workload.load(self._holder_of_weights(), resume)
        if self.workload.has_own_data:
            return
        self._connect()
        if self.workload.trains and self.module is self.model:
            self.workload.require_classifier("Training")
            self.datamodule.require_labels("train", "Training")

    def _holder_of_weights(self) -> nn.Module:
        """A table model's file has only the converted part of the user's module."""
        is_converted = self.workload.weights and self.workload.origin
        return self.model.network if self.module is self.model or is_converted else self.module

    def _connect(self) -> None:
        self.workload.connect(self.model.network, self.datamodule, self.trainer.strategy.root_device)

    def _checkpoint_to_resume(self) -> Path | None:
        if self.options.ckpt_path:
            _require_resumable(Path(self.options.ckpt_path).expanduser())
            return self.workload.weights
        if self.folder.can_resume and is_cut_short(self.folder.checkpoint):
            raise TabConvError(
                f"{self.folder.checkpoint} is truncated, so this run cannot resume from it. Put a whole copy in its "
                "place, or pass --overwrite to train again from the start."
            )
        return self.folder.checkpoint if self.folder.can_resume else None

    def _train(self, resume: Path | None) -> None:
        self.trainer.fit(self.module, datamodule=self.datamodule, ckpt_path=resume, weights_only=True)

    def _prepare_conversion(self, resume: Path | None = None) -> None:
        if self.trainer.is_global_zero:
            self.folder.check()
        self._load(resume)
        self.trainer.datamodule, callback = self.datamodule, self.trainer.tabconv
        if self.module is self.model and not self.workload.has_own_data:  # the user's classes have yet to be set up
            callback.check(self.trainer, self.model)
        callback.origin, callback.settings = self.workload.new_origin(), self._settings_for_loggers()
        callback.facts = {"network": self.workload.architecture.name, "data": self.workload.data_title}

    def _settings_for_loggers(self) -> dict[str, Any]:
        """A logger's own settings are left out: they may hold a key."""
        config = self._resolved_config()
        config["trainer"].pop("logger", None)
        names = {"network": self.workload.architecture.name, "dataset": self.workload.data_title}
        own = {
            "preset": preset_named(self.options.tabconv.preset),
            "seed": self.conversion.seed,
            "version": version("tabconv-pl"),
        }
        own["epochs"] = self.trainer.max_epochs if self.workload.trains else 0
        return {key: value for key, value in config.items() if key not in ("retrain", "search")} | names | own

    @contextmanager
    def _running(self, trains: bool) -> Iterator[None]:
        try:
            with self.folder.running(trains) if self.trainer.is_global_zero else nullcontext():
                yield
        except BaseException:
            if launcher := self.trainer.strategy.launcher:  # the other ranks would go on, or wait for ever
                launcher.kill(signal.SIGTERM)
            raise

    def _load_for_inference(self, labelled_split: str | None = None) -> None:
        self._load()
        self.workload.require_classifier(str(self.subcommand))
        if self.workload.pictures:
            self.datamodule.check([self.workload.pictures])
        if labelled_split:
            self.datamodule.require_labels(labelled_split, str(self.subcommand))
        self.folder.create()
        if is_table_model(self.model.network):
            device = self.trainer.strategy.root_device
            example = self.workload.example.to(device)
            engine = self.model.network = compile(self.model.network.to(device), example)
            log.info(f"Running a table model on the {engine.backend} back end, compiled.")
        else:
            log.info("Running a dense model in PyTorch.")

    def _resolved_config(self) -> dict[str, Any]:
        config = yaml.safe_load(self._parser(self.config.subcommand).dump(self.options, skip_unset=True))
        config.pop("overwrite")  # asking once is not asking for every later use of this file
        if self.config.subcommand == "sweep":  # its points may each have another preset
            return config
        return config | {"tabconv": {"preset": self.options.tabconv.preset, **self.conversion.to_dict()}}


def _keep_to_the_quota() -> None:
    """PyTorch starts a thread for each of the machine's cores, and in a container they would wait on each other."""
    if "OMP_NUM_THREADS" not in os.environ and (cores := usable_cores()) and cores < torch.get_num_threads():
        log.info(
            "Using %d of PyTorch's %d threads: this process may use no more cores.", cores, torch.get_num_threads()
        )
        torch.set_num_threads(cores)


def _settle_checkpoint(given: Any, subcommand: str) -> None:
    """Lightning's words for a checkpoint. A run has one, which `fit` resumes from unasked."""
    if given.ckpt_path not in ("last", "best") or Path(given.ckpt_path).exists():
        return
    if subcommand in ("fit", "sweep") and given.ckpt_path == "last":
        given.ckpt_path = None
        return
    raise TabConvError(
        f"--ckpt_path {given.ckpt_path} names no file. A run's folder has checkpoints/last.ckpt, the trained network, "
        "and model.safetensors, its table model. Pass one of them."
    )


def _require_resumable(path: Path) -> None:
    content = {} if is_safetensors(path) else read_checkpoint(path)
    if not isinstance(content, dict) or "optimizer_states" not in content:
        raise TabConvError(f"{path} holds no state of a Lightning trainer to resume. To start from it, use --weights.")


def _as_list(setting: Any) -> list[Any]:
    return list(setting) if isinstance(setting, list) else [setting] * (setting is not None)
