"""What converted layers are made of: their geometry, the entries of a table, and the forward pass that they share."""

from tabconv_pl.layers.base import ConvertedLayer
from tabconv_pl.layers.layout import Layout
from tabconv_pl.layers.window import DenseLayer, Window

__all__ = ["ConvertedLayer", "DenseLayer", "Layout", "Window"]
