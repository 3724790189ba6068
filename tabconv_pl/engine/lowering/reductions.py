"""Sums, softmax and norms along any axes. The engine has them across channels, so those axes are moved there."""

from enum import IntEnum
from math import inf
from typing import Any

from torch import Tensor

from tabconv_pl.engine.lowering.resampling import pooled_whole
from tabconv_pl.engine.lowering.rules import Operand, Site, require, rule
from tabconv_pl.kernels.graph import Function, Graph


class Across(IntEnum):
    SUM, MEAN, UNBIASED_MEAN, MAX, SOFTMAX, LOG_SOFTMAX = range(6)


@rule("sum", "mean", "amax", "max", "amin", "min")
def reduce(site: Site, x: Operand, dims: Any, keep: bool = False) -> int:
    graph, axes, operator = site.graph, _axes(x, dims), site.call.operator
    if operator in ("amin", "min"):
        out = graph.affine(_reduced(graph, _with(x, graph.affine(x.value, [-1.0])), axes, Across.MAX), [-1.0])
    else:
        out = _reduced(graph, x, axes, Across[operator.removeprefix("a").upper()])
    return out if keep else _without(graph, out, axes)


@rule("var", "std")
def spread(
    site: Site, x: Operand, dims: Any, unbiased: bool = True, keepdim: bool = False, correction: Any = None
) -> int:
    correction = unbiased if correction is None else correction
    require(correction in (0, 1), f"{site.call.operator} with this correction")
    graph, axes = site.graph, _axes(x, dims)
    _, out = _centred(graph, x, axes, Across.UNBIASED_MEAN if correction else Across.MEAN)
    out = graph.function(out, Function.SQRT) if site.call.operator == "std" else out
    return out if keepdim else _without(graph, out, axes)


@rule("linalg_vector_norm", "linalg_norm", "norm")
def norm(site: Site, x: Operand, order: Any = 2, dims: Any = None, keep: bool = False) -> int:
    graph, axes, order = site.graph, _axes(x, dims), 2 if order is None else order
    require(order in (1, 2, inf) and (site.call.operator != "linalg_norm" or len(axes) == 1), "this norm")
    terms = graph.add("multiply", x.value, x.value) if order == 2 else graph.function(x.value, Function.ABS)
    out = _reduced(graph, _with(x, terms), axes, Across.MAX if order == inf else Across.SUM)
    out = graph.function(out, Function.SQRT) if order == 2 else out
    return out if keep else _without(graph, out, axes)


@rule("softmax", "log_softmax")
def softmax(site: Site, x: Operand, dim: int) -> int:
    return _across(site.graph, x, _axes(x, dim), Across[site.call.operator.upper()])


@rule("layer_norm")
def layer_norm(
    site: Site, x: Operand, shape: list[int], weight: Any = None, bias: Any = None, epsilon: float = 1e-5, *_: Any
) -> int:
    axes = _axes(x, range(-len(shape), 0))
    require(len(axes) == 1 or (weight is None and bias is None), "a layer norm with weights along several axes")
    out = site.graph.to_front(_standardised(site.graph, x, axes, epsilon), axes[:1], len(x.shape))
    return site.graph.from_front(site.graph.affine(out, weight, bias), axes[:1], len(x.shape))


@rule("group_norm")
def group_norm(
    site: Site, x: Operand, groups: int, weight: Any = None, bias: Any = None, epsilon: float = 1e-5, *_: Any
) -> int:
    graph, shape = site.graph, (groups, x.shape[0] // groups, *x.size)
    grouped = Operand(graph.add("reshape", x.value, first=0, end=1, sizes=shape[:2]), shape)
    out = _standardised(graph, grouped, list(range(1, len(shape))), epsilon)
    return graph.affine(graph.add("reshape", out, first=0, end=2, sizes=x.shape[:1]), weight, bias)


@rule("instance_norm")
def instance_norm(site: Site, x: Operand, weight: Tensor | None, bias: Tensor | None, *options: Any) -> int:
    _, _, own_statistics, _, epsilon, _ = options
    require(own_statistics, "an instance norm with running statistics")
    return site.graph.affine(_standardised(site.graph, x, list(range(1, len(x.shape))), epsilon), weight, bias)


def _axes(x: Operand, dims: Any) -> list[int]:
    """Sorted, and counted without the batch's."""
    require(not isinstance(dims, Tensor | bool), "a reduction with these arguments")
    axes = sorted({x.axis(dim) - 1 for dim in ([dims] if isinstance(dims, int) else dims or ())})
    require(axes and axes[0] >= 0, "a reduction across images")
    return axes


def _with(x: Operand, value: int) -> Operand:
    return Operand(value, x.shape)


def _reduced(graph: Graph, x: Operand, axes: list[int], kind: Across) -> int:
    """The axes stay, with a size of 1."""
    if axes[0] and kind in (Across.MEAN, Across.MAX):
        return pooled_whole(graph, x, axes, kind is Across.MAX)
    return _across(graph, x, axes, kind)


def _across(graph: Graph, x: Operand, axes: list[int], kind: Across) -> int:
    out, several = graph.to_front(x.value, axes, len(x.shape)), len(axes) > 1
    out = graph.add("reshape", out, first=0, end=len(axes), sizes=[-1]) if several else out
    out = graph.add("across_channels", out, kind=kind)
    out = graph.add("reshape", out, first=0, end=1, sizes=[1] * len(axes)) if several else out
    return graph.from_front(out, axes, len(x.shape))


def _without(graph: Graph, value: int, axes: list[int]) -> int:
    for axis in reversed(axes):
        value = graph.add("reshape", value, first=axis, end=axis + 1)
    return value


def _centred(graph: Graph, x: Operand, axes: list[int], mean: Across) -> tuple[int, int]:
    """The differences from the mean, and the variance."""
    centred = graph.add("add", x.value, graph.affine(_reduced(graph, x, axes, Across.MEAN), [-1.0]))
    return centred, _reduced(graph, _with(x, graph.add("multiply", centred, centred)), axes, mean)


def _standardised(graph: Graph, x: Operand, axes: list[int], epsilon: float) -> int:
    centred, variance = _centred(graph, x, axes, Across.MEAN)
    return graph.add(
        "multiply", centred, graph.function(graph.affine(variance, bias=[epsilon]), Function.POWER, [-0.5])
    )
