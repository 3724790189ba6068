"""The user's LightningModule and LightningDataModule: what they bring, and which part is converted."""

import logging
from pathlib import Path
from pkgutil import resolve_name

from lightning.pytorch import LightningDataModule, LightningModule
from lightning.pytorch.utilities.model_helpers import is_overridden
from torch import nn

from tabconv_pl.config.plugins import path_and_arguments
from tabconv_pl.errors import TabConvError, first_line
from tabconv_pl.models.nested import made
from tabconv_pl.storage.weights import is_cut_short, is_safetensors, read_checkpoint

log = logging.getLogger(__name__)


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


def has_steps(network: nn.Module) -> bool:
    steps = ("training_step", "validation_step", "test_step")
    return isinstance(network, LightningModule) and any(is_overridden(step, network) for step in steps)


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


def was_trained_by_us(checkpoint: Path) -> bool:
    """Earlier releases trained a user's LightningModule as a plain network, by the steps of our classifier."""
    if not checkpoint.is_file() or is_safetensors(checkpoint) or is_cut_short(checkpoint):
        return False
    content = read_checkpoint(checkpoint)
    return isinstance(content, dict) and {"muon_rate", "half_size_share"} <= set(content.get("hyper_parameters", ()))
