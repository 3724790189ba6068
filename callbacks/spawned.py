"""Return the result from the workers of `ddp_spawn` and `ddp_fork`, which convert a copy of the user's module.

Lightning calls no callback in the main process, and its own transfer of weights drops those of new layers. So the two
methods by which its launcher passes extra results are extended here. The model goes by a file, because the launcher's
pipe is read only after the workers have ended.
"""

import json
import shutil
import tempfile
from pathlib import Path
from typing import Any

from lightning.pytorch.strategies.launchers import _MultiProcessingLauncher as Launcher

from tabconv_pl import Report, load, save
from tabconv_pl.network.record import swap_in
from tabconv_pl.report.files import JSON_FILE, MODEL_FILE

from .tabconv import TabConv

_get_extra_results, _update_main_process_results = Launcher.get_extra_results, Launcher.update_main_process_results


def _send(launcher: Launcher, trainer: Any) -> dict[str, Any]:
    folders = {}
    for callback in trainer.callbacks:
        if isinstance(callback, TabConv) and callback.report and trainer.state.fn == "fit":
            folder = folders[callback.network] = Path(tempfile.mkdtemp(prefix="tabconv-"))
            save(trainer.lightning_module.get_submodule(callback.network), folder / MODEL_FILE)
            (folder / JSON_FILE).write_text(json.dumps(callback.report.to_dict()), "utf-8")
    return _get_extra_results(launcher, trainer) | {"tabconv": folders}


def _receive(launcher: Launcher, trainer: Any, extra: dict[str, Any]) -> None:
    _update_main_process_results(launcher, trainer, extra)
    callbacks = {x.network: x for x in trainer.callbacks if isinstance(x, TabConv)}
    for name, folder in extra.get("tabconv", {}).items():
        network = trainer.lightning_module.get_submodule(name)
        swap_in(network, load(folder / MODEL_FILE, network))
        if name in callbacks:  # not so if the module's configure_callbacks made it, in the worker
            callbacks[name].report = Report.from_dict(json.loads((folder / JSON_FILE).read_text("utf-8")))
        shutil.rmtree(folder)


Launcher.get_extra_results, Launcher.update_main_process_results = _send, _receive  # type: ignore[method-assign,assignment]
