"""A table layer's encoding and lookup as one native call. At batch 1, Python would otherwise take most of the time."""

from dataclasses import dataclass
from math import prod
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from tabconv_pl.encoders import GridLookup, NearestPrototype
from tabconv_pl.runtime import packing
from tabconv_pl.runtime.program import Builder, Value, can_fuse_encoding
from tabconv_pl.runtime.reference import is_narrow

if TYPE_CHECKING:
    from tabconv_pl.layers.table import TableLayer

SHAPES_KEPT = 16


def can_fuse(layer: "TableLayer") -> bool:
    layout, coder = layer.layout, layer.coder
    encodes_pixels = layout.name == "pixel" or not layout.window.kernel
    native = type(coder) is GridLookup or (type(coder) is NearestPrototype and is_narrow(coder.directions))
    return encodes_pixels and native and can_fuse_encoding(layout.s, layout.v, layout.channels, layout.order)


def add_steps(builder: Builder, layer: Any, x: Value, size: tuple[int, ...]) -> Value:
    coder, order = layer.coder, layer.layout.order
    if isinstance(coder, GridLookup):
        codes = builder.grid(x, coder.scales, coder.offsets, coder.cells, layer.k, order)
    else:
        codes = builder.nearest(x, coder.directions, coder.offsets, order)
    return builder.lookup(codes, layer.layout.sources(size), layer.table, layer.scale, layer.bias, layer.relu)


@dataclass(frozen=True)
class _Call:
    stamp: object
    program: Any
    images: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]


_calls: WeakKeyDictionary["TableLayer", dict[Any, _Call | None]] = WeakKeyDictionary()


def run(layer: "TableLayer", x: Tensor, backend: str) -> Tensor | None:
    """The layer's output, or None if it needs the separate kernels."""
    tensors: Any = (*layer._buffers.values(), *layer._modules["coder"]._buffers.values())  # type: ignore[union-attr]
    stamp = packing.stamp(*(tensor for tensor in tensors if tensor is not None))
    calls, key = _calls.setdefault(layer, {}), (x.shape, x.stride(), x.dtype, backend, layer.relu)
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


def _prepare(layer: "TableLayer", x: Tensor, backend: str, stamp: object) -> _Call | None:
    window, size = layer.layout.window, layer.size_of(x)
    axis = window.channel_axis(x)
    dense = x.is_contiguous() or x.movedim(axis, -1).is_contiguous()
    if not (can_fuse(layer) and dense and x.dtype == torch.float32 and x.numel()):
        return None
    builder, images = Builder(), prod(x.shape[:axis])
    given = Value(prod(size), x.shape[axis], planar=x.is_contiguous() and prod(size) > 1)
    result = add_steps(builder, layer, given, size)
    out = window.image(torch.empty(images, result.pixels, result.channels, device="meta"), x)
    result = builder.result(result, planar=out.is_contiguous(), last_use=True)
    return _Call(stamp, builder.build(backend, [given], [result]), images, tuple(out.shape), out.stride())
