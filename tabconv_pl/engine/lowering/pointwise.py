"""Activations and arithmetic. Most end up in the epilogue of the step before them."""

from math import inf
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from tabconv_pl.engine.lowering.rules import Operand, Site, require, rule
from tabconv_pl.kernels.graph import Activation, Function

CURVES = {
    "sigmoid": Activation.SIGMOID,
    "silu": Activation.SILU,
    "hardsigmoid": Activation.HARD_SIGMOID,
    "hardswish": Activation.HARD_SWISH,
}
POWERS = {"square": 2, "sqrt": 0.5, "rsqrt": -0.5, "reciprocal": -1}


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


@rule("tanh", "exp", "log", "abs", "prelu")
def function(site: Site, x: Operand, slopes: Tensor | None = None) -> int:
    return site.graph.function(x.value, Function[site.call.operator.upper()], slopes)


@rule("elu")
def elu(site: Site, x: Operand, alpha: float = 1) -> int:
    return site.graph.function(x.value, Function.ELU, [float(alpha)])


@rule("gelu")
def gelu(site: Site, x: Operand, approximate: str = "none") -> int:
    return site.graph.function(x.value, Function.GELU_BY_TANH if approximate == "tanh" else Function.GELU)


@rule("pow", *POWERS)
def power(site: Site, x: Operand, exponent: Any = None) -> int:
    exponents = _by_channel(site, x, POWERS.get(site.call.operator, exponent))
    if (exponents == 2).all():
        return site.graph.add("multiply", x.value, x.value)
    quicker = (kind for value, kind in ((0.5, Function.SQRT), (-1, Function.RECIPROCAL)) if (exponents == value).all())
    return site.graph.function(x.value, next(quicker, Function.POWER), exponents)


@rule("neg", "rsub")
def negate(site: Site, x: Operand, minuend: Any = 0) -> int:
    return site.graph.affine(x.value, [-1.0], _by_channel(site, x, minuend))


@rule("batch_norm")
def batch_norm(site: Site, x: Operand, weight: Any, bias: Any, mean: Any, variance: Any, *options: Any) -> int:
    training, _, epsilon, _ = options
    require(not training, "a batch norm without running statistics")
    scale = (variance.float() + epsilon).rsqrt() * (1 if weight is None else weight)
    return site.graph.affine(x.value, scale, (0 if bias is None else bias) - mean * scale)


@rule("add", "sub", operands=2)
def add(site: Site, x: Any, y: Any) -> int:
    if site.call.operator == "sub":
        y = Operand(site.graph.affine(y.value, scale=[-1.0]), y.shape) if isinstance(y, Operand) else -_constant(y)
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


@rule("div", "true_divide", operands=2)
def divide(site: Site, x: Any, y: Any) -> int:
    if isinstance(y, Operand):
        return multiply(site, x, Operand(site.graph.function(y.value, Function.RECIPROCAL), y.shape))
    return multiply(site, x, 1 / _constant(y))


@rule("expand", "expand_as", operands=2, any_batch=False)
def expand(site: Site, x: Operand, like: Any = None) -> int:
    require(isinstance(x, Operand) and len(x.shape) == len(site.shape()), "this expansion")
    if isinstance(like, Operand):
        return site.graph.add("expand", x.value, like.value)
    return site.graph.add("expand", x.value, channels=site.shape()[0], size=site.shape()[1:])


def _operand_first(site: Site, x: Any, y: Any) -> tuple[Operand, Operand | Tensor]:
    """Two operands with as many axes, or one and then a constant."""
    if isinstance(x, Operand) and isinstance(y, Operand):
        require(len(x.shape) == len(y.shape), f"{site.call.operator} that broadcasts across images")
        return x, y
    x, y = (x, y) if isinstance(x, Operand) else (y, x)
    return x, _by_channel(site, x, y)


def _by_channel(site: Site, x: Operand, value: Any) -> Tensor:
    """A constant for all channels or for each."""
    shape, lack = site.shape(), f"{site.call.operator} that broadcasts a constant"
    require(isinstance(x, Operand) and x.shape == shape, lack)
    constant, by_channel = _constant(value), (1, shape[0], *[1] * len(x.size))
    require(torch.broadcast_shapes(constant.shape, by_channel) == by_channel, lack)
    return constant


def _constant(value: Any) -> Tensor:
    """As PyTorch promotes it, before any arithmetic of ours: bytes would wrap, and halves would round."""
    return torch.as_tensor(value, dtype=torch.float32)
