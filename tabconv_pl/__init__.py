"""TabConv: turn a trained CNN into one that runs on table lookups and additions."""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING

from tabconv_pl.errors import TabConvError

# Each is imported on first use, because most bring PyTorch with them. None may share its name with a submodule.
_HOMES = {
    "Report": "report",
    "TabConvConfig": "config",
    "backend": "runtime",
    "compile": "engine",
    "evaluate": "report",
    "export_onnx": "export",
    "freeze": "retrain.network",
    "load": "models.loading",
    "look_inside": "report.inside",
    "save": "storage.model_file",
    "search": "pipeline.budget",
    "tabularize": "pipeline.conversion",
    "trainable": "retrain.network",
}
__all__ = ["TabConvError", *_HOMES]

if TYPE_CHECKING:
    from tabconv_pl.config import TabConvConfig
    from tabconv_pl.engine import compile
    from tabconv_pl.export import export_onnx
    from tabconv_pl.models.loading import load
    from tabconv_pl.pipeline.budget import search
    from tabconv_pl.pipeline.conversion import tabularize
    from tabconv_pl.report import Report, evaluate
    from tabconv_pl.report.inside import look_inside
    from tabconv_pl.retrain.network import freeze, trainable
    from tabconv_pl.runtime import backend
    from tabconv_pl.storage.model_file import save
else:

    def __getattr__(name: str) -> object:
        if name in _HOMES:
            if not find_spec(f"{__name__}.{_HOMES[name].partition('.')[0]}"):
                raise AttributeError(f"Only TabConv's runtime is installed, and {name} needs the whole package.")
            globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
            return globals()[name]
        if name.isidentifier() and not name.startswith("_") and find_spec(f"{__name__}.{name}"):
            return import_module(f"{__name__}.{name}")
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
