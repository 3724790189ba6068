"""Pooling, padding and upsampling: each position takes a few pixels, the same for every channel."""

from dataclasses import replace
from typing import Any

import numpy as np

from tabconv_pl.engine.lowering.rules import Operand, Site, require, rule
from tabconv_pl.kernels.graph import Graph
from tabconv_pl.layers import Window

AXES = (1, 2, 3)
ACROSS = "resampling across channels or images"
NEAREST, NEAREST_EXACT, LINEAR, CUBIC = range(4)
UPSAMPLING = {
    **{f"upsample_nearest{axes}d": NEAREST for axes in AXES},
    **{f"_upsample_nearest_exact{axes}d": NEAREST_EXACT for axes in AXES},
    **dict.fromkeys(("upsample_linear1d", "upsample_bilinear2d", "upsample_trilinear3d"), LINEAR),
    "upsample_bicubic2d": CUBIC,
}
BY_PIXELS, WITH_PADDING, UNDIVIDED = range(3)  # what an average is divided by


def _along_any_axes(*pools: str) -> list[str]:
    return [f"{pool}{axes}d" for pool in pools for axes in AXES]


@rule(*_along_any_axes("max_pool"))
def max_pool(
    site: Site, x: Operand, kernel: list[int], stride: Any = (), padding: Any = 0, dilation: Any = 1, ceil: bool = False
) -> int:
    return site.graph.add("max_pool", x.value, **_window(site, x, kernel, stride, padding, dilation), ceil=ceil)


@rule(*_along_any_axes("avg_pool"))
def average_pool(
    site: Site,
    x: Operand,
    kernel: list[int],
    stride: Any = (),
    padding: Any = 0,
    ceil: bool = False,
    counts_padding: bool = True,
    divisor: int | None = None,
) -> int:
    window, kind = _window(site, x, kernel, stride, padding, 1), WITH_PADDING if counts_padding else BY_PIXELS
    pooled = site.graph.add("average_pool", x.value, **window, ceil=ceil, divisor=UNDIVIDED if divisor else kind)
    return site.graph.affine(pooled, [1 / divisor] if divisor else None)


@rule(*_along_any_axes("adaptive_avg_pool", "adaptive_max_pool"))
def adaptive_pool(site: Site, x: Operand, size: list[int]) -> int:
    _require_batch(site, x)
    return _adaptive(site.graph, x, list(site.shape()[1:]), "max" in site.call.operator)


def pooled_whole(graph: Graph, x: Operand, axes: list[int], by_maximum: bool) -> int:
    """These spatial axes get a size of 1. The others keep theirs, for which 0 stands."""
    return _adaptive(graph, x, [int(axis in axes) for axis in range(1, len(x.shape))], by_maximum)


@rule(*UPSAMPLING)
def upsample(site: Site, x: Operand, size: list[int] | None, *options: Any) -> int:
    kind, axes = UPSAMPLING[site.call.operator], len(x.size)
    align_corners, *factors = options if kind >= LINEAR else (False, *options)
    if factors and isinstance(factors[0], list | tuple):  # as a list, not one by one
        factors = list(factors[0])
    return site.graph.add(
        "interpolate",
        x.value,
        kind=kind,
        size=size or [0] * axes,
        factors=np.array([factor or 0 for factor in [*factors, *[0] * axes][:axes]], np.float64),
        align_corners=align_corners,
    )


@rule("pad")
def pad(site: Site, x: Operand, amounts: list[int], mode: str = "constant", value: float | None = None) -> int:
    axes = len(x.size)
    require(not any(amounts[2 * axes :]), ACROSS)
    require(mode != "circular" or min(amounts) >= 0, "circular padding that also crops")
    amounts = [*amounts, *[0] * 2 * axes]
    padding = tuple((amounts[2 * axis], amounts[2 * axis + 1]) for axis in reversed(range(axes)))
    window = replace(Window.with_padding([1] * axes, 1, 1, 0, mode), padding=padding)
    return site.graph.add("pad", x.value, **window.attributes(), value=float(value or 0))


def _adaptive(graph: Graph, x: Operand, size: list[int], by_maximum: bool) -> int:
    return graph.add("adaptive_max_pool" if by_maximum else "adaptive_average_pool", x.value, size=size)


def _window(site: Site, x: Operand, kernel: list[int], stride: Any, padding: Any, dilation: Any) -> dict[str, Any]:
    _require_batch(site, x)
    return Window.with_padding((list(kernel) * 3)[: len(x.size)], stride or kernel, dilation, padding).attributes()


def _require_batch(site: Site, x: Operand) -> None:
    require(site.call.operator.endswith(f"{len(x.size)}d"), "pooling of an input with no batch axis")
