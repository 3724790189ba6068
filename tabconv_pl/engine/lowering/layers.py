"""Convolutions and linear layers, converted or not."""

from collections.abc import Callable
from sys import maxsize
from typing import Any

from torch import Tensor
from torch.nn.functional import pad

from tabconv_pl.engine.lowering.rules import Operand, Site, require, rule
from tabconv_pl.kernels.graph import shared
from tabconv_pl.layers import Window
from tabconv_pl.network.modules import is_plain


@rule("ConvertedLayer")
def converted(site: Site, x: Operand) -> int:
    layer = site.call.target
    require(is_plain(layer, type(layer)), "a layer with hooks")
    require(not (lack := layer.handler.lack(layer)), lack)
    return _by_window(site, x, layer.window, lambda value: layer.handler.lower(layer, site.graph, value, site.compact))


@rule("conv1d", "conv2d", "conv3d")
def convolution(
    site: Site,
    x: Operand,
    weight: Tensor,
    bias: Tensor | None = None,
    stride: Any = 1,
    padding: Any = 0,
    dilation: Any = 1,
    groups: int = 1,
) -> int:
    window = Window.with_padding(weight.shape[2:], stride, dilation, padding)
    matrices = shared(weight, (*weight.shape[:2], window.taps))  # their shape gives the groups

    def lower(value: int) -> int:
        return site.graph.affine(
            site.graph.add("convolution", value, weight=matrices, **window.attributes()), bias=bias
        )

    return _by_window(site, x, window, lower)


@rule("conv_transpose1d", "conv_transpose2d", "conv_transpose3d")
def transposed_convolution(
    site: Site,
    x: Operand,
    weight: Tensor,
    bias: Tensor | None = None,
    stride: Any = 1,
    padding: Any = 0,
    output_padding: Any = 0,
    groups: int = 1,
    dilation: Any = 1,
) -> int:
    """An ordinary convolution gives each pixel of a stride's block as a channel, so no zeros are multiplied."""
    axes = weight.ndim - 2
    strides, paddings, extras, dilations = (
        ([x] * axes if isinstance(x, int) else list(x) * axes)[:axes]
        for x in (stride, padding, output_padding, dilation)
    )
    # [C_in, C_out / groups, *kernel] to [C_out, C_in / groups, *kernel], and then each axis to (phase, tap).
    weight, crops = weight.detach().unflatten(0, (groups, -1)).transpose(1, 2).flatten(0, 1), []
    for step, margin, extra, gap in zip(strides, paddings, extras, dilations, strict=True):
        reach = gap * (weight.shape[2] - 1) + 1
        taps = -(-(reach + max(extra - margin, 0)) // step)
        spread = pad(weight.movedim(2, -1)[..., None], (0, gap - 1)).flatten(-2)
        spread = pad(spread, (0, taps * step - spread.shape[-1])).unflatten(-1, (taps, step))
        weight = spread.flip(-2).movedim(-1, 1).flatten(0, 1)
        crops.append((margin, reach + extra - margin - taps * step or maxsize, 1))
    sums = convolution(site, x, weight, padding=[taps - 1 for taps in weight.shape[2:]])
    whole = site.graph.affine(site.graph.add("pixel_shuffle", sums, factors=strides), bias=bias)
    return site.graph.add("slice", whole, ranges=crops)


@rule("linear")
def linear(site: Site, x: Operand, weight: Tensor, bias: Tensor | None = None) -> int:
    require(weight.ndim == 2 and (bias is None or bias.shape == weight.shape[:1]), "linear with these arguments")
    return convolution(site, x, weight, bias)


def _by_window(site: Site, x: Operand, window: Window, lower: Callable[[int], int]) -> int:
    """A linear layer has its channels on the last axis."""
    require(len(window.kernel) in (0, len(x.size)), f"this layer on inputs of shape {list(x.shape)}")
    channels, rank = [0 if window.kernel else len(x.size)], len(x.shape)
    return site.graph.from_front(lower(site.graph.to_front(x.value, channels, rank)), channels, rank)
