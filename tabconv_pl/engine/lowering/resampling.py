"""Pooling, padding and upsampling: each position takes a few pixels, the same for every channel.

Which pixels, and with what weights, is read off PyTorch's own operator. So every option means what it does there.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from tabconv_pl.engine.lowering.rules import Operand, Site, UnsupportedError, require, rule
from tabconv_pl.layers import Window
from tabconv_pl.runtime import packing
from tabconv_pl.runtime.steps import Value

AXES = ("1d", "2d", "3d")
UPSAMPLING = [f"upsample_nearest{axes}" for axes in AXES] + [f"_upsample_nearest_exact{axes}" for axes in AXES]
UPSAMPLING += ["upsample_linear1d", "upsample_bilinear2d", "upsample_bicubic2d", "upsample_trilinear3d"]

Resampling = Callable[[Tensor], Tensor]


@rule("mean", *(f"{pool}{axes}" for pool in ("avg_pool", "adaptive_avg_pool") for axes in AXES), *UPSAMPLING)
def resample(site: Site, x: Operand, *options: Any, **more: Any) -> Value:
    call = site.call
    return _blended(site, x, lambda images: call.target(images, *call.args[1:], **call.kwargs))


@rule("pad")
def pad(site: Site, x: Operand, amounts: list[int], mode: str = "constant", value: float | None = None) -> Value:
    return _blended(site, x, lambda images: site.call.target(images, amounts, mode), value or 0)


@rule(*(f"adaptive_max_pool{axes}" for axes in AXES))
def adaptive_max_pool(site: Site, x: Operand, size: list[int]) -> Value:
    average = getattr(torch.ops.aten, site.call.operator.replace("max", "avg"))
    return _largest(site, x, _weights_of(lambda images: average(images, size), x.size)[0])


@rule("amax")
def largest(site: Site, x: Operand, dims: list[int], keep: bool = False) -> Value:
    return _largest(site, x, _weights_of(lambda images: images.mean(dims, keep), x.size)[0])


@rule(*(f"max_pool{axes}" for axes in AXES))
def max_pool(
    site: Site, x: Operand, kernel: list[int], stride: Any = (), padding: Any = 0, dilation: Any = 1, ceil: bool = False
) -> Value:
    require(site.call.operator.endswith(f"{len(x.size)}d"), "pooling of an input with no batch axis")
    window = Window.with_padding((list(kernel) * 3)[: len(x.size)], stride or kernel, dilation, padding)
    # With ceil_mode the last window reaches further than the padding asked for.
    sizes = zip(window.padding, window.stride, site.shape()[1:], window.output_size(x.size), strict=True)
    window = replace(window, padding=tuple((a, b + step * (wanted - has)) for (a, b), step, wanted, has in sizes))
    return _largest(site, x, window.sources(x.size))


def _largest(site: Site, x: Operand, sources: Tensor) -> Value:
    return site.builder.max_pool(x.value, sources, x.last_use)


def _blended(site: Site, x: Operand, function: Resampling, padding: float = 0) -> Value:
    sources, weights = _weights_of(function, x.size)
    if sources.shape[1] > 1 or not (weights[sources >= 0] == 1).all():
        out = Value(len(sources), x.shape[0])
        return site.builder.step("blend", [x.value], out, sources, weights=packing.array(weights))
    unchanged = torch.arange(x.value.pixels).equal(sources[:, 0])
    return x.value if unchanged else site.builder.copy(x.value, sources, padding)


def _weights_of(function: Resampling, size: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    """The sources and weights [positions, taps] with which a sum gives what the function does."""
    images = torch.rand(2, 3, *size, generator=torch.Generator().manual_seed(0))
    try:
        expected = function(images)
    except (RuntimeError, IndexError):
        raise UnsupportedError("resampling across channels or images") from None
    require(size and expected.shape[:2] == images.shape[:2], "resampling across channels or images")
    for period in (1 << power for power in range(max(size).bit_length() + 1)):
        sources, weights = _probed(function, size, period)
        summed = (images.flatten(2)[:, :, sources] * weights).sum(3)
        if summed.allclose(expected.reshape(summed.shape), rtol=1e-4, atol=1e-6):
            return sources, weights
    raise UnsupportedError("resampling across channels or images")


def _probed(function: Resampling, size: tuple[int, ...], period: int) -> tuple[Tensor, Tensor]:
    """Stripes at this period along each axis. If no window is wider, each position sees one stripe of a kind."""
    total = function(torch.ones(1, 1, *size)).reshape(-1, 1)
    sources, weights = torch.zeros_like(total, dtype=torch.int64), total
    for axis, side in enumerate(size):
        places = torch.arange(side).view(-1, *[1] * (len(size) - axis - 1))
        stripes = [places % period == phase for phase in range(min(period, side))]
        shares, moments = (
            torch.stack([function((x * factor).float().expand(1, 1, *size).contiguous()).flatten() for x in stripes], 1)
            for factor in (1, places)
        )
        found = (moments / shares).nan_to_num(0, 0, 0).round().long().clamp(0, side - 1)
        sources = (sources[:, :, None] * side + found[:, None]).flatten(1)
        weights = (weights[:, :, None] * (shares / total).nan_to_num(0, 0, 0)[:, None]).flatten(1)
    used = (weights == 0).argsort(dim=1, stable=True)[:, : max(int(weights.count_nonzero(1).max()), 1)]
    return sources.masked_fill(weights == 0, -1).gather(1, used), weights.gather(1, used)
