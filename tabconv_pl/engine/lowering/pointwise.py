"""Activations and arithmetic. Most end up in the epilogue of the step before them."""

from math import inf
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from tabconv_pl.engine.lowering.rules import Operand, Site, require, rule
from tabconv_pl.kernels.graph import Activation

CURVES = {
    "sigmoid": Activation.SIGMOID,
    "silu": Activation.SILU,
    "hardsigmoid": Activation.HARD_SIGMOID,
    "hardswish": Activation.HARD_SWISH,
}


@rule("clamp", "clip", "clamp_min")
def clamp(site: Site, x: Operand, low: Any = None, high: Any = None) -> int:
    low, high = -inf if low is None else low, inf if high is None else high
    require(isinstance(low, Real) and isinstance(high, Real), "clamping between tensors")
    return site.graph.activate(x.value, Activation.CLAMP, low, high)


@rule("relu", "relu6")
def relu(site: Site, x: Operand) -> int:
    return clamp(site, x, 0, 6 if site.call.operator == "relu6" else None)


@rule("hardtanh")
def hardtanh(site: Site, x: Operand, low: float = -1, high: float = 1) -> int:
    return clamp(site, x, low, high)


@rule("leaky_relu")
def leaky_relu(site: Site, x: Operand, slope: float = 0.01) -> int:
    return site.graph.activate(x.value, Activation.LEAKY, slope)


@rule(*CURVES)
def curve(site: Site, x: Operand) -> int:
    return site.graph.activate(x.value, CURVES[site.call.operator])


@rule("batch_norm")
def batch_norm(site: Site, x: Operand, weight: Any, bias: Any, mean: Any, variance: Any, *options: Any) -> int:
    training, _, epsilon, _ = options
    require(not training, "a batch norm without running statistics")
    scale = (variance + epsilon).rsqrt() * (1 if weight is None else weight)
    return site.graph.affine(x.value, scale, (0 if bias is None else bias) - mean * scale)


@rule("add", "sub", operands=2)
def add(site: Site, x: Any, y: Any) -> int:
    if site.call.operator == "sub":
        y = Operand(site.graph.affine(y.value, scale=[-1.0]), y.shape) if isinstance(y, Operand) else -y
    x, y = _operand_first(site, x, y)
    if isinstance(y, Operand):
        return site.graph.add("add", x.value, y.value)
    return site.graph.affine(x.value, bias=y)


@rule("mul", operands=2)
def multiply(site: Site, x: Any, y: Any) -> int:
    x, y = _operand_first(site, x, y)
    if isinstance(y, Operand):
        return site.graph.add("multiply", x.value, y.value)
    return site.graph.affine(x.value, scale=y)


@rule("div")
def divide(site: Site, x: Operand, y: Any) -> int:
    return multiply(site, x, 1 / torch.as_tensor(y))


@rule("expand", "expand_as", operands=2, any_batch=False)
def expand(site: Site, x: Operand, like: Any = None) -> int:
    require(isinstance(x, Operand) and _is_gate(x, site.shape()), "this expansion")
    if isinstance(like, Operand):
        return site.graph.add("expand", x.value, like.value)
    return site.graph.add("expand", x.value, size=site.shape()[1:])


def _is_gate(x: Operand, shape: tuple[int, ...]) -> bool:
    return x.shape == (shape[0], *[1] * (len(shape) - 1))


def _operand_first(site: Site, x: Any, y: Any) -> tuple[Operand, Operand | Tensor]:
    """Two operands, of which one may be a gate. Or one, and then a constant for all channels or for each."""
    shape, lack = site.shape(), f"{site.call.operator} that broadcasts"
    if isinstance(x, Operand) and isinstance(y, Operand):  # which of them is the gate may depend on the image size
        require(shape in (x.shape, y.shape) and all(z.shape == shape or _is_gate(z, shape) for z in (x, y)), lack)
        return x, y
    x, y = (x, y) if isinstance(x, Operand) else (y, x)
    require(isinstance(x, Operand) and x.shape == shape, lack)
    constant, by_channel = torch.as_tensor(y), (1, shape[0], *[1] * len(x.size))
    require(torch.broadcast_shapes(constant.shape, by_channel) == by_channel, lack)
    return x, constant
