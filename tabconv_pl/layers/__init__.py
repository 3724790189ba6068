"""The table layer and its geometry: tensors and a forward pass, no fitting."""

from tabconv_pl.layers.layout import Layout
from tabconv_pl.layers.table import TableLayer
from tabconv_pl.layers.window import DenseLayer, Window

__all__ = ["DenseLayer", "Layout", "TableLayer", "Window"]
