"""Lightning callbacks, installed as `tabconv_pl.callbacks`."""

from tabconv_pl.config import Retraining, Search

from . import spawned  # noqa: F401  it extends Lightning's launcher
from .tabconv import TabConv

__all__ = ["Retraining", "Search", "TabConv"]
