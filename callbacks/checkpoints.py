"""Checkpoints that a kill or a full disk cannot leave half-written."""

import io
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.plugins.io import TorchCheckpointIO

from tabconv_pl.storage.atomic import atomic_path


class WholeCheckpoints(TorchCheckpointIO):
    """Lightning writes to the system's temporary folder first, and from another disk it then copies in place."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        if "://" in str(path):
            return super().save_checkpoint(checkpoint, path, storage_options)
        content = io.BytesIO()
        torch.save(checkpoint, content)
        with atomic_path(Path(path)) as scratch:
            scratch.write_bytes(content.getbuffer())
