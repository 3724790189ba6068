"""Table and int8 layers, and their geometry: tensors and a forward pass, no fitting."""

from tabconv_pl.layers.int8 import Int8Layer
from tabconv_pl.layers.layout import Layout
from tabconv_pl.layers.table import TableLayer
from tabconv_pl.layers.window import DenseLayer, Window

ConvertedLayer = TableLayer | Int8Layer

__all__ = ["ConvertedLayer", "DenseLayer", "Int8Layer", "Layout", "TableLayer", "Window"]
