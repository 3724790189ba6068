"""Convolutions and linear layers, converted or not."""

from typing import Any

from torch import Tensor

from tabconv_pl.engine.lowering.rules import Operand, Site, require, rule
from tabconv_pl.kernels.graph import shared
from tabconv_pl.layers import Window
from tabconv_pl.network.modules import is_plain


@rule("ConvertedLayer")
def converted(site: Site, x: Operand) -> int:
    layer = site.call.target
    require(is_plain(layer, type(layer)), "a layer with hooks")
    require(not (lack := layer.handler.lack(layer)), lack)
    _require_batch(x, layer.window)
    return layer.handler.lower(layer, site.graph, x.value, site.compact)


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
    _require_batch(x, window)
    matrices = shared(weight, (*weight.shape[:2], window.taps))  # their shape gives the groups
    sums = site.graph.add("convolution", x.value, weight=matrices, **window.attributes())
    return site.graph.affine(sums, bias=bias)


@rule("linear")
def linear(site: Site, x: Operand, weight: Tensor, bias: Tensor | None = None) -> int:
    require(weight.ndim == 2 and (bias is None or bias.shape == weight.shape[:1]), "linear with these arguments")
    return convolution(site, x, weight, bias)


def _require_batch(x: Operand, window: Window) -> None:
    require(len(x.size) == len(window.kernel), f"this layer on inputs of shape {list(x.shape)}")
