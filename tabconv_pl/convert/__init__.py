"""The method, in plain PyTorch."""

from tabconv_pl.convert.conversion import tabularize

__all__ = ["tabularize"]
