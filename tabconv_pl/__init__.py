"""TabConv: turn a trained CNN into one that runs on table lookups and additions."""

from tabconv_pl.config import TabConvConfig
from tabconv_pl.convert import search, tabularize
from tabconv_pl.engine import compile
from tabconv_pl.errors import TabConvError
from tabconv_pl.export import export_onnx
from tabconv_pl.report import Report, evaluate
from tabconv_pl.runtime import backend
from tabconv_pl.storage.model_file import load, save

__all__ = [
    "Report",
    "TabConvConfig",
    "TabConvError",
    "backend",
    "compile",
    "evaluate",
    "export_onnx",
    "load",
    "save",
    "search",
    "tabularize",
]
