"""The user's LightningModule and LightningDataModule: what they bring, and which part is converted."""

import logging
from dataclasses import replace
from inspect import signature
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from lightning.pytorch import LightningDataModule, LightningModule
from lightning.pytorch.utilities.model_helpers import is_overridden
from torch import nn

from tabconv_pl.config import OWN_STEPS, Retraining
from tabconv_pl.config.plugins import path_and_arguments
from tabconv_pl.errors import TabConvError, first_line
from tabconv_pl.models.classifier import LIMITS, Classifier
from tabconv_pl.models.nested import made
from tabconv_pl.storage.weights import is_cut_short, is_safetensors, read_checkpoint

log = logging.getLogger(__name__)

OWN_CLASSES = ("fit", "tabularize")  # the subcommands that take the user's steps and data


def make_datamodule(spec: object) -> LightningDataModule:
    path, arguments = path_and_arguments(spec, "data")
    try:
        datamodule = made(resolve_name(path), **arguments)
    except (ImportError, AttributeError, ValueError, TypeError) as error:
        raise TabConvError(
            f"Cannot create the data module {path} ({first_line(error)}). Check its class_path and init_args."
        ) from error
    if not isinstance(datamodule, LightningDataModule):
        raise TabConvError(f"{path} gives a {type(datamodule).__name__}. Name a subclass of LightningDataModule.")
    return datamodule


def has_loaders(kind: object) -> bool:
    is_module = isinstance(kind, type) and issubclass(kind, LightningModule)
    return is_module and getattr(kind, "train_dataloader", None) is not LightningModule.train_dataloader


def changed_options(group: str, options: Any, kind: type) -> list[str]:
    """The keys whose values are not the defaults of that class. A run's config.yaml gives all of them."""
    defaults = {name: x.default for name, x in signature(kind).parameters.items()}
    return [f"{group}.{name}" for name, default in defaults.items() if options[name] != default]


def has_steps(network: nn.Module) -> bool:
    steps = ("training_step", "validation_step", "test_step")
    return isinstance(network, LightningModule) and any(is_overridden(step, network) for step in steps)


def runs_by_own_steps(network: Any, subcommand: str, resumed: Path | None, options: Any) -> bool:
    """Otherwise it is a plain network inside our classifier, which these `options` are for."""
    if not has_steps(network) or subcommand not in (*OWN_CLASSES, "sweep"):
        return False
    can_train = is_overridden("training_step", network) and not (resumed and _was_trained_by_us(resumed))
    if subcommand == "sweep" or (subcommand == "fit" and not can_train):
        log.warning("If %s is trained, it is as a classifier by our steps, and not by its own.", type(network).__name__)
        return False
    log.info("%s runs by its own steps and optimizers.", type(network).__name__)
    if unused := [key for key in changed_options("model", options, Classifier) if key.removeprefix("model.") in LIMITS]:
        log.warning("These are for our own training, and have no effect: %s.", ", ".join(unused))
    return True


def by_own_steps(settings: Retraining, module: LightningModule, given_loss: object) -> Retraining:
    """The retraining of the user's module, unless a setting asks for our distillation or for another loss."""
    distils = (settings.learning_rate, settings.use_labels) != (Retraining.learning_rate, Retraining.use_labels)
    if not settings.epochs or given_loss or distils or not is_overridden("training_step", module):
        return settings
    log.info("Retraining takes the module's own steps. --retrain.loss distillation learns from the original instead.")
    return replace(settings, loss=OWN_STEPS)


def part_to_convert(module: nn.Module, given: str | None) -> str:
    """The whole module, unless it cannot be called."""
    parts = [name for name, child in module.named_children() if next(child.parameters(), None) is not None]
    if given and given not in dict(module.named_modules()):
        raise TabConvError(f"{type(module).__name__} has no part {given!r}. Give --part one of: {', '.join(parts)}.")
    if given or not isinstance(module, LightningModule) or is_overridden("forward", module):
        return given or ""
    if len(parts) != 1:
        raise TabConvError(f"{type(module).__name__} has no forward method. Give --part one of: {', '.join(parts)}.")
    log.info("%s has no forward method, so its one network, `%s`, is converted.", type(module).__name__, parts[0])
    return parts[0]


def _was_trained_by_us(checkpoint: Path) -> bool:
    """Earlier releases trained a user's LightningModule as a plain network, by the steps of our classifier."""
    if not checkpoint.is_file() or is_safetensors(checkpoint) or is_cut_short(checkpoint):
        return False
    content = read_checkpoint(checkpoint)
    return isinstance(content, dict) and {"muon_rate", "half_size_share"} <= set(content.get("hyper_parameters", ()))
