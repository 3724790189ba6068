"""Bring the result back from the workers of `ddp_spawn` and `ddp_fork`, which convert a copy of the user's module.

Lightning calls no hook in the main process, and its own transfer of weights drops those of new layers. But it does send
`trainer.state` back. So a note travels on that, and being unpickled is what delivers it. The model goes by a file,
because the pipe is read only after the workers have ended.
"""

import gc
import json
import shutil
import tempfile
from pathlib import Path
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.strategies.launchers import _MultiProcessingLauncher
from torch import nn

from tabconv_pl import Report, load, save
from tabconv_pl.network.blueprint import swap_in

MODEL, REPORT = "model.safetensors", "report.json"


def send_home(trainer: Trainer, address: str, tables: nn.Module, report: Report) -> None:
    """`address` tells the callback apart from all others in the main process."""
    if isinstance(trainer.strategy.launcher, _MultiProcessingLauncher) and trainer.local_rank == 0:
        folder = Path(tempfile.mkdtemp(prefix="tabconv-"))
        save(tables, folder / MODEL)
        (folder / REPORT).write_text(json.dumps(report.to_dict()), "utf-8")
        vars(trainer.state)["tabconv"] = _Note(address, folder)


class _Note:
    def __init__(self, address: str, folder: Path) -> None:
        self.address, self.folder = address, folder

    def __deepcopy__(self, memo: Any) -> "_Note":
        return self  # Lightning copies the state while it is still in the worker

    def __reduce__(self) -> tuple[Any, ...]:
        return _deliver, (self.address, self.folder)


def _deliver(address: str, folder: Path) -> None:
    trainer, callback = next(
        (trainer, callback)
        for trainer in gc.get_objects()  # nothing here has been told of the trainer
        if issubclass(type(trainer), Trainer) and hasattr(trainer, "state") and trainer.state.status == "running"
        for callback in trainer.callbacks
        if getattr(callback, "_address", None) == address
    )
    network = trainer.lightning_module.get_submodule(callback.network)
    swap_in(network, load(folder / MODEL, network))
    callback.report = Report.from_dict(json.loads((folder / REPORT).read_text("utf-8")))
    shutil.rmtree(folder)
