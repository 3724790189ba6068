"""Lightning callbacks, installed as `tabconv_pl.callbacks`."""

from .tabconv import TabConv

__all__ = ["TabConv"]
