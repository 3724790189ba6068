"""Write checkpoints whole, and load those of the training into a module that has since been converted."""

import io
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins.io import TorchCheckpointIO
from lightning.pytorch.utilities import rank_zero_warn
from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

from tabconv_pl.errors import TabConvError
from tabconv_pl.network.modules import converted_layers
from tabconv_pl.storage.atomic import atomic_path
from tabconv_pl.storage.weight_sets import renamed


class WholeCheckpoints(TorchCheckpointIO):
    """Neither a kill nor a full disk leaves one half-written.

    Lightning writes to the system's temporary folder first, and from another disk it then copies in place.
    """

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        if "://" in str(path):
            return super().save_checkpoint(checkpoint, path, storage_options)
        content = io.BytesIO()
        torch.save(checkpoint, content)
        with atomic_path(Path(path)) as scratch:
            scratch.write_bytes(content.getbuffer())


class LastCheckpoint(ModelCheckpoint):
    """Ours, beside one of the user's: Lightning refuses two of one class that watch the same metric, or none."""


def keep_tables(network: nn.Module, trainer: Trainer) -> RemovableHandle:
    """After `fit`, `trainer.test()` and `ckpt_path="best"` load a checkpoint of the training, which has no tables."""

    def before_loading(network: nn.Module, state_dict: dict[str, Any], prefix: str, *_: Any) -> None:
        own = {name: x for name, x in state_dict.items() if name.startswith(prefix) and isinstance(x, Tensor)}
        saved = renamed({name.removeprefix(prefix): x for name, x in own.items()}, network)
        if any(f"{name}.weight" in saved for name in converted_layers(network)):
            if str(trainer.ckpt_path) not in _checkpoints_of(trainer):
                raise TabConvError(
                    f"{trainer.ckpt_path} holds the network before its conversion, and this module now runs on tables. "
                    "Load it into a new module, or pass the module without ckpt_path."
                )
            rank_zero_warn(
                f"{trainer.ckpt_path} is from before the conversion, so the table model is used in its place. "
                "To score the checkpoint itself, load it into a new module."
            )
            for name in [name for name in state_dict if name.startswith(prefix)]:
                del state_dict[name]
            state_dict.update(network.state_dict(prefix=prefix))

    return network.register_load_state_dict_pre_hook(before_loading)


def _checkpoints_of(trainer: Trainer) -> set[str]:
    kinds = ("best_model_path", "last_model_path")
    return {str(getattr(callback, kind, "")) for callback in trainer.checkpoint_callbacks for kind in kinds}
