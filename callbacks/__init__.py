"""Lightning callbacks, installed as `tabconv_pl.callbacks`."""

from tabconv_pl.config import Retraining, Search

from .tabconv import TabConv

__all__ = ["Retraining", "Search", "TabConv"]
