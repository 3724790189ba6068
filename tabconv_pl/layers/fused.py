"""A converted layer's steps as one native call. At batch 1, Python would otherwise take most of the time."""

from dataclasses import dataclass
from math import prod
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from tabconv_pl.encoders import GridLookup, NearestPrototype
from tabconv_pl.errors import TabConvError
from tabconv_pl.kernels import nodes, packing
from tabconv_pl.kernels.reference import is_narrow
from tabconv_pl.layers import ConvertedLayer, Int8Layer
from tabconv_pl.layers.factors import Factors
from tabconv_pl.runtime.graph import Graph, Plan, Port

SHAPES_KEPT = 16


def can_fuse(layer: ConvertedLayer) -> bool:
    if isinstance(layer, Int8Layer):
        return True
    layout, coder = layer.layout, layer.coder
    encodes_pixels = layout.name == "pixel" or not layout.window.kernel
    native = type(coder) is GridLookup or (type(coder) is NearestPrototype and is_narrow(coder.directions))
    return encodes_pixels and native and nodes.can_fuse_encoding(layout.s, layout.v, layout.channels, layout.order)


def add_nodes(graph: Graph, layer: ConvertedLayer, x: int, compact: bool = False) -> int:
    """A converted layer, alone or in a network. With `compact`, a table is given as its factors where it has any."""
    attributes = nodes.window(layer.window)
    if isinstance(layer, Int8Layer):
        tensors = {"matrix": layer.matrix, "scales": layer.input_scales, "zeros": layer.zeros, "order": layer.order}
        sums = graph.add("int8", x, **attributes, **{name: nodes.shared(tensor) for name, tensor in tensors.items()})
        return graph.affine(sums, nodes.floats(layer.scale), nodes.floats(layer.bias))
    coder: Any = layer.coder
    if isinstance(coder, GridLookup):
        codes = nodes.grid(graph, x, coder.scales, coder.offsets, coder.cells, layer.k, layer.layout.order)
    else:
        codes = nodes.nearest(graph, x, coder.directions, coder.offsets, layer.layout.order)
    if compact and layer.factors and packing.cached(_is_product, layer.table, *layer.factors.buffers()):
        attributes |= {name: nodes.shared(tensor) for name, tensor in layer.factors.named_buffers()}
    return nodes.lookup(graph, codes, layer.table, layer.scale, layer.bias, layer.relu, **attributes)


def _is_product(table: Tensor, *factors: Tensor) -> bool:
    """A table may have been changed since it was made."""
    return table.dtype == torch.int8 and Factors(*factors).table().equal(table)


@dataclass(frozen=True)
class _Call:
    stamp: object
    plan: Plan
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
    call.plan.run([(x.detach() if x.requires_grad else x).numpy(), out.numpy()], call.images, torch.get_num_threads())
    return out


def _prepare(layer: ConvertedLayer, x: Tensor, backend: str, stamp: object) -> _Call | None:
    window, size = layer.window, layer.size_of(x)
    axis = window.channel_axis(x)
    dense = x.is_contiguous() or x.movedim(axis, -1).is_contiguous()
    if not (can_fuse(layer) and dense and x.dtype == torch.float32 and x.numel()):
        return None
    graph, images = Graph(1), prod(x.shape[:axis])
    graph.outputs = [add_nodes(graph, layer, 0)]
    given, output_size = Port(x.shape[axis:], channels_last=not x.is_contiguous()), window.output_size(size)
    if min(output_size, default=1) < 1:
        raise TabConvError(f"An input of size {size} is smaller than the kernel {window.kernel}. Use a larger one.")
    out = window.image(torch.empty(images, prod(output_size), layer.outputs, device="meta"), x)
    plan = Plan(graph, [given], [not out.is_contiguous()], backend, torch.get_num_threads())
    return _Call(stamp, plan, images, tuple(out.shape), out.stride())
