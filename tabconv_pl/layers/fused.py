"""A converted layer's steps as one native call. At batch 1, Python would otherwise take most of the time."""

from dataclasses import dataclass
from math import prod
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from tabconv_pl.encoders import GridLookup, NearestPrototype
from tabconv_pl.layers import ConvertedLayer, Int8Layer
from tabconv_pl.runtime import packing, weighted
from tabconv_pl.runtime.program import Builder
from tabconv_pl.runtime.reference import is_narrow
from tabconv_pl.runtime.steps import Value

SHAPES_KEPT = 16


def can_fuse(layer: ConvertedLayer) -> bool:
    if isinstance(layer, Int8Layer):
        return True
    layout, coder = layer.layout, layer.coder
    encodes_pixels = layout.name == "pixel" or not layout.window.kernel
    native = type(coder) is GridLookup or (type(coder) is NearestPrototype and is_narrow(coder.directions))
    return encodes_pixels and native and weighted.can_fuse_encoding(layout.s, layout.v, layout.channels, layout.order)


def add_steps(builder: Builder, layer: ConvertedLayer, x: Value, size: tuple[int, ...]) -> Value:
    """The one route from a converted layer to a program, alone or in a network."""
    sources, runs = layer.window.sources(size), layer.window.runs(size)
    if isinstance(layer, Int8Layer):
        sums = weighted.int8(builder, x, runs, layer.matrix, layer.input_scales, layer.zeros, layer.order)
        return builder.affine(sums, layer.scale, layer.bias)
    coder: Any = layer.coder
    if isinstance(coder, GridLookup):
        codes = weighted.grid(builder, x, coder.scales, coder.offsets, coder.cells, layer.k, layer.layout.order)
    else:
        codes = weighted.nearest(builder, x, coder.directions, coder.offsets, layer.layout.order)
    return weighted.lookup(builder, codes, sources, layer.table, layer.scale, layer.bias, layer.relu, runs)


@dataclass(frozen=True)
class _Call:
    stamp: object
    program: Any
    images: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]


_calls: WeakKeyDictionary[ConvertedLayer, dict[Any, _Call | None]] = WeakKeyDictionary()


def run(layer: ConvertedLayer, x: Tensor, backend: str) -> Tensor | None:
    """The layer's output, or None if it needs the separate kernels."""
    modules = filter(None, (layer, layer._modules.get("coder")))
    stamp = packing.stamp(*(tensor for module in modules for tensor in module._buffers.values() if tensor is not None))
    calls, key = _calls.setdefault(layer, {}), (x.shape, x.stride(), x.dtype, backend, vars(layer).get("relu"))
    call = calls.get(key)
    if key not in calls or (call and call.stamp != stamp):
        if len(calls) >= SHAPES_KEPT:
            calls.clear()
        call = calls[key] = _prepare(layer, x, backend, stamp)
    if call is None:
        return None
    out = torch.empty_strided(call.shape, call.strides, dtype=torch.float32, device="cpu")
    call.program.run(
        [(x.detach() if x.requires_grad else x).numpy(), out.numpy()], call.images, torch.get_num_threads()
    )
    return out


def _prepare(layer: ConvertedLayer, x: Tensor, backend: str, stamp: object) -> _Call | None:
    window, size = layer.window, layer.size_of(x)
    axis = window.channel_axis(x)
    dense = x.is_contiguous() or x.movedim(axis, -1).is_contiguous()
    if not (can_fuse(layer) and dense and x.dtype == torch.float32 and x.numel()):
        return None
    builder, images = Builder(), prod(x.shape[:axis])
    given = Value(prod(size), x.shape[axis], planar=x.is_contiguous() and min(prod(size), x.shape[axis]) > 1)
    result = add_steps(builder, layer, given, size)
    out = window.image(torch.empty(images, result.pixels, result.channels, device="meta"), x)
    result = builder.result(result, planar=out.is_contiguous(), last_use=True)
    return _Call(stamp, builder.build(backend, [given], [result]), images, tuple(out.shape), out.stride())
