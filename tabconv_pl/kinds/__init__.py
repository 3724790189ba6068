"""The kinds of layer that a plan can ask for. A new one is a file like `int8.py`, and its name in `KINDS`."""

from tabconv_pl.kinds.base import Converted, Exact, Kind, Plan, Reason
from tabconv_pl.kinds.int8 import Int8, Int8Layer
from tabconv_pl.kinds.table import Table, TableLayer

KINDS: dict[str, type[Converted]] = {kind.name: kind for kind in (Table, Int8)}  # those that a model file can name

__all__ = ["KINDS", "Converted", "Exact", "Int8", "Int8Layer", "Kind", "Plan", "Reason", "Table", "TableLayer"]
