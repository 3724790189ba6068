"""Operators that only move values: reshaping, slicing, and joining or splitting channels."""

from collections.abc import Sequence
from itertools import accumulate
from sys import maxsize
from typing import Any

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
    sizes = shape[1:] if isinstance(shape, list | tuple) else site.shape()  # or it is a view as the same type
    return _regrouped(site, x.value, 1, len(x.shape) + 1, sizes)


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


@rule("cat", "concat", "concatenate")
def concatenate(site: Site, parts: list[Any], dim: int = 0) -> int:
    require(all(isinstance(x, Operand) and x.axis(dim) == 1 for x in parts), "cat along anything but channels")
    return site.graph.add("concatenate", *(x.value for x in parts))


@rule("slice", any_batch=False)
def cut(site: Site, x: Operand, dim: int = 0, start: int | None = None, end: int | None = None, step: int = 1) -> int:
    if x.axis(dim) > 1:
        ranges = [(0, maxsize, 1)] * len(x.size)
        ranges[x.axis(dim) - 2] = (start or 0, maxsize if end is None else end, step)
        return site.graph.add("slice", x.value, ranges=ranges)
    if site.shape() == x.shape:
        return x.value
    require(step == 1, "a slice of channels with a step")
    return _channels(site, x, range(x.shape[0])[start:end].start, site.shape()[0])


@rule("select")
def select(site: Site, x: Operand, dim: int, index: int) -> int:
    require(x.axis(dim) == 1, "select along anything but channels")
    return _regrouped(site, _channels(site, x, index % x.shape[0], 1), 1, 2, [])


@rule("split", "split_with_sizes", "chunk")
def split(site: Site, x: Operand, sizes: Any, dim: int = 0) -> list[int]:
    require(x.axis(dim) == 1, "a split along anything but channels")
    counts = [result.shape[1] for result in site.call.results]
    require(all(counts), "an empty split")
    return [_channels(site, x, end - count, count) for end, count in zip(accumulate(counts), counts, strict=True)]


def _regrouped(site: Site, value: int, first: int, end: int, sizes: Sequence[int]) -> int:
    """Axes of these sizes take the place of those from `first` to before `end`, counted with the batch's."""
    return site.graph.add("reshape", value, first=first - 1, end=end - 1, sizes=list(sizes) or None)


def _channels(site: Site, x: Operand, first: int, count: int) -> int:
    return site.graph.add("concatenate", x.value, ranges=[(first, count)])
