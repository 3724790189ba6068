"""Lightning callbacks, installed as `tabconv_pl.callbacks`."""

from tabconv_pl.config import Retraining

from .tabconv import TabConv

__all__ = ["Retraining", "TabConv"]
