"""Operators that only move values: reshaping, permuting, slicing, joining and splitting."""

from collections.abc import Sequence
from itertools import accumulate
from math import prod
from sys import maxsize
from typing import Any

from torch import Tensor

from tabconv_pl.engine.lowering.rules import Operand, Site, require, rule


@rule("contiguous", "clone", "detach", "alias", "to", "_to_copy", "type_as")
def same(site: Site, x: Operand, *options: Any, **more: Any) -> int:
    return x.value


@rule("dropout", "feature_dropout", "alpha_dropout", "feature_alpha_dropout")
def dropout(site: Site, x: Operand, share: float, training: bool) -> int:
    require(not training, "dropout that stays on")
    return x.value


@rule("view", "reshape", any_batch=False)
def reshape(site: Site, x: Operand, shape: Any) -> int:
    """Sides that the network's code only passes on, or multiplies, are left open: it then holds at any size."""
    sizes = list(shape[1:] if isinstance(shape, list | tuple) else site.shape())  # or it is a view as the same type
    end = len(x.shape)
    while min(end, len(sizes)) > 1 and sizes[-1] == x.shape[end - 1]:
        end, sizes = end - 1, sizes[:-1]
    if end > 2 and len(sizes) > 1 and -1 not in sizes and sizes[-1] == prod(x.shape[1:end]):
        sizes[-1] = -1
    return _regrouped(site, x.value, 1, end + 1, sizes)


@rule("flatten")
def flatten(site: Site, x: Operand, first: int = 0, last: int = -1) -> int:
    require(x.axis(first), "flatten across images")
    return _regrouped(site, x.value, x.axis(first), x.axis(last) + 1, [-1])


@rule("unflatten", any_batch=False)
def unflatten(site: Site, x: Operand, dim: int, sizes: list[int]) -> int:
    axis = x.axis(dim)
    return _regrouped(site, x.value, axis, axis + 1, sizes) if axis else reshape(site, x, None)


@rule("unsqueeze", any_batch=False)
def unsqueeze(site: Site, x: Operand, dim: int) -> int:
    axis = dim % (len(x.shape) + 2)
    return _regrouped(site, x.value, axis, axis, [1]) if axis else reshape(site, x, None)


@rule("squeeze", any_batch=False)
def squeeze(site: Site, x: Operand, dims: Any = None) -> int:
    dims = range(len(x.shape) + 1) if dims is None else [dims] if isinstance(dims, int) else dims
    axes = sorted({axis for axis in map(x.axis, dims) if axis and x.shape[axis - 1] == 1}, reverse=True)
    if len(x.shape) - len(axes) != len(site.shape()):  # the batch axis went too
        return reshape(site, x, None)
    out = x.value
    for axis in axes:
        out = _regrouped(site, out, axis, axis + 1, [])
    return out


@rule("permute")
def permute(site: Site, x: Operand, dims: list[int]) -> int:
    require(x.axis(dims[0]) == 0, f"{site.call.operator} across images")
    return site.graph.permute(x.value, [x.axis(dim) - 1 for dim in dims[1:]])


@rule("transpose", "swapaxes", "mT")
def transpose(site: Site, x: Operand, first: int = -2, second: int = -1) -> int:
    swapped = {x.axis(first): x.axis(second), x.axis(second): x.axis(first)}
    return permute(site, x, [swapped.get(axis, axis) for axis in range(len(x.shape) + 1)])


@rule("movedim")
def move(site: Site, x: Operand, source: Any, destination: Any) -> int:
    require(isinstance(source, int), "movedim of several axes")
    dims = [axis for axis in range(len(x.shape) + 1) if axis != x.axis(source)]
    dims.insert(x.axis(destination), source)
    return permute(site, x, dims)


@rule("pixel_shuffle", "pixel_unshuffle")
def pixel_shuffle(site: Site, x: Operand, factor: int) -> int:
    require(len(x.size) == 2, f"{site.call.operator} of anything but pictures")
    return site.graph.add(site.call.operator, x.value, factors=[factor] * 2)


@rule("channel_shuffle")
def channel_shuffle(site: Site, x: Operand, groups: int) -> int:
    order = [
        channel for first in range(x.shape[0] // groups) for channel in range(first, x.shape[0], x.shape[0] // groups)
    ]
    return site.graph.add("select_channels", x.value, channels=order)


@rule("index_select", any_batch=False)
def select_channels(site: Site, x: Operand, dim: int, channels: Tensor) -> int:
    require(x.axis(dim) == 1, "index_select along anything but channels")
    return site.graph.add("select_channels", x.value, channels=channels.flatten().tolist())


@rule("cat", "concat", "concatenate")
def concatenate(site: Site, parts: list[Any], dim: int = 0) -> int:
    require(all(isinstance(x, Operand) and x.axis(dim) for x in parts), "cat with a constant")
    graph, axes, rank = site.graph, [parts[0].axis(dim) - 1], len(parts[0].shape)
    return graph.from_front(graph.add("concatenate", *[graph.to_front(x.value, axes, rank) for x in parts]), axes, rank)


@rule("slice", any_batch=False)
def cut(site: Site, x: Operand, dim: int = 0, start: int | None = None, end: int | None = None, step: int = 1) -> int:
    if x.axis(dim) > 1:
        ranges = [(0, maxsize, 1)] * len(x.size)
        ranges[x.axis(dim) - 2] = (start or 0, maxsize if end is None else end, step)
        return site.graph.add("slice", x.value, ranges=ranges)
    if site.shape() == x.shape:
        return x.value
    channels = range(x.shape[0])[start:end:step]
    if step > 1:
        return site.graph.add("select_channels", x.value, channels=list(channels))
    return site.graph.add("concatenate", x.value, ranges=[(channels.start, len(channels))])


@rule("select")
def select(site: Site, x: Operand, dim: int, index: int) -> int:
    require(axis := x.axis(dim), "select across images")
    return _regrouped(site, cut(site, x, dim, index, index + 1 or None), axis, axis + 1, [])


@rule("unbind")
def unbind(site: Site, x: Operand, dim: int = 0) -> list[int]:
    return [select(site, x, dim, index) for index in range(len(site.call.results))]


@rule("split", "split_with_sizes", "chunk")
def split(site: Site, x: Operand, sizes: Any, dim: int = 0) -> list[int]:
    require(axis := x.axis(dim), "a split across images")
    counts = [result.shape[axis] for result in site.call.results]
    require(all(counts), "an empty split")
    return [cut(site, x, dim, end - count, end) for end, count in zip(accumulate(counts), counts, strict=True)]


def _regrouped(site: Site, value: int, first: int, end: int, sizes: Sequence[int]) -> int:
    """Axes of these sizes take the place of those from `first` to before `end`, counted with the batch's."""
    return site.graph.add("reshape", value, first=first - 1, end=end - 1, sizes=list(sizes) or None)
