"""The method: survey a network, calibrate, plan, fit and mask; and the search around that."""

from tabconv_pl.convert.conversion import tabularize
from tabconv_pl.convert.search import search

__all__ = ["search", "tabularize"]
