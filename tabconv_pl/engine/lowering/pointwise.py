"""Activations and arithmetic. Most end up in the epilogue of the step before them."""

from math import inf
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from tabconv_pl.engine.lowering.rules import Operand, Site, require, rule
from tabconv_pl.runtime.steps import Activation, Value

CURVES = {
    "sigmoid": Activation.SIGMOID,
    "silu": Activation.SILU,
    "hardsigmoid": Activation.HARD_SIGMOID,
    "hardswish": Activation.HARD_SWISH,
}


@rule("clamp", "clip", "clamp_min")
def clamp(site: Site, x: Operand, low: Any = None, high: Any = None) -> Value:
    low, high = -inf if low is None else low, inf if high is None else high
    require(isinstance(low, Real) and isinstance(high, Real), "clamping between tensors")
    return site.builder.activate(x.value, x.last_use, Activation.CLAMP, float(low), float(high))


@rule("relu", "relu6")
def relu(site: Site, x: Operand) -> Value:
    return clamp(site, x, 0, 6 if site.call.operator == "relu6" else None)


@rule("hardtanh")
def hardtanh(site: Site, x: Operand, low: float = -1, high: float = 1) -> Value:
    return clamp(site, x, low, high)


@rule("leaky_relu")
def leaky_relu(site: Site, x: Operand, slope: float = 0.01) -> Value:
    return site.builder.activate(x.value, x.last_use, Activation.LEAKY, float(slope))


@rule(*CURVES)
def curve(site: Site, x: Operand) -> Value:
    return site.builder.activate(x.value, x.last_use, CURVES[site.call.operator])


@rule("batch_norm")
def batch_norm(site: Site, x: Operand, weight: Any, bias: Any, mean: Any, variance: Any, *options: Any) -> Value:
    training, _, epsilon, _ = options
    require(not training, "a batch norm without running statistics")
    scale = (variance + epsilon).rsqrt() * (1 if weight is None else weight)
    return site.builder.affine(x.value, scale, (0 if bias is None else bias) - mean * scale, x.last_use)


@rule("add", "sub", operands=2)
def add(site: Site, x: Any, y: Any) -> Value:
    if site.call.operator == "sub":
        minus = (
            site.builder.affine(y.value, -torch.ones(y.shape[0]), None, y.last_use) if isinstance(y, Operand) else None
        )
        y = Operand(minus, y.shape, last_use=True) if minus else -y
    x, y = _larger_first(site, x, y)
    if not isinstance(y, Operand):
        return site.builder.affine(x.value, None, y, x.last_use)
    if y.shape != x.shape:
        y = Operand(expand(site, y), x.shape, last_use=True)
    return site.builder.add(x.value, y.value, (x.last_use, y.last_use))


@rule("mul", operands=2)
def multiply(site: Site, x: Any, y: Any) -> Value:
    x, y = _larger_first(site, x, y)
    if not isinstance(y, Operand):
        return site.builder.affine(x.value, y, None, x.last_use)
    return site.builder.step("multiply", [x.value, y.value], Value(x.value.pixels, x.value.channels))


@rule("div")
def divide(site: Site, x: Operand, y: Any) -> Value:
    return multiply(site, x, 1 / torch.as_tensor(y))


@rule("expand", "expand_as", operands=2, any_batch=False)
def expand(site: Site, x: Operand, like: Any = None) -> Value:
    require(isinstance(x, Operand) and _is_gate(x, site.shape()), "this expansion")
    return site.builder.copy(x.value, torch.zeros(torch.Size(site.shape()[1:]).numel(), 1))


def _is_gate(x: Operand, shape: tuple[int, ...]) -> bool:
    return x.shape == (shape[0], *[1] * (len(shape) - 1))


def _larger_first(site: Site, x: Any, y: Any) -> tuple[Operand, Operand | Tensor]:
    """The operand with the result's shape, and then another such, a gate, or a constant for each channel."""
    shape, lack = site.shape(), f"{site.call.operator} that broadcasts"
    x, y = (x, y) if isinstance(x, Operand) and x.shape == shape else (y, x)
    require(isinstance(x, Operand) and x.shape == shape, lack)
    if isinstance(y, Operand):
        require(y.shape == shape or _is_gate(y, shape), lack)
        return x, y
    constant, by_channel = torch.as_tensor(y), (1, shape[0], *[1] * len(x.size))
    require(torch.broadcast_shapes(constant.shape, by_channel) == by_channel, lack)
    return x, constant.expand(by_channel).flatten()
