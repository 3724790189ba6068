"""Tensors as the nodes of a graph."""

from typing import Any

import numpy as np
from torch import Tensor

from tabconv_pl.kernels import packing
from tabconv_pl.kernels.reference import grid_bits
from tabconv_pl.runtime.graph import Activation, Array, Graph

PADDING_MODES = {"zeros": 0, "constant": 0, "reflect": 1, "replicate": 2, "circular": 3}


def shared(tensor: Tensor, shape: tuple[int, ...] | None = None) -> Array:
    """The same array for as long as the tensor is unchanged, so that all programs share its packed forms."""
    return packing.cached(_native_array, tensor, shape=shape)


def floats(values: Tensor | None) -> np.ndarray | None:
    """A flat copy."""
    return None if values is None else np.array(values.detach().float().numpy()).reshape(-1)


def window(of: Any) -> dict[str, Any]:
    """The attributes for a layer's `Window`."""
    rows = [(*axis, *padding) for *axis, padding in zip(of.kernel, of.stride, of.dilation, of.padding, strict=True)]
    return {"window": np.array(rows, np.int32).reshape(-1, 5), "padding_mode": PADDING_MODES[of.padding_mode]}


def can_fuse_encoding(s: int, v: int, channels: int, order: tuple[int, ...] | None) -> bool:
    """Whether each subvector lies within one block of outputs."""
    block = packing.OUTPUT_BLOCK
    whole = s * v == channels and (block % v == 0 or channels <= block)
    return whole and all(place // block == channel // block for place, channel in enumerate(order or ()))


def nearest(graph: Graph, x: int, directions: Tensor, offsets: Tensor, order: tuple[int, ...] | None) -> int:
    return graph.add("nearest", x, directions=shared(directions), offsets=shared(offsets), order=order)


def grid(
    graph: Graph, x: int, scales: Tensor, offsets: Tensor, cells: Tensor, k: int, order: tuple[int, ...] | None
) -> int:
    arrays = {"scales": shared(scales), "offsets": shared(offsets), "cells": shared(cells)}
    return graph.add("grid", x, **arrays, bits=grid_bits(cells, scales.shape[1]), k=k, order=order)


def lookup(
    graph: Graph, codes: int, table: Tensor, scale: Tensor | None, bias: Tensor | None, relu: bool, **attributes: Any
) -> int:
    """As `Kernels.lookup`. The attributes are a window or the `sources`, and may give the table as its factors."""
    if "weights" not in attributes:
        attributes["float_table" if scale is None else "table"] = shared(table)
    sums = graph.add("lookup", codes, free_zero=packing.cached(_has_free_zero, table), **attributes)
    out = graph.affine(sums, floats(scale), floats(bias))
    return graph.activate(out, Activation.CLAMP, 0) if relu else out


def _native_array(tensor: Tensor, shape: tuple[int, ...] | None) -> Array:
    return Array(_values(tensor).reshape(shape or tensor.shape))


def _has_free_zero(table: Tensor) -> bool:
    """In NumPy, since PyTorch's threads hang in a forked child."""
    return not _values(table)[:, :, 0].any()


def _values(tensor: Tensor) -> np.ndarray:
    return packing.array(tensor.float() if tensor.is_floating_point() else tensor)
